import math

import pytest
from toys import PROFILE, follow

from lrbench_tune.planning.plans.range_test import RangeTest


def range_for(outcome, lr_range=None):
    return follow(RangeTest(task=PROFILE, lr_range=lr_range, length=10).plan(), outcome).outcome.ranges


@pytest.mark.parametrize("best", [1e-6, 0.01, 100])
def test_the_grid_widens_until_the_best_rate_is_inside(best):
    def outcome(trial):
        return {} if trial.policy.k > 30 * best else {"accuracy": 1 / (1 + math.log10(trial.policy.k / best) ** 2)}

    (found,) = range_for(outcome, (0.001, 0.1))
    assert found.best == pytest.approx(best, rel=0.02)
    assert found.curve[0].rate < found.low < best < found.high < found.curve[-1].rate
    assert found.high / found.low < 10


def test_it_ends_when_every_rate_diverges():
    assert range_for(lambda trial: {}) == ()
