"""Defines Policy, the base class of all learning-rate schedules."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self

from lrbench_tune.errors import PolicyError, check_count, check_number
from lrbench_tune.policies.length import Clock, Length

RateMap = Callable[[float], float]
LengthMap = Callable[[Length], Length]


class Policy(ABC):
    """Gives the learning rate as a pure function of the step. It is frozen, hashable and picklable.

    `str(policy)` is its text form, which `parse_policy` reads back to an equal policy.
    """

    def lr(self, step: int, total_steps: int, steps_per_epoch: int | None = None) -> float:
        """Return the rate of optimizer update number `step`, counted from 0. Past the end, the last rate holds."""
        if total_steps < 1 or step < 0:
            raise PolicyError(f"Need step >= 0 and total_steps >= 1; got {step} and {total_steps}.")
        return self._at(min(step, total_steps - 1), Clock(total_steps, total_steps, 0, steps_per_epoch))

    def check(self, total_steps: int, steps_per_epoch: int | None = None) -> None:
        """Raise PolicyError unless the policy gives a rate for every step of such a run."""
        check_count("total_steps", total_steps)
        if steps_per_epoch is not None:
            check_count("steps_per_epoch", steps_per_epoch)
        self.in_steps(steps_per_epoch)._check(Clock(total_steps, total_steps))

    def rescaled(self, from_steps: int, to_steps: int) -> Self:
        """Return the same shape, stretched to a run of another length."""
        check_count("from_steps", from_steps)
        check_count("to_steps", to_steps)

        def stretch(length: Length) -> Length:
            if length.unit == "%" or from_steps == to_steps:
                return length
            return Length(float(f"{length.value * to_steps / from_steps:.10g}"), length.unit)

        return self._map(lambda rate: rate, stretch)

    def scaled(self, factor: float) -> Self:
        """Return the same shape with every rate multiplied by `factor`."""
        check_number("factor", factor, above=0)
        return self._map(lambda rate: float(f"{rate * factor:.12g}"), lambda length: length)

    def in_steps(self, steps_per_epoch: int | None) -> Self:
        """Return the same policy with its lengths in epochs converted to steps."""
        clock = Clock(1, 1, 0, steps_per_epoch)
        return self._map(
            lambda rate: rate, lambda length: Length(clock.steps(length)) if length.unit == "ep" else length
        )

    @property
    def peak(self) -> float:
        """The largest rate among the parameters. The policy never exceeds it."""
        return max(self._rates())

    @property
    @abstractmethod
    def parameter_count(self) -> int:
        """The count of numbers that the text form sets."""

    @abstractmethod
    def _at(self, t: int, clock: Clock) -> float:
        """Return the rate at step `t` of the policy's own span."""

    @abstractmethod
    def _map(self, rate: RateMap, length: LengthMap) -> Self: ...

    @abstractmethod
    def _rates(self) -> Iterator[float]: ...

    @abstractmethod
    def _check(self, clock: Clock) -> None: ...

    def _nested_text(self) -> str:
        return str(self)

    def __repr__(self) -> str:
        return f"parse_policy({str(self)!r})"


def with_peak(policy: Policy, peak: float, digits: int = 3) -> Policy:
    """Scale the policy to another peak, rounding its rates to `digits` significant digits."""
    factor = peak / policy.peak
    return policy._map(lambda rate: float(f"{rate * factor:.{digits}g}"), lambda length: length)
