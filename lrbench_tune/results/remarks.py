"""What a plan has to tell the user beside its answer, as data. display/remarks.py puts each into words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Remark:
    """A caveat or a piece of advice from a plan. Each subclass is one kind."""

    kind: str = field(init=False, repr=False)  # its class's name, by which it is stored

    def __post_init__(self) -> None:
        object.__setattr__(self, "kind", type(self).__name__)

    @staticmethod
    def from_dict(data: Mapping[str, Any]) -> "Remark":
        kinds = {each.__name__: each for each in Remark.__subclasses__()}
        values = {name: tuple(value) if isinstance(value, list) else value for name, value in data.items()}
        return kinds[str(values.pop("kind"))](**values)


@dataclass(frozen=True)
class Caveat(Remark):
    """A limit of how the trials were run."""

    topic: Literal["only full runs", "by training loss", "cut short", "in full after all", "out of time"]


@dataclass(frozen=True)
class MoreToFind(Remark):
    """A search that is taken on to this `budget` would look further."""

    topic: Literal["highest", "lowest", "one rate", "few miniatures", "overfitting", "early stopping", "optimizers"]
    budget: float
    optimizers: Sequence[str] = ()


@dataclass(frozen=True)
class LeftOut(Remark):
    """Something that was to be varied, and could not be."""

    reason: Literal["no embeddings", "needs muon", "not from outside", "no hidden matrix", "no timescale"]
    optimizers: Sequence[str] = ()


@dataclass(frozen=True)
class SlowStart(Remark):
    """Start-up takes such a `share` of a run that a prediction costs `runs`, more than its `budget`.

    A search would keep to the `better_budget`.
    """

    share: float
    runs: float
    budget: float
    better_budget: float


@dataclass(frozen=True)
class NoMiniatures(Remark):
    """A script's short trials cannot be scored."""

    has_phases: bool
    has_score: bool
    loss_problem: str | None


@dataclass(frozen=True)
class RoughRates(Remark):
    """The best rate is poorly known for these settings of a comparison."""

    settings: Sequence[str]


@dataclass(frozen=True)
class OpenWidth(Remark):
    """At this width, the "highest" or "lowest" rate that was tried did best."""

    width: int
    side: str


@dataclass(frozen=True)
class WidthsLeftOut(Remark):
    """These narrow `widths` were not tuned, so that the others got full runs. The `budget` would pay for all."""

    widths: Sequence[int]
    budget: float


@dataclass(frozen=True)
class NoWidthInFull(Remark):
    """Every narrow width got only miniatures. The `budget` would pay for full runs at the narrowest."""

    budget: float


@dataclass(frozen=True)
class Composed(Remark):
    """The policy that one of `compose`'s methods built."""

    method: Literal["branch", "plateau"]
    policy: str
