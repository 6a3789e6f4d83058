"""What `search --vary all --target baseline` saves on the verdict tasks, and whether that holds on fresh seeds."""

import argparse
import math
import statistics
from pathlib import Path

import quality_tasks
from common import mean_and_error, print_table
from in_process import Gym

from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.search.levers import LEVERS

SEARCH_SEEDS, FRESH_SEEDS = (0, 1, 2), (100, 101, 102, 103)


def fresh_merits(gym: Gym, recipe: str, steps: int) -> list[float]:
    name = f"test_{gym.profile.metric}"
    return [gym.profile.goal.merit(gym.full_run(recipe, seed, steps).metrics[name]) for seed in FRESH_SEEDS]


def holds(ours: list[float], usual: list[float]) -> bool:
    """Within two standard errors of the difference."""
    (mean, error), (theirs, their_error) = mean_and_error(ours), mean_and_error(usual)
    return mean >= theirs - 2 * math.hypot(error, their_error)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="as for quality.py")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark-quality"), help="keeps every trial")
    options, rows = parser.parse_args(), []
    for name, benchmark in quality_tasks.VERDICT.items():
        gym = Gym(quality_tasks.load(name, options.data), options.out / f"{name}.jsonl")
        request = {"task": gym.profile, "budget": 6, "baseline": benchmark.usual, "vary": LEVERS}
        results = [gym.follow(Search(**request, seed=seed, matches_baseline=True)) for seed in SEARCH_SEEDS]
        merits = [fresh_merits(gym, str(result.best.recipe), result.best.steps) for result in results]
        usual = fresh_merits(gym, benchmark.usual, gym.profile.steps)
        shares = ", ".join(f"{result.saving.steps:.0%}" for result in results)
        theirs, *ours = (f"{abs(statistics.fmean(each)):.3f}" for each in (usual, *merits))
        rows.append([name, shares, theirs, ", ".join(ours), sum(holds(each, usual) for each in merits)])
    print_table(["Task", "Share of the steps", "The baseline, fresh seeds", "The winners, fresh seeds", "Hold"], rows)


if __name__ == "__main__":
    main()
