"""Time and memory at ten times the trials, and at ten times the stored results. Run it on a quiet machine."""

import multiprocessing
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil
from common import print_table

import lrbench_tune as lt
from lrbench_tune.results.profile import TaskProfile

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


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        for job, count in ((trials, 100), (store, 10_000), (rank, 10_000), (export, 10_000), (import_, 10_000)):
            pairs = zip(measured(job, Path(small), count), measured(job, Path(large), 10 * count), strict=True)
            cells = [f"{before:,.1f} → {after:,.1f} (×{after / before:.1f})" for before, after in pairs]
            rows.append([job.__name__.strip("_"), f"{count:,} → {10 * count:,}", *cells])
    print_table(["Job", "Size", "Seconds", "Peak MB, all processes"], rows)


if __name__ == "__main__":
    main()
