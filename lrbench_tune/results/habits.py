"""What a script's run under its own rates showed: what its parameter groups mean, and where its score is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

_SLACK = 0.02  # of a run: by so much its length may be off, and its last score old


def is_about(made: float, asked: float) -> bool:
    return abs(made - asked) <= max(1, _SLACK * asked)


@dataclass(frozen=True)
class GroupPlan:
    """A group's count runs from `start` to `end`, of a policy that lasts `length`. A length of 0 leaves it alone.

    One that joins late takes its start from how far its `leader` has come by then, less `behind`.
    """

    name: str
    length: int = 0
    height: float = 1.0  # its rate over the policy's
    start: int = 0
    end: int = 0
    leader: str = ""
    behind: int = 0


@dataclass(frozen=True)
class Layout:
    """A round is one update of each group that steps in it. With an `obstacle`, only `OWN` can be trained."""

    groups: tuple[GroupPlan, ...]
    length: int  # rounds of the longest training
    rounds: int  # of the whole run
    trainings: int = 1
    obstacle: str = ""

    @property
    def is_plain(self) -> bool:
        """Whether all groups train together from start to end, so that any beginning of the run is like the whole."""
        whole = all(group.length and not group.start and group.end == group.length for group in self.groups)
        return whole and self.trainings == 1 and not self.obstacle

    def stretched(self, factor: float) -> Self:
        def stretch(count: int) -> int:
            return max(1, round(count * factor)) if count else 0

        groups = (replace(g, length=stretch(g.length), start=stretch(g.start), end=stretch(g.end)) for g in self.groups)
        length = stretch(self.length)
        rounds = self.rounds + (length - self.length) * self.trainings
        return replace(self, groups=tuple(groups), length=length, rounds=rounds)


class SeriesKey(NamedTuple):
    """Names one quantity in one of a script's outputs, alike in all its trials."""

    source: str
    label: str
    data: str = ""  # train, validation or test, if anything says so
    is_record: bool = False  # such as the best so far
    is_literal: bool = False  # found by the user's own label or pattern


class Thinning(NamedTuple):
    """The training loader, of which a short trial takes fewer batches. With none, it is the Hugging Face Trainer's."""

    examples: int = 0
    batches: int = 0
    passes: int = 1
    batches_per_update: int = 1


class Movement(NamedTuple):
    """How far a few of a group's weights went in its first updates, and the sum of those updates' rates."""

    group: str
    distance: float
    rate_sum: float


class Declared(NamedTuple):
    """The length of a run, by the script's own variables."""

    rounds: int
    evidence: str


@dataclass(frozen=True)
class Habits:
    layout: Layout
    series: SeriesKey | None = None  # the score's
    mode: str | None = None
    evaluations: tuple[int, ...] = ()  # some of the rounds after which the score appears
    thinning: Thinning | None = None
    declared: Declared | None = None
    ends_after_its_best: bool = False
    says_it_stops_early: bool = False
    longest_silence: float = 0.0  # seconds
    seed: int = 0
    movements: tuple[Movement, ...] = ()

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        groups = tuple(GroupPlan(**group) for group in data["layout"]["groups"])
        parsed = {
            "layout": Layout(**{**data["layout"], "groups": groups}),
            "series": data["series"] and SeriesKey(*data["series"]),
            "evaluations": tuple(data["evaluations"]),
            "thinning": data["thinning"] and Thinning(*data["thinning"]),
            "declared": data.get("declared") and Declared(*data["declared"]),
            "movements": tuple(Movement(*each) for each in data["movements"]),
        }
        return cls(**{**data, **parsed})
