import pytest

from lrbench_tune import InputError, Plateau, parse_policy
from lrbench_tune.policies.plateau import PlateauTracker

LADDER = ["FIX(k=1)", "LINEAR(k=0.1)", "FIX(k=0.01)"]


def followed(values, **rule):
    tracker = PlateauTracker(Plateau(LADDER, **{"start": 1, "patience": 2, "cooldown": 0} | rule), 10 * len(values))
    for number, value in enumerate(values, 1):
        tracker.observe(10 * number, value)
    return tracker.policy


def test_steady_improvement_changes_nothing():
    assert followed([1 - 0.06 * n for n in range(10)]) == parse_policy("LINEAR(k=0.1)")


def test_up_early_and_down_late_within_the_ladder():
    assert str(followed([1] * 20, turn=0.5)) == (
        "0-30: RUNCLOCK(LINEAR(k=0.1)); 30-100: FIX(k=1); 100-130: RUNCLOCK(LINEAR(k=0.1)); 130-200: FIX(k=0.01)"
    )


def test_a_policy_is_joined_in_mid_course():
    assert followed([1] * 20, turn=0.5).lr(100, 200) == pytest.approx(0.05)


def test_cooldown_delays_the_next_change():
    ends = [[stage.end.value for stage in followed([1] * 20, start=0, turn=0, cooldown=c).stages] for c in (0, 4)]
    assert ends == [[30, 60, 200], [30, 90, 200]]


def test_accuracy_improves_upwards():
    rising = [0.1 * n for n in range(10)]
    assert followed(rising, monitor="accuracy") == parse_policy("LINEAR(k=0.1)") != followed(rising)


@pytest.mark.parametrize("rule", [{"policies": LADDER[::-1]}, {"policies": LADDER, "start": 3}, {"patience": 0}])
def test_bad_rules(rule):
    with pytest.raises(InputError):
        Plateau(**rule)
