"""Defines the kinds of parameter of an LR function: what each accepts, and where a search looks for it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Annotated, Any, Protocol

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.length import Length, number_text
from lrbench_tune.policies.policy import LengthMap, Policy, RateMap

LARGEST_NUMBER = 1e9


class Draw(Protocol):
    """Samples values for parameters. An Optuna trial meets this protocol."""

    def suggest_float(self, name: str, low: float, high: float, *, log: bool = False) -> float: ...

    def suggest_categorical(self, name: str, choices: Sequence[Any]) -> Any: ...


def _as_float(value: Any) -> float:
    """JSON's integers can be too large for a float. Adding 0 turns -0.0 into 0.0."""
    return float(max(-1e300, min(value, 1e300)) if isinstance(value, int) else value) + 0.0


class Kind:
    """Says how one kind of parameter is validated, sampled, written and rescaled."""

    def clean(self, value: Any) -> Any:
        """Return the value in its stored form, or raise a PolicyError that completes "the parameter ..."."""
        raise NotImplementedError

    def draw(self, source: Draw, name: str) -> Any:
        """Sample a value for a policy whose peak is 1, or return None to leave the default."""
        return None

    def text(self, value: Any) -> str:
        """Return the value as it is written in policy text."""
        return str(value)

    def map(self, value: Any, rate: RateMap, length: LengthMap) -> Any:
        """Return the value with `rate` applied to the learning rates in it, and `length` to the lengths."""
        return value

    def rates(self, value: Any) -> Iterator[float]:
        """Yield the learning rates in the value."""
        return iter(())

    def count(self, value: Any) -> int:
        """Return how many numbers the value adds to the policy's `parameter_count`."""
        return 1


@dataclass(frozen=True)
class Number(Kind):
    """Accepts a plain number within (above, at_most]. A search samples from `search`, on a log scale."""

    search: tuple[float, float] | None = None
    above: float = 0
    at_most: float = LARGEST_NUMBER
    or_equal: bool = False

    def clean(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, Real):
            raise PolicyError("must be a plain number")
        number = _as_float(value)
        if not (self.above < number <= self.at_most or (self.or_equal and number == self.above)):
            lower = f"at least {self.above:g}" if self.or_equal else f"above {self.above:g}"
            raise PolicyError(f"must be {lower} and at most {self.at_most:g}")
        return number

    def draw(self, source: Draw, name: str) -> float | None:
        return float(f"{source.suggest_float(name, *self.search, log=True):.2g}") if self.search else None

    def text(self, value: float) -> str:
        return number_text(value)


@dataclass(frozen=True)
class Rate(Number):
    """Accepts a learning rate. Its search range is relative to the policy's peak."""

    or_equal: bool = True

    def map(self, value: float, rate: RateMap, length: LengthMap) -> float:
        return rate(value)

    def rates(self, value: float) -> Iterator[float]:
        yield value


class PeakRate(Rate):
    """Accepts the policy's highest rate, which is 1 in every sampled shape."""

    def draw(self, source: Draw, name: str) -> float:
        return 1.0


@dataclass(frozen=True)
class Span(Kind):
    """Accepts a length. A search picks one of `shares`, in per cent of the run."""

    shares: tuple[float, ...] = ()
    may_be_zero: bool = False

    def clean(self, value: Any) -> Any:
        if isinstance(value, Real) and not isinstance(value, bool) and _as_float(value) >= 0:
            value = Length(_as_float(value))
        if not isinstance(value, Length) or (value.value == 0 and not self.may_be_zero):
            raise PolicyError("must be a positive length such as 2000, 5ep or 20%")
        return value

    def draw(self, source: Draw, name: str) -> Any:
        return Length(source.suggest_categorical(name, self.shares), "%") if self.shares else None

    def map(self, value: Any, rate: RateMap, length: LengthMap) -> Any:
        return length(value)


class Milestones(Kind):
    """Accepts a list of points in the run, in rising order."""

    def clean(self, value: Any) -> tuple[Length, ...]:
        points = tuple(map(Span().clean, value if isinstance(value, list | tuple) else [value]))
        if not points:
            raise PolicyError("must list at least one step, as in [32000, 48000]")
        if any(a.unit == b.unit and a.value > b.value for a, b in itertools.pairwise(points)):
            raise PolicyError("must be in rising order")
        return points

    def draw(self, source: Draw, name: str) -> tuple[Length, ...]:
        first = round(source.suggest_float(name, 30, 90))
        return Length(first, "%"), Length((first + 100) // 2, "%")

    def text(self, value: tuple[Length, ...]) -> str:
        return f"[{', '.join(map(str, value))}]"

    def map(self, value: tuple[Length, ...], rate: RateMap, length: LengthMap) -> tuple[Length, ...]:
        return tuple(map(length, value))

    def count(self, value: tuple[Length, ...]) -> int:
        return len(value)


class Inner(Kind):
    """Accepts a nested policy."""

    def clean(self, value: Any) -> Policy:
        if not isinstance(value, Policy):
            raise PolicyError("must be a policy, such as FIX(k=0.01)")
        return value

    def text(self, value: Policy) -> str:
        return value._nested_text()

    def map(self, value: Policy, rate: RateMap, length: LengthMap) -> Policy:
        return value._map(rate, length)

    def rates(self, value: Policy) -> Iterator[float]:
        return value._rates()

    def count(self, value: Policy) -> int:
        return value.parameter_count


class Period(Span):
    """Accepts the length over which gamma acts once. A search takes 100%, as it does not know the run's length."""

    def draw(self, source: Draw, name: str) -> Length:
        return Length(100, "%")


Peak = Annotated[float, PeakRate()]
Floor = Annotated[float, Rate()]
Per = Annotated[Length, Period()]
ONE_STEP = Length(1)
