"""Taking a finished search further, and keeping a script's own shape."""

import statistics
from dataclasses import replace
from pathlib import Path

import pytest
from script_tools import DESCENT, followed, script_of
from surfaces import RECORDED, Recorded, bowl
from toys import PROFILE, follow, toy_task

import lrbench_tune as lt
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.search.levers import LEVERS


def in_stages(surface, budgets):
    """The share of the grid's gain, and the runs that were trained in all."""
    task, stored = surface.profile, {}
    request = Search(task=task, budget=budgets[0], predicts=budgets[0] <= 1, vary=LEVERS, baseline=surface.usual)
    for number, budget in enumerate(budgets):
        request = request.further(list(stored.values()), budget, None) if number else request
        stored = follow(request.plan(), surface, task.optimizer, stored).stored
    winner = lt.Result("search", task, task.metric, "out", tuple(stored.values())).best.records[0]
    usual, found = (
        surface.true_metrics(t)[task.metric] for t in (Trial(lt.parse_policy(surface.usual), task.steps), winner)
    )
    return (found - usual) / (surface.best_known() - usual), sum(each.steps for each in stored.values()) / task.steps


@pytest.mark.parametrize("name", RECORDED)
def test_a_prediction_taken_on_to_three_runs_and_then_six_costs_six_and_does_as_well(name):
    staged, direct = ([in_stages(Recorded(name, salt), each) for salt in range(6)] for each in ([1, 3, 6], [6]))
    assert all(5 < runs <= 6 for _, runs in staged)
    assert statistics.fmean(share for share, _ in staged) > statistics.fmean(share for share, _ in direct) - 0.08


def test_a_budget_that_is_spent_already_is_refused_with_one_that_would_do():
    request = Search(task=replace(PROFILE, metric="loss"), budget=3)
    records = list(follow(request.plan(), bowl()).stored.values())
    with pytest.raises(lt.InputError, match="Give 4 or more"):
        request.further(records, 3, None)
    assert request.further(records, 4, None).budget == 4


@pytest.mark.usefixtures("one_worker")
@pytest.mark.slow
def test_a_finished_prediction_goes_on_by_budget_and_by_time_and_trains_nothing_twice():
    def trials():
        return {file.name: file.stat().st_mtime_ns for file in Path("run/trials").iterdir()}

    lt.search(toy_task(steps=300), predict=True, baseline="FIX(k=0.0001)", out="run", progress=False)
    before, result = trials(), lt.resume("run", budget=3, progress=False)
    assert (result.conclusion, 2 < result.runs_spent <= 3, before.items() < trials().items()) == ("better", True, True)
    assert result.runs_spent < lt.resume("run", time=300, budget=5, progress=False).runs_spent <= 5
    assert lt.load_result("run").weights


@pytest.mark.slow
def test_the_space_own_gives_one_factor_on_a_scripts_own_schedule():
    code = """
scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.1, 40)
for step in range(40):
    value = train(1)
    scheduler.step(), print("val loss", value)
"""
    result = followed(script_of(DESCENT + code), Search, budget=2, keeps_shape=True)
    factor = result.recommended.policy.x
    expected = 2 * statistics.geometric_mean((1 - factor * 0.01 * (1 - 0.9 * t / 40)) ** 2 for t in range(40)) ** 40
    assert (factor >= 2, result.best.metrics["val loss"]) == (True, pytest.approx(expected, rel=1e-3))
    assert f"your 0.01 becomes {0.01 * factor:.3g}" in lt.export(result)


def test_the_space_own_keeps_the_shape_of_a_tasks_baseline():
    request = Search(task=replace(PROFILE, metric="loss"), budget=6, baseline="COSINE(k=0.005)", keeps_shape=True)
    records = follow(request.plan(), bowl()).records.values()
    assert {type(record.policy).__name__ for record in records} == {"COSINE"}
    assert min((r for r in records if r.role == "full"), key=lambda r: r.metrics["loss"]).policy.k == pytest.approx(
        0.05, rel=0.4
    )
