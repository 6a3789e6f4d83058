"""Quality against budget: `search` beside other ways of finding a recipe.

Each method's choice is retrained on fresh seeds and scored on the test set. The choices and scores are kept in
results/quality.jsonl, and what is there is not run again. To measure a change: --redo all schedule.
"""

import argparse
import itertools
import json
import math
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any

import quality_tasks
from common import mean_and_error, print_table
from in_process import Gym
from quality_methods import METHODS

SEARCH_SEEDS = (0, 1, 2)
FRESH_SEEDS = 2  # for each search seed; all methods get the same ones
HEADLINE = ("all", 6)
CLEAR = 2  # standard errors
Row = dict[str, Any]


def scored(gym: Gym, row: Row) -> Row:
    """A diverged run scores None."""
    fresh = range(100 + FRESH_SEEDS * row["seed"], 100 + FRESH_SEEDS * (row["seed"] + 1))
    name = f"test_{gym.profile.metric}"
    values = (gym.full_run(row["recipe"], seed, row.get("steps")).metrics.get(name) for seed in fresh)
    return row | {name: [value and round(value, 5) for value in values]}


def merits(row: Row) -> list[float]:
    values, scale = (row["test_loss"], -1) if "test_loss" in row else (row["test_accuracy"], 100)
    return [-math.inf if value is None else scale * value for value in values]


def print_results(rows: list[Row], tasks: list[str]) -> dict[tuple[str, float], float]:
    """Returns each method's mean share of the gain, by its budget.

    ▲ and ▼: better or worse than `search --vary all` at 6 runs, by two standard errors of the difference.
    """
    by_seed = defaultdict(list)
    for row in rows:
        by_seed[row["method"], row["budget"], row["task"]].append(statistics.fmean(merits(row)))
    cells = {key: mean_and_error(v) if min(v) > -math.inf else (-math.inf, 0) for key, v in by_seed.items() if v[1:]}

    def share(method: str, budget: int, task: str) -> float:
        usual, best = (cells.get((name, METHODS[name].budgets[0], task), [math.nan])[0] for name in ("usual", "grid"))
        return (cells.get((method, budget, task), [math.nan])[0] - usual) / (best - usual)

    def text(method: str, budget: int, task: str) -> str:
        if (method, budget, task) not in cells:
            return ""
        mean, error = cells[method, budget, task]
        ours, our_error = cells.get((*HEADLINE, task), (mean, error))
        lead, digits = (mean - ours) / (math.hypot(error, our_error) or 1), 2 if mean > 0 else 3
        mark = " ▲" if lead > CLEAR else " ▼" if lead < -CLEAR else ""
        return f"{abs(mean):.{digits}f} ± {error:.{digits}f}{mark} ({share(method, budget, task):.0%})"

    print_table(
        ["Method", "Budget", *tasks, "Mean share"],
        (
            [method.title, budget, *(text(name, budget, task) for task in tasks), f"{mean:.0%}"]
            for name, method in METHODS.items()
            for budget in method.budgets
            if not math.isnan(mean := statistics.fmean(share(name, budget, task) for task in tasks))
        ),
    )
    small = [row for row in rows if row["method"] == "all" and row["task"] in tasks]
    print(f"\nOver all budgets, {sum(is_worse(row, rows) for row in small)} of {len(small)} end clearly worse.")
    shares = {
        (name, budget): statistics.fmean(share(name, budget, task) for task in tasks)
        for name, method in METHODS.items()
        for budget in method.budgets
    }
    return {key: value for key, value in shares.items() if not math.isnan(value)}


