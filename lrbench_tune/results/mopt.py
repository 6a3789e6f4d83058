"""Reading a run's M-opt measurements: where its policy is far off, and what to try instead."""

import itertools
import math
import statistics
from collections.abc import Sequence

from lrbench_tune.policies.composite import Composite, Stage, on_run_clock
from lrbench_tune.policies.length import Length
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.results.findings import MOptAdvice, MOptInterval
from lrbench_tune.results.record import MOptPoint, Record

FAR_FACTOR = 3
_MOST_INTERVALS = 10  # single measurements are noisy, so each interval takes the median of its own


def advise(record: Record) -> MOptAdvice | None:
    """Return M-opt's advice on a run, or None if nothing was measured. The suggested policy has not been trained."""
    points = [point for point in record.mopt if point.applied and point.optimal]
    if not points:
        return None
    size = math.ceil(len(points) / _MOST_INTERVALS)
    chunks = [points[start : start + size] for start in range(0, len(points), size)]
    groups = [[*itertools.chain(*same)] for _, same in itertools.groupby(chunks, lambda chunk: _side(_factor(chunk)))]
    ends = [*(group[-1].step for group in groups[:-1]), record.steps]
    intervals = list(map(MOptInterval, [0, *ends], ends, map(_factor, groups)))

    policy = record.policy
    if len(intervals) == 1:
        suggestion = with_peak(policy, policy.peak * intervals[0].factor)
    else:
        corrected = (with_peak(policy, policy.peak * i.factor) if _side(i.factor) else policy for i in intervals)
        suggestion = Composite(tuple(map(Stage, map(Length, ends), map(on_run_clock, corrected))))
    return MOptAdvice(str(policy), tuple(i for i in intervals if _side(i.factor)), str(suggestion))


def _factor(points: Sequence[MOptPoint]) -> float:
    return float(f"{statistics.median(point.optimal / point.applied for point in points):.2g}")


def _side(factor: float) -> int:
    return 1 if factor >= FAR_FACTOR else -1 if factor <= 1 / FAR_FACTOR else 0
