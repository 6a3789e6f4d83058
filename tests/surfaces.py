"""Made-up and recorded results of training, on which a search runs in milliseconds."""

import json
import math
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from toys import PROFILE

from lrbench_tune.policies.optimizers import parse_optimizer

RECORDED = json.loads((Path(__file__).parent / "planning" / "recorded.json").read_text())


def optimizer_and_timescale(trial, own="momentum"):
    """The optimizer's name and its decay's timescale, of a trial or a record."""
    spec = parse_optimizer(trial.optimizer or own)
    name, decay = spec.name, spec.settings.get("weight_decay", 0)
    return name, decay * trial.policy.peak * trial.steps * (10 if name == "momentum" else 1)


def jitter(trial, salt):
    return random.Random(f"{trial.policy}{trial.optimizer}{trial.steps}{trial.seed}{salt}").gauss(0, 1)


def bowl(best=0.05, depth=0.05, drift=0.0, cliff=math.inf, noise=0.0, salt=0, extra=lambda trial: 0):
    """A loss whose log is a parabola in octaves. `best` is the peak in a full run, and `cliff` the first to diverge."""

    def outcome(trial):
        if trial.policy.peak >= cliff:
            return {}
        share = trial.steps / PROFILE.steps
        miss = math.log2(trial.policy.peak / (best * share**drift))
        return {"loss": share**-0.2 * math.exp(depth * miss**2 + noise * jitter(trial, salt) + extra(trial))}

    return outcome


def likeness_to_linear(policy):
    """The recorded shapes decay over 40% of the run and over 90%."""
    if decay := re.match(r"WSD.*decay=(\d+)%", str(policy)):
        return (int(decay[1]) - 40) / 50
    return 1 if re.search("LINEAR|COSINE", str(policy)) else 0


class Recorded:
    """One seed's grid over a real task, interpolated. `salt` adds noise as large as a second seed's."""

    def __init__(self, name, salt=0):
        self._task, self._salt = RECORDED[name], salt
        self.profile = replace(PROFILE, **self._task["profile"])
        self.usual = self._task["usual"]

    def __call__(self, trial):
        metrics = self.true_metrics(trial)
        if "accuracy" in metrics:
            metrics["accuracy"] += 0.003 * jitter(trial, self._salt)
        if metrics:
            metrics["loss"] *= math.exp(self._task["noise"] * jitter(trial, self._salt))
        return metrics

    def true_metrics(self, trial):
        name, timescale = optimizer_and_timescale(trial, self.profile.optimizer)
        by_length = self._task["grids"][name]
        # Shorter runs than those recorded stand for the shortest, and a fixed rate for a peak 1.4 times as high.
        grid = by_length[min(by_length, key=lambda steps: abs(math.log(int(steps) / trial.steps)))]
        octave = math.log2(trial.policy.peak * (1.4 if trial.role == "range-test" else 1))

        def at(row):
            rows = np.array([each or [math.nan] * len(self._task["metrics"]) for each in grid[row]]).T
            return np.array([np.interp(octave, np.log2(grid["rates"]), each, right=math.nan) for each in rows])

        by_decay = np.array([at(row) for row in ("0", "2", "8")]).T
        values = np.array([np.interp(math.log1p(timescale), np.log1p([0, 2, 8]), each) for each in by_decay])
        if "linear" in grid and (share := likeness_to_linear(trial.policy)):
            values = values + share * (at("linear") - at("0"))
        if np.isnan(values).any():
            return {}
        metrics = dict(zip(self._task["metrics"], map(float, values), strict=True))
        return metrics | {"loss_gap": metrics["loss"] - metrics["train_loss"]}

    def best_known(self):
        goal, full = self.profile.goal, str(self.profile.steps)
        grids = (by_length[full] for by_length in self._task["grids"].values())
        cells = (cell for grid in grids for row in ("0", "2", "8", "linear") for cell in grid.get(row, ()) if cell)
        return max((cell[self._task["metrics"].index(goal.name)] for cell in cells), key=goal.merit)
