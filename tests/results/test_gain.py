import math
import random
import statistics
from dataclasses import replace

import pytest
from toys import PROFILE, record

import lrbench_tune as lt
from lrbench_tune.display.wording import gain_lines, headline, is_advisable
from lrbench_tune.results.findings import Findings, Verdict
from lrbench_tune.results.profile import FUNCTION_ABILITIES, Ability

TASK = replace(PROFILE, metric="loss", validation_size=1000)
SCRIPT = replace(TASK, validation_size=None, abilities=FUNCTION_ABILITIES)
YOURS, OURS = "FIX(k=1)", "FIX(k=2)"


def result_of(records, task=TASK, **fields):
    return lt.Result(
        "search", task, task.metric, "out", tuple(records), baseline_policy=lt.parse_policy(YOURS), **fields
    )


def sliced(policy, values, seed=0):
    return replace(record(policy, seed, loss=statistics.fmean(values)), slices={"loss": values})


def test_repeated_seeds_give_welchs_interval():
    runs = [record(YOURS, s, loss=v) for s, v in enumerate((5, 6, 7))]
    runs += [record(OURS, s, loss=v) for s, v in enumerate((1, 2, 3))]
    gain, reach = result_of(runs, SCRIPT).gain(), 2.7764 * math.sqrt(2 / 3)  # t with 4 degrees of freedom
    assert (gain.value, gain.low, gain.high) == pytest.approx((4, 4 - reach, 4 + reach), abs=1e-3)
    assert "not the choice of validation examples" in gain_lines(result_of(runs, SCRIPT))[0]


def test_what_the_examples_share_does_not_widen_the_interval():
    hard = [random.Random(n).uniform(0, 10) for n in range(61)]
    paired = result_of([sliced(YOURS, [each + 0.1 for each in hard]), sliced(OURS, hard)])
    shuffled = result_of([sliced(YOURS, [each + 0.1 for each in hard]), sliced(OURS, hard[::-1])])
    assert paired.gain().value == pytest.approx(0.1) == shuffled.gain().value
    assert (paired.conclusion, shuffled.conclusion) == ("better", "not distinguishable")
    assert headline(paired).startswith("Better than yours: loss ")
    assert headline(shuffled).startswith("Not distinguishable from yours")


@pytest.mark.parametrize("rivals", [1, 4, 30])
def test_the_best_of_many_equals_is_seldom_called_better(rivals):
    draw, conclusions = random.Random(0), []
    for _ in range(100):
        runs = []
        for number in range(1, rivals + 2):
            luck = draw.gauss(0, 0.01)  # of the seed
            runs.append(sliced(f"FIX(k={number})", [1 + luck + draw.gauss(0, 0.1) for _ in range(61)]))
        conclusions.append(result_of(runs).conclusion)
    assert conclusions.count("better") <= 5
    assert conclusions.count("keep yours") < 70


def test_one_seed_without_examples_gives_no_interval_and_says_how_to_get_one():
    runs = [record(YOURS, loss=2), record(OURS, loss=1)]
    seeded, unseeded = result_of(runs, SCRIPT), result_of(runs, replace(SCRIPT, abilities=(Ability.SHORTEN,)))
    assert (seeded.gain().value, seeded.gain().low, seeded.gain().high, seeded.conclusion) == (
        1,
        None,
        None,
        "unmeasured",
    )
    assert "lrbench-tune confirm out" in gain_lines(seeded)[0]
    assert "{seed}" in gain_lines(unseeded)[0]


def test_fresh_seeds_judge_the_winner_without_picking_another():
    searched = [record(YOURS, loss=2), record(OURS, loss=1), record("FIX(k=3)", loss=1.5)]
    fresh = [record(policy, s, loss=v + s / 100) for s in (1, 2, 3) for policy, v in ((YOURS, 2), (OURS, 3))]
    result = result_of(searched + fresh, SCRIPT, fresh_seeds=(1, 2, 3))
    assert (str(result.best.policy), result.best.seeds, result.gain().value) == (OURS, [1, 2, 3], pytest.approx(-1))
    assert headline(result).startswith("Keep yours")


