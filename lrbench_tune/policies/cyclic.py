"""Defines the cyclic functions of Wu and Liu (2022), Table 2: min(k0, k1) + |k0 − k1|·g, with l half a cycle."""

import math
from abc import abstractmethod
from typing import Annotated

from lrbench_tune.policies.function import Function
from lrbench_tune.policies.length import Clock, Length
from lrbench_tune.policies.parameters import ONE_STEP, Number, Peak, Per, Rate, Span

# A search tries only the half cycles that leave the rate low when the run ends.
_EndsInTrough = Annotated[Length, Span(shares=(5, 10, 12.5, 25, 50))]
_EndsInCosineTrough = Annotated[Length, Span(shares=(14.3, 20, 33.3, 100))]


class _Cyclic(Function):
    k0: Annotated[float, Rate(search=(0.001, 0.3))]
    k1: Peak
    l: _EndsInTrough

    @abstractmethod
    def _wave(self, half_cycles: float) -> float: ...

    def _envelope(self, t: int, clock: Clock) -> float:
        return 1.0

    def _at(self, t: int, clock: Clock) -> float:
        g = self._wave(t / clock.steps(self.l)) * self._envelope(t, clock)
        return min(self.k0, self.k1) + abs(self.k0 - self.k1) * g


class _Halving(_Cyclic):
    def _envelope(self, t: int, clock: Clock) -> float:
        return 0.5 ** (t // (2 * clock.steps(self.l)))


class _Fading(_Cyclic):
    gamma: Annotated[float, Number(search=(0.01, 0.7), at_most=1)]
    per: Per = ONE_STEP

    def _envelope(self, t: int, clock: Clock) -> float:
        return self.gamma ** (t / clock.steps(self.per))


class TRI(_Cyclic, family="cyclic"):
    """Cycles with g a triangle wave that starts at 0 (Smith, 2017). Example: TRI(k0=0.01, k1=0.06, l=2000)."""

    def _wave(self, half_cycles: float) -> float:
        return 1 - abs(half_cycles % 2 - 1)


class SIN(_Cyclic, family="cyclic"):
    """Cycles with g = |sin(πt/2l)|. Example: SIN(k0=0.01, k1=0.06, l=2000)."""

    def _wave(self, half_cycles: float) -> float:
        return abs(math.sin(math.pi * half_cycles / 2))


class COS(_Cyclic, family="cyclic"):
    """Cycles with g = (1 + cos(πt/l))/2, from the peak and without jumps. Example: COS(k0=0, k1=0.06, l=2000)."""

    l: _EndsInCosineTrough

    def _wave(self, half_cycles: float) -> float:
        return (1 + math.cos(math.pi * half_cycles)) / 2


class TRI2(TRI, _Halving, family="cyclic"):
    """Follows TRI, but halves the amplitude after each cycle."""


class SIN2(SIN, _Halving, family="cyclic"):
    """Follows SIN, but halves the amplitude after each cycle."""


class COS2(COS, family="cyclic"):
    """Follows COS, but halves the amplitude at each trough, so that the rate stays continuous."""

    def _envelope(self, t: int, clock: Clock) -> float:
        half_cycle = clock.steps(self.l)
        return 0.5 ** ((t + half_cycle) // (2 * half_cycle))


class TRIEXP(_Fading, TRI, family="cyclic"):
    """Follows TRI, with the amplitude multiplied by gamma^(t/per)."""


class SINEXP(_Fading, SIN, family="cyclic"):
    """Follows SIN, with the amplitude multiplied by gamma^(t/per)."""


class COSEXP(_Fading, COS, family="cyclic"):
    """Follows COS, with the amplitude multiplied by gamma^(t/per)."""

    l: _EndsInCosineTrough
