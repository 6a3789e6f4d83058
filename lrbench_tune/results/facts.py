"""What a run under a script's own rates showed about the script. scripts/facts/ works it out from the run's trace."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self


@dataclass(frozen=True)
class GroupPlan:
    """Which part of a policy one parameter group follows: updates `start` to `end`, of `length`.

    A length of 0 leaves the group's rate alone. A group that joins late starts from how far its `leader` has come by
    then, less `behind`.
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
    """How a policy is laid over a script's parameter groups. With an `obstacle`, only `OWN` can be trained.

    A round is one update of each group that steps in it.
    """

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
        """Return the layout of a run that is `factor` times as long."""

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
    strand: str = ""  # which one, if the label has several quantities


class Movement(NamedTuple):
    """How far a few of a group's weights went in its first updates, and the sum of those updates' rates."""

    group: str
    distance: float
    rate_sum: float


@dataclass(frozen=True)
class RunLength:
    """The optimizer updates of a whole run, or None. The `evidence` says how they are known, or why they are not.

    `most` is what the loops allow if nothing ends them early, and `loops` has the passes of each, where known.
    """

    updates: int | None
    evidence: str
    most: int | None = None
    loops: tuple[int | None, ...] = ()

    @property
    def epochs(self) -> int | None:
        """The passes of the outermost of nested loops, or 0 if unknown. A loop that runs once is no nesting."""
        loops = [count for count in self.loops if count != 1]
        return (loops[0] or 0) if len(loops) > 1 else None


@dataclass(frozen=True)
class OptimizerFacts:
    """What is known of a script's optimizer, and of the weights that it trains."""

    name: str
    rate: float  # that it was built with
    parameters: int
    is_replaceable: bool = False  # whether another optimizer can take its place
    has_hidden_matrices: bool = False
    has_embeddings: bool = False


@dataclass(frozen=True)
class ScoreFacts:
    """The metric that decides between a script's runs.

    `evaluations` are some of the rounds after which it was reported, and `latest` the last few.
    """

    series: SeriesKey
    mode: str
    evidence: str = ""
    evaluations: tuple[int, ...] = ()
    latest: tuple[int, ...] = ()
    ends_after_its_best: bool = False
    says_it_stops_early: bool = False
    origin: str = ""  # its source, as the user knows it
    reason: str = ""  # for taking it, or its direction, if its label is not enough


@dataclass(frozen=True)
class SeenScore:
    """A number that could be the score, under the name that --metric takes."""

    name: str
    evidence: str


@dataclass(frozen=True)
class Timing:
    """A script's seconds for an `update`, and the `fixed` seconds that a run takes besides, above all to start."""

    update: float
    fixed: float
    longest_silence: float = 0.0


@dataclass(frozen=True)
class ScriptFacts:
    """What a run under its own rates showed about a script. `lt.inspect` returns them.

    Attributes:
        length: A whole run's `updates`, with the `evidence`.
        layout: Its parameter `groups`. A group's `height` is its rate over the first group's.
        optimizer: Its `name`, and the `rate` that it was built with.
        timing: The seconds of an `update`, and the `fixed` ones of a run.
        score: The series that decides between runs, with its `evidence`, if one stands out.
        seen: Every number so far that could be the score, with its line.
        has_loss: Whether it hands a training loss to `backward`.
        loss_problem: Why that loss does not measure progress. Empty if it does.
        devices: Those of its weights, on all its `processes`.
        loads: The files that it took weights or optimizer state from before its first update.
        libraries: Those that it has loaded and that have schedules of their own, such as "timm".
        is_whole_run: Whether the run was seen to its end.
    """

    length: RunLength
    layout: Layout
    optimizer: OptimizerFacts
    timing: Timing
    score: ScoreFacts | None = None
    seen: tuple[SeenScore, ...] = ()
    has_loss: bool = False
    loss_problem: str = ""
    devices: tuple[str, ...] = ()
    processes: int = 1
    visible_gpus: int = 0
    loads: tuple[str, ...] = ()
    libraries: tuple[str, ...] = ()
    is_whole_run: bool = True
    seed: int = 0
    movements: tuple[Movement, ...] = ()

    @property
    def steps(self) -> int | None:
        """The optimizer updates in a run, or None if only a whole run can show them."""
        return self.length.updates

    @property
    def metric(self) -> str | None:
        """The label of its score, or None if none has stood out so far."""
        return self.score.series.label if self.score else None

    @property
    def epochs(self) -> int:
        """The passes of its outer loop, or its updates if it evaluates after each, as on a full batch. 0 if unknown."""
        latest = self.score.latest if self.score else ()
        if self.length.epochs is not None:
            return self.length.epochs
        return (self.steps or 0) if len(latest) > 2 and latest[-1] - latest[0] == len(latest) - 1 else 0

    @property
    def can_go_by_loss(self) -> bool:
        return self.has_loss and not self.loss_problem

    @property
    def seconds(self) -> float:
        """The time that a run takes: the updates of its `layout`, and the start."""
        return self.timing.fixed + self.timing.update * self.layout.rounds

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        fields, score = _with_tuples(data), data["score"]
        groups = tuple(GroupPlan(**group) for group in data["layout"]["groups"])
        fields.update(
            length=RunLength(**_with_tuples(data["length"])),
            layout=Layout(**{**data["layout"], "groups": groups}),
            optimizer=OptimizerFacts(**data["optimizer"]),
            timing=Timing(**data["timing"]),
            score=score and replace(ScoreFacts(**_with_tuples(score)), series=SeriesKey(*score["series"])),
            seen=tuple(SeenScore(**each) for each in data.get("seen", ())),
            movements=tuple(Movement(*each) for each in data["movements"]),
        )
        return cls(**fields)


def _with_tuples(data: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in data.items()}
