"""Defines the schedules in common use today. T is the length of the run or stage."""

import math
from typing import Annotated

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.function import Function
from lrbench_tune.policies.length import Clock, Length
from lrbench_tune.policies.parameters import Floor, Inner, Number, Peak, Span
from lrbench_tune.policies.policy import Policy

_WARMUP_SHARES = (2, 5, 10, 20, 30)


def _line(start: float, end: float, progress: float) -> float:
    return start + (end - start) * progress


def _half_cosine(start: float, end: float, progress: float) -> float:
    return end + (start - end) * (1 + math.cos(math.pi * progress)) / 2


_USUAL_WARMUP, _USUAL_DECAY = Length(10, "%"), Length(40, "%")


class LINEAR(Function, family="modern"):
    """Goes in a straight line from k to end over T. Example: LINEAR(k=0.1)."""

    k: Peak
    end: Floor = 0.0

    def _at(self, t: int, clock: Clock) -> float:
        return _line(self.k, self.end, t / clock.span)


class COSINE(Function, family="modern"):
    """Decays as end + (k − end)·(1 + cos(πt/T))/2 (Loshchilov and Hutter, 2017). Example: COSINE(k=0.1)."""

    k: Peak
    end: Floor = 0.0

    def _at(self, t: int, clock: Clock) -> float:
        return _half_cosine(self.k, self.end, t / clock.span)


class WSD(Function, family="modern"):
    """Warms up from 0, stays stable at k, and decays linearly to end (Hu et al., 2024).

    Example: WSD(k=0.003, warmup=5%, decay=20%).
    """

    k: Peak
    warmup: Annotated[Length, Span(shares=_WARMUP_SHARES, may_be_zero=True)] = _USUAL_WARMUP
    decay: Annotated[Length, Span(shares=(20, 35, 50, 70))] = _USUAL_DECAY
    end: Floor = 0.0

    always_written = ("warmup", "decay")

    def _at(self, t: int, clock: Clock) -> float:
        warmup, decay, left = clock.steps(self.warmup), clock.steps(self.decay), clock.span - t
        rate = _line(self.end, self.k, left / decay) if left < decay else self.k
        return min(rate, self.k * t / warmup) if t < warmup else rate


class ONECYCLE(Function, family="modern"):
    """Rises from k/div to k over the fraction `rise` of T, then falls to k/div/final_div, both as half cosines.

    This is the rate of torch's OneCycleLR (Smith and Topin, 2019), without its momentum. Example: ONECYCLE(k=0.1).
    """

    k: Peak
    rise: Annotated[float, Number(search=(0.1, 0.45), at_most=1)] = 0.3
    div: Annotated[float, Number(above=1, or_equal=True)] = 25.0
    final_div: Annotated[float, Number(above=1, or_equal=True)] = 1e4

    def _at(self, t: int, clock: Clock) -> float:
        first, top, last = self.k / self.div, self.rise * clock.span - 1, clock.span - 1
        if t <= top:
            return _half_cosine(first, self.k, t / top) if top else self.k
        return _half_cosine(self.k, first / self.final_div, (t - top) / (last - top))


class RESTARTS(Function, family="modern"):
    """Decays as a cosine from k to end over l, and then restarts, each period mult times as long as the last.

    These are the warm restarts of Loshchilov and Hutter (2017). Example: RESTARTS(k=0.1, l=10ep, mult=2).
    """

    k: Peak
    l: Annotated[Length, Span(shares=(20, 25, 50))]
    mult: Annotated[float, Number(above=1, or_equal=True, at_most=1000)] = 1.0
    end: Floor = 0.0

    def _at(self, t: int, clock: Clock) -> float:
        periods = t / clock.steps(self.l)
        if self.mult == 1:
            return _half_cosine(self.k, self.end, periods % 1)
        # The margin keeps a rounding error in the logarithm from delaying a restart by one step.
        restarts = math.floor(math.log1p(periods * (self.mult - 1)) / math.log(self.mult) + 1e-12)
        period = self.mult**restarts
        return _half_cosine(self.k, self.end, (periods - (period - 1) / (self.mult - 1)) / period)


class WARMUP(Function, family="wrapper"):
    """Goes linearly from k0 to the policy's first rate over l, and then runs the policy over the remaining steps.

    Example: WARMUP(COSINE(k=0.1), l=5%).
    """

    policy: Annotated[Policy, Inner()]
    l: Annotated[Length, Span(shares=_WARMUP_SHARES, may_be_zero=True)]
    k0: Floor = 0.0

    def _split(self, clock: Clock) -> tuple[int, Clock]:
        warmup = round(clock.steps(self.l))
        return warmup, clock.fresh_run(max(1, clock.span - warmup))

    def _at(self, t: int, clock: Clock) -> float:
        warmup, rest = self._split(clock)
        if t < warmup:
            return _line(self.k0, self.policy._at(0, rest), t / warmup)
        return self.policy._at(t - warmup, rest)

    def _check(self, clock: Clock) -> None:
        warmup, rest = self._split(clock)
        if warmup > clock.span:
            raise PolicyError(f"The warm-up of {warmup} steps outlasts the {clock.span} it has. Shorten l.")
        self.policy._check(rest)
