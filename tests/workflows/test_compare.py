"""Comparing settings, each at its own rate."""

import json
import math
import random
from collections import Counter
from dataclasses import replace
from pathlib import Path

import pytest
from script_tools import DESCENT, script_of
from torch import nn
from toys import PROFILE, command, toy_task

import lrbench_tune as lt
from lrbench_tune.display.wording import headline
from lrbench_tune.planning.plan import Agenda
from lrbench_tune.planning.plans.compare import Compare
from lrbench_tune.scripts.variants import scripts_for

TASK = replace(PROFILE, metric="loss", steps=8100)
# Under SGD, scaling the loss is the same as scaling the rate. A higher floor is really worse.
SCALED = f"""{DESCENT}
steps, kind = int(sys.argv[1]), sys.argv[2]
scale, floor = 0.1 if kind == "scaled" else 1, 3 if kind == "worse" else 1
curvature = torch.logspace(-2, 0, 200)
x = torch.ones(200, requires_grad=True)
optimizer = torch.optim.SGD([x], lr=0.1)
for _ in range(steps):
    x.grad = scale * (curvature * x.detach() + 0.3 * torch.randn(200))
    optimizer.step()
print("val loss", floor + (curvature * x.square()).sum().item())
"""


def compared(settings, salt=0, noise=0.01, budget=None, **options):
    """Each setting has its best peak, and what it adds to the log of the loss."""
    profiles, values = dict.fromkeys(settings, TASK.to_dict()), {name: {"setting": name} for name in settings}
    request = {"budget": budget or 3 * len(settings), "vary": ["schedule"], **options}
    workflow = Compare(task=TASK, profiles=profiles, values=values, **request)
    agenda = Agenda(workflow.plan(), {}, lambda batch: None)
    while not agenda.finished:
        trial = agenda.next_trial()
        best, worse = settings[trial.setting]
        jitter = random.Random(f"{trial.key}{salt}").gauss(0, noise)
        loss = (trial.steps / TASK.steps) ** -0.2 * math.exp(
            0.05 * math.log2(trial.policy.peak / best) ** 2 + worse + jitter
        )
        agenda.add(trial.record("completed", optimizer="momentum", metrics={"loss": loss}, steps_trained=trial.steps))
    records = tuple(agenda.records.values())
    return workflow.result(workflow="compare", task=TASK, by="loss", out="", records=records, findings=agenda.outcome)


@pytest.mark.parametrize("noise", [0.002, 0.02])
def test_of_forty_comparisons_of_equal_settings_at_most_four_name_a_winner(noise):
    def names_a_winner(salt):
        draw = random.Random(salt)
        result = compared({name: (0.05 * 10 ** draw.uniform(-1, 1), 0) for name in "abc"}, salt, noise)
        return result.conclusion != "not distinguishable" or not result.best.tied

    assert sum(map(names_a_winner, range(40))) <= 4


def test_seeds_go_to_close_calls_and_none_to_a_setting_that_is_far_behind():
    result = compared({"a": (0.05, 0), "b": (0.5, 0.005), "c": (0.05, 0.8)}, baseline="FIX(k=0.05)")
    seeds = Counter(record.setting for record in result.records if record.role == "full")
    assert seeds["a"] == seeds["b"] > seeds["c"] == 1
    assert ([entry.rank for entry in result.ranking], result.gain_of(result.ranking[-1]).high < 0) == ([1, 1, 3], True)
    assert result.runs_spent <= 9
    assert "At the rate that they share now" in result.findings.notes[-1]


def test_the_order_at_the_shared_rate_is_called_different_only_if_it_is():
    seen = set()
    for salt in range(6):
        result = compared({"a": (0.05, 0), "b": (0.5, 0)}, salt, baseline="FIX(k=0.05)")
        seen.add((result.best.setting, "is different" in result.findings.notes[-1]))
    assert seen == {("a", False), ("b", True)}


def test_a_budget_too_small_to_repeat_them_all_repeats_the_leaders_and_so_gives_intervals():
    result = compared({"a": (0.05, 0.1), "b": (0.05, 0), "c": (0.05, 0.02)}, budget=8)
    seeds = Counter(record.setting for record in result.records if record.role == "full")
    assert (seeds["a"], seeds["b"], result.runs_spent <= 8) == (1, 2, True)
    assert result.gain().low is not None


def test_a_better_setting_wins_and_a_prediction_states_no_gain():
    settings = {"a": (0.05, 0), "b": (0.002, -0.2)}
    assert headline(compared(settings)).startswith("b is better than a: loss")
    predicted = compared(settings, budget=2, predicts=True)
    assert (predicted.conclusion, predicted.best.setting, predicted.gain()) == ("predicted", "b", None)
    assert {record.role for record in predicted.records} == {"miniature"}


def test_values_stay_arguments():
    scripts, settings = scripts_for(lt.Script(["python", "--a={a}", "{b}", "{c}"]), ["a=1,$(rm x) {b}", "b=x"])
    assert [script.command[1:] for script in scripts.values()] == [
        ("--a=1", "x", "{c}"),
        ("--a=$(rm x) {b}", "x", "{c}"),
    ]
    assert settings["a=1 b=x"] == {"a": "1", "b": "x"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "width=1,2"], "The command has no {width}"),
        (["--set", "a=1,2,3", "--budget", 4], "Give --budget 9"),
        (["--set", "a=1"], "at least two settings"),
    ],
)
def test_what_cannot_work_is_refused_at_once(words, message):
    done = command("compare", *words, "--", "true", "{a}")
    assert (done.returncode, message in done.stderr, Path("runs").exists()) == (2, True, False)


@pytest.mark.slow
@pytest.mark.usefixtures("one_worker")
def test_tasks_are_compared_stored_and_confirmed():
    def blind():
        return nn.Sequential(nn.Linear(8, 1), nn.ReLU(), nn.Linear(1, 3))

    tasks = {"<narrow>": toy_task(steps=270, model=blind, name="narrow"), "wide": toy_task(steps=270)}
    result = lt.compare(tasks, out="a", progress=False)
    assert (result.best.settings, result.baseline.setting) == ({"setting": "wide"}, "<narrow>")
    assert "Held equal: 270 updates" in result.findings.notes[0]
    assert lt.load_result("a").to_dict() == result.to_dict() == lt.resume("a").to_dict()
    assert {board.task.name for board in lt.Database().rank()} == {"narrow", "toy"}
    page = Path(result.report).read_text()
    assert ("&lt;narrow&gt;" in page, "<narrow>" in page, "Against the time" in page) == (True, False, True)
    confirmed = lt.confirm("a", repeats=2, progress=False)
    assert [entry.seeds for entry in confirmed.ranking] == [list(confirmed.fresh_seeds)] * 2


@pytest.mark.slow
def test_settings_that_differ_by_the_scale_of_the_loss_tie_and_a_worse_one_loses(monkeypatch):
    words = script_of(SCALED, "{steps}", "{kind}", steps=1).command
    monkeypatch.chdir("project")
    options = ["--set", "kind=plain,scaled,worse", "--steps", 600, "--budget", 18, "--out", "a", "--json"]
    done = command("compare", *options, "--", *words)
    result = json.loads(done.stdout)
    assert {entry["settings"]["kind"]: entry["rank"] for entry in result["ranking"]} == {
        "plain": 1,
        "scaled": 1,
        "worse": 3,
    }
    assert "At the rate that they share now" in result["findings"]["notes"][-1]
    assert float(command("apply", "a").stdout.split()[-1]) == lt.load_result("a").best.records[0].metrics["val loss"]
