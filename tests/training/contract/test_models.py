"""A Task calls a model as its owner would, and starts each run from the same weights."""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from task_tools import (
    PADDED,
    TEXT,
    NextToken,
    X,
    Y,
    by_hand,
    near,
    scored,
    task_on,
)
from torch import nn
from toys import finished, same_weights, train, trainer_for


class Wrapper(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner, self.unused = inner, nn.Identity()

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs)


@pytest.mark.parametrize("wrap", [partial(torch.compile, backend="eager"), nn.DataParallel, Wrapper])
@pytest.mark.parametrize("form", [dict, tuple])
def test_a_wrapped_model_that_shifts_its_labels(wrap, form):
    metrics, model = scored(task_on({"input_ids": PADDED, "labels": PADDED}, lambda: wrap(NextToken(form))))
    (table,) = model.parameters()
    logits, labels = table[PADDED][:, :-1], PADDED[:, 1:]
    assert metrics["loss"] == near(F.cross_entropy(logits.mT, labels, ignore_index=0))
    assert metrics["accuracy"] == near((logits.argmax(2) == labels)[labels != 0].float().mean())


@pytest.mark.parametrize("wrap", [lambda model: model, Wrapper])
@pytest.mark.parametrize("key", ["label", "targets", None])
def test_a_model_shifts_its_labels_whatever_the_batch_calls_them(wrap, key):
    data = {"input_ids": PADDED, key: PADDED} if key else (PADDED, PADDED)
    expected = train(task_on({"input_ids": PADDED, "labels": PADDED}, NextToken)).curve
    assert train(task_on(data, lambda: wrap(NextToken()))).curve == expected


def test_targets_that_are_shifted_already_are_not_shifted_again():
    metrics, model = scored(task_on({"input_ids": TEXT[:, :-1], "targets": TEXT[:, 1:]}, NextToken))
    assert metrics["loss"] == near(F.cross_entropy(model(TEXT[:, :-1]).mT, TEXT[:, 1:]))


class Custom(nn.Linear):
    """A linear layer that takes any further arguments, and returns what `finish` makes of its scores and them."""

    def __init__(self, finish):
        super().__init__(8, 3)
        self.finish = finish

    def forward(self, x, **others):
        return self.finish(super().forward(x), **others)


class Declared(Custom):
    def forward(self, x, labels=None):
        return super().forward(x, labels=labels)


@pytest.mark.parametrize(
    ("kind", "finish"),
    [
        (Custom, lambda o, **_: (o, 0.01 * o.pow(2).mean())),
        (Custom, lambda o, **_: {"logits": o, "loss": 0.01 * o.pow(2).mean()}),
        (Declared, lambda o, labels: (o, (o.argmax(1) == labels).float().mean())),
        (Declared, lambda o, labels: (o.pow(2).mean(), by_hand(o, labels), o)),
    ],
    ids=["penalty", "named penalty", "statistic", "penalty and loss"],
)
def test_a_number_beside_the_scores_is_not_taken_for_the_loss(kind, finish):
    metrics, _ = scored(task_on({"x": X, "labels": Y}, lambda: kind(finish)))
    plain, _ = scored(task_on((X, Y), lambda: nn.Linear(8, 3)))
    assert (metrics["loss"], metrics["accuracy"]) == (near(plain["loss"]), plain["accuracy"])


def with_margin(logits, labels):
    return logits if labels is None else logits - 2 * F.one_hot(labels, 3)


@pytest.mark.parametrize("loss", [F.cross_entropy, nn.CrossEntropyLoss()])
def test_a_model_that_declares_labels_is_given_them(loss):
    task = task_on({"x": X, "labels": Y}, lambda: Declared(with_margin), loss=loss)
    assert same_weights(train(task), train(replace(task, forward=lambda model, b: (model(**b), b["labels"]))))


def test_a_target_that_the_model_could_take_and_is_not_given_is_warned_of(caplog):
    task_on((X, Y), lambda: Declared(with_margin)).examine()
    assert "is not given the target" in caplog.text


def test_weights_that_live_in_a_numpy_array_start_each_run_anew():
    vectors = np.ones((9, 3), "float32")
    data = TEXT[:, 0], TEXT[:, 0] % 3
    task = task_on(data, lambda: nn.Embedding.from_pretrained(torch.from_numpy(vectors), freeze=False))
    assert train(task).curve == train(task).curve
    assert (vectors == 1).all()


