"""Real scripts as trials, without Ray."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from script_tools import DESCENT, finished, followed, log_of, runner_for, script_of
from toys import wait_until

import lrbench_tune as lt
from lrbench_tune.display.wording import headline
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.probe import own_run
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.scripts import trials
from lrbench_tune.scripts.launch import injection


def notes(result):
    return " ".join(result.findings.notes)


def surveyed(script):
    """Its profile after the baseline, and a function that trains one trial."""
    task, runner = followed(script, policies=["OWN(x=1)"]).task, runner_for(script)
    return task, lambda policy, steps: finished(runner(Trial(lt.parse_policy(policy), steps, role="miniature"), task))


def test_a_bare_script_is_ended_at_the_evaluation_that_its_schedule_was_fitted_to():
    task, train = surveyed(script_of(f"{DESCENT}\nfor _ in range(9): print('val loss', train(10)), time.sleep(0.05)"))
    record = train("0-50%: FIX(k=0.1); 50%-100%: FIX(k=0.2)", task.length_near(33))
    assert (task.metric, task.steps, record.steps_trained) == ("val loss", 90, 30)
    assert record.metrics["val loss"] == pytest.approx(2 * (0.9**15 * 0.8**15) ** 2, rel=1e-4)


def test_a_project_that_holds_our_package_loads_the_hook_once(monkeypatch):
    """As a clone does, or a project with lrbench-tune in its .venv."""
    ours = Path(shutil.copytree(Path(lt.__file__).parent, "project/lrbench_tune")).absolute()
    monkeypatch.setattr(injection, "_HOOK", str(ours / "scripts/hook"))
    script = script_of(f"{DESCENT}\nprint('val loss', train(5))")
    record = finished(runner_for(script)(own_run(0), script.examine()))
    assert (record.error, record.steps_trained) == (None, 5)


@pytest.mark.slow
def test_a_miniature_that_reaches_no_evaluation_gets_the_scripts_own_batches_and_is_scored_by_their_loss():
    code = """
for batch in torch.utils.data.DataLoader(range(400), 2):
    print("batch", batch.tolist())
    optimizer.zero_grad(), (x.square().sum() / 2).backward(), optimizer.step()
print("val loss", train(0))
"""
    task = followed(script := script_of(DESCENT + code), policies=["OWN(x=1)"]).task
    trial = Trial(
        lt.parse_policy("FIX(k=0.1)"), task.length_near(24), role="miniature", scored_by=task.miniature_metric
    )
    record = finished(runner_for(script, RunFolder("run"))(trial, task))
    assert (task.steps, trial.steps, record.steps_trained) == (200, 25, 25)
    assert record.metrics == {"training_loss": pytest.approx(sum(0.81**step for step in range(18, 25)) / 7, rel=1e-4)}
    assert Path(f"run/logs/{trial.key}.log").read_text().startswith("batch [0, 1]\nbatch [2, 3]\n")


@pytest.mark.parametrize("seeding", ["", "torch.manual_seed(42), random.seed(42), numpy.random.seed(42)"])
@pytest.mark.slow
def test_a_further_seed_varies_the_weights_and_the_order_and_leaves_the_data(seeding):
    code = f"""
import json, random, numpy
{seeding}
draw = lambda: random.random() + numpy.random.rand() + torch.rand(()).item()
teacher, model = torch.nn.Linear(4, 1), torch.nn.Sequential(torch.nn.Linear(4, 4), torch.nn.Linear(4, 1))
model[1].weight.data.normal_()
torch.nn.init.trunc_normal_(model[0].weight, std=2)
targets = teacher(torch.empty(3, 4).normal_()).tolist()
optimizer.add_param_group({{"params": model.parameters()}})
model(torch.ones(4))
held_out = torch.utils.data.random_split(range(99), [90, 9])[1].indices
data = [targets, draw(), numpy.random.default_rng().random(), held_out]
order = [*torch.utils.data.RandomSampler(range(9))]
value = train(1)
varied = [*(weight.sum().item() for weight in model.parameters()), order, draw()]
json.dump([data, sorted(order), varied], open(sys.argv[1], "w"))
print("val loss", value)
"""
    script = script_of(DESCENT + code, Path("drawn.json").absolute())
    runner, drawn = runner_for(script), []
    for seed in (0, 1, 1):
        assert finished(runner(own_run(seed), script.examine())).trained
        drawn.append(json.loads(Path("drawn.json").read_text()))
    assert (drawn[0][:2], drawn[1]) == (drawn[1][:2], drawn[2])
    assert all(first != further for first, further in zip(drawn[0][2], drawn[1][2], strict=True))


@pytest.mark.slow
def test_a_script_that_stops_early_is_scored_by_its_best_and_a_stop_before_the_decay_is_said():
    code = """
