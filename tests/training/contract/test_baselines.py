"""A scheduler that is given as the baseline may be meant by epochs or by updates."""

import math

import pytest
import timm.scheduler
import torch
from torch.optim import lr_scheduler

import lrbench_tune as lt
from lrbench_tune.training.optim.from_scheduler import as_baseline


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
