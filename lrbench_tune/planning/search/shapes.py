"""The shapes that a search tries. A shape is a policy whose peak is 1, written for a full run."""

import math
import statistics
from functools import lru_cache

from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.policies import Policy, parse_policy
from lrbench_tune.policies.optimizers import OptimizerKind
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.policies.sampling import COMPOSITE, FAMILIES, RandomDraw, draw_shape, functions_in

_PLAIN, _PLAIN_WITH_AVERAGING = map(parse_policy, ("WSD(k=1, warmup=10%, decay=70%)", "WARMUP(FIX(k=1), l=10%)"))
_LEAST_FILL = 1 / 3  # a shape that is mostly low must not get a peak that diverges
_RUNS_BEFORE_DRAWING, _MOST_DRAWN = 10, 40  # on a smaller budget, a shape drawn at random is a poor bet


def plain_shape(request: SearchRequest, kind: OptimizerKind) -> Policy:
    """Return the shape that the search starts from. A candidate's rate is the peak of this shape."""
    if request.kept_shape:
        return request.kept_shape
    if request.limits:
        return _drawn(request, 1)[0]
    return _PLAIN_WITH_AVERAGING if kind.averages else _PLAIN


def drawn_shapes(request: SearchRequest) -> list[Policy]:
    """Draw further shapes, from the user's space or from all the functions. A larger budget gets more."""
    if request.limits:
        return list(dict.fromkeys(_drawn(request, min(_MOST_DRAWN, 2 + 2 * int(request.runs)))))[1:]
    return _drawn(request, min(_MOST_DRAWN, int(request.runs) - _RUNS_BEFORE_DRAWING))


def at_mean_rate_of(policy: Policy, shape: Policy, steps: int) -> Policy:
    """Scale the shape to the policy's mean rate. Between shapes, the mean carries over better than the peak."""
    return with_peak(shape, policy.peak * _fill(with_peak(policy, 1), steps) / _fill(shape, steps), digits=6)


def _drawn(request: SearchRequest, count: int) -> list[Policy]:
    limits, source = request.limits, RandomDraw(request.seed)
    functions = limits.functions if limits else [*functions_in(*FAMILIES), COMPOSITE]
    return [draw_shape(source, functions, limits.warmup if limits else True) for _ in range(count)]


@lru_cache(1000)
def _fill(shape: Policy, steps: int) -> float:
    """Its mean rate over its peak."""
    mean = statistics.fmean(shape.lr(step, steps) for step in range(0, steps, math.ceil(steps / 200)))
    return max(_LEAST_FILL, mean / shape.peak)