class Tangled(nn.Module):
    """It reaches its parts through a lambda, a hook and a list, and has a weight that deepcopy refuses."""

    def __init__(self, mean, body):
        super().__init__()
        self.register_buffer("mean", mean)
        self.body, self.drop, self.head = body, nn.Dropout(0.5), nn.utils.weight_norm(nn.Linear(8, 3))
        self.layers, self.prepare = [body], lambda x: self.drop(x - self.mean)
        self.drop.register_forward_hook(lambda module, inputs, output: setattr(self, "dropped", output))

    def forward(self, x):
        self.prepare(x)
        return self.head(self.layers[0](self.dropped))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("shares_body", [False, True])
@pytest.mark.parametrize("wrap", [lambda model: model, partial(torch.compile, backend="eager")])
def test_sharing_leaves_the_rest_of_a_model_as_it_was_built(shares_body, wrap):
    mean, body = torch.ones(8), nn.Linear(8, 8)
    ours = train(task_on((X, Y), lambda: wrap(Tangled(mean, body if shares_body else copy.deepcopy(body)))))
    assert ours.curve == train(task_on((X, Y), lambda: Tangled(mean.clone(), copy.deepcopy(body)))).curve


def test_a_shared_layer_that_is_compiled_is_copied_with_its_wrapper():
    layer = nn.Linear(8, 3)
    ours = train(task_on((X, Y), lambda: torch.compile(layer, backend="eager")))
    assert ours.curve == train(task_on((X, Y), lambda: copy.deepcopy(layer))).curve


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_a_scripted_model():
    metrics, _ = scored(task_on((X, Y), lambda: nn.Linear(8, 3)))
    assert train(task_on((X, Y), lambda: torch.jit.script(nn.Linear(8, 3))), "FIX(k=0.03)").metrics["loss"] == near(
        metrics["loss"]
    )


def test_a_module_outside_the_model_is_evaluated_reset_and_resumed_with_it():
    head = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.5), nn.Linear(3, 3))
    task = task_on(
        (X, Y),
        step=lambda model, batch: F.cross_entropy(head(model(batch[0])), batch[1]),
        optimizer=lambda model: torch.optim.Adam([*model.parameters(), *head.parameters()]),
    )
    task.examine()
    assert head[0].num_batches_tracked == 0
    first = trainer_for(task)
    first.advance()
    state = copy.deepcopy(first.state_dict())
    finished(first)
    second = type(first)(first._loaded, first.settings)
    assert (head.training, head[0].num_batches_tracked) == (True, 0)
    second.load_state_dict(state)
    assert finished(second).curve == first.curve
    assert first.metrics["loss"] == near(F.cross_entropy(head.eval()(second.model.eval()(X)), Y).detach())


@pytest.mark.parametrize("is_frozen", [False, True])
def test_weights_outside_the_model_that_nothing_trains_are_warned_of(is_frozen, caplog):
    head = nn.Linear(3, 3).requires_grad_(not is_frozen)
    task_on((X, Y), step=lambda model, batch: F.cross_entropy(head(model(batch[0])), batch[1])).examine()
    assert ("12 parameters outside the model" in caplog.text) != is_frozen


def test_shared_weights_are_never_trained_in_place_even_by_an_optimizer_that_names_them():
    vectors, backbone, temperature = torch.randn(9, 8), nn.Linear(8, 8), nn.Parameter(torch.ones(()))
    before = vectors.clone(), backbone.weight.detach().clone()
    task = task_on(
        (TEXT[:, 0], TEXT[:, 0] % 3),
        lambda: nn.Sequential(nn.Embedding.from_pretrained(vectors, freeze=False), backbone, nn.Linear(8, 3)),
        optimizer=lambda model: torch.optim.SGD([model[0].weight, *backbone.parameters(), temperature]),
        loss=lambda output, target: F.cross_entropy(output * temperature, target),
    )
    task.examine()
    assert temperature == 1
    trainer = trainer_for(task)
    first = finished(trainer).curve
    assert (temperature != 1, torch.equal(trainer.model[1].weight, backbone.weight)) == (True, False)
    assert finished(type(trainer)(trainer._loaded, trainer.settings)).curve == first
    assert all(map(torch.equal, before, (vectors, backbone.weight)))
