"""What tuning a script costs beyond its training: the hook at each step, progress bars, and a whole search.

Run it on a quiet machine. The steps of the second part sleep, so that they last as long whatever else runs.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import print_table

import lrbench_tune as lt
from lrbench_tune.planning.probe import own_run
from lrbench_tune.results.facts import GroupPlan, Layout
from lrbench_tune.scripts.launch.injection import HookSettings, hooked_environment
from lrbench_tune.scripts.launch.snapshot import Snapshot
from lrbench_tune.scripts.launch.workspace import Workspace
from lrbench_tune.scripts.probing import run_here
from lrbench_tune.scripts.rates.rate_table import RateTable

STEPPING = """
import sys, time, torch
model = torch.nn.Sequential(*(torch.nn.Linear(4, 4) for _ in range(4)))
optimizer = torch.optim.AdamW([{"params": layer.parameters()} for layer in model])
seconds = []
for step in range(int(sys.argv[1])):
    began = time.perf_counter()
    optimizer.zero_grad()
    model(torch.ones(4)).sum().backward()
    optimizer.step()
    seconds.append(time.perf_counter() - began)
print(sorted(seconds)[len(seconds) // 2])
"""
A_MINUTE = """
import sys, time, torch
torch.manual_seed(0)
x = torch.randn(4000, 16)
y = (x[:, :1] * x[:, 1:2]).tanh()
model = torch.nn.Sequential(torch.nn.Linear(16, 32), torch.nn.ReLU(), torch.nn.Linear(32, 1))
optimizer = torch.optim.AdamW(model.parameters(), lr=0.001)
for rows in torch.randint(3000, (int(sys.argv[1]), 32)):
    optimizer.zero_grad()
    torch.nn.functional.mse_loss(model(x[rows]), y[rows]).backward()
    optimizer.step()
    time.sleep(0.05)
print("val loss", torch.nn.functional.mse_loss(model(x[3000:]), y[3000:]).item())
"""
BARS = """
import sys, torch
optimizer = torch.optim.SGD([weight := torch.ones(1, requires_grad=True)], lr=0.1)
for step in range(5000):
    weight.square().sum().backward(), optimizer.step(), optimizer.zero_grad()
    for part in range(100):  # 50 MB in all
        bar = f"Epoch 1: {part:3}%|{'#' * (part // 4):25}| {part}/100"
        sys.stderr.write(f"\\r{bar} [00:01<00:02, 9.53it/s, loss={part / 7:.4f}, lr=0.100000]")
print("\\nval loss", weight.item())
"""
STEPS, PAIRS = 1100, 7


def step_seconds(hooked: bool) -> float:
    """The median of a step with four groups and next to no arithmetic, in which the hook's time shows best."""
    with tempfile.TemporaryDirectory() as name:
        folder, environment = Path(name), dict(os.environ, OMP_NUM_THREADS="1")
        (folder / "output.log").touch()
        if hooked:
            groups = tuple(GroupPlan(f"adamw#{number}", 4000, end=4000) for number in range(4))
            rate_table = RateTable(lt.parse_recipe("FIX(k=1e-3)"), 4000, Layout(groups, 4000, 4000))
            workspace = Workspace(Snapshot(folder, []), folder / "root")
            environment = hooked_environment(environment, folder, rate_table, HookSettings(run="trial"), workspace)
        return float(subprocess.check_output([sys.executable, "-c", STEPPING, "4000"], env=environment))


def seconds_with_bars() -> tuple[float, float]:
    """Of the script alone, and as a trial."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as log:
        Path(folder, "train.py").write_text(BARS)
        began = time.monotonic()
        subprocess.run([sys.executable, "train.py"], cwd=folder, check=True, stdout=log, stderr=log)
        between = time.monotonic()
        run_here(lt.Script([sys.executable, "train.py"], directory=folder), own_run(0))
        return between - began, time.monotonic() - between


def seconds_of(*command: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "train.py").write_text(A_MINUTE)
        began = time.monotonic()
        subprocess.run([sys.executable, *command], cwd=folder, check=True, stdout=sys.stderr)
        return time.monotonic() - began


def main() -> None:
    added = statistics.median(step_seconds(hooked=True) - step_seconds(hooked=False) for _ in range(PAIRS))
    print(f"The hook adds {added * 1e6:.0f} µs to a step: {added / 0.005:.2%} of 5 ms.", flush=True)
    print("With 50 MB of progress bars: {:.1f} s alone, and {:.1f} s as a trial.".format(*seconds_with_bars()))
    alone, rows = seconds_of("train.py", str(STEPS)), []
    search = ["-m", "lrbench_tune", "search", "--metric", "val loss", "--steps", str(STEPS), "--db", "policies.db"]
    for name, cpus in (("One at a time", os.cpu_count()), ("Side by side", 1)):
        seconds = seconds_of(*search, "--cpus-per-trial", str(cpus), "--", sys.executable, "train.py", "{steps}")
        rows.append([name, f"{seconds:.0f}", f"{seconds / (6 * alone):.2f}"])
    print_table(["Trials", "Seconds", f"Over six runs of {alone:.0f} s"], rows)


if __name__ == "__main__":
    main()
