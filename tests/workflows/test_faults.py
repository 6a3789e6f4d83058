import os
import signal
import subprocess
import sys
import time
import traceback
from pathlib import Path

import psutil
import pytest
import torch
from toys import alive, command, same_weights, toy_task, train, wait_until

import lrbench_tune as lt
from lrbench_tune.results.database.connection import Connector

TASK_FILE = """
import pathlib, time, torch, lrbench_tune as lt
HOLD = pathlib.Path("hold").absolute()

def slow_when_held(x):
    time.sleep(0.02 * HOLD.exists())
    return x + torch.randn_like(x)

data = (torch.eye(4).repeat(9, 1), torch.arange(4).repeat(9))
task = lt.Task("held", lambda: torch.nn.Linear(4, 4), data, data, steps=100, batch_size=8, augment=slow_when_held)
"""


@pytest.mark.slow
def test_sigterm_then_a_killed_driver_then_resume_repeats_nothing_and_leaves_no_process():
    Path("task.py").write_text(TASK_FILE)
    Path("hold").touch()
    policies = [f"FIX(k=0.{digit})" for digit in (1, 2, 3, 4)]
    first = ["run", "task.py:task", *policies, "--out", "a", "--cpus-per-trial", "2", "--checkpoint-seconds", "0.2"]
    written = {}
    for finished, (arguments, how) in enumerate([(first, signal.SIGTERM), (["resume", "a"], signal.SIGKILL)], 1):
        driver = psutil.Popen([sys.executable, "-m", "lrbench_tune", *arguments], stderr=subprocess.PIPE, text=True)
        wait_until(lambda n=finished: len(list(Path("a/trials").glob("*.json"))) == n)
        time.sleep(0.7)
        children = driver.children(recursive=True)
        driver.send_signal(how)
        stderr = driver.communicate()[1]
        wait_until(lambda children=children: not alive(children), seconds=30)
        if how == signal.SIGTERM:
            assert driver.returncode == 130
            assert "lrbench-tune resume" in stderr
        written = {path: path.stat().st_mtime_ns for path in Path("a/trials").glob("*.json")} | written

    assert list(Path("a/checkpoints").glob("*.pt"))
    Path("hold").unlink()
    assert command("resume", "a").returncode == 0
    result, task = lt.resume("a"), lt.load_task("task.py:task")
    assert all(path.stat().st_mtime_ns == when for path, when in written.items())
    assert [list(record.curve) for record in result.records] == [train(task, policy).curve for policy in policies]
    assert (result.steps_trained, len(lt.Database().records(result.task))) == (400, 4)


class Suicidal(torch.optim.SGD):
    """Kills its worker at one rate every time, and at another only once."""

    def __init__(self, parameters, folder):
        super().__init__(parameters)
        self.folder = folder

    def step(self, closure=None):
        rate = self.param_groups[0]["lr"]
        with (self.folder / f"steps-at-{rate}").open("a") as file:
            file.write("x")
            steps = file.tell()
        if rate == 0.3 or (rate == 0.2 and steps == 30):
            os.kill(os.getpid(), signal.SIGKILL)
        return super().step(closure)


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_a_killed_worker_continues_from_its_checkpoint_and_a_hopeless_trial_is_reported(tmp_path):
    task = toy_task(optimizer=lambda model: Suicidal(model.parameters(), tmp_path))
    result = lt.run(task, ["FIX(k=0.2)", "FIX(k=0.3)"], checkpoint_seconds=1e-6, progress=False)

    survivor, hopeless = result.records
    assert (tmp_path / "steps-at-0.2").stat().st_size == 61
    assert same_weights(torch.load(result.weights), train(toy_task(optimizer="sgd"), survivor.policy))
    assert (hopeless.status, "kept dying" in hopeless.error) == ("failed", True)


@pytest.mark.usefixtures("two_workers")
@pytest.mark.slow
def test_results_survive_an_unwritable_folder_and_a_lost_database(tmp_path, caplog):
    data = toy_task().train

    def block_the_weights_folder():
        if (tmp_path / "a/run.json").exists() and not (tmp_path / "mended").exists():
            (tmp_path / "a/weights").touch()
        return data

    policies = [f"FIX(k={0.01 * n:.2f})" for n in range(1, 13)]
    options = {"progress": False, "cpus_per_trial": 2}
    with pytest.raises(lt.StorageError, match=r"Cannot write .*weights") as caught:
        lt.run(toy_task(train=block_the_weights_folder), policies, out=f"file://{tmp_path}/a", db="b.db", **options)
    assert "resume" in caught.value.__notes__[0]

    Path("mended").touch()
    Path("a/weights").unlink()
    Path("b.db").write_text("no longer a database" * 100)
    result = lt.resume("a", **options)
    assert [record.status for record in result.records] == ["completed"] * 12
    assert "Cannot use the policy database" in caplog.text

    Path("b.db").unlink()
    lt.resume("a"), lt.resume("a")
    assert len(lt.Database("b.db").records(result.task)) == 12


@pytest.mark.usefixtures("two_workers")
def test_a_request_that_can_never_be_met_fails_before_anything_is_written():
    with pytest.raises(lt.InputError, match="no node has more than 2 CPUs"):
        lt.run(toy_task(), ["FIX(k=1)"], cpus_per_trial=3)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@127.0.0.1:1/lr",
        "postgresql://me@127.0.0.1:1/lr?password=hunter2",
        "postgresql://me:x@hunter2@127.0.0.1:1/lr",
        "postgresql://me:hunter2/lr",
        "postgres:/me:hunter2@127.0.0.1/lr",
        "mysql://me:hunter2@127.0.0.1:1/lr",
    ],
)
def test_database_errors_never_show_the_password(url):
    with pytest.raises((lt.InputError, lt.StorageError)) as caught:
        Connector(url)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert not list(Path().iterdir())
