"""Quality against budget: `search` beside six other ways of tuning a schedule, on four tasks.

Each method's choice is retrained on fresh seeds and scored on the test set. The raw results are kept in
results/quality.jsonl, and what is there is not run again. To measure a change: --redo search.
"""

import argparse
import itertools
import json
import math
import multiprocessing
import os
import statistics
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from typing import Any

import quality_methods
import quality_tasks
from common import mean_and_error, print_table
from quality_methods import METHODS
from ray import cloudpickle

import lrbench_tune as lt
from lrbench_tune.training.process import prepare_process

TASKS = (*quality_tasks.TUNING_TASKS, *quality_tasks.VERDICT_TASKS)
SEARCH_SEEDS = (0, 1, 2)
FRESH_SEEDS = 3  # for each search seed; all methods get the same ones
HEADLINE_BUDGET = 6
Row = dict[str, Any]


def measure(
    method: str, name: str, seed: int, budgets: list[int], fashion: Path | None, cifar: Path | None
) -> list[Row]:
    """One method on one core, with a Ray of its own if it needs one."""
    task = METHODS[method].adapt(quality_tasks.load(name, fashion, cifar))
    prepare_process(threads=1)
    for module in (quality_methods, quality_tasks):
        cloudpickle.register_pickle_by_value(module)
    with ExitStack() as stack:
        log = stack.enter_context(Path(os.devnull).open("w"))
        stack.enter_context(redirect_stdout(log)), stack.enter_context(redirect_stderr(log))
        if method in ("search", "search-schedule-free", "tpe", "pbt"):
            stack.enter_context(lt.local_ray(num_cpus=1, log_to_driver=False, logging_level="ERROR"))
        choices = list(METHODS[method].choose(task, seed, budgets))

    @cache
    def scores(policy: str) -> list[float]:
        fresh = range(100 + FRESH_SEEDS * seed, 100 + FRESH_SEEDS * (seed + 1))
        return [round(quality_methods.train(task, policy, each, test=True)[0], 5) for each in fresh]

    return [
        {"task": name, "method": method, "seed": seed, "budget": choice.budget}
        | {"runs": round(choice.steps_trained / task.steps, 2), "policy": choice.policy}
        | {f"test_{task.metric}": scores(choice.policy)}
        for choice in choices
    ]


def print_results(rows: list[Row]) -> None:
    """▲ and ▼: the peer is better or worse than `search` at 6 runs, by more than the difference's standard error."""
    by_seed = defaultdict(list)
    for row in rows:
        scores = row.get("test_loss") or [100 * accuracy for accuracy in row["test_accuracy"]]
        by_seed[row["method"], row["budget"], row["task"]].append(statistics.fmean(scores))
    cells = {key: mean_and_error(values) for key, values in by_seed.items() if len(values) > 1}
    losses = {row["task"] for row in rows if "test_loss" in row}

    def text(method: str, budget: int, task: str) -> str:
        if (method, budget, task) not in cells:
            return ""
        mean, error = cells[method, budget, task]
        ours, our_error = cells.get(("search", HEADLINE_BUDGET, task), (mean, error))
        lead = (ours - mean if task in losses else mean - ours) / (math.hypot(error, our_error) or 1)
        digits = 3 if task in losses else 2
        return f"{mean:.{digits}f} ± {error:.{digits}f}" + " ▲" * (lead > 1) + " ▼" * (lead < -1)

    print_table(
        ["Method", "Budget", *(f"{task}, {'loss' if task in losses else '%'}" for task in TASKS)],
        (
            [method.title, budget, *(text(name, budget, task) for task in TASKS)]
            for name, method in METHODS.items()
            for budget in method.budgets
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fashion", type=Path, help="Fashion-MNIST's folder (default: download it)")
    parser.add_argument("--cifar", type=Path, help="CIFAR-10's folder (default: download it)")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results" / "quality.jsonl")
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS), help="run only these")
    parser.add_argument("--budgets", nargs="+", type=int, help="run only these")
    parser.add_argument("--redo", nargs="+", choices=METHODS, default=[], help="forget these methods' results")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()

    lines = options.results.read_text().splitlines() if options.results.exists() else []
    rows = [row for row in map(json.loads, lines) if row["method"] not in options.redo]
    done = {(row["method"], row["task"], row["seed"], row["budget"]) for row in rows}
    jobs = []
    for method, task, seed in itertools.product(options.methods, TASKS, SEARCH_SEEDS):
        wanted = [budget for budget in METHODS[method].budgets if budget in (options.budgets or [budget])]
        if missing := [budget for budget in wanted if (method, task, seed, budget) not in done]:
            jobs.append((method, task, seed, missing))
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(measure, *job, options.fashion, options.cifar): job for job in jobs}
        for future in as_completed(futures):
            print(*futures[future], repr(future.exception()) if future.exception() else "done", file=sys.stderr)
            rows += [] if future.exception() else future.result()
            rows.sort(key=lambda row: (row["task"], row["method"], row["budget"], row["seed"]))
            partial = options.results.with_suffix(".partial")
            partial.write_text("".join(json.dumps(row) + "\n" for row in rows))
            partial.replace(options.results)
    print_results(rows)
    sys.exit(any(future.exception() for future in futures))


if __name__ == "__main__":
    main()
