"""A script's processes, signals and devices, as a trial and under `apply`."""

import os
import signal
import subprocess
import sys
from contextlib import nullcontext, suppress
from pathlib import Path

import psutil
import pytest
import torch
from in_process_hook import hooked
from script_tools import DESCENT, finished, script_of
from toys import wait_until

import lrbench_tune as lt
from lrbench_tune.planning.probe import own_run
from lrbench_tune.planning.workload import Worker
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.scripts.rates.rate_table import RateTable

SAVING = """
import signal, sys, time
received = []
signal.signal(int(sys.argv[1]), lambda *_: received.append(1))
open("ready", "w").close()
while not received:
    time.sleep(0.05)
time.sleep(1)
open("saved", "w").write(str(len(received)))
"""


@pytest.mark.parametrize("to_the_job", [False, True])
@pytest.mark.parametrize(("shell", "number"), [(False, signal.SIGUSR1), (True, signal.SIGTERM)])
@pytest.mark.slow
def test_a_signal_reaches_the_script_once_and_it_has_its_time_to_save(shell, number, to_the_job):
    Path("train.py").write_text(SAVING)
    words = [sys.executable, "train.py", str(int(number))]
    words = ["bash", "-c", f"{' '.join(words)}; echo done"] if shell else words
    job = subprocess.Popen([sys.executable, "-m", "lrbench_tune", "apply", "OWN(x=3)", "--", *words], process_group=0)
    wait_until(Path("ready").exists)
    (os.killpg if to_the_job else os.kill)(job.pid, number)
    assert (job.wait(), Path("saved").read_text()) == (128 + number if shell else 0, "1")


@pytest.mark.slow
def test_apply_leaves_what_the_script_has_left_running():
    code = "import subprocess\nopen('pid', 'w').write(str(subprocess.Popen(['sleep', '60']).pid))"
    assert lt.apply("OWN(x=1)", [sys.executable, "-c", DESCENT + code]) == 0
    sleeper = psutil.Process(int(Path("pid").read_text()))
    with pytest.raises(psutil.TimeoutExpired):
        sleeper.wait(1)
    sleeper.kill()


def tried(script, **environment):
    worker = Worker(RunFolder("run"), 1, 0, 60, dict(os.environ) | environment)
    return finished(script.pinned().open(worker)(own_run(0), script.examine()))


@pytest.mark.slow
def test_a_process_that_renames_itself_is_ended_and_shared_memory_is_freed():
    code = """
import glob, setproctitle
torch.multiprocessing.set_sharing_strategy("file_system")
shared = torch.zeros(9).share_memory_()
names = glob.glob(f"/dev/shm/torch_{os.getpid()}_*")
if not (child := os.fork()):
    os.setsid(), setproctitle.setproctitle("worker " * 2000), time.sleep(100)
time.sleep(0.5)
open(sys.argv[1], "w").write(" ".join([str(child), *names]))
print("val loss", train(2), flush=True)
os._exit(0)
"""
    assert tried(script_of(DESCENT + code, Path("left").absolute())).trained
    pid, memory = Path("left").read_text().split()
    with suppress(psutil.NoSuchProcess):
        assert psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    wait_until(lambda: not Path(memory).exists(), 20)


@pytest.mark.slow
def test_the_gpus_that_a_script_names_become_the_trials():
    code = """
seen = [os.environ["CUDA_VISIBLE_DEVICES"]]
for named in ("0", "1", "3", "0,1", "7", "", "-1"):
    os.environ["CUDA_VISIBLE_DEVICES"] = named
    seen.append(os.popen("echo $CUDA_VISIBLE_DEVICES").read().strip())
open(sys.argv[1], "w").write(" ".join(seen))
print("val loss", train(2))
if sys.argv[2:]:
    os.environ["CUDA_VISIBLE_DEVICES"] = "0,1,2"
"""
    script = script_of(DESCENT + code, Path("seen").absolute())
    shell = lt.Script(["env", "CUDA_VISIBLE_DEVICES=4,5", *script.command], directory=script.directory)
    assert tried(shell, CUDA_VISIBLE_DEVICES="1,3").trained
    assert Path("seen").read_text().split(" ") == ["1,3", "3", "1", "3", "3,1", "3", "", "-1"]
    greedy = lt.Script([*script.command, "more"], directory=script.directory)
    assert "Give --gpus-per-trial 3" in tried(greedy, CUDA_VISIBLE_DEVICES="1,3").error


class OnAGpu(torch.Tensor):
    """Says that it is on a GPU, and counts the calls that would wait for one."""

    waits, is_cuda = 0, True

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, kwargs or {}
        result = super().__torch_function__(function, types, args, kwargs)
        leaves = name == "cpu" or (name == "to" and args[1:] == ("cpu",))
        cls.waits += name in ("item", "tolist", "equal", "numpy", "__float__", "__int__", "__bool__")
        cls.waits += leaves and not kwargs.get("non_blocking")
        return result.as_subclass(torch.Tensor) if leaves else result


class Event:
    def record(self):
        pass

    def query(self):
        return True

    def synchronize(self):
        OnAGpu.waits += 1


class Descent(torch.optim.Optimizer):
    def step(self):
        (weight,) = self.param_groups[0]["params"]
        weight.data -= self.param_groups[0]["lr"] * weight.grad


def test_the_hooks_waits_for_the_device_do_not_grow_with_the_run(monkeypatch):
    monkeypatch.setattr(torch.cuda, "Event", Event)
    monkeypatch.setattr(torch.cuda, "device", nullcontext)

    def waits(steps):
        with hooked(RateTable(lt.parse_recipe("LINEAR(k=0.1)"), steps), reads_loss=True) as trace:
            weight = torch.ones(3).as_subclass(OnAGpu).requires_grad_()
            optimizer = Descent([weight], {"lr": torch.tensor(0.1).as_subclass(OnAGpu)})
            OnAGpu.waits = 0
            for _ in range(steps):
                weight.square().sum().backward(), optimizer.step(), optimizer.zero_grad(), optimizer.state_dict()
        assert len(trace.main.losses) == steps
        return OnAGpu.waits

    assert 0 < waits(40) == waits(400) < 10
