"""Workflows with a budget, and turning one in wall time into one in full runs."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from lrbench_tune.errors import check_number
from lrbench_tune.workflows.workflow import Workflow

_USABLE = 0.8  # of the time: trials differ in speed, and rounds wait for their slowest
_WAVES_FOR_FULL_RUNS = 2  # one for miniatures and the baseline, and one for the finalists
_MOST_RUNS, _LEAST_RUNS = 60, 0.05
_SIDE_BY_SIDE = 1.5  # a prediction's trials, on average


class Allowance(NamedTuple):
    budget: float
    predicts: bool


@dataclass(frozen=True, kw_only=True)
class Budgeted(Workflow):
    budget: float  # in full runs
    predicts: bool = False  # whether nothing is to be trained in full
    is_timed: bool = False  # whether the budget has been fitted to the `seconds`

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("budget", self.budget, above=0)

    @property
    def budget_is_open(self) -> bool:
        return bool(self.seconds) and not self.is_timed

    def held_to(self, allowed: Allowance) -> Self:
        """A budget that was given stays the most that is spent."""
        budget, predicts = min(allowed.budget, self.budget), allowed.predicts or self.predicts
        return replace(self, budget=budget, predicts=predicts, is_timed=True)


def allowance(seconds: float, seconds_a_run: float, workers: int, least_runs: int) -> Allowance:
    """`least_runs` is the smallest budget with full runs. With less time than that needs, it can only predict."""
    waves = _USABLE * seconds / seconds_a_run
    runs = math.floor(waves) * workers if workers > 1 else waves
    if waves >= _WAVES_FOR_FULL_RUNS and runs >= least_runs + 1:
        return Allowance(min(round(runs, 1), _MOST_RUNS), predicts=False)
    return Allowance(max(_LEAST_RUNS, round(waves * min(workers, _SIDE_BY_SIDE), 2)), predicts=True)
