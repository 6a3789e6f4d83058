"""How the product scales. Run it on a quiet machine.

sizes    time and memory at ten times the trials, and at ten times the stored results
busy     the share of time that 64 logical GPUs are busy, under `run` and `verify` with 1,000 policies
search   its wall time in full runs, with 1, 8 and 64 workers
"""

import argparse
import math
import multiprocessing
import random
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import psutil
from common import print_table

import lrbench_tune as lt
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.workload import Coach, Progress, Training, Worker
from lrbench_tune.results.profile import Ability, TaskProfile

PROFILE = TaskProfile("scaling", "none", "none", "sgd", steps=1000, validation_size=10_000)


def trials(folder: Path, count: int) -> None:
    import torch

    data = (torch.eye(8), torch.arange(8))
    task = lt.Task("tiny", lambda: torch.nn.Linear(8, 8), data, data, optimizer="sgd", steps=10)
    policies = [f"FIX(k={n + 1}e-4)" for n in range(count)]
    assert len(lt.run(task, policies, out=folder / "run", db=folder / "run.db", progress=False).ranking) == count


def store(folder: Path, count: int) -> None:
    database, draw = lt.Database(folder / "a.db"), random.Random(0)
    for run in range(count // 100):
        records = []
        for n in range(100):
            curve = [{"step": 100 * point, "accuracy": draw.random(), "loss": draw.random()} for point in range(10)]
            policy = lt.parse_policy(f"COSINE(k={run * 100 + n + 1}e-6)")
            records.append(lt.Record(str(n), policy, 1000, 0, "sgd", "full", "completed", curve[-1], curve))
        database.add(PROFILE, records, str(run))


def rank(folder: Path, count: int) -> None:
    assert len(lt.Database(folder / "a.db").rank()[0].entries) == count


def export(folder: Path, count: int) -> None:
    assert lt.Database(folder / "a.db").export(folder / "a.jsonl") == count


def import_(folder: Path, count: int) -> None:
    assert lt.Database(folder / "b.db").import_(folder / "a.jsonl") == count


def measured(job: Callable[..., None], *args: object) -> tuple[float, float]:
    """The seconds that a job takes in a new process, and the peak MB of that process and its children."""
    process = multiprocessing.get_context("spawn").Process(target=job, args=args)
    began, peak = time.monotonic(), 0
    process.start()
    root = psutil.Process(process.pid)
    while process.is_alive():
        try:
            peak = max(peak, sum(each.memory_info().rss for each in [root, *root.children(recursive=True)]))
        except psutil.Error:
            continue
        process.join(0.1)
    assert process.exitcode == 0
    return time.monotonic() - began, peak / 1e6


@dataclass
class Sleeper:
    """A workload that sleeps in place of training. It needs no torch, so that 64 workers fit on a small machine."""

    seconds: float  # of a full run
    trains_with_our_torch = False

    def examine(self, gpus: float | None = None) -> TaskProfile:
        return replace(PROFILE, metric="loss", abilities=(Ability.SHORTEN, Ability.SEED))

    def open(self, worker: Worker) -> Coach:
        def train(trial: Trial, task: TaskProfile) -> Training:
            began = time.time()
            while (left := began + self.seconds * trial.steps / task.steps - time.time()) > 0:
                time.sleep(min(1, left))
                yield Progress(0, 0, {})
            loss = (task.steps / trial.steps) ** 0.2 * (1 + 0.05 * math.log2(trial.policy.peak / 0.03) ** 2)
            metrics = {"loss": loss, "began": began, "ended": time.time()}
            if trial.target and loss <= trial.target:
                metrics["steps_to_target"] = trial.steps
            return trial.record("completed", metrics=metrics, steps_trained=trial.steps)

        return train


def on_gpus(
    count: int, workflow: Callable[..., lt.Result], *args: object, **options: object
) -> tuple[lt.Result, float]:
    with lt.local_ray(num_cpus=2, num_gpus=count, log_to_driver=False), tempfile.TemporaryDirectory() as out:
        began = time.time()
        result = workflow(*args, out=out, cpus_per_trial=1 / 32, gpus_per_trial=1, progress=False, **options)
        return result, time.time() - began


def busy(seconds: float = 15, count: int = 1000) -> None:
    policies, rows = [f"FIX(k={n + 1}e-4)" for n in range(count)], []
    verify = partial(lt.verify, Sleeper(seconds), "FIX(k=1)", top=count, compare=True, budget=2)
    with tempfile.TemporaryDirectory() as folder:  # verify takes its policies from what run stores
        for name, workflow in (
            ("run", partial(lt.run, Sleeper(seconds), policies)),
            ("verify, where some meet the target", partial(verify, target=1.01)),
            ("verify, where none does, so that a search follows", partial(verify, target=0)),
        ):
            result, wall = on_gpus(64, workflow, db=Path(folder, "policies.db"))
            spans = [(record.metrics["began"], record.metrics["ended"]) for record in result.records]
            all_up = next(began for began, _ in sorted(spans) if sum(a <= began < b for a, b in spans) >= 64)
            worked = sum(ended - max(began, all_up) for began, ended in spans if ended > all_up)
            share, overall = worked / (max(ended for _, ended in spans) - all_up), sum(b - a for a, b in spans) / wall
            rows.append([name, len(spans), f"{wall:.0f}", f"{share / 64:.1%}", f"{overall / 64:.1%}"])
            print(rows[-1], file=sys.stderr)
    print_table(["Workflow", "Trials", "Seconds", "Busy, once all 64 have started", "Busy, from the call on"], rows)


def search(seconds: float = 60) -> None:
    walls = {count: on_gpus(count, lt.search, Sleeper(seconds), db=False)[1] for count in (64, 8, 1)}
    print_table(
        ["Workers", f"Wall time, in runs of {seconds:g} s"], [[n, f"{wall / seconds:.2f}"] for n, wall in walls.items()]
    )


def sizes() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        for job, count in ((trials, 100), (store, 10_000), (rank, 10_000), (export, 10_000), (import_, 10_000)):
            pairs = zip(measured(job, Path(small), count), measured(job, Path(large), 10 * count), strict=True)
            cells = [f"{before:,.1f} → {after:,.1f} (×{after / before:.1f})" for before, after in pairs]
            rows.append([job.__name__.strip("_"), f"{count:,} → {10 * count:,}", *cells])
    print_table(["Job", "Size", "Seconds", "Peak MB, all processes"], rows)


if __name__ == "__main__":
    parts = {"sizes": sizes, "busy": busy, "search": search}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()
