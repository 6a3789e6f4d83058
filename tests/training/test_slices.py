"""A slice's value is the metric of a plain model on just that slice's examples."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from torch import nn
from toys import blobs, classifier, train

import lrbench_tune as lt
from lrbench_tune.training.scoring import evaluation, slices

X, Y = blobs(61 * 31, 0)
WEIGHTS = torch.tensor([1.0, 20.0, 3.0])


def trained(data=(X, Y), model=classifier, test=None, **options):
    trainer = train(lt.Task("toy", model, data, data, test, **{"steps": 4, "batch_size": 100} | options))
    return trainer, trainer.model.eval().requires_grad_(False)(data[0])


def by_slice(metric, output, target, count=61, scale=1):
    return pytest.approx([scale * float(metric(output[i::count], target[i::count])) for i in range(count)], rel=1e-4)


def accuracy(output, target):
    return (output.argmax(-1) == target)[target >= 0].float().mean()


def by_hand(output, target):
    return -output.log_softmax(1).gather(1, target[:, None]).mean()


def margin(output, target):
    return (output.gather(1, target[:, None])[:, 0] - output.mean(1)).median()


@pytest.mark.parametrize("batch_size", [7, 100])
def test_cross_entropy_on_validation_and_test_data(batch_size):
    x, y = blobs(130, 1)
    trainer, output = trained((X[:200], Y[:200]), test=(x, y), batch_size=batch_size)
    trainer.test_metrics()
    assert trainer.slices == {
        "loss": by_slice(F.cross_entropy, output, Y[:200]),
        "accuracy": by_slice(accuracy, output, Y[:200]),
        "top5": [1] * 61,
        "test_loss": by_slice(F.cross_entropy, trainer.model(x), y),
        "test_accuracy": by_slice(accuracy, trainer.model(x), y),
        "test_top5": [1] * 61,
    }


def masked(output, target):
    return F.cross_entropy(output.mT, target, reduction="none").mul(target >= 0).sum() / (target >= 0).sum()


@pytest.mark.parametrize("loss", [F.cross_entropy, masked])
def test_padded_sequences(loss):
    text = torch.randint(9, (200, 6), generator=torch.Generator().manual_seed(0))
    labels = text.roll(1, 1).masked_fill(torch.arange(6) > torch.arange(200)[:, None] // 40, -100)
    trainer, output = trained((text, labels), lambda: nn.Embedding(9, 9), loss=loss, batch_size=16)
    assert trainer.slices["loss"] == by_slice(masked, output, labels)
    assert trainer.slices["accuracy"] == by_slice(accuracy, output, labels)


@pytest.mark.parametrize(
    "loss",
    [
        nn.CrossEntropyLoss(WEIGHTS),
        by_hand,
        lambda output, target: F.cross_entropy(output, target) + output.pow(2).mean(),
    ],
    ids=["class weights", "by hand", "partly by hand"],
)
def test_losses(loss):
    trainer, output = trained(loss=loss)
    assert trainer.slices["loss"] == by_slice(loss, output, Y)


@pytest.mark.parametrize("loss", [partial(F.cross_entropy, reduction="sum"), lambda o, t: len(t) * by_hand(o, t)])
def test_a_sum_is_scaled_to_the_whole_set(loss):
    trainer, output = trained(loss=loss)
    assert trainer.slices["loss"] == by_slice(loss, output, Y, scale=61)


def test_a_loss_that_shows_nothing_finer_is_sliced_by_batch():
    trainer, output = trained((X[:700], Y[:700]), step=lambda model, b: by_hand(model(b[0]), b[1]), metric="loss")
    expected = [float(by_hand(*batch)) for batch in zip(output.split(100), Y[:700].split(100), strict=True)]
    assert trainer.slices == {"loss": pytest.approx(expected, rel=1e-4)}


@pytest.mark.parametrize(("examples", "count"), [(len(X), 61), (200, 6)])
@pytest.mark.parametrize("compute", [margin, torchmetrics.classification.MulticlassF1Score(3)])
def test_a_metric_of_ones_own_has_thirty_examples_in_a_slice(compute, examples, count):
    trainer, output = trained((X[:examples], Y[:examples]), metric=lt.Metric("own", compute, mode="max"))
    assert trainer.slices["own"] == by_slice(compute, output, Y[:examples], count)
    assert trainer.metrics["own"] == pytest.approx(float(compute(output, Y[:examples])), rel=1e-5)


def test_slices_without_a_label_are_left_out():
    labels = Y[:61].masked_fill(torch.arange(61) >= 40, -100)
    trainer, output = trained((X[:61], labels), batch_size=61)
    assert trainer.slices["accuracy"] == (output.argmax(1) == labels)[:40].tolist()
    assert trainer.slices["loss"] == pytest.approx(F.cross_entropy(output, labels, reduction="none")[:40], rel=1e-4)


def test_a_metric_that_works_only_on_the_whole_set_and_in_place():
    def own(output, target):
        return output.add_(1).view(len(X), 3).mean()

    trainer, output = trained(metric=lt.Metric("own", own, mode="max"))
    assert trainer.slices.keys() == {"loss", "accuracy", "top5"}
    assert trainer.metrics["own"] == pytest.approx(float(output.mean() + 1), rel=1e-5)


def test_a_set_too_large_to_keep_is_not_sliced_in_part(monkeypatch):
    monkeypatch.setattr(evaluation, "_MAX_JOINED_BYTES", 10_000)
    trainer, _ = trained(metric=torchmetrics.classification.MulticlassF1Score(3))
    assert trainer.slices.keys() == {"loss", "accuracy", "top5"}


@pytest.mark.parametrize("part", ["upcast", "concat_batches", "_elements"])
def test_a_fault_in_slicing_costs_only_slices(part, monkeypatch):
    def fail(*_):
        raise MemoryError

    options = {"test": (X, Y), "metric": lt.Metric("own", margin, mode="max")}
    whole, _ = trained(**options)
    expected = whole.curve, whole.test_metrics()
    monkeypatch.setattr(slices, part, fail)
    broken, _ = trained(**options)
    assert (broken.curve, broken.test_metrics()) == expected
    assert broken.slices.keys() < whole.slices.keys()
    assert all(values == whole.slices[name] for name, values in broken.slices.items())
