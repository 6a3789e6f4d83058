"""Defines lengths in steps, epochs or per cent of the run, and the clock that converts them to steps."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from lrbench_tune.errors import PolicyError

Unit = Literal["", "ep", "%"]
SHORTEST, LONGEST = 1e-9, 1e12


def number_text(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


@dataclass(frozen=True)
class Length:
    """Holds a length in steps, epochs or per cent. Steps may be fractional, so a rescaled policy keeps its shape."""

    value: float
    unit: Unit = ""

    def __post_init__(self) -> None:
        if self.value != 0 and not SHORTEST <= self.value <= LONGEST:
            raise PolicyError(f"A length must lie between 0 and {LONGEST:g}; got {self}.")

    def __str__(self) -> str:
        return number_text(self.value) + self.unit


class Clock(NamedTuple):
    """Places a policy: it lasts `span` steps and begins `offset` steps into a `run`. An epoch has `epoch` steps."""

    run: int
    span: int
    offset: int = 0
    epoch: int | None = None

    def steps(self, length: Length) -> float:
        """Convert a length to steps. Per cent are of the whole run, not of the span."""
        if length.unit == "%":
            return length.value * self.run / 100
        if length.unit == "":
            return length.value
        if self.epoch is None:
            raise PolicyError(
                f"The length {length} is in epochs, but the steps per epoch are not known. "
                "Pass steps_per_epoch (--steps-per-epoch), or write the length in steps or per cent."
            )
        return length.value * self.epoch

    def fresh_run(self, steps: int) -> "Clock":
        """Return the clock of a whole run of this many steps, with the same steps per epoch."""
        return Clock(steps, steps, 0, self.epoch)
