import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from toys import ROOT, python

import lrbench_tune as lt
from lrbench_tune.metrics import customary_mode
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.training.own_loop import FunctionRun
from lrbench_tune.training.randomness import CPU
from lrbench_tune.workflows.catalog import load_schedule


def descend(policy, steps, seed):
    """Gradient descent on x²/2, which diverges above a rate of 2."""
    x = 1.0 + seed
    for step in range(1, steps + 1):
        x -= policy.lr(step - 1, steps) * x
        yield {"step": step, "error": abs(x) if abs(x) < 1e6 else math.inf, "test_error": 2 * abs(x)}


def called(function, stop_at_target=False, metric="accuracy"):
    task = lt.TrainingFunction(function, steps=10, metric=metric)
    run = FunctionRun(task, RunSettings(lt.parse_policy("FIX(k=0.5)"), target=0.2), stop_at_target)
    run.train(CPU)
    return run


@pytest.mark.parametrize(
    "returned",
    [
        0.5,
        np.float32(0.5),
        {"accuracy": torch.tensor(0.5), "note": "text"},
        [{"step": 9, "accuracy": 0.5, "x": math.nan}],
    ],
)
def test_every_form_of_report_reads_alike(returned):
    run = called(lambda policy, steps, seed: returned)
    assert (run.metrics["accuracy"], run.step, set(run.curve[-1])) == (0.5, 10, {"accuracy", "step", "lr"})


def test_reports_need_not_all_hold_the_metric():
    reports = [{"step": 5, "train_loss": 1}, {"step": 10, "best_f1": 0.9}, {"step": 10, "test_f1": 0.8}]
    metrics = called(lambda policy, steps, seed: iter(reports), metric="best_f1").metrics
    assert (metrics["best_f1"], metrics["test_f1"], metrics["steps_to_target"]) == (0.9, 0.8, 10)


def test_a_customary_name_says_which_way_is_better_and_any_other_is_asked_about():
    falling = ["valLoss", "logloss", "val/cross_entropy", "WER", "best_step", "loss_gap", "smape", "brier_score"]
    assert set(map(customary_mode, falling)) == {"min"}
    assert set(map(customary_mode, ["reward_per_step", "f1", "val_score", "confidence", "Acc@1"])) == {"max"}
    for name in ("power", "neg_mean_squared_error", "anomaly_score"):
        with pytest.raises(lt.InputError, match="lower or a higher"):
            lt.TrainingFunction(descend, steps=5, metric=name)
    assert lt.TrainingFunction(descend, steps=5, metric=lt.Metric("power", mode="min")).profile.goal.merit(2) == -2


def test_only_a_generator_can_be_stopped_at_the_target():
    assert called(descend, True, "error").step == 3
    whole = called(lambda *arguments: list(descend(*arguments)), True, "error")
    assert (whole.step, whole.metrics["steps_to_target"]) == (10, 3)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "returned None"),
        ([{"step": 0, "accuracy": 0.1}], "last report is of step 0, in a run of 10"),
        ([], "reported nothing"),
        ({"accuracy": 93}, "not in per cent"),
        ({"acuracy": 0.9}, "Did you mean acuracy"),
        ([{"accuracy": 0.9}], 'with a "step"'),
        ({"step": 500, "accuracy": 0.9}, "just the steps that it is given"),
    ],
)
def test_a_bad_report_is_explained(returned, message):
    with pytest.raises(lt.InputError, match=message):
        called(lambda policy, steps, seed: returned)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda task: lt.TrainingFunction(lambda config: 1, steps=5), "three arguments"),
        (lambda task: lt.search(descend), "lt.TrainingFunction"),
        (lambda task: lt.compose(task), "compose must reach into a run"),
        (lambda task: lt.run(task, "FIX(k=1)", mopt_every=5), "M-opt must reach"),
        (lambda task: lt.search(task, optimizers=["sgd"]), "its own optimizer"),
    ],
)
def test_what_a_function_gives_up_is_refused_at_once(call, message):
    with pytest.raises(lt.InputError, match=message):
        call(lt.TrainingFunction(descend, steps=90))
    assert not Path("runs").exists()


def test_a_file_can_hold_a_bare_function_and_a_scheduler():
    Path("mine.py").write_text(
        "import torch\n"
        "def train(schedule, length, seed): return 1\n"
        "present = torch.optim.lr_scheduler.StepLR(torch.optim.SGD([torch.zeros(1)], lr=0.1), 5)\n"
    )
    assert lt.load_task("mine.py:train", steps=7).profile.steps == 7
    assert str(lt.from_scheduler(load_schedule("mine.py:present"), 20)) == "STEP(k=0.1, gamma=0.1, l=5)"
    with pytest.raises(lt.InputError, match="--steps"):
        lt.load_task("mine.py:train")


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_run_and_verify_on_ray():
    def fussy(policy, steps, seed):
        if policy.peak == 0.25:
            raise RuntimeError("not this one")
        return descend(policy, steps, seed)

    task = lt.TrainingFunction(fussy, steps=27, metric="error", optimizer="sgd")
    sharing = [f"0-20: FIX(k=0.1); 20-27: FIX(k={rate})" for rate in (0.2, 0.1)]
    result = lt.run(task, [*sharing, "FIX(k=101)", "FIX(k=0.25)"], seed=1, progress=False, cpus_per_trial=2)
    assert [entry.status for entry in result.ranking] == ["completed", "completed", "diverged", "failed"]
    assert result.best.metrics["test_error"] == pytest.approx(4 * 0.9**20 * 0.8**7)
    assert (result.steps_trained, result.weights) == (27 + 27 + 3, None)
    assert "not this one" in result.failures[0].error

    verified = lt.verify(task, "FIX(k=0.001)", target=0.01, progress=False, cpus_per_trial=2)
    assert (verified.findings.verdict.phase, verified.findings.verdict.replacement) == (3, str(verified.best.policy))
    assert verified.best.metrics["error"] < 0.01
    assert lt.recommend(task)[0].policy == verified.best.policy


@pytest.mark.slow
def test_the_example_searches_against_a_torch_scheduler():
    done = python(shutil.copy(ROOT / "examples/own_loop.py", "."))
    assert "against COSINE(k=0.001): +0." in done.stdout, done.stderr
    assert "On plateaus: 0-" in done.stdout
