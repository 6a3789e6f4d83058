"""Answers for less than one run, and within a time."""

import math
import time
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from script_tools import DESCENT, followed, script_of
from surfaces import bowl
from toys import PROFILE, follow, remarks_of, toy_task

import lrbench_tune as lt
from lrbench_tune.display.terminal import Terminal
from lrbench_tune.display.wording import headline
from lrbench_tune.durations import seconds_in
from lrbench_tune.planning.plans.budgeted import allowance
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.search.levers import LEVERS

BY_LOSS = """
optimizer.param_groups[0]["lr"] = 0.001
for step in range(240):
    optimizer.zero_grad(), (x.square().sum() / 2).backward(), optimizer.step(), time.sleep(0.01)
"""


def predicted(outcome, steps=900, budget=1, **options):
    task = replace(PROFILE, metric="loss", steps=steps)
    agenda = follow(Search(task=task, budget=budget, baseline="FIX(k=0.002)", predicts=True, **options).plan(), outcome)
    return lt.Result("search", task, "loss", "out", tuple(agenda.records.values()), agenda.outcome)


@settings(max_examples=15)
@given(st.integers(100, 10**6), st.floats(0.4, 3), st.sampled_from([LEVERS[:1], LEVERS]))
def test_a_prediction_keeps_to_its_budget_and_trains_nothing_in_full(steps, budget, vary):
    result = predicted(bowl(), steps, budget, vary=vary)
    assert result.steps_trained <= budget * steps
    assert {record.role for record in result.records} == {"miniature"}
    assert (result.conclusion, result.best, result.gain(), result.succeeded) == ("predicted", None, None, True)


@pytest.mark.parametrize("best", [0.0003, 0.05, 0.5])
def test_it_finds_a_far_peak_and_the_range_about_it(best):
    prediction = (result := predicted(bowl(best=best), steps=90_000, budget=0.5)).findings.prediction
    assert abs(math.log2(result.recommended.policy.peak / best)) < 0.8
    assert best / 6 < prediction.low < result.recommended.policy.peak < prediction.high < best * 6
    assert min(record.steps for record in result.records) < 90_000 / 81


def test_muon_may_have_a_far_higher_peak_than_the_tasks_own():
    def outcome(trial):
        is_muon = "muon" in str(trial.optimizer)
        return bowl(best=0.04 if is_muon else 0.005, extra=lambda _: 0 if is_muon else 0.1)(trial)

    task = replace(PROFILE, metric="loss", optimizer="adamw", steps=9000)
    agenda = follow(Search(task=task, budget=1, vary=LEVERS, predicts=True).plan(), outcome, "adamw")
    recipe = lt.parse_recipe(agenda.outcome.prediction.recipe)
    assert (recipe.optimizer, 0.02 < recipe.policy.peak < 0.06) == ("muon", True)


def test_a_run_too_short_for_it_still_gets_an_answer_and_a_better_budget():
    result = predicted(bowl(), steps=90)
    assert result.recommended
    assert "--budget 3" in " ".join(remarks_of(result.findings))


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_a_prediction_says_what_was_measured_and_confirm_makes_it_a_verdict(capsys):
    result = lt.search(toy_task(steps=540), budget=0.8, baseline="FIX(k=0.0001)", out="a")
    Terminal().result(result)
    shown = capsys.readouterr()
    assert f"Predicted: {result.recommended}. At 1/" in shown.out
    assert f"of the length, {result.miniatures[1].policy} got accuracy" in shown.out
    assert "gain of" not in shown.out
    assert lt.load_result("a").to_dict() == result.to_dict()
    confirmed = lt.confirm("a", repeats=1, progress=False)
    assert (confirmed.conclusion, confirmed.best.recipe) == ("better", result.recommended)
    assert lt.load_result("a").to_dict() == confirmed.to_dict()


def test_level_scores_are_no_signal_and_the_baseline_stands():
    result = predicted(lambda trial: {"loss": 2.0})
    assert (result.conclusion, str(result.recommended), result.succeeded) == ("no signal", "FIX(k=0.002)", True)
    assert headline(result) == "No signal: the trials could not tell recipes apart, so keep yours."