def print_against_tuned(rows: list[Row], tasks: list[str]) -> None:
    """By how much the loss or the error rate falls below that of the tuned baseline, on the same fresh seeds."""

    def error_of(row: Row) -> float:
        return statistics.fmean(100 - each if "test_accuracy" in row else -each for each in merits(row))

    errors = {(row["method"], row["task"], row["seed"]): error_of(row) for row in rows}

    def falls(method: str, task: str) -> list[float]:
        pairs = ((errors.get((name, task, seed), math.nan) for name in (method, "tuned")) for seed in SEARCH_SEEDS)
        return [100 * (1 - ours / theirs) for ours, theirs in pairs]

    table = []
    for method in ("from-tuned", "equal-time"):
        by_task = [falls(method, task) for task in tasks]
        if not math.isnan(mean := statistics.fmean(itertools.chain(*by_task))):
            cells = ("{:.1f} ± {:.1f}".format(*mean_and_error(each)) for each in by_task)
            table.append([METHODS[method].title, *cells, f"{mean:.1f}"])
    print_table(["Below the tuned baseline, %", *tasks, "Mean"], table)


def draw(shares: dict[tuple[str, float], float], file: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name in ("all", "tpe", "bisected", "asha"):
        budgets = sorted(budget for method, budget in shares if method == name)
        heights = [100 * shares[name, budget] for budget in budgets]
        axes.plot(
            budgets, heights, "o-", linewidth=3 if name == "all" else 1.5, label=METHODS[name].title.replace("`", "")
        )
    axes.set(xscale="log", xlabel="cost, in full runs", ylabel="share of the grid's gain, %", ylim=(40, 102))
    axes.set_xticks([0.5, 1, 2, 3, 6, 30], labels=["0.5", "1", "2", "3", "6", "30"])
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(file, dpi=110)


def is_worse(row: Row, rows: list[Row]) -> bool:
    """Than the usual recipe on the same fresh seeds, by two standard errors of that recipe's seed noise."""
    usual = {each["seed"]: merits(each) for each in rows if (each["method"], each["task"]) == ("usual", row["task"])}
    error = statistics.stdev(itertools.chain(*usual.values())) * math.sqrt(2 / FRESH_SEEDS)
    return statistics.fmean(merits(row)) < statistics.fmean(usual[row["seed"]]) - CLEAR * error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds fashion/, mnist/, cifar/, sst2/ and names.txt")
    parser.add_argument("--tasks", nargs="+", choices=quality_tasks.BENCHMARKS, default=list(quality_tasks.FRESH))
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS), help="run only these")
    parser.add_argument("--budgets", nargs="+", type=float, help="run only these")
    parser.add_argument("--redo", nargs="+", choices=METHODS, default=[], help="choose anew with these")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results" / "quality.jsonl")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark-quality"), help="keeps every trial")
    parser.add_argument("--picture", type=Path, help="draw gain against cost, as a PNG")
    options = parser.parse_args()

    def stored() -> dict[tuple[Any, ...], Row]:
        rows = map(json.loads, options.results.read_text().splitlines())  # a later row replaces an earlier one
        return {(row["task"], row["method"], row["budget"], row["seed"]): row for row in rows}

    for task in options.tasks:
        gym, usual = None, quality_tasks.BENCHMARKS[task].usual
        for name, seed in itertools.product(options.methods, SEARCH_SEEDS):
            for budget in METHODS[name].budgets:
                if options.budgets and budget not in options.budgets:
                    continue
                if name in options.redo or (task, name, budget, seed) not in stored():
                    gym = gym or Gym(quality_tasks.load(task, options.data), options.out / f"{task}.jsonl")
                    recipe = METHODS[name].choose(gym, usual, seed, budget)
                    row = {"task": task, "method": name, "budget": budget, "seed": seed, "recipe": recipe}
                    if length := METHODS[name].length:
                        row["steps"] = length(gym, usual, recipe)
                    with options.results.open("a") as file:
                        print(json.dumps(scored(gym, row)), file=file)
    shares = print_results(list(stored().values()), options.tasks)
    print_against_tuned(list(stored().values()), options.tasks)
    if options.picture:
        draw(shares, options.picture)


if __name__ == "__main__":
    main()
