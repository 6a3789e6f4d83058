"""Whether the interval of a search's gain holds, and how often a search claims to beat what is already the best.

A task's held-out examples are the population. Each search draws a validation set of its own from them, with
replacement. The true gain is the mean over 10 fresh seeds, on the whole population.
"""

import argparse
import itertools
import math
import statistics
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import quality_tasks
import torch
from common import print_table
from in_process import Gym

import lrbench_tune as lt
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.search.levers import LEVERS

STEPS = {"fashion": 200, "cifar": 70, "sst2": 140, "regression": 300, "text": 45, "names": 110}  # half a second
SEARCHES, SEARCHES_FROM_THE_BEST = 18, 7  # for each task
FRESH_SEEDS = range(1000, 1010)
POPULATION, VALIDATION_SIZES = 3000, (300, 1000, 2000)


class Outcome(NamedTuple):
    result: lt.Result
    true_gain: float


class Arena:
    def __init__(self, name: str, data: Path, out: Path) -> None:
        task, self._out = quality_tasks.load(name, data), out / name
        self._usual = quality_tasks.BENCHMARKS[name]
        self._population = [torch.cat(parts)[:POPULATION] for parts in zip(task.validation, task.test, strict=True)]
        self._task = replace(task, steps=STEPS[name], test=None, eval_every=None)
        whole = replace(self._task, validation=tuple(self._population), eval_every=STEPS[name])
        self._fresh = Gym(whole, self._out / "fresh.jsonl")
        self._merits: dict[str, float] = {}

    def merit(self, recipe: str) -> float:
        goal = self._task.goal
        values = [self._fresh.full_run(recipe, seed).metrics.get(goal.name) for seed in FRESH_SEEDS]
        self._merits[recipe] = -math.inf if None in values else goal.merit(statistics.fmean(values))
        return self._merits[recipe]

    def search(self, seed: int, baseline: str, vary: tuple[str, ...]) -> lt.Result:
        size = VALIDATION_SIZES[seed // 6 % 3] // (4 if self._task.name == "text" else 1)  # of 32 labels each
        rows = torch.randint(len(self._population[0]), (size,), generator=torch.Generator().manual_seed(seed))
        task = replace(self._task, validation=tuple(part[rows] for part in self._population))
        gym = Gym(task, self._out / f"{seed}.jsonl")
        return gym.follow(Search(task=gym.profile, budget=6, baseline=baseline, seed=seed, vary=vary))

    def outcomes(self) -> Iterator[Outcome]:
        """From the usual recipe, from a constant rate, and from a schedule that leaves little to gain."""
        peak = self._usual.usual_peak
        baselines = (self._usual.usual, f"FIX(k={3 * peak:g})", f"WSD(k={8 * peak:g}, warmup=10%, decay=40%)")
        for seed in range(SEARCHES):
            baseline = baselines[seed % 3]
            result = self.search(seed, baseline, LEVERS if seed % 2 else LEVERS[:1])
            yield Outcome(result, self.merit(str(result.best.recipe)) - self.merit(baseline))

    def from_the_best(self) -> Iterator[lt.Result]:
        """The baseline is the best on fresh seeds of all that `outcomes` found."""
        best = max(self._merits, key=self._merits.__getitem__)
        return (self.search(100 + 6 * number, best, LEVERS) for number in range(SEARCHES_FROM_THE_BEST))


def summary(outcomes: list[Outcome], from_the_best: list[lt.Result]) -> list[str]:
    """An interval is right in width if it must be stretched by 1 to cover 95%."""
    gains = [(result.gain(), truth) for result, truth in outcomes if result.best is not result.baseline]
    stretches = [abs(truth - (gain.low + gain.high) / 2) / ((gain.high - gain.low) / 2) for gain, truth in gains]
    errors = sorted(stretches)
    claims = sum(result.conclusion == "better" for result in from_the_best)
    return [
        f"{sum(stretch <= 1 for stretch in stretches)} of {len(gains)}",
        f"{1 / errors[math.ceil(0.95 * len(errors)) - 1]:.2f}",
        f"{claims} of {len(from_the_best)}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="as for quality.py")
    parser.add_argument("--tasks", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark-gains"), help="keeps every trial")
    options = parser.parse_args()
    found = {}
    for name in options.tasks:
        arena = Arena(name, options.data, options.out)
        found[name] = list(arena.outcomes()), list(arena.from_the_best())
    found["all"] = tuple(list(itertools.chain(*parts)) for parts in zip(*found.values(), strict=True))
    headers = ["Task", "Intervals that cover", "Width over that called for", '"Better" than the best']
    print_table(headers, ([name, *summary(*parts)] for name, parts in found.items()))


if __name__ == "__main__":
    main()
