"""`train`: a prediction, and then one full run."""

import csv
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from script_tools import DESCENT, followed, script_of
from surfaces import bowl
from toys import PROFILE, command, follow, record, toy_task, wait_until

import lrbench_tune as lt
from lrbench_tune.display.final_runs import closing_text, training_lines
from lrbench_tune.planning.plans.search import Train
from lrbench_tune.results.final_runs import FinalRun
from lrbench_tune.results.findings import Findings, Prediction
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.workflows.final_run import train_in_full

RESUMABLE = f"""{DESCENT}
optimizer, first = torch.optim.SGD([x], lr=0.001, momentum=0.5), 0
if os.path.exists("last.pt"):
    first, x.data, state = torch.load("last.pt")
    optimizer.load_state_dict(state)
for step in range(first, 400):
    optimizer.zero_grad(), x.square().sum().backward(), optimizer.step()
    time.sleep(0.02)
    if step % 10 == 9:
        print("val loss", x.square().sum().item(), flush=True)
        torch.save((step + 1, x.data, optimizer.state_dict()), "partial"), os.replace("partial", "last.pt")
"""


@pytest.mark.slow
def test_killed_while_it_predicts_and_while_it_trains_it_ends_as_an_unbroken_run():
    Path("train.py").write_text(RESUMABLE)
    words = ["train", "--vary", "schedule", "--json", "--", sys.executable, "train.py"]

    def killed_once(has_come_so_far):
        job = subprocess.Popen([sys.executable, "-m", "lrbench_tune", *words], process_group=0)
        wait_until(has_come_so_far)
        os.killpg(job.pid, 9), job.wait()

    def trials():
        return {file.name: file.read_text() for file in Path().glob("runs/*/trials/*.json")}

    killed_once(lambda: len(trials()) >= 2)
    first = trials()
    killed_once(lambda: Path("last.pt").exists())
    predicted = trials()
    done = command(*words)
    result = json.loads(done.stdout)
    assert (done.returncode, trials(), first.items() <= predicted.items()) == (0, predicted, True), done.stderr
    killed, resumed = result["final_runs"]
    assert (killed["status"], resumed["status"], resumed["updates"] < 400) == ("running", "completed", True)

    Path("last.pt").unlink()
    assert lt.apply(result["out"]) == 0
    assert lt.load_result(result["out"]).final_runs[-1].score == resumed["score"] < 2 * 0.996**800


@pytest.mark.usefixtures("one_worker")
@pytest.mark.slow
def test_a_task_is_trained_once_and_leaves_its_weights():
    task, options = toy_task(steps=600), {"baseline": "FIX(k=0.0001)", "out": "run", "progress": False}
    result = lt.train(task, **options)
    (run,) = result.final_runs
    assert (run.recipe, run.score) == (str(result.recommended), result.best.metrics["accuracy"])
    assert (run.score > 0.8, 600 < result.steps_trained <= 900, result.gain()) == (True, True, None)
    task.model().load_state_dict(torch.load(result.weights))
    assert "no gain is claimed. To measure one: lrbench-tune confirm run" in " ".join(training_lines(result))
    assert lt.train(task, **options).final_runs == [run]
    assert f"it ended with accuracy {run.score:.2%}" in " ".join(lt.export("run").split())
    assert lt.confirm("run", 1, progress=False).gain().value > 0


@pytest.mark.parametrize(("own", "is_kept"), [(0.05, True), (0.005, False)])
def test_without_a_clear_lead_yours_is_kept(own, is_kept):
    baseline = f"WSD(k={own}, warmup=10%, decay=40%)"
    request = Train(task=replace(PROFILE, metric="loss"), budget=0.5, predicts=True, baseline=baseline)
    prediction = follow(request.plan(), bowl()).outcome.prediction
    assert (prediction.recipe == baseline, prediction.lacks_a_lead) == (is_kept, is_kept)


@pytest.mark.parametrize(("score", "said"), [(0.4, "in full. One run"), (0.6, "in full, which is better. One run")])
def test_a_full_run_of_yours_is_set_beside_the_prediction_that_was_trained(score, said):
    yours, recipe = record("FIX(k=0.01)", loss=0.5), "WSD(k=0.03)"
    findings = Findings(prediction=Prediction(recipe, 0.02, 0.04, length=100, measured="", baseline="FIX(k=0.01)"))
    result = lt.Result("train", replace(PROFILE, metric="loss"), "loss", "run", (yours,), findings, None, yours.policy)
    run = FinalRun(recipe, PROFILE.steps, "train", status="completed", metric="loss", score=score)
    run.save(RunFolder("run"))
    assert f"Yours got 0.5 {said}" in " ".join(training_lines(result))
    assert closing_text(result, run).endswith("In the search yours got 0.5.")


