"""A Task's loss, accuracy and metrics are those that its owner's plain loop would give."""

from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from task_tools import PADDED, TEXT, NextToken, Several, X, Y, by_hand, f1, near, resumed, scored, task_on
from torch import nn
from torch.utils.data import DataLoader
from toys import same_weights, toy_task, train, trainer_for

import lrbench_tune as lt

ORDER = Y.argsort()
SORTED = X[ORDER], Y[ORDER]  # so that no batch is like the whole set
WEIGHTS = torch.tensor([1.0, 20.0, 3.0])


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
