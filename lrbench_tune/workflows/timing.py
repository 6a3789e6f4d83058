"""Turning a budget in wall time into one in full runs."""

import math
from typing import NamedTuple

_USABLE = 0.8  # of the time: trials differ in speed, and rounds wait for their slowest
_WAVES_FOR_FULL_RUNS = 2  # one for miniatures and the baseline, and one for the finalists
_MOST_RUNS, _LEAST_RUNS = 60, 0.05
_SIDE_BY_SIDE = 1.5  # a prediction's trials, on average


class Allowance(NamedTuple):
    budget: float
    predicts: bool


def allowance(seconds: float, seconds_a_run: float, workers: int, least_runs: int) -> Allowance:
    """`least_runs` is the smallest budget with full runs. With less time than that needs, it can only predict."""
    waves = _USABLE * seconds / seconds_a_run
    runs = math.floor(waves) * workers if workers > 1 else waves
    if waves >= _WAVES_FOR_FULL_RUNS and runs >= least_runs + 1:
        return Allowance(min(round(runs, 1), _MOST_RUNS), predicts=False)
    return Allowance(max(_LEAST_RUNS, round(waves * min(workers, _SIDE_BY_SIDE), 2)), predicts=True)
