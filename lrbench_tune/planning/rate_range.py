"""The LR range test: short runs at fixed rates, and the interval in which they do well."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from lrbench_tune.metrics import Metric
from lrbench_tune.planning.judging import highest, score
from lrbench_tune.planning.ladder import Budget, climb, grid_around
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.policies.optimizers import OptimizerSpec
from lrbench_tune.results.findings import LRRange, RangePoint
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record

_GRID_FACTOR = math.sqrt(10)
_NEAR_BEST = 0.1  # as a share of the way from the best result to the worst


def find_range(
    task: TaskProfile,
    optimizer: OptimizerSpec | None,
    seed: int,
    steps: int,
    budget: Budget,
    rates: list[float] | None = None,
    factor: float = _GRID_FACTOR,
) -> Plan[LRRange | None]:
    """Train fixed rates for so many steps, and return their good interval, or None if no rate trained."""
    kind = optimizer.kind if optimizer else task.optimizer_kind
    goal, scored_by = (task.miniature_goal, task.miniature_metric) if steps < task.steps else (task.goal, None)

    def train(wave: Sequence[float]) -> Plan[list[Record]]:
        first = Trial(FIX(0), steps, seed, optimizer, eval_every=steps, role="range-test", scored_by=scored_by)
        return budget.train(replace(first, policy=FIX(k)) for k in wave)

    rates = rates or grid_around(kind.usual_rate, factor, 6)
    records = yield from climb(train, rates, factor, partial(_best, metric=goal))
    return good_range(records, goal)


def _best(records: Mapping[float, Record], metric: Metric) -> float:
    return highest({rate: score(record, metric) for rate, record in records.items()})


def good_range(records: Mapping[float, Record], metric: Metric) -> LRRange | None:
    """The rates around the best whose results are near it, with the ends interpolated between those tried."""
    values = {rate: record.metrics[metric.name] for rate, record in records.items() if metric.name in record.metrics}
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
        metric=metric.name,
        steps=records[best].steps,
        low=reach([rate for rate in reversed(list(records)) if rate < best]),
        best=best,
        high=reach([rate for rate in records if rate > best]),
        curve=tuple(RangePoint(rate, values.get(rate)) for rate in records),
    )
