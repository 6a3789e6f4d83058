"""The LR range test: short runs at fixed rates, and the interval in which they do well."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Unpack

from lrbench_tune.errors import InputError, check_count
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.results.findings import Findings, LRRange, RangePoint
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.training.loaded import AnyTask, examine
from lrbench_tune.tuning.plan import Plan, Trial
from lrbench_tune.workflows.execution import start
from lrbench_tune.workflows.judging import highest, score
from lrbench_tune.workflows.ladder import HIGHEST_RATE, LOWEST_RATE, Budget, climb, grid_around
from lrbench_tune.workflows.workflow import Options, Workflow

_GRID_FACTOR = math.sqrt(10)
_FINE_FACTOR = 10 ** (1 / 3)
_NEAR_BEST = 0.1  # as a share of the way from the best result to the worst
_USUAL_RATES = {
    "sgd": 0.1,
    **dict.fromkeys(("momentum", "nesterov", "caffe-momentum"), 0.1 / _GRID_FACTOR),
    "sgd-schedule-free": 1 / _GRID_FACTOR,
    "adamw-schedule-free": 0.01 / _GRID_FACTOR,
}
_USUAL_ADAPTIVE_RATE = 0.001


def range_test(
    task: AnyTask,
    *,
    lr_range: tuple[float, float] | None = None,
    length: int | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> Result:
    """Train briefly at fixed rates. `result.findings.ranges[0]` is the good interval, with its curve.

    Args:
        lr_range: Where the grid begins. It widens by itself while the best rate lies at an edge.
        length: The steps of each short run. By default, a ninth of a full run.
    """
    profile = examine(task)
    length = max(1, profile.steps // 9) if length is None else length
    return start(task, RangeTest(task=profile, lr_range=lr_range, length=length, seed=seed), options)


@dataclass(frozen=True, kw_only=True)
class RangeTest(Workflow, name="range-test"):
    lr_range: Sequence[float] | None
    length: int

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("length", self.length)
        if self.lr_range and not LOWEST_RATE <= self.lr_range[0] < self.lr_range[1] <= HIGHEST_RATE:
            raise InputError(
                f"lr_range must be (low, high), within {LOWEST_RATE:g} to {HIGHEST_RATE:g}; got {self.lr_range}."
            )

    @property
    def most_steps(self) -> int:
        return len(self._rates()) * self.length

    def plan(self) -> Plan[Findings]:
        found = yield from find_range(
            self.task, None, self.seed, self.length, Budget(math.inf), self._rates(), _FINE_FACTOR
        )
        return Findings(ranges=(found,) if found else ())

    def _rates(self) -> list[float]:
        usual = usual_rate(self.task.optimizer)
        low, high = self.lr_range or (usual / 10**1.5, usual * 10**1.5)
        intervals = max(2, round(math.log(high / low, _FINE_FACTOR)))
        return [low * (high / low) ** (index / intervals) for index in range(intervals + 1)]


def usual_rate(optimizer: str) -> float:
    return _USUAL_RATES.get(optimizer, _USUAL_ADAPTIVE_RATE)


def find_range(
    task: TaskProfile,
    optimizer: str | None,
    seed: int,
    steps: int,
    budget: Budget,
    rates: list[float] | None = None,
    factor: float = _GRID_FACTOR,
) -> Plan[LRRange | None]:
    """None if no rate trained."""
    name = optimizer or task.optimizer

    def train(wave: Sequence[float]) -> Plan[list[Record]]:
        return budget.train(Trial(FIX(k), steps, seed, optimizer, eval_every=steps, role="range-test") for k in wave)

    rates = rates or grid_around(usual_rate(name), factor, 6)
    records = yield from climb(train, rates, factor, partial(_best, metric=task.metric))
    return good_range(records, task.metric)


def _best(records: Mapping[float, Record], metric: str) -> float:
    return highest({rate: score(record, metric) for rate, record in records.items()})


def good_range(records: Mapping[float, Record], metric: str) -> LRRange | None:
    """The rates around the best whose results are near it, with the ends interpolated between those tried."""
    values = {rate: record.metrics[metric] for rate, record in records.items() if metric in record.metrics}
    if not values:
        return None
    best = _best(records, metric)
    # A rate that is too high can give a loss of any size, so the scale is set by those that are too low.
    worst = max(abs(value - values[best]) for rate, value in values.items() if rate <= best)
    tolerance = _NEAR_BEST * worst

    def reach(outward: list[float]) -> float:
        for inner, outer in itertools.pairwise([best, *outward]):
            near, far = (abs(values.get(rate, math.inf) - values[best]) for rate in (inner, outer))
            if far > tolerance:
                return float(f"{inner * (outer / inner) ** ((tolerance - near) / (far - near)):.3g}")
        return [best, *outward][-1]

    return LRRange(
        optimizer=records[best].optimizer,
        metric=metric,
        steps=records[best].steps,
        low=reach([rate for rate in reversed(list(records)) if rate < best]),
        best=best,
        high=reach([rate for rate in records if rate > best]),
        curve=tuple(RangePoint(rate, values.get(rate)) for rate in records),
    )
