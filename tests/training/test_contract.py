"""A Task trains and scores as its owner's plain loop would, or says why it cannot."""

import copy
import io
import math
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import timm.scheduler
import torch
import torch.nn.functional as F
import torchmetrics
from torch import nn
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset
from toys import blobs, classifier, finished, same_weights, toy_task, train, trainer_for

import lrbench_tune as lt
from lrbench_tune.training.optim.from_scheduler import as_baseline

X, Y = blobs(200, 0)
ORDER = Y.argsort()
SORTED = X[ORDER], Y[ORDER]  # so that no batch is like the whole set
TEXT = torch.randint(1, 9, (60, 6), generator=torch.Generator().manual_seed(0))
PADDED = TEXT.masked_fill(torch.arange(6) > torch.arange(60)[:, None] // 10, 0)
WEIGHTS = torch.tensor([1.0, 20.0, 3.0])


def task_on(data, model=classifier, **options):
    return lt.Task("toy", model, data, data, **{"steps": 20, "batch_size": 16} | options)


def scored(task, policy="FIX(k=0.03)"):
    trainer = train(task, policy)
    return trainer.metrics, trainer.model.eval().requires_grad_(False)


def near(value):
    return pytest.approx(float(value), rel=1e-5)


def resumed(task, at=7):
    first, second = trainer_for(task), trainer_for(task)
    while first.step < at:
        first.advance(until=at)
    torch.save(first.state_dict(), file := io.BytesIO())
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return finished(second)


class NextToken(nn.Module):
    def __init__(self, form=dict):
        super().__init__()
        self.table, self.form = nn.Embedding(9, 9), form

    def forward(self, input_ids, labels=None):
        logits = self.table(input_ids)
        if labels is None:
            return logits
        loss = F.cross_entropy(logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten(), ignore_index=0)
        return {"loss": loss, "logits": logits} if self.form is dict else (loss, logits)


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


def by_hand(logits, labels):
    return -logits.log_softmax(1).gather(1, labels[:, None]).mean()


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


class Several(nn.Module):
    def __init__(self, arrange):
        super().__init__()
        self.body, self.head, self.arrange = nn.Linear(8, 16), nn.Linear(16, 3), arrange

    def forward(self, x):
        return self.arrange(self.head(features := self.body(x)), features)


def test_the_scores_among_several_outputs():
    metrics, model = scored(task_on((X, Y), lambda: Several(lambda logits, features: (features.sum(), logits, None))))
    assert metrics["accuracy"] == near((model(X)[1].argmax(1) == Y).float().mean())


@pytest.mark.parametrize("loss", [nn.CrossEntropyLoss(ignore_index=255), partial(F.cross_entropy, ignore_index=255)])
def test_the_scores_among_several_outputs_beside_an_ignored_label(loss):
    labels = Y.masked_fill(X[:, 7] > 0, 255)
    metrics, model = scored(task_on((X, labels), lambda: Several(lambda *both: both), loss=loss))
    assert metrics["loss"] == near(loss(model(X)[0], labels))


def test_probabilities():
    task = task_on(
        (X, Y), lambda: Several(lambda logits, _: logits.softmax(1)), loss=lambda p, y: F.nll_loss(p.log(), y)
    )
    metrics, model = scored(task)
    confidence, said = model(X).max(1)
    assert (metrics["accuracy"], metrics["confidence"]) == (
        near((said == Y).float().mean()),
        near(confidence[said == Y].mean()),
    )


@pytest.mark.parametrize("loss", [nn.BCELoss(), lambda output, target: F.binary_cross_entropy(output, target)])
def test_several_labels_an_example_after_a_sigmoid(loss):
    tags = (X[:, :3] > 0).float()
    metrics, model = scored(task_on((X, tags), lambda: Several(lambda logits, _: logits.sigmoid()), loss=loss))
    assert metrics["accuracy"] == near(((model(X) > 0.5) == tags).float().mean())


def focal(output, target):
    each = F.cross_entropy(output, target, reduction="none")
    return ((1 - (-each).exp()) ** 2 * each).mean()


LOSSES = {
    "class weights": nn.CrossEntropyLoss(weight=WEIGHTS),
    "hidden weights": lambda output, target: 0.5 * F.cross_entropy(output, target, weight=WEIGHTS) + output.mean(),
    "sum": partial(F.cross_entropy, reduction="sum"),
    "focal": focal,
    "root": lambda output, target: F.cross_entropy(output, target).sqrt(),
    "by hand": lambda o, t: -(o.log_softmax(1).gather(1, t[:, None])[:, 0] * WEIGHTS[t]).sum() / WEIGHTS[t].sum(),
}


@pytest.mark.parametrize("as_step", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_the_validation_loss_is_the_users_on_the_whole_set(name, as_step):
    loss = LOSSES[name]
    how = {"step": lambda model, batch: loss(model(batch[0]), batch[1])} if as_step else {"loss": loss}
    metrics, model = scored(task_on(SORTED, metric="loss", **how))
    assert metrics["loss"] == near(loss(model(X), Y))


def each_loss(output, target):
    return F.cross_entropy(output, target, reduction="none")


def on_hardest_rows(output, target):
    rows = each_loss(output, target).topk(len(output) // 2).indices
    return F.cross_entropy(output[rows], target[rows])


PICKING = {
    "top k": lambda o, t: each_loss(o, t).topk(len(o) // 2).values.mean(),
    "threshold": lambda o, t: (each_loss(o, t) * (each_loss(o, t).detach() > 0.3)).mean(),
    "rows": on_hardest_rows,
    "relabelled": lambda o, t: F.cross_entropy(o, t.masked_fill(each_loss(o, t) < 0.3, -100), reduction="sum"),
    "by hand": lambda o, t: (-o.log_softmax(1).gather(1, t[:, None])[:, 0]).topk(len(o) // 2).values.mean(),
}


@pytest.mark.parametrize("name", PICKING)
def test_accuracy_counts_the_easy_examples_that_a_loss_passes_over(name):
    metrics, model = scored(task_on((X, Y), loss=PICKING[name]))
    assert metrics["accuracy"] == near((model(X).argmax(1) == Y).float().mean())


@pytest.mark.parametrize(
    ("labels", "mapping"), [(Y + 1, lambda y: y - 1), ((Y + 1) % 3, lambda y: torch.tensor([2, 0, 1])[y])]
)
@pytest.mark.parametrize("loss", [F.cross_entropy, by_hand, lambda o, t: F.cross_entropy(o, F.one_hot(t, 3).float())])
def test_accuracy_follows_a_mapping_of_the_labels_in_the_loss(labels, mapping, loss):
    metrics, model = scored(task_on((X, labels), loss=lambda output, target: loss(output, mapping(target))))
    assert metrics["accuracy"] == near((model(X).argmax(1) == Y).float().mean())


def test_accuracy_under_a_loss_that_favours_no_one_class():
    metrics, model = scored(task_on((X, Y), loss=lambda o, t: (o.softmax(1) @ torch.arange(3.0) - t).pow(2).mean()))
    assert metrics["accuracy"] == near((model(X).argmax(1) == Y).float().mean())


@pytest.mark.parametrize("reduction", ["sum", "mean"])
def test_a_random_loss_with_a_part_that_is_no_criterion(reduction, monkeypatch):
    def parts(model, x):
        mean = model(x)
        drawn = mean + 0.1 * torch.randn_like(mean)
        return F.mse_loss(drawn, x, reduction=reduction) + getattr(mean.pow(2), reduction)()

    monkeypatch.setattr("lrbench_tune.training.probing.validation_loss._LARGEST_JOINED_BATCH", 0)
    task = task_on((X,), lambda: nn.Linear(8, 8), step=lambda model, batch: parts(model, batch[0]), metric="loss")
    metrics, model = scored(task)
    assert metrics["loss"] == pytest.approx(float(parts(model, X)), rel=0.03)


def test_ids_in_a_batch_do_not_hide_how_its_loss_combines():
    def step(model, batch):
        return (each_loss(model(batch[0]), batch[1]) * batch[2]).sum() / batch[2].sum()

    whole = *SORTED, WEIGHTS[SORTED[1]] + X[:, 0].abs()
    rows = [(*row, f"id{number}") for number, row in enumerate(zip(*whole, strict=True))]
    metrics, model = scored(task_on(DataLoader(rows, 16), step=step))
    assert metrics["loss"] == near(step(model, whole))


def of_slopes(model, batch):
    x = batch[0].clone().requires_grad_()
    return F.mse_loss(torch.autograd.grad(model(x).sum(), x, create_graph=True)[0], batch[0])


def adversarial(model, batch):
    x = batch[0].clone().requires_grad_()
    (slope,) = torch.autograd.grad(F.cross_entropy(model(x), batch[1]), x)
    return F.cross_entropy(model(x + 0.1 * slope.sign()), batch[1])


@pytest.mark.parametrize("step", [of_slopes, adversarial])
def test_a_step_that_takes_gradients_of_its_own(step):
    metrics, model = scored(task_on((X, Y), step=step, metric="loss"))
    assert metrics["loss"] == near(step(model, (X, Y)).detach())


def masked(logits, labels):
    return (F.cross_entropy(logits.mT, labels, reduction="none") * (labels != 0)).sum() / (labels != 0).sum()


def masked_by_hand(logits, labels):
    return -(logits.log_softmax(2).gather(2, labels[..., None])[..., 0] * (labels != 0)).sum() / (labels != 0).sum()


@pytest.mark.parametrize(
    "how",
    [
        {"loss": lambda logits, labels: F.cross_entropy(logits.flatten(0, 1), labels.flatten(), ignore_index=0)},
        {"loss": masked},
        {"loss": masked_by_hand},
        {"step": lambda model, batch: masked(model(batch[0]), batch[1])},
    ],
)
def test_accuracy_does_not_count_what_the_loss_ignores(how):
    metrics, model = scored(task_on((TEXT, PADDED), NextToken, **how), "FIX(k=0.1)")
    assert metrics["accuracy"] == near((model(TEXT).argmax(2) == PADDED)[PADDED != 0].float().mean())
    assert metrics["loss"] == near(masked(model(TEXT), PADDED))


@pytest.mark.parametrize(
    "loss",
    [
        lambda o, t: F.mse_loss(o, t.view(-1, 1)),
        lambda o, t: ((o - t) ** 2).mean(),
        lambda o, t: F.mse_loss(o[:, 0], t),
    ],
)
def test_a_column_is_never_broadcast_against_a_row(loss):
    metrics, model = scored(task_on((X, X[:, 0]), lambda: nn.Linear(8, 1), loss=loss, metric="loss"))
    assert metrics["loss"] == near(F.mse_loss(model(X)[:, 0], X[:, 0]))


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, output, target):
        return F.cross_entropy(output * self.scale, target)


@pytest.mark.parametrize("is_named", [True, False])
def test_a_loss_with_parameters_trains_them_anew_in_each_run(is_named):
    loss = Scaled()
    optimizer = "sgd" if is_named else lambda model: torch.optim.SGD([*model.parameters(), *loss.parameters()])
    task = task_on((X, Y), loss=loss, optimizer=optimizer)
    whole = train(task)
    assert (loss.scale, whole.learner.loss.scale > 1) == (1, True)
    assert resumed(task).curve == whole.curve


def f1(output, target):
    said, is_so = output.argmax(1) == 2, target == 2
    return 2 * (said & is_so).sum() / (said.sum() + is_so.sum())


def test_metrics_of_ones_own_are_of_the_whole_set():
    metrics, model = scored(task_on(SORTED, metric=lt.Metric("f1", f1, mode="max")))
    assert metrics["f1"] == near(f1(model(X), Y))
    macro = torchmetrics.classification.MulticlassF1Score(3)
    assert scored(task_on(SORTED, metric=macro))[0]["MulticlassF1Score"] == near(macro(model(X), Y))
    hinge = torchmetrics.classification.MulticlassHingeLoss(3)
    assert task_on(SORTED, metric=lt.Metric("margin", hinge)).examine().goal.mode == "min"


@pytest.mark.parametrize(
    "hits",
    [
        lambda o, t: (o.argmax(1) == t).float().mean(),
        lambda o, t: (o.argmax(1, keepdim=True) == t).float().mean(),
        lambda o, t: (o.numpy().argmax(1) == t.numpy()).mean(),
        lambda o, t: (o.numpy().argmax(1)[:, None] == t.numpy()).mean(),
    ],
)
def test_a_metric_never_broadcasts_a_column_of_labels(hits):
    metrics, model = scored(task_on((SORTED[0], SORTED[1][:, None]), metric=lt.Metric("hits", hits, mode="max")))
    assert metrics["hits"] == near((model(X).argmax(1) == Y).float().mean())


@pytest.mark.parametrize(
    "error",
    [lambda o, t: np.abs(o.numpy() - t.numpy()).mean(), lambda o, t: np.abs(o.numpy() - t.numpy()[:, None]).mean()],
)
def test_a_metric_never_broadcasts_a_column_of_outputs(error):
    task = task_on((X, X[:, 0]), lambda: nn.Linear(8, 1), loss=F.mse_loss, metric=lt.Metric("mae", error))
    metrics, model = scored(task)
    assert metrics["mae"] == near(F.l1_loss(model(X)[:, 0], X[:, 0]))


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_torchmetrics_gets_binary_labels_as_integers(shape):
    metric, loss = torchmetrics.classification.BinaryAveragePrecision(), F.binary_cross_entropy_with_logits
    metrics, model = scored(
        task_on((X, (Y == 0).float().view(shape)), lambda: nn.Linear(8, 1), loss=loss, metric=metric)
    )
    assert metrics["BinaryAveragePrecision"] == near(metric(model(X)[:, 0], (Y == 0).long()))


def test_the_weights_and_test_metrics_are_the_best_steps_if_that_is_ranked():
    task, policy = toy_task(metric="best_accuracy"), "0-30: FIX(k=0.05); 30-60: FIX(k=0.9)"
    trainer = train(task, policy)
    best = trainer_for(task, policy)
    while best.step < trainer.metrics["best_step"]:
        best.advance()
    assert trainer.metrics["best_step"] < 60
    assert same_weights(trainer.scored_weights(), best)
    assert trainer.test_metrics() == best.test_metrics()


@dataclass
class Graph:
    x: torch.Tensor

    def to(self, device):
        return Graph(self.x.to(device))


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(8, 8), nn.Linear(8, 3)

    def forward(self, x):
        return self.head(x.x if isinstance(x, Graph) else self.gru(x)[1][0])


@pytest.mark.parametrize("wrap", [Graph, lambda x: nn.utils.rnn.pack_sequence(list(x[:, None]))])
def test_batch_objects(wrap):
    def collate(rows):
        x, y = torch.utils.data.default_collate(rows)
        return wrap(x), y

    metrics, model = scored(task_on(DataLoader(TensorDataset(X, Y), 16, collate_fn=collate), Reader))
    assert metrics["loss"] == near(F.cross_entropy(model(wrap(X)), Y))


WHOLE = X.round()
FRAME = pd.DataFrame(X.double().numpy()).assign(flag=Y.numpy() == 0).drop(columns=7)


@pytest.mark.parametrize(
    ("data", "floats"),
    [
        ((FRAME, pd.DataFrame({"label": Y.numpy()})), torch.cat([X[:, :7], Y[:, None] == 0], 1)),
        ((pd.DataFrame(WHOLE.long().numpy()), pd.Series(Y.numpy(), dtype="Int8")), WHOLE),
        ((WHOLE.numpy().astype(np.int8), Y.numpy().astype(np.int8)), WHOLE),
        ((WHOLE.abs().byte(), Y.byte()), WHOLE.abs()),
        ((X.double(), Y.int()), X),
    ],
    ids=["mixed frame", "whole frame", "int8", "uint8", "double"],
)
def test_data_of_any_type_keeps_its_values(data, floats):
    assert train(task_on(data)).curve == train(task_on((floats, Y))).curve


class Attending(nn.Module):
    def __init__(self):
        super().__init__()
        self.attention, self.head = nn.MultiheadAttention(2, 1, batch_first=True), nn.Linear(2, 3)

    def forward(self, x, mask):
        return self.head(self.attention(x, x, x, key_padding_mask=mask)[0][:, 0])


@pytest.mark.parametrize("dtype", [torch.float64, torch.int8, torch.long])
def test_a_mask_stays_a_mask_when_other_inputs_are_converted(dtype):
    x, mask = WHOLE.view(-1, 4, 2), torch.arange(4).expand(200, 4) > 1
    assert train(task_on((x.to(dtype), mask, Y), Attending)).curve == train(task_on((x, mask, Y), Attending)).curve


def test_small_integers_index_an_embedding():
    assert train(task_on((TEXT.byte(), TEXT.byte()), NextToken)).curve == train(task_on((TEXT, TEXT), NextToken)).curve


def test_a_split_made_by_a_sampler_has_its_own_size():
    held_out = DataLoader(TensorDataset(X, Y), 16, sampler=SubsetRandomSampler(range(150, 200)))
    assert toy_task(validation=held_out).examine().validation_size == 50


class Sharpness(torch.optim.Optimizer):
    """SAM as it is usually written: around another optimizer, and given its first gradients."""

    def __init__(self, weights):
        super().__init__(weights, {"lr": 1.0})
        self.inner = torch.optim.SGD(self.param_groups, momentum=0.9)
        self.param_groups = self.inner.param_groups

    def step(self, closure=None):
        weights = self.param_groups[0]["params"]
        uphill = [0.05 * weight.grad for weight in weights]
        torch._foreach_add_([weight.data for weight in weights], uphill)
        closure()
        torch._foreach_sub_([weight.data for weight in weights], uphill)
        self.inner.step()

    def load_state_dict(self, state):
        super().load_state_dict(state)
        self.inner.param_groups = self.param_groups


@pytest.mark.parametrize("kind", [Sharpness, partial(torch.optim.LBFGS, max_iter=3)])
def test_closures(kind):
    def model():
        torch.manual_seed(0)
        return nn.Linear(8, 3)

    def closure():
        optimizer.zero_grad()
        (loss := F.cross_entropy(plain(X), Y)).backward()
        return loss

    optimizer = kind((plain := model()).parameters())
    optimizer.param_groups[0]["lr"] = 0.05
    for _ in range(20):
        closure()
        optimizer.step(closure)
    task = task_on(DataLoader(TensorDataset(X, Y), 200), model, optimizer=lambda own: kind(own.parameters()))
    assert same_weights(train(task), plain.state_dict())
    assert same_weights(resumed(task), plain.state_dict())


@pytest.mark.parametrize("name", [None, "adamw"])
def test_sparse_embeddings_under_a_list_of_optimizers(name):
    def optimizers(model):
        return [
            torch.optim.SparseAdam(model[0].parameters(), lr=0.1),
            torch.optim.AdamW(model[1].parameters(), lr=0.01),
        ]

    def model():
        return nn.Sequential(nn.Embedding(9, 8, sparse=True), nn.Linear(8, 2))

    task = task_on((TEXT[:, 0], TEXT[:, 0] % 2), model, optimizer=optimizers, clip_norm=1)
    trainer = train(task, "FIX(k=0.2)", optimizer=name)
    assert [group["lr"] for group in trainer.learner.groups] == pytest.approx([0.2, 0.02])
    assert trainer.metrics["accuracy"] == 1
    assert resumed(task).curve == train(task).curve


def test_a_group_that_joins_in_mid_run_keeps_its_ratio_and_resumes():
    class Unfreezing(torch.optim.SGD):
        def __init__(self, model):
            super().__init__([{"params": model[3].parameters(), "steps": 0}], lr=1)
            self.later = list(model[0].parameters())

        def step(self, closure=None):
            super().step()
            (first := self.param_groups[0])["steps"] += 1
            if first["steps"] == 4:
                self.add_param_group({"params": self.later, "lr": first["lr"] / 10})

    task = toy_task(optimizer=lambda model: Unfreezing(model))
    first, second = train(task, "LINEAR(k=0.1)").learner.groups
    assert second["lr"] == pytest.approx(first["lr"] / 10)
    assert same_weights(resumed(task), train(task))


@pytest.mark.parametrize(("options", "ratio"), [({"lr": 0.008}, 0.1), ({}, 1)])
def test_a_group_that_joins_under_policy_lr(options, ratio):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    scheduler = lt.PolicyLR(optimizer, "LINEAR(k=0.1)", total_steps=10)
    for step in range(5):
        if step == 2:
            optimizer.add_param_group({"params": torch.zeros(1), **options})
        optimizer.step(), scheduler.step()
    assert scheduler.get_last_lr() == pytest.approx([0.05, 0.05 * ratio])


@pytest.mark.parametrize(("options", "rate"), [({"lr": 0.009}, 0.009), ({}, 0.09), ({"lr_scale": 0.5}, 0.045)])
def test_a_group_that_joins_under_policy_lr_takes_its_first_update_by_the_policy(options, rate):
    optimizer, weight = torch.optim.SGD([torch.zeros(1)], lr=1.0), torch.zeros(1)
    replaced = lt.PolicyLR(optimizer, "FIX(k=1)", total_steps=10)
    scheduler = lt.PolicyLR(optimizer, "LINEAR(k=0.1)", total_steps=10)
    optimizer.step(), scheduler.step()
    optimizer.add_param_group({"params": weight, **options})
    weight.grad = -torch.ones(1)
    optimizer.step()
    assert (weight.item(), replaced.joined_ratios) == (near(rate), [])


@pytest.mark.parametrize("is_applied", [False, True])
def test_lr_scale_multiplies_the_policys_rate_once(is_applied):
    def optimizer(model):
        scales = zip((model[0].weight, model[0].bias, model[3].weight), (0.25, 0, 1), strict=True)
        return torch.optim.SGD([{"params": w, "lr_scale": s, "lr": s if is_applied else 1} for w, s in scales])

    assert [g["lr"] for g in train(toy_task(optimizer=optimizer), "FIX(k=0.1)").learner.groups] == [0.025, 0, 0.1]
    assert lt.PolicyLR(optimizer(classifier()), "FIX(k=0.1)", 5).get_last_lr() == [0.025, 0, 0.1]


def test_another_optimizer_keeps_the_decay_the_groups_and_the_layers_left_out():
    def optimizer(model):
        groups = [{"params": model[3].weight}, {"params": model[3].bias, "lr": 0.5, "weight_decay": 0}]
        return torch.optim.SGD(groups, lr=0.25, weight_decay=0.3)

    task = toy_task(optimizer=optimizer)
    for trainer in (train(task, optimizer="adamw"), train(task.with_optimizer("adamw"))):
        groups = [(len(g["params"]), g["lr"], g["weight_decay"]) for g in trainer.optimizer.param_groups]
        assert (trainer.optimizer_name, groups) == ("adamw", [(1, 0.05, 0.3), (1, 0.1, 0)])
        assert torch.equal(trainer.model[0].weight, trainer_for(task).model[0].weight)


def sgd():
    return torch.optim.SGD([torch.zeros(1)], lr=0.1)


@pytest.mark.parametrize(
    "scheduler",
    [
        lr_scheduler.StepLR(sgd(), 5),
        lr_scheduler.MultiStepLR(sgd(), [10, 15]),
        lr_scheduler.CosineAnnealingLR(sgd(), 20),
        lr_scheduler.ExponentialLR(sgd(), 0.9),
        lr_scheduler.OneCycleLR(sgd(), 0.1, total_steps=20, cycle_momentum=False),
    ],
    ids=lambda scheduler: type(scheduler).__name__,
)
def test_a_baseline_that_is_stepped_each_epoch_is_asked_about(scheduler):
    with pytest.raises(lt.InputError, match="once an epoch"):
        as_baseline(scheduler, total_steps=500, steps_per_epoch=25)


def test_baselines_that_are_plain():
    assert str(as_baseline(lr_scheduler.CosineAnnealingLR(sgd(), 500), 500, 25)) == "COSINE(k=0.1)"
    by_epochs = timm.scheduler.StepLRScheduler(sgd(), decay_t=5, decay_rate=0.5)
    assert str(as_baseline(by_epochs, 500, 25)) == "STEP(k=0.1, gamma=0.5, l=125)"


@pytest.mark.parametrize(
    ("make", "total_steps", "steps_per_epoch"),
    [
        (lambda: lr_scheduler.ExponentialLR(sgd(), 0.95), 500, 50),
        (lambda: lr_scheduler.ExponentialLR(sgd(), 0.99), 2000, 100),
        (lambda: lr_scheduler.ExponentialLR(sgd(), 0.99), 500, 10),
        (lambda: lr_scheduler.StepLR(sgd(), 30, 0.5), 1000, 10),
        (lambda: lr_scheduler.LambdaLR(sgd(), lambda epoch: (1 + math.cos(math.pi * epoch / 20)) / 2), 10_000, 500),
    ],
)
def test_a_baseline_that_would_make_sense_by_epochs_is_asked_about(make, total_steps, steps_per_epoch):
    with pytest.raises(lt.InputError, match="once an epoch"):
        as_baseline(make(), total_steps, steps_per_epoch)


@pytest.mark.parametrize("steps_per_epoch", [None, 2, 25, 250])
def test_a_baseline_that_spans_the_updates_is_not(steps_per_epoch):
    policy = as_baseline(lr_scheduler.PolynomialLR(sgd(), 500, 2), 500, steps_per_epoch)
    assert policy.lr(250, 500) == pytest.approx(0.025, rel=2e-3)


def test_a_task_file_that_parses_arguments_gets_its_defaults(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["lrbench-tune", "search", "--steps", "99"])
    source = (
        "import argparse, toys\nparser = argparse.ArgumentParser()\nparser.add_argument('--steps', type=int, {})\n"
        "task = toys.toy_task(steps=parser.parse_args().steps)"
    )
    Path("defaults.py").write_text(source.format("default=7"))
    Path("required.py").write_text(source.format("required=True"))
    assert lt.load_task("defaults.py").steps == 7
    with pytest.raises(lt.InputError, match="give its own a default"):
        lt.load_task("required.py")


class Broken(torch.optim.SGD):
    def step(self, closure=None):
        raise RuntimeError("no step")


SHARED = nn.Linear(8, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": lambda: Several(lambda logits, features: (features, logits))}, "not plain which one"),
        ({"model": lambda: nn.Linear(8, 1), "train": (X, X[:, :1])}, "no classes to choose among"),
        ({"train": {"input_ids": TEXT, "labels": TEXT}, "model": NextToken, "loss": nn.CrossEntropyLoss()}, "shifts"),
        ({"step": lambda model, batch: F.mse_loss(model(batch[0])[:, :1], batch[0][:, 0])}, "broadcasts"),
        ({"step": lambda model, batch: 1.0}, "must return the loss"),
        ({"model": lambda: nn.Sequential(SHARED), "forward": lambda _, b: (SHARED(b[0]), b[1])}, "shared layer"),
        ({"train": (X.abs().mul(50).byte().view(-1, 1, 8), Y[:, None])}, "How they are scaled"),
        ({"model": Attending, "train": (X.view(-1, 4, 2) > 0, X[:, :4] > 9, Y)}, "may be a mask"),
        ({"train": (FRAME.assign(town="a"), Y)}, "column 'town'"),
        ({"optimizer": lambda model: Broken(model.parameters())}, "no step"),
        ({"metric": f1}, "lt.Metric"),
        ({"metric": lt.Metric("each", lambda output, target: output, mode="max")}, "must be one number"),
    ],
)
def test_what_cannot_be_read_in_one_way_is_refused_before_any_run(changes, message):
    with pytest.raises(lt.InputError, match=message):
        replace(toy_task(), **changes).examine()


def test_a_metric_needs_its_direction():
    with pytest.raises(lt.InputError, match="lower or a higher f1"):
        lt.Metric("f1", f1)
