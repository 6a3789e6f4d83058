"""Makes tests/planning/recorded.json: grids over the four tuning tasks, on which tests replay the search."""

import json
import math
import statistics
from pathlib import Path
from typing import Any

import quality_tasks
from common import arguments
from in_process import Gym
from quality_methods import grid_rates, grid_recipe

import lrbench_tune as lt
from lrbench_tune.policies.optimizers import OPTIMIZERS
from lrbench_tune.tuning.space import strong_shapes

FILE = Path(__file__).parents[1] / "tests" / "planning" / "recorded.json"
PROFILE = ("optimizer", "steps", "metric", "validation_size", "steps_per_epoch", "batch_size", "parameters")


def surface(gym: Gym, usual: str) -> dict[str, Any]:
    """For each optimizer and length, a row over the rates for each timescale, and one for a linear decay."""
    profile = gym.profile
    metrics = list(dict.fromkeys(["loss", "train_loss", profile.metric]))

    def row(optimizer: str, rates: list[float], steps: int, shape: lt.Policy, timescale: int) -> list[Any]:
        recipes = (grid_recipe(steps, optimizer, shape, rate, timescale or None) for rate in rates)
        records = (gym.full_run(recipe, 0, steps) for recipe in recipes)
        return [[float(f"{r.metrics[name]:.4g}") for name in metrics] if r.trained else None for r in records]

    def grid(optimizer: str, rates: list[float], steps: int) -> dict[str, Any]:
        plain, other, *_ = strong_shapes(OPTIMIZERS[optimizer])
        rows = {str(timescale): row(optimizer, rates, steps, plain, timescale) for timescale in (0, 2, 8)}
        return (
            {"rates": rates}
            | rows
            | ({} if "free" in optimizer else {"linear": row(optimizer, rates, steps, other, 0)})
        )

    noise = statistics.stdev(math.log(gym.full_run(usual, seed).metrics["loss"]) for seed in range(5))
    return {
        "profile": {name: getattr(profile, name) for name in PROFILE},
        "usual": usual,
        "noise": round(noise, 3),
        "metrics": metrics,
        "grids": {
            optimizer: {str(profile.steps // part): grid(optimizer, rates, profile.steps // part) for part in (9, 3, 1)}
            for optimizer, rates in grid_rates(gym, usual).items()
        },
    }


def main() -> None:
    options, lines = arguments(__file__, __doc__, download=False), []
    for name, benchmark in quality_tasks.TUNING.items():
        gym = Gym(quality_tasks.load(name, options.data), options.out / f"{name}.jsonl")
        lines.append(f'"{name}":{json.dumps(surface(gym, benchmark.usual), separators=(",", ":"))}')
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