@pytest.mark.slow
def test_a_script_with_no_score_is_predicted_by_its_training_loss_and_its_length_is_said():
    result = followed(script_of(DESCENT + BY_LOSS), Search, budget=1, predicts=True)
    assert "A run is 240 updates, from 240 × `for step in range(240)` (train.py:" in " ".join(result.findings.notes)
    assert (result.conclusion, result.by, result.recommended.policy.peak > 0.002) == (
        "predicted",
        "training_loss",
        True,
    )
    assert max(record.steps_trained for record in result.records) < 120


@pytest.mark.slow
def test_a_length_that_cannot_be_counted_is_measured_by_a_run_that_is_the_baseline():
    code = """
for epoch in range(99):
    print("val loss", value := train(10)), time.sleep(0.05)
    if value < 0.2:
        break
"""
    result = followed(script_of(DESCENT + code), Search, budget=1, predicts=True)
    assert (result.task.steps, result.conclusion, result.baseline.steps) == (120, "predicted", 120)
    assert [record.role for record in result.records].count("full") == 1
    assert "One run measured it, as the baseline. --steps 120 would save that" in " ".join(result.findings.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_a_search_that_runs_out_of_time_ends_with_what_it_has():
    def train(policy, steps, seed):
        time.sleep(0.001 * steps if steps < 1000 else 200)  # far slower in full than its miniatures promise
        return {"loss": 1 + math.log(policy.peak / 0.01 + 1e-9) ** 2}

    result = lt.search(lt.TrainingFunction(train, steps=1000, metric="loss"), time=40, progress=False)
    assert result.conclusion == "predicted"
    assert "The time ran out" in result.findings.notes[-1]


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_a_time_too_short_for_any_answer_has_a_remedy_that_works():
    with pytest.raises(lt.InputError, match=r"The time ran out before there was any answer.*lrbench-tune resume"):
        lt.search(script_of(DESCENT + BY_LOSS), time=0.5, out="a", progress=False)
    assert lt.resume("a", progress=False).conclusion == "predicted"


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_confirm_judges_a_prediction_by_the_score_that_came_too_late_for_its_miniatures():
    script = script_of(f"{DESCENT}{BY_LOSS}print('val loss', train(0) + torch.rand(1).item() / 100)")
    assert lt.search(script, predict=True, out="a", progress=False).by == "training_loss"
    confirmed = lt.confirm("a", repeats=2, progress=False)
    assert (confirmed.by, confirmed.conclusion) == ("val loss", "better")
    assert lt.load_result("a").to_dict() == confirmed.to_dict()


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_settings_are_never_ranked_by_their_training_losses():
    code = (
        DESCENT
        + BY_LOSS.replace("/ 2)", "/ 2 + float(sys.argv[1]))")
        + "print('val loss', train(0) + int(sys.argv[2]))"
    )
    settings = {"a": script_of(code, 0, 1), "b": script_of(code, 9, 0)}
    result = lt.compare(settings, predict=True, progress=False)
    assert (result.best.setting, result.is_predicted) == ("b", False)
    assert "their training losses cannot be compared" in " ".join(result.findings.notes)


def test_times_and_what_they_allow():
    assert [seconds_in(text, "") for text in ("8h", "1h30m", "90", "1:00:30", "2 days")] == [
        28_800,
        5400,
        90,
        3630,
        172_800,
    ]
    assert allowance(3600, 100, workers=1, least_runs=2) == (28.8, False)
    assert allowance(3600, 1200, workers=4, least_runs=2) == (8, False)
    assert allowance(3600, 7200, workers=1, least_runs=2) == (0.4, True)


@pytest.mark.slow
@pytest.mark.usefixtures("one_worker")
def test_a_stream_too_long_for_the_time_is_taken_to_last_until_the_script_leaves_it():
    code = """
for step, _ in enumerate(iter(time.time, None), 1):
    value = train(1), time.sleep(0.001)
    if step % 100 == 0:
        print("val loss", value[0])
    if step == 500_000:
        break
"""
    result = lt.search(script_of(DESCENT + code), time=60, budget=0.005, progress=False)
    assert (result.task.steps, result.is_predicted) == (500_000, True)
    assert "A run is taken to be 500,000 updates, where the script leaves its loop" in " ".join(result.findings.notes)
