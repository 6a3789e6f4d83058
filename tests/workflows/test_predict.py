"""Answers for less than one run, and within a time."""

import math
import time
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from script_tools import DESCENT, followed, script_of
from surfaces import bowl
from toys import PROFILE, follow, toy_task

import lrbench_tune as lt
from lrbench_tune.display.terminal import Terminal
from lrbench_tune.durations import seconds_in
from lrbench_tune.planning.search.levers import LEVERS
from lrbench_tune.workflows.search import Search
from lrbench_tune.workflows.timing import allowance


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
    assert "--budget 3, without --predict, would serve better" in " ".join(result.findings.notes)


@pytest.mark.slow
@pytest.mark.usefixtures("ray_session")
def test_a_prediction_says_what_was_measured_and_confirm_makes_it_a_verdict(capsys):
    result = lt.search(toy_task(steps=540), budget=0.8, baseline="FIX(k=0.0001)", out="a")
    Terminal().result(result)
    shown = capsys.readouterr()
    assert f"Predicted: {result.recommended}. At 1/" in shown.out
    assert "Expected to take about" in shown.err
    assert "gain of" not in shown.out
    assert lt.load_result("a").to_dict() == result.to_dict()
    confirmed = lt.confirm("a", repeats=1, progress=False)
    assert (confirmed.conclusion, confirmed.best.recipe) == ("better", result.recommended)
    assert lt.load_result("a").to_dict() == confirmed.to_dict()


def test_a_bare_scripts_length_is_read_from_its_variables_and_said():
    endless = "next(iter(torch.utils.data.DataLoader(range(10**9))))\n"  # which cannot be thinned
    code = endless + "max_iters = 400\nfor _ in range(max_iters // 20): print('val loss', train(20)), time.sleep(0.3)"
    result = followed(script_of(DESCENT + code), Search, budget=1, predicts=True)
    assert "A run is taken to be 400 updates, from its variable max_iters" in " ".join(result.findings.notes)
    assert result.recommended.policy.peak > 0.02
    assert max(record.steps_trained for record in result.records) < 400


@pytest.mark.slow
@pytest.mark.usefixtures("ray_session")
def test_a_search_that_runs_out_of_time_ends_with_what_it_has():
    def train(policy, steps, seed):
        time.sleep(0.001 * steps if steps < 1000 else 200)  # far slower in full than its miniatures promise
        return {"loss": 1 + math.log(policy.peak / 0.01 + 1e-9) ** 2}

    result = lt.search(lt.TrainingFunction(train, steps=1000, metric="loss"), time=40, progress=False)
    assert result.conclusion == "predicted"
    assert "The time ran out" in result.findings.notes[-1]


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
