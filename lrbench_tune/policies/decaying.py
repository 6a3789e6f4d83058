"""Defines the fixed and decaying functions of Wu and Liu (2022), Table 1. T is the length of the run or stage."""

from typing import Annotated

from lrbench_tune.policies.function import Function
from lrbench_tune.policies.length import Clock, Length
from lrbench_tune.policies.parameters import ONE_STEP, Floor, Milestones, Number, Peak, Per, Span

_WHOLE_SPAN = Length(0)


class FIX(Function, family="fixed"):
    """Holds the rate at k. Example: FIX(k=0.01)."""

    k: Peak

    def _at(self, t: int, clock: Clock) -> float:
        return self.k


class STEP(Function, family="decaying"):
    """Decays in equal intervals, as k·gamma^⌊t/l⌋. Example: STEP(k=0.1, gamma=0.1, l=30ep)."""

    k: Peak
    gamma: Annotated[float, Number(search=(0.1, 0.8), at_most=1)]
    l: Annotated[Length, Span(shares=(10, 20, 30, 45))]

    def _at(self, t: int, clock: Clock) -> float:
        return self.k * self.gamma ** (t // clock.steps(self.l))


class NSTEP(Function, family="decaying"):
    """Multiplies k by gamma at each milestone in l. Example: NSTEP(k=0.1, gamma=0.1, l=[32000, 48000])."""

    k: Peak
    gamma: Annotated[float, Number(search=(0.05, 0.5), at_most=1)]
    l: Annotated[tuple[Length, ...], Milestones()]

    def _at(self, t: int, clock: Clock) -> float:
        return self.k * self.gamma ** sum(clock.steps(milestone) <= t for milestone in self.l)


class EXP(Function, family="decaying"):
    """Decays as k·gamma^(t/per). Example: EXP(k=0.01, gamma=0.99994)."""

    k: Peak
    gamma: Annotated[float, Number(search=(0.001, 0.5), at_most=1)]
    per: Per = ONE_STEP

    def _at(self, t: int, clock: Clock) -> float:
        return self.k * self.gamma ** (t / clock.steps(self.per))


class INV(Function, family="decaying"):
    """Decays as k / (1 + gamma·t/per)^p. Example: INV(k=0.01, gamma=0.0001, p=0.75)."""

    k: Peak
    gamma: Annotated[float, Number(search=(1, 50))]
    p: Annotated[float, Number(search=(0.5, 2))]
    per: Per = ONE_STEP

    def _at(self, t: int, clock: Clock) -> float:
        return self.k * (1 + self.gamma * t / clock.steps(self.per)) ** -self.p


class POLY(Function, family="decaying"):
    """Decays as end + (k − end)·(1 − t/l)^p, then holds end. l is T unless given. Example: POLY(k=0.01, p=1.2)."""

    k: Peak
    p: Annotated[float, Number(search=(0.5, 2.5))]
    end: Floor = 0.0
    l: Annotated[Length, Span(may_be_zero=True)] = _WHOLE_SPAN

    def _at(self, t: int, clock: Clock) -> float:
        return self.end + (self.k - self.end) * max(0.0, 1 - t / (clock.steps(self.l) or clock.span)) ** self.p