best = 9
for epoch in range(int(sys.argv[1])):
    print("val loss", value := abs(train(10) - 1))
    if value > best:
        break
    best = value
"""
    result = followed(script_of(DESCENT + code, "{epochs}", epochs=20), policies=["WSD(k=0.005, warmup=0)"])
    expected = [min(abs(2 * (1 - rate) ** (20 * epoch) - 1) for epoch in range(1, 21)) for rate in (0.005, 0.01)]
    assert [entry.metrics["val loss"] for entry in result.ranking] == pytest.approx(expected, rel=1e-3)
    assert (result.task.steps, result.conclusion) == (200, "unmeasured")
    assert "at 40% of its length, before its decay" in notes(result)
    assert "scored by its best evaluation" in notes(result)
    assert f"The winner's score is from the line 'val loss {result.best.metrics['val loss']}'" in notes(result)


@pytest.mark.slow
def test_the_evidence_for_a_mean_says_so_and_names_a_log_that_holds_the_line():
    result = followed(
        script_of(f"{DESCENT}\nprint('val loss', train(5) + torch.rand(1).item())"), policies=["FIX(k=0.5)"], repeats=2
    )
    (note,) = (each for each in result.findings.notes if each.startswith("The winner's"))
    line, log = re.search(r"mean of 2 seeds. The first is from the line '(.+)' .+: (.+)\)", note).groups()
    assert line in Path(result.out, log).read_text()


@pytest.mark.slow
def test_challengers_that_fail_are_no_reason_to_keep_yours_and_a_rate_without_effect_is_said():
    code = """
class Deaf(torch.optim.Optimizer):
    def step(self):
        x.data -= 0.01
optimizer = Deaf([x], {"lr": 0.01})
print("val loss", train(20))
"""
    result = followed(script_of(DESCENT + code), policies=["FIX(k=0.1)"])
    assert (result.conclusion, result.succeeded) == ("challengers failed", False)
    assert headline(result).startswith("No verdict: every challenger failed")
    assert "The rate has no effect" in notes(result)


@pytest.mark.slow
def test_a_shape_beyond_a_policy_is_searched_by_its_own_rates():
    code = """
for _ in range(40):
    x = x.detach().clone().requires_grad_()
    optimizer = torch.optim.SGD([x], lr=0.001)
    train(2)
print("val loss", train(0))
"""
    result = followed(script_of(DESCENT + code), Search, budget=2)
    assert result.best.metrics["val loss"] == pytest.approx(2 * (1 - 0.001 * result.best.policy.x) ** 160, rel=1e-3)
    assert "OWN(x) scales its own rates instead" in notes(result)


@pytest.mark.slow
def test_what_a_user_should_know_of_their_script_is_said(monkeypatch):
    code = """
rows, columns = os.popen("stty size").read().split()
os.get_terminal_size()
optimizer = torch.optim.SGD([x], lr=0.01, momentum=0.9)
torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=5)
if os.path.exists("last.pt"):
    optimizer.load_state_dict(torch.load("last.pt"))
print("val loss", train(5))
torch.save(optimizer.state_dict(), "last.pt")
"""
    script = replace(script_of(DESCENT + code), command=["python", "train.py"])  # as people type it
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    subprocess.run([sys.executable, "-c", f"{DESCENT}{code[code.index('optimizer') :]}"], cwd="project", check=True)
    said = notes(followed(script, policies=["FIX(k=0.1)"]))
    assert "loaded optimizer state from your last.pt" in said
    assert "still cycles momentum" in said


@pytest.mark.parametrize(
    ("optimizer", "cycles"), [("momentum(weight_decay=0.1)", True), ("momentum(momentum=0.5)", False), ("adam", False)]
)
@pytest.mark.slow
def test_momentum_is_said_to_cycle_only_where_it_does(optimizer, cycles):
    code = """
optimizer = torch.optim.SGD([x], lr=0.01, momentum=0.9)
torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=5)
print("val loss", train(5))
"""
    result = followed(script_of(DESCENT + code), policies=[f"{optimizer} @ FIX(k=0.1)"])
    assert ("still cycles momentum" in notes(result), result.failures) == (cycles, [])


@pytest.mark.slow
def test_a_silent_trial_is_ended_and_its_log_can_be_read_meanwhile(monkeypatch):
    code = "print('val loss', train(5))\nif x[0] < 0.9: print('stuck'), time.sleep(100)"
    task, folder = surveyed(script := script_of(DESCENT + code))[0], RunFolder("run")
    trial = Trial(lt.parse_policy("FIX(k=0.1)"), 5)
    facts = replace(task.facts, timing=replace(task.facts.timing, longest_silence=0))
    training = runner_for(script, folder)(trial, replace(task, facts=facts))
    wait_until(lambda: next(training) and "stuck" in Path(f"run/logs/{trial.key}.log").read_text())
    monkeypatch.setattr(trials, "_LEAST_SILENCE", 1)  # only now, since its start is silent too
    assert "without output or an update" in finished(training).error
    assert "--trial-timeout of 0.5 s" in finished(runner_for(replace(script, trial_timeout="0.5s"))(trial, task)).error


@pytest.mark.slow
def test_files_and_loggers_as_scripts_really_use_them():
    code = """
