"""Sixteen LeNet policies on two cores: in `run`, in two bare processes, and in a script after Tune's tutorial.

Each is timed from the start of its process to its end, in float32. Run it on a quiet machine with two cores.
"""

import gzip
import itertools
import multiprocessing
import os
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import psutil
from common import arguments, print_table, remembered

import lrbench_tune as lt

POLICIES = [f"COSINE(k={0.01 + 0.002 * number:.3f})" for number in range(16)]  # no two share a rate
EPOCHS, STEPS_PER_EPOCH = 2, 540
GOOD_ACCURACY = 0.98


def lenet_task(data: Path) -> "lt.Task":
    """With the tutorial's evaluations: one for each epoch, and none on the test set."""
    task = lt.load_task("mnist-lenet", data, EPOCHS * STEPS_PER_EPOCH)
    return replace(task, eval_every=STEPS_PER_EPOCH, test=None)


def ours(data: Path) -> None:
    with tempfile.TemporaryDirectory() as out:
        result = lt.run(lenet_task(data), POLICIES, out=out, db=False, progress=False)
    assert result.steps_trained == len(POLICIES) * result.task.steps
    assert result.best.metrics["accuracy"] > GOOD_ACCURACY


def bare(policies: list[str], data: Path) -> None:
    task = lenet_task(data)
    from lrbench_tune.planning.settings import RunSettings
    from lrbench_tune.training.loop.loaded import LoadedTask
    from lrbench_tune.training.loop.trainer import Trainer
    from lrbench_tune.training.process import prepare_process

    prepare_process(threads=1)
    loaded, accuracies = LoadedTask(task), []
    for policy in policies:
        trainer = Trainer(loaded, RunSettings(lt.parse_policy(policy)))
        while not trainer.finished:
            trainer.advance()
        accuracies.append(trainer.metrics["accuracy"])
    assert max(accuracies) > GOOD_ACCURACY


def after_tutorial(data: Path) -> None:
    import tutorial
    from ray import cloudpickle

    cloudpickle.register_pickle_by_value(tutorial)
    os.dup2(2, 1)  # Tune prints tables
    with tempfile.TemporaryDirectory() as root:
        raw = Path(root, "MNIST", "raw")
        raw.mkdir(parents=True)
        for file in data.rglob("*-ubyte*"):
            content = file.read_bytes()
            (raw / file.name.removesuffix(".gz")).write_bytes(
                gzip.decompress(content) if file.suffix == ".gz" else content
            )
        assert tutorial.best_accuracy(POLICIES, EPOCHS, Path(root)) > GOOD_ACCURACY


def measured(jobs: list[Callable[[], None]]) -> dict[str, Any]:
    """The seconds until all the jobs have ended, and the largest training process's MB, second by second."""
    processes = [multiprocessing.get_context("spawn").Process(target=job) for job in jobs]
    began, memory = time.monotonic(), defaultdict(float)
    for process in processes:
        process.start()
    while running := [process for process in processes if process.is_alive()]:
        with suppress(psutil.Error):
            everything = psutil.Process().children(recursive=True)
            workers = [each for each in everything if "ray::" in " ".join(each.cmdline()[:1])]
            for each in workers if len(jobs) == 1 else everything:
                second = int(time.monotonic() - began)
                memory[second] = max(memory[second], each.memory_info().rss / 1e6)
        running[0].join(1)
    assert not any(process.exitcode for process in processes)
    return {"seconds": time.monotonic() - began, "megabytes": list(memory.values())}


def lasting_peak(megabytes: list[float]) -> float:
    """Held for two samples. A bare process swells for a moment as it exits, which would flatter the workers."""
    return max(map(min, itertools.pairwise(megabytes)))


def main() -> None:
    options = arguments(__file__, __doc__, download=False)
    ways = {
        "`run`": [partial(ours, options.data)],
        "Two bare processes": [partial(bare, POLICIES[start::2], options.data) for start in (0, 1)],
        "After the tutorial": [partial(after_tutorial, options.data)],
    }
    results = defaultdict(list)
    there_and_back = [*ways, *list(ways)[-2::-1]]  # so that a steady change in the machine's speed cancels
    for number, name in enumerate(there_and_back):
        results[name].append(remembered(options.out / f"{number}.json", partial(measured, ways[name])))
    seconds = {name: [result["seconds"] for result in results[name]] for name in ways}
    rows = []
    for name in ways:
        ratio = statistics.fmean(seconds[name]) / statistics.fmean(seconds["`run`"])
        memory = [result["megabytes"] for result in results[name]]
        peaks = max(lasting_peak(each[: len(each) // 4]) for each in memory), max(map(lasting_peak, memory))
        rows.append(
            [
                name,
                ", ".join(f"{each:.0f}" for each in seconds[name]),
                f"{ratio:.2f}",
                *(f"{peak:,.0f}" for peak in peaks),
            ]
        )
    print_table(["Way", "Seconds", "Over `run`", "Peak MB of a worker, first quarter", "Overall"], rows)


if __name__ == "__main__":
    main()
