"""Tuning narrow models for a wide one."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from surfaces import bowl
from torch import nn
from toys import PROFILE, follow, remarks_of, toy_task

import lrbench_tune as lt
from lrbench_tune.display.terminal import Terminal
from lrbench_tune.planning.plans.scale import Scale
from lrbench_tune.planning.scaling import at_peak, line_through

TASK = replace(PROFILE, metric="loss", optimizer="adamw")


@pytest.mark.parametrize("widths", [[64, 512], [64, 128, 512], [16, 32, 64, 1024]])
def test_a_peak_that_falls_as_the_width_is_carried_over_within_the_budget(widths):
    def outcome(trial):
        return bowl(best=0.5 / int(trial.setting.split()[1]))(trial)

    costs = [(width / widths[-1]) ** 2 for width in widths[:-1]]
    profiles = {f"width {width}": TASK.to_dict() for width in widths[:-1]}
    request = Scale(task=TASK, profiles=profiles, widths=widths, costs=costs, widest={}, budget=0.1, vary=["schedule"])
    agenda = follow(request.plan(), outcome, "adamw")
    result = request.result(by="loss", out="out", records=tuple(agenda.records.values()), findings=agenda.outcome)
    assert abs(math.log2(result.recommended.policy.peak / (0.5 / widths[-1]))) < 0.75
    assert (result.conclusion, result.ranking, result.runs_spent <= 0.1) == ("predicted", [], True)


@pytest.mark.parametrize(
    ("budget", "in_full", "said"),
    [
        (0.1, {32}, "Width 64 was left out"),
        (0.05, set(), "or --budget 0.07, would pay for full runs"),
        (0.07, {32}, "--budget 0.32 would pay for all"),
        (0.32, {32, 64}, ""),
    ],
)
def test_full_runs_at_the_narrowest_come_before_miniatures_at_every_width(budget, in_full, said):
    profiles = {"width 32": TASK.to_dict(), "width 64": TASK.to_dict()}
    sizes = {"widths": [32, 64, 256], "costs": [1 / 64, 1 / 16], "widest": {}}
    request = Scale(task=TASK, profiles=profiles, budget=budget, vary=["schedule"], **sizes).in_full_where_possible()
    agenda = follow(request.plan(), bowl(best=0.01), "adamw")
    assert {int(each.setting.split()[1]) for each in agenda.records.values() if each.role == "full"} == in_full
    about_budget = [each for each in remarks_of(agenda.outcome) if "--budget" in each]
    assert [said in each for each in about_budget] == [True] * bool(said)


def test_only_clear_evidence_moves_the_slope_and_the_decay_keeps_its_timescale():
    assert line_through({64: 0.008}, 256)[:2] == pytest.approx((0.002, -1))
    assert line_through({32: 0.01, 64: 0.01}, 256).slope < -0.9
    assert line_through(dict.fromkeys((8, 16, 32, 64, 128, 256, 512), 0.01), 1024).slope > -0.2
    assert at_peak(lt.parse_recipe("muon(weight_decay=0.1) @ WSD(k=0.008)"), 0.002).weight_decay == 0.4


@pytest.mark.usefixtures("one_worker")
@pytest.mark.slow
def test_the_widest_is_not_trained_until_it_is_asked_for(capsys):
    def task(width):
        def model():
            return nn.Sequential(nn.Linear(8, width), nn.ReLU(), nn.Linear(width, width), nn.Linear(width, 3))

        return toy_task(model=model, name=f"mlp-{width}", optimizer="adamw", steps=200, metric="loss")

    result = lt.search({128: task(128), 16: task(16), 32: task(32)}, baseline="FIX(k=1e-5)", out="run", progress=False)
    assert ({record.setting for record in result.records}, result.runs_spent <= 0.1) == ({"width 16", "width 32"}, True)
    assert result.findings.scaling.widths[0].cost == 467 / 18_051
    assert (lt.load_result("run").findings, result.task.name) == (result.findings, "mlp-128")
    Terminal().result(result)
    assert "Predicted for width 128" in capsys.readouterr().out and 'id="widths"' in Path(result.report).read_text()
    assert str(result.recommended) in lt.export("run")

    trained = lt.train("run", progress=False)
    task(128).model().load_state_dict(torch.load(trained.weights))
    assert lt.confirm("run", 1, progress=False).gain().value > 0


@pytest.mark.parametrize("tasks", [{64: None}, {"small": None, "large": None}])
def test_widths_are_two_numbers_or_more(tasks):
    with pytest.raises(lt.InputError, match="two widths or more"):
        lt.search(tasks)
