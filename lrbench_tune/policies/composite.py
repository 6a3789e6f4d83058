"""Composes policies from stages that follow one another."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Self

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.decaying import FIX
from lrbench_tune.policies.function import Function
from lrbench_tune.policies.length import Clock, Length
from lrbench_tune.policies.parameters import Inner
from lrbench_tune.policies.policy import LengthMap, Policy, RateMap

MAX_STAGES = 1000


class Stage(NamedTuple):
    """Holds a stage's end and policy. It begins where the one before it ends, so there can be no gap."""

    end: Length
    policy: Policy


@dataclass(frozen=True, repr=False)
class Composite(Policy):
    """Runs one policy after another, each with a clock that starts at 0.

    Example: 0-80%: FIX(k=0.05); 80%-100%: POLY(k=0.05, p=1).
    """

    stages: tuple[Stage, ...]

    def __post_init__(self) -> None:
        if not 1 <= len(self.stages) <= MAX_STAGES:
            raise PolicyError(f"A policy may have 1 to {MAX_STAGES} stages; got {len(self.stages)}.")
        for start, (end, _) in self._with_starts():
            if end.value == 0 or (start.unit == end.unit and end.value <= start.value):
                raise PolicyError(f"The stage {start}-{end} must end after it starts.")

    @property
    def parameter_count(self) -> int:
        return sum(stage.policy.parameter_count for stage in self.stages) + len(self.stages) - 1

    def _with_starts(self) -> Iterator[tuple[Length, Stage]]:
        return zip((Length(0), *(stage.end for stage in self.stages)), self.stages, strict=False)

    def _placed(self, clock: Clock) -> Iterator[tuple[Policy, Clock]]:
        """Yield each stage's policy and clock. A nested composite takes its own span as the run."""
        run, start = clock.fresh_run(clock.span), 0
        for stage in self.stages:
            end = round(run.steps(stage.end))
            yield stage.policy, Clock(run.run, end - start, start, clock.epoch)
            start = end

    def _at(self, t: int, clock: Clock) -> float:
        for policy, stage in self._placed(clock):
            if t < stage.offset + stage.span:
                return policy._at(t - stage.offset, stage)
        last = stage._replace(span=max(1, stage.span))
        return policy._at(last.span - 1, last)

    def _check(self, clock: Clock) -> None:
        for number, (policy, stage) in enumerate(self._placed(clock), 1):
            end = stage.offset + stage.span
            if stage.span < 0:
                raise PolicyError(
                    f"In a run of {clock.span} steps, stage {number} would start at step {stage.offset} "
                    f"and end at {end}. Move its end, or train longer."
                )
            if stage.span:
                policy._check(stage)
        if end < clock.span:
            raise PolicyError(
                f"The stages end at step {end}, but the run has {clock.span}. End the last stage at 100%, "
                f"or train for {end} steps."
            )

    def _map(self, rate: RateMap, length: LengthMap) -> Self:
        return type(self)(tuple(Stage(length(end), policy._map(rate, length)) for end, policy in self.stages))

    def _rates(self) -> Iterator[float]:
        for stage in self.stages:
            yield from stage.policy._rates()

    def _nested_text(self) -> str:
        return f"({self})"

    def __str__(self) -> str:
        return "; ".join(f"{start}-{end}: {policy._nested_text()}" for start, (end, policy) in self._with_starts())


class RUNCLOCK(Function, family="wrapper"):
    """Makes a stage join its policy midway, as if that had been running since step 0.

    Example: 0-500: FIX(k=0.1); 500-1000: RUNCLOCK(POLY(k=0.1, p=1)) goes on from 0.05.
    """

    policy: Annotated[Policy, Inner()]

    def _at(self, t: int, clock: Clock) -> float:
        return self.policy._at(min(t + clock.offset, clock.run - 1), clock.fresh_run(clock.run))

    def _check(self, clock: Clock) -> None:
        self.policy._check(clock.fresh_run(clock.run))


def stage_spans(policy: Policy, steps: int) -> list[tuple[int, int, Policy]]:
    """Return the start, end and policy of each stage that a run of this length reaches. A plain policy is one stage."""
    if not isinstance(policy, Composite):
        return [(0, steps, policy)]
    placed = ((own, clock) for own, clock in policy._placed(Clock(steps, steps)) if clock.span and clock.offset < steps)
    return [(clock.offset, min(steps, clock.offset + clock.span), own) for own, clock in placed]


def on_run_clock(policy: Policy) -> Policy:
    """Wrap a policy in RUNCLOCK, unless it is constant and needs no clock."""
    return policy if isinstance(policy, FIX) else RUNCLOCK(policy)


def highest_rate(fitted: Policy) -> float:
    """Return the highest rate of a policy that was fitted to a run's rates.

    A composite's `peak` can be higher, since a rising stage names the rate of the step after its last.
    """
    if not isinstance(fitted, Composite):
        return fitted.peak
    ends = [int(stage.end.value) for stage in fitted.stages]
    return max(fitted.lr(step, ends[-1]) for end in ends for step in (0, end - 1, end))