@pytest.fixture
def too_high(monkeypatch):
    """A prediction whose peak diverges in a full run, for a script that resumes if it is told to."""
    code = """
if sys.argv[1:] and os.path.exists("last.pt"):
    optimizer.load_state_dict(torch.load("last.pt"))
for step in range(200):
    optimizer.zero_grad(), x.square().sum().backward(), optimizer.step()
    torch.save(optimizer.state_dict(), "last.pt"), time.sleep(0.002)
print("val loss", x.square().sum().item())
"""

    def predicted(*arguments):
        result = followed(script_of(DESCENT + code, *arguments), policies=["FIX(k=0.1)"])
        findings = Findings(prediction=Prediction("FIX(k=2.4)", 0, 0, 200, result.records[0].key))
        monkeypatch.chdir("project")
        return train_in_full(replace(result, workflow="train", findings=findings), 0, {})

    return predicted


@pytest.mark.slow
def test_a_run_that_diverges_is_said_and_starts_again_at_a_lower_peak(too_high):
    result = too_high()
    first, second = result.final_runs
    assert (first.status, first.reached < 200) == ("diverged", True)
    assert (second.status, second.score, str(result.recommended)) == ("completed", 0, "FIX(k=0.8)")
    assert f"FIX(k=2.4) diverged by update {first.reached}." in training_lines(result)
    with Path(result.out, "trained", f"{second.name}-rates.csv").open() as file:
        assert [row["sgd#0"] for row in csv.DictReader(file)] == ["0.8"] * 200


@pytest.mark.slow
def test_it_does_not_start_again_from_the_checkpoint_of_a_run_that_diverged(too_high, caplog):
    result = too_high("--resume")
    assert ([run.status for run in result.final_runs], result.succeeded) == (["diverged"], False)
    assert "last.pt, which the run that diverged has written. Move that away" in caplog.text
    caplog.clear()
    Path("last.pt").write_bytes(b"")  # as if it had been ended while it saved
    assert [run.status for run in train_in_full(result, 0, {}).final_runs] == ["diverged"]
    assert "last.pt, which the run that diverged has written. Move that away" in caplog.text
    Path("last.pt").unlink()
    assert train_in_full(result, 0, {}).succeeded


@pytest.mark.slow
def test_apply_says_what_it_trains_with_and_sets_its_score_beside_the_searchs(caplog):
    result = followed(script_of(f"{DESCENT}\nprint('val loss', train(5))"), policies=["FIX(k=0.5)"])
    assert lt.apply(result) == 0
    assert "Training with FIX(k=0.5) for 5 updates. At the peak, your 0.01 becomes 0.5." in caplog.text
    assert "It ended with val loss 0.001953. In the search the winner got 0.001953, and yours 1.809." in caplog.text


@pytest.mark.slow
def test_loggers_get_the_rate_that_ran(tmp_path, monkeypatch):
    code = """
import json, mlflow, tensorboardX, wandb
events = []
board = tensorboardX.SummaryWriter("board")
board.file_writer.add_event = lambda event, *_, **__: events.append(event.summary.value[0].simple_value)
run = wandb.init(mode="offline")
for step in range(2):
    train(1)
    rate = optimizer.param_groups[0]["lr"]
    board.add_scalar("train/lr", rate), wandb.log({"learning_rate": rate, "lr_decay": rate})
    mlflow.log_metrics({"lr": rate}, step)
history = mlflow.MlflowClient().get_metric_history(mlflow.active_run().info.run_id, "lr")
last = [run.summary[name] for name in ("learning_rate", "lr_decay")]
json.dump([events, [each.value for each in history], *last], open("logged", "w"))
"""
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "mlruns").as_uri())
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true"), monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    Path("train.py").write_text(code.replace("import json", f"{DESCENT}\nimport json"))
    assert lt.apply("LINEAR(k=0.5)", [sys.executable, "train.py"], steps=2) == 0
    assert json.loads(Path("logged").read_text()) == [[0.5, 0.25], [0.5, 0.25], 0.25, 0.01]


def test_options_for_a_prediction_are_refused_where_it_has_been_made():
    with pytest.raises(lt.InputError, match="Leave out --budget"):
        lt.train("runs/a", budget=2)
