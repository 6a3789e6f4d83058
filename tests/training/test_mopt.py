from dataclasses import replace

import pytest
import torch
from toys import record, train, trainer_for

import lrbench_tune as lt
from lrbench_tune.results.findings import MOptInterval
from lrbench_tune.results.mopt import advise
from lrbench_tune.results.record import MOptPoint


def quadratic(curvature):
    data = (torch.zeros(4, 1), torch.zeros(4))
    return lt.Task(
        "quadratic",
        lambda: torch.nn.Linear(5, 3, bias=False).double(),
        data,
        data,
        optimizer="sgd",
        steps=30,
        metric="loss",
        forward=lambda model, batch: (model.weight, batch[1]),
        loss=lambda weight, _: curvature / 2 * weight.square().sum(),
    )


@pytest.mark.parametrize("curvature", [0.5, 4, 50])
def test_mopt_is_the_inverse_curvature_on_a_quadratic(curvature):
    points = train(quadratic(curvature), "FIX(k=0.01)", mopt_every=10).mopt.points
    assert [(point.step, point.applied) for point in points] == [(10, 0.01), (20, 0.01), (30, 0.01)]
    assert [point.optimal for point in points] == pytest.approx([1 / curvature] * 3, rel=1e-9)


def test_copies_are_held_only_while_measuring():
    trainer, held = trainer_for(quadratic(1), mopt_every=10), []
    for step in range(1, 21):
        trainer.advance(until=step)
        held += [step] * len(trainer.mopt.state_dict()["copies"])
    assert held == [9, 19]


def test_advice_names_the_far_intervals_and_corrects_them():
    optimal = [1.0, 1.0, 0.1, 0.12, 0.01, 0.01]
    points = [MOptPoint(150 * (n + 1), 0.1, value) for n, value in enumerate(optimal)]
    advice = advise(replace(record("FIX(k=0.1)"), mopt=points))
    assert advice.far_off == (MOptInterval(0, 300, 10), MOptInterval(600, 900, 0.1))
    assert advice.suggestion == "0-300: FIX(k=1); 300-600: FIX(k=0.1); 600-900: FIX(k=0.01)"