import csv, json, logging, tensorboardX
logging.basicConfig(filename="run.log", level="INFO")
board, table = tensorboardX.SummaryWriter("board"), csv.writer(open("old.csv", "a"))
for _ in range(3):
    value = train(10)
    board.add_scalar("val/board_loss", value), table.writerow([0, value]), logging.info("val logged loss %r", value)
json.dump({"val": {"document_loss": value}}, open("results.json", "w"))
print("val loss", value)
"""
    script = script_of(DESCENT + code)
    Path("project/old.csv").write_text("epoch,val_table_loss\n0,0.001\n")
    for name in ("val/board_loss", "val_table_loss", "val logged loss", "val/document_loss"):
        asked = replace(script, metric=name, score="best")
        record = finished(runner_for(asked)(own_run(0), asked.examine()))
        assert record.metrics[name] == pytest.approx(2 * 0.99**60, rel=1e-4)


def test_a_logger_whose_arguments_have_other_names_does_not_crash_the_script():
    code = """
import tensorboardX.writer
tensorboardX.writer.SummaryWriter().add_scalar(name="val/loss", figure=9)
print("val loss", train(10))
"""
    script = script_of(DESCENT + code)
    Path("project/tensorboardX").mkdir()  # a stand-in, which is found before the real library
    Path("project/tensorboardX/__init__.py").touch()
    Path("project/tensorboardX/writer.py").write_text(
        "class SummaryWriter:\n    def add_scalar(self, name, figure): ..."
    )
    record = finished(runner_for(script)(own_run(0), script.examine()))
    assert record.metrics["val loss"] == pytest.approx(2 * 0.99**20)


@pytest.mark.slow
def test_trials_stay_out_of_wandb_mlflow_and_the_hub(tmp_path, monkeypatch):
    code = """
import huggingface_hub, mlflow, wandb
wandb.init(mode="offline", dir=sys.argv[1])
mlflow.set_tracking_uri(f"file://{sys.argv[1]}/mlruns")
wandb.log({"val": {"loss": train(5)}})
mlflow.log_metric("val_error", 0.5)
huggingface_hub.upload_file(path_or_fileobj=b"", path_in_repo="a", repo_id="a/b")
"""
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    Path("projects").mkdir()
    script = script_of(DESCENT + code, tmp_path / "projects")
    record = finished(runner_for(script)(own_run(0), script.examine()))
    assert record.metrics["val/loss"] == pytest.approx(2 * 0.99**10)
    assert "--metric could also name: val_error" in record.notes[0]
    assert "Switched off in trials: MLflow, W&B, pushes to the Hugging Face Hub" in record.notes[-1]
    assert list(Path("projects").iterdir()) == []


@pytest.mark.slow
@pytest.mark.parametrize("tool", ["uv", "poetry"])
def test_a_project_manager_uses_the_users_environment_and_leaves_it_as_it_is(tool, tmp_path, monkeypatch):
    script = replace(
        script_of(f"{DESCENT}\nprint(sys.prefix, 'val loss', train(5))"), command=[tool, "run", "python", "train.py"]
    )
    Path("project/pyproject.toml").write_text('[project]\nname = "a"\nversion = "1"\nrequires-python = ">=3.11"\n')
    monkeypatch.delenv("VIRTUAL_ENV", raising=False)
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for name, value in {"PATH": path, "UV_OFFLINE": "1", "POETRY_VIRTUALENVS_PATH": tmp_path / "envs"}.items():
        monkeypatch.setenv(name, str(value))
    ask = [tool, "run", "python", "-c", "import sys; print(sys.prefix)"]
    prefix = subprocess.check_output(ask, cwd="project", text=True).strip()
    (packages,) = Path(prefix).glob("lib/*/site-packages")
    (packages / "torch.pth").write_text(next(entry for entry in sys.path if entry.endswith("site-packages")))
    result = followed(script, policies=["FIX(k=0.1)"])
    assert f"{prefix} val loss" in log_of(result, result.best)
    assert len(list(Path("envs").glob("a-*"))) == (tool == "poetry")
