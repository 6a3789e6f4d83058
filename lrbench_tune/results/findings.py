"""What a workflow concludes, beyond its ranking."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self


class RangePoint(NamedTuple):
    rate: float
    value: float | None  # None if the run diverged


@dataclass(frozen=True)
class LRRange:
    """The fixed rates whose results are near the best, after `steps` steps each."""

    optimizer: str
    metric: str
    steps: int
    low: float
    best: float
    high: float
    curve: tuple[RangePoint, ...]

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(**{**data, "curve": tuple(RangePoint(*point) for point in data["curve"])})


@dataclass(frozen=True)
class Findings:
    """`notes` are sentences for the user."""

    ranges: tuple[LRRange, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(ranges=tuple(map(LRRange.from_dict, data["ranges"])), notes=tuple(data["notes"]))