@pytest.mark.parametrize(
    ("yours", "ours", "line"),
    [
        ({"loss": 1}, {"loss": 2}, "Keep yours, with loss 1: nothing beat it, but no lower rate was tried in full."),
        ({"status": "diverged"}, {"loss": 2}, "Better than yours, which diverged."),
        ({"status": "failed"}, {"loss": 2}, "Best loss: 2. The baseline failed."),
        ({"status": "diverged"}, {"status": "diverged"}, "No policy trained."),
    ],
)
def test_verdicts_without_a_gain(yours, ours, line):
    assert headline(result_of([record(YOURS, **yours), record(OURS, **ours)])) == line


def test_yours_is_as_good_as_can_be_found_only_with_a_worse_rate_on_each_side():
    records = [record("FIX(k=0.5)", loss=2), record(YOURS, loss=1), record(OURS, loss=2)]
    assert headline(result_of(records)) == "Keep yours: it is already as good as we can find, with loss 1."


@pytest.mark.parametrize("others", [[], [record(OURS, role="range-test", status="diverged", steps=100)]])
def test_a_baseline_without_a_rival_has_not_won(others):
    result = result_of([record(YOURS, loss=1), *others])
    assert (result.conclusion, is_advisable(result)) == ("unmeasured", False)
    assert headline(result).startswith("No verdict: only yours was trained in full, with loss 1")


def test_seeds_that_tie_on_a_rounded_metric_still_leave_doubt():
    runs = [record(policy, seed, loss=loss) for seed in range(3) for policy, loss in ((YOURS, 0.97), (OURS, 0.95))]
    assert headline(result_of(runs, SCRIPT)).endswith("a gain of 0.020 (95% interval 0.013 to 0.027).")


@pytest.mark.parametrize(
    ("yours", "fields", "line"),
    [
        ({"loss": 2}, {}, "Keep yours: the winner diverged on 1 of 2 seeds."),
        (
            {"status": "diverged"},
            {},
            "Not confirmed: the winner diverged on 1 of 2 seeds. Yours diverged on 2 of 2 seeds.",
        ),
        (
            {"loss": 2},
            {"findings": Findings(verdict=Verdict(3, False, OURS, "")), "target": 1},
            "Not confirmed: the winner diverged on 1 of 2 seeds. Yours missed the target on 2 of 2 seeds.",
        ),
    ],
)
def test_a_winner_that_diverges_on_a_fresh_seed_is_not_advised(yours, fields, line):
    runs = [record(YOURS, seed, **yours) for seed in range(3)]
    runs += [record(OURS, seed, loss=1, steps_to_target=5) for seed in (0, 1)] + [record(OURS, 2, "diverged")]
    result = result_of(runs, fresh_seeds=(1, 2), **fields)
    assert (headline(result), is_advisable(result)) == (line, False)


def test_two_seeds_that_end_alike_by_chance_do_not_make_a_narrow_interval():
    def run(policy, seed, *losses):
        curve = [{"step": step, "loss": loss} for step, loss in zip((600, 900), losses, strict=True)]
        return replace(record(policy, seed, loss=losses[-1]), curve=curve)

    records = run("FIX(k=1)", 0, 2.61, 2.5444), run("FIX(k=1)", 1, 2.58, 2.5444), run("FIX(k=2)", 0, 2.6, 2.53)
    task = replace(PROFILE, metric="loss")
    result = lt.Result("search", task, "loss", "out", records, baseline_policy=lt.parse_policy("FIX(k=1)"))
    assert result.conclusion == "not distinguishable"


def test_two_seeds_that_agree_all_along_do_not_pin_a_large_gain_down():
    """As in examples/train.py, where three more seeds of the baseline end at 2.499, 2.600 and 2.614."""
    runs = [record(YOURS, 0, loss=2.5444), record(YOURS, 1, loss=2.5443), record(OURS, 0, loss=1.8122)]
    gain = result_of(runs, SCRIPT).gain()
    assert gain.conclusion == "better"
    assert gain.low < 0.70 and gain.high > 0.76
