"""Finds the simplest policy that reproduces a list of rates."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.composite import MAX_STAGES, Composite, Stage
from lrbench_tune.policies.cyclic import COS, TRI, TRI2
from lrbench_tune.policies.decaying import EXP, FIX, NSTEP, STEP
from lrbench_tune.policies.length import Length
from lrbench_tune.policies.modern import COSINE, LINEAR, ONECYCLE, RESTARTS, WARMUP
from lrbench_tune.policies.policy import Policy

# A fitted rate may be off by this share of itself, plus that share of the peak.
_TOLERANCE, _NEGLIGIBLE = 0.002, 1e-7
_STAIRS = 200


def policy_for_rates(rates: Sequence[float]) -> Policy:
    """Return a named function if one fits the rate at every step, and otherwise a piecewise linear policy."""
    slack = _NEGLIGIBLE * max(rates)

    def fits(policy: Policy) -> bool:
        errors = (abs(policy.lr(step, len(rates)) - rate) - _TOLERANCE * rate for step, rate in enumerate(rates))
        return all(error <= slack for error in errors)

    for guess in _candidates(rates):
        with suppress(PolicyError, ArithmeticError):  # a guess may be no policy at all
            if fits(policy := guess()):
                return policy
    stages = tuple(itertools.islice(_straight_stages(rates, slack), MAX_STAGES + 1))
    if len(stages) > MAX_STAGES:
        raise PolicyError(f"These rates would need over {MAX_STAGES:,} stages. Write the schedule as policy text.")
    return Composite(stages)


def policy_near_rates(rates: Sequence[float]) -> Policy:
    """Fit a policy as `policy_for_rates` does, but fall back on a staircase if the rates are too irregular."""
    rates = [rate if 0 <= rate < math.inf else 0 for rate in rates]
    try:
        return policy_for_rates(rates)
    except PolicyError:
        width = math.ceil(len(rates) / _STAIRS)
        stairs = ((min(start + width, len(rates)), rates[start]) for start in range(0, len(rates), width))
        return Composite(tuple(Stage(Length(end), FIX(_rounded(rate))) for end, rate in stairs))


def _candidates(rates: Sequence[float]) -> Iterator[Callable[[], Policy]]:
    first, peak = _rounded(rates[0]), _rounded(max(rates))
    top = [_rounded(rate, 10) for rate in rates].index(_rounded(max(rates), 10))  # later peaks differ by rounding
    if top == 0:
        yield from _decaying_candidates(rates)
        return
    for guess in _decaying_candidates(rates[top:]):
        yield lambda guess=guess: WARMUP(guess(), Length(top), first)  # type: ignore[misc]
    yield lambda: TRI(first, peak, Length(top))
    yield lambda: TRI2(first, peak, Length(top))
    yield lambda: ONECYCLE(peak, round((top + 1) / len(rates), 2), _rounded(peak / first), _rounded(first / rates[-1]))


def _decaying_candidates(rates: Sequence[float]) -> Iterator[Callable[[], Policy]]:
    k, steps = _rounded(rates[0]), len(rates)
    changes = [step for step in range(1, steps) if rates[step] != rates[step - 1]]
    yield lambda: FIX(k)
    if not changes:
        return
    gamma = _rounded(rates[changes[0]] / rates[0], 12)

    def floor(step: int, share_left: float) -> float:
        """Return the rate that a decay must end at, if this share of its fall is left at this step."""
        return _rounded(round((rates[step] - k * share_left) / (1 - share_left) / k, 9) * k)

    def cosine_floor(length: int) -> float:
        return floor(length - 1, (1 - math.cos(math.pi / length)) / 2)

    yield lambda: LINEAR(k, floor(steps - 1, 1 / steps))
    yield lambda: COSINE(k, cosine_floor(steps))
    yield lambda: EXP(k, gamma)
    yield lambda: STEP(k, gamma, Length(changes[0]))
    if len(changes) <= MAX_STAGES:
        yield lambda: NSTEP(k, gamma, tuple(map(Length, changes)))
    if rises := [step for step in changes if rates[step] > rates[step - 1]]:
        period = rises[0]
        yield lambda: COS(_rounded(rates[period - 1]), k, Length(period - 1))
        for mult in (1, 2, 3):
            yield lambda mult=mult: RESTARTS(k, Length(period), mult, cosine_floor(period))  # type: ignore[misc]


def _straight_stages(rates: Sequence[float], slack: float) -> Iterator[Stage]:
    """Yield linear stages, each for as long as some slope from its first rate stays within tolerance."""
    start = 0
    while start < len(rates):
        first, end, low, high = rates[start], start + 1, -math.inf, math.inf
        while end < len(rates):
            allowed, run = (_TOLERANCE * rates[end] + slack) / 2, end - start  # half is left for rounding
            lowest = max(low, (rates[end] - allowed - first) / run, -first / (run + 1))  # LINEAR ends at 0 or above
            highest = min(high, (rates[end] + allowed - first) / run)
            if lowest > highest:
                break
            low, high, end = lowest, highest, end + 1
        if low <= 0 <= high:
            yield Stage(Length(end), FIX(_rounded(first)))
        else:
            last = max(0, first + (low + high) / 2 * (end - start))
            yield Stage(Length(end), LINEAR(_rounded(first), _rounded(last)))
        start = end


def _rounded(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}") + 0.0  # never -0
