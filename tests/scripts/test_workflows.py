"""Scripts in trials, on real Ray."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from toys import alive, command, python, wait_until

import lrbench_tune as lt

DESCENT = """
import argparse, os, sys, time, torch
parser = argparse.ArgumentParser()
parser.add_argument("steps", type=int)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--fault", default="")
parser.add_argument("--times", type=int, default=1)
args = parser.parse_args()
fault, steps = args.fault, 40 if args.fault == "length" else args.steps * args.times
x = torch.tensor(float(open("../start.txt").read()) + args.seed, requires_grad=True)
optimizer = torch.optim.SGD([x], lr=0.01)
scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 30, 0.5)
if fault == "crash":
    raise SystemExit("the data is missing")
for step in range(steps):
    optimizer.zero_grad()
    (x * x / 2).backward()
    if fault == "by hand":
        x.data -= 0.01 * x.grad
    else:
        optimizer.step(), scheduler.step()
    if step == (3 if fault == "stale" else steps - 1) or (step == 1 and fault == "stale"):
        print("val loss", (x * x).item(), file=sys.stderr)
        assert x.isfinite()
    while fault == "hang" and steps == 40 and step == 5 and os.path.exists(os.environ["HOLD"]):
        os.system("setsid sleep 300 & sleep 300")
os.makedirs("out", exist_ok=True)
open("out/x.txt", "w").write(str((x * x).item()))
"""


@pytest.fixture(autouse=True)
def project(own_folder, tmp_path, monkeypatch):
    Path("start.txt").write_text("1")
    Path("project/out").mkdir(parents=True)
    monkeypatch.chdir("project")
    Path("train.py").write_text(DESCENT)
    Path("out/x.txt").write_text("the user's")


def script(*arguments, metric="val loss", **length):
    return lt.Script([sys.executable, "train.py", *arguments], metric, **length)


@pytest.mark.slow
def test_search_and_apply_on_the_command_line():
    words = ["--", sys.executable, "train.py", "60"]
    done = command("search", "--budget", 4, "--out", "a", "--json", *words)
    result = json.loads(done.stdout)
    assert Path("out/x.txt").read_text() == "the user's"
    best, baseline = (result[name]["metrics"]["val loss"] for name in ("best", "baseline"))
    assert result["baseline"]["policy"] == "STEP(k=0.01, gamma=0.5, l=30)"
    assert python("train.py", 60).stderr == f"val loss {baseline}\n"
    assert best < baseline / 2
    assert result["steps_trained"] <= 4 * 60
    assert Path("a/files/out/x.txt").read_text() == str(best)
    assert len(list(Path("a/logs").iterdir())) == len(list(Path("a/trials").iterdir()))
    assert "its own schedule" in Path("a/report.html").read_text()
    assert lt.Database().rank("project-train")[0].entries[0].metrics["val loss"] == best

    assert f"val loss {best}" in command("apply", "a").stderr.splitlines()
    assert Path("out/x.txt").read_text() == str(best)


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_epochs_seeds_and_divergence():
    task = script("{epochs}", "--times", "10", "--seed={seed}", epochs=3)
    result = lt.run(task, ["FIX(k=1e9)", "0-1ep: FIX(k=0.1); 1ep-3ep: FIX(k=0)"], seed=1, progress=False)
    assert (result.task.steps, result.task.optimizer) == (30, "sgd")
    assert [entry.status for entry in result.ranking] == ["completed", "completed", "diverged"]
    assert result.best.metrics["val loss"] == pytest.approx((2 * 0.9**10) ** 2, rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
def test_verify_and_range_test():
    verified = lt.verify(script("20"), "FIX(k=0.5)", target=0.01, progress=False)
    assert (verified.findings.verdict.verified, verified.task.steps) == (True, 20)
    (found,) = lt.range_test(script("{steps}", steps=27), lr_range=(0.25, 4), progress=False).findings.ranges
    assert (found.best, found.steps) == (1, 3)


@pytest.mark.slow
@pytest.mark.usefixtures("two_workers")
@pytest.mark.parametrize(
    ("fault", "metric", "message"),
    [
        ("by hand", "val loss", "No optimizer stepped"),
        ("", "valid_loss", "never printed or logged 'valid_loss'.*nearest that it has: --metric 'val loss'"),
        ("crash", "val loss", "exit status 1.*\n.*the data is missing"),
        ("stale", "val loss", "after update 4 of 90"),
        ("length", "val loss", "ignored the length asked for: it made 40"),
    ],
)
def test_a_script_that_cannot_be_tuned_ends_with_the_cause(fault, metric, message):
    with pytest.raises(lt.InputError, match=message):
        lt.search(script("{steps}", "--fault", fault, metric=metric, steps=90), out="a", cpus_per_trial=2)
    assert len(list(Path("a/trials").iterdir())) == (2 if fault in ("stale", "length") else 1)
    assert not Path("a/result.json").exists()


@pytest.mark.slow
def test_no_child_outlives_an_interrupted_or_a_killed_driver_and_resume_finishes(tmp_path, monkeypatch):
    monkeypatch.setenv("HOLD", str(tmp_path / "hold"))
    (tmp_path / "hold").touch()
    words = ["--", sys.executable, "train.py", "{steps}", "--fault", "hang"]
    first = ["run", "FIX(k=0.1)", "--metric", "val loss", "--steps", "40", "--out", "a", "--cpus-per-trial", "2"]

    def sleepers():
        found = psutil.process_iter(["cmdline", "environ"])
        return [p for p in found if p.info["cmdline"] == ["sleep", "300"] and "HOLD" in (p.info["environ"] or ())]

    for arguments, how in (([*first, *words], signal.SIGINT), (["resume", "a"], signal.SIGKILL)):
        driver = psutil.Popen([sys.executable, "-m", "lrbench_tune", *arguments], stderr=subprocess.DEVNULL)
        wait_until(lambda: len(sleepers()) == 2)
        children = [*driver.children(recursive=True), *sleepers()]
        folder = Path(children[-1].environ()["LRBENCH_TUNE_TRIAL"]).parent
        time.sleep(0.2)
        driver.send_signal(how)
        driver.wait()
        wait_until(lambda children=children, folder=folder: not alive(children) and not folder.exists(), seconds=30)

    (tmp_path / "hold").unlink()
    assert command("resume", "a").returncode == 0
    assert [record.role for record in lt.load_result("a").records] == ["probe", "full", "full"]


@pytest.mark.slow
def test_a_single_optimizer_is_put_into_a_script():
    done = command("run", "FIX(k=0.01)", "--optimizer", "adamw", "--json", "--", sys.executable, "train.py", "60")
    result = json.loads(done.stdout)
    assert {entry["optimizer"] for entry in result["ranking"]} == {"adamw", result["task"]["optimizer"]} != {"adamw"}
