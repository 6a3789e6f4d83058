"""Workflows with a budget, and turning one in wall time into one in full runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from lrbench_tune.errors import check_number
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.results.profile import ScriptProfile

_USABLE = 0.8  # of the time: trials differ in speed, and rounds wait for their slowest
_WAVES_FOR_FULL_RUNS = 2  # one for miniatures and the baseline, and one for the finalists
_MOST_RUNS, _LEAST_RUNS = 60, 0.05
_FOR_A_PROBE = 0.1  # of the time
_SIDE_BY_SIDE = 1.5  # a prediction's trials, on average


class Allowance(NamedTuple):
    budget: float
    predicts: bool


@dataclass(frozen=True, kw_only=True)
class Budgeted(Workflow):
    budget: float  # in full runs
    predicts: bool = False  # whether nothing is to be trained in full

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("budget", self.budget, above=0)

    @property
    def budget_is_open(self) -> bool:
        return bool(self.seconds) and not self.history.is_timed

    def allowed(self, seconds: float, seconds_a_run: float, workers: int) -> Allowance:
        raise NotImplementedError

    def timed(self, seconds_left: Callable[[], float], workers: int) -> Plan[Self]:
        """Time a run, by short trials or a script's probe, and fit the budget to it. A given budget stays the most."""
        if self.history.runs_before:
            return self._timed_further(seconds_left(), workers)
        if self.task.is_known:
            known, seconds_a_run = yield from self._after_short_trials()
        else:
            known = yield from self.after_a_probe(seconds=round(_FOR_A_PROBE * (self.seconds or 0), 1))
            assert isinstance(known.task, ScriptProfile)
            assert known.task.facts
            seconds_a_run = known.task.facts.seconds
        behind_it = seconds_a_run if known.history.whole_probe else 0
        allowed = self.allowed(seconds_left() + behind_it, seconds_a_run, workers)
        predicts = allowed.predicts or self.predicts
        if not (predicts or known.history.whole_probe):  # the baseline will show more of a script than its probe has
            known = self.after(spent=known.history.spent)
        return replace(known, budget=min(allowed.budget, self.budget), predicts=predicts).after(is_timed=True)

    def _timed_further(self, seconds_left: float, workers: int) -> Self:
        """Add to the budget what the time allows, at the pace of the longest trial so far."""
        task, records = self.task, self.history.finished
        longest = max(records, key=lambda each: each.steps_trained)
        seconds_a_run = longest.seconds * (task.steps + task.overhead) / (longest.steps_trained + task.overhead)
        allowed = self.allowed(seconds_left, max(seconds_a_run, 1e-3), workers)
        predicts = allowed.predicts and not any(each.role == "full" for each in records)
        budget = min(self.history.runs_before + allowed.budget, self.budget)
        return replace(self, budget=budget, predicts=predicts or self.predicts).after(is_timed=True)

    def _after_short_trials(self) -> Plan[tuple[Self, float]]:
        task, paces = self.task, []
        shorter = task.length_near(max(task.steps / 100, 15))
        lengths = shorter, task.length_near(2 * shorter)  # the first may be slowed by warming up
        for length in lengths:
            (record,) = yield [Trial(FIX(0), length, self.seed, eval_every=length, role="partial")]
            paces.append(record.seconds / length)
        return self.after(spent=sum(lengths)), min(paces) * task.steps


def allowance(seconds: float, seconds_a_run: float, workers: int, least_runs: int) -> Allowance:
    """Turn wall time into a budget. With less time than `least_runs` full runs need, it is one for a prediction."""
    waves = _USABLE * seconds / seconds_a_run
    runs = math.floor(waves) * workers if workers > 1 else waves
    if waves >= _WAVES_FOR_FULL_RUNS and runs >= least_runs + 1:
        return Allowance(min(round(runs, 1), _MOST_RUNS), predicts=False)
    return Allowance(max(_LEAST_RUNS, round(waves * min(workers, _SIDE_BY_SIDE), 2)), predicts=True)
