"""What a workflow concludes, beyond its ranking."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.remarks import Remark


class RangePoint(NamedTuple):
    """A range test's score at one fixed rate."""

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
class MOptInterval:
    """Steps over which M-opt's estimate was `factor` times the applied rate."""

    start: int
    end: int
    factor: float


@dataclass(frozen=True)
class MOptAdvice:
    """The intervals in which a policy's rate is far from M-opt's estimate, and a corrected policy to try."""

    policy: str
    far_off: tuple[MOptInterval, ...]
    suggestion: str

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(**{**data, "far_off": tuple(MOptInterval(**interval) for interval in data["far_off"])})


@dataclass(frozen=True)
class Verdict:
    """Which phase of a verification decided, and why. A `replacement` has been trained, and met the target."""

    phase: int
    verified: bool
    replacement: str | None
    reason: str


@dataclass(frozen=True)
class Prediction:
    """A `recipe` for the full run that has not been trained in full. Peaks from `low` to `high` are about as good.

    `measured` and `baseline_measured` are the keys of its miniature and the baseline's, of `length` steps. The
    first is of the best miniature, whose peak is seldom the recipe's own. Without a signal the recipe is the baseline;
    so it is if the best `lacks_a_lead` over the baseline.
    """

    recipe: str
    low: float
    high: float
    length: int
    measured: str
    baseline: str | None = None  # unless it is a script's own schedule
    baseline_measured: str | None = None
    has_signal: bool = True
    lacks_a_lead: bool = False


@dataclass(frozen=True)
class TunedSetting:
    """One setting of a comparison, and the recipe that was found for it."""

    name: str
    values: Mapping[str, str]
    task: TaskProfile
    recipe: str | None = None
    keeps_own_rates: bool = False
    prediction: Prediction | None = None
    rate_error: float = 0.0

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        prediction = data["prediction"] and Prediction(**data["prediction"])
        return cls(**{**data, "task": TaskProfile.from_dict(data["task"]), "prediction": prediction})


@dataclass(frozen=True)
class Width:
    """One narrow model in a search over widths.

    Its update costs the share `cost` of the widest's. `measured` is its best trial's key.
    """

    name: str
    width: int
    cost: float
    task: TaskProfile
    recipe: str | None = None  # for a full run of its own
    measured: str = ""


@dataclass(frozen=True)
class Scaling:
    """How the peak rate was extrapolated to the width `target`: as the width to the power `slope`."""

    widths: tuple[Width, ...]
    target: int
    slope: float

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        widths = tuple(Width(**{**each, "task": TaskProfile.from_dict(each["task"])}) for each in data["widths"])
        return cls(widths, data["target"], data["slope"])


@dataclass(frozen=True)
class Findings:
    """What a workflow learned beside its ranking.

    `remarks` are its plan's caveats and advice. `notes` has them as sentences for the user, with how a script was
    understood. `untried` is what `vary="all"` would add, and `target` the baseline's result, if that was to be matched.
    """

    ranges: tuple[LRRange, ...] = ()
    mopt: tuple[MOptAdvice, ...] = ()
    verdict: Verdict | None = None
    notes: tuple[str, ...] = ()
    untried: tuple[str, ...] = ()
    target: float | None = None
    prediction: Prediction | None = None
    rate_error: float = 0.0  # what the chosen peak may cost against the best, as a share of the loss or the error rate
    settings: tuple[TunedSetting, ...] = ()
    scaling: Scaling | None = None
    open_side: str | None = None  # "highest" or "lowest", if that of the rates tried did best
    remarks: tuple[Remark, ...] = ()

    @property
    def tasks(self) -> dict[str, TaskProfile]:
        """The task of each compared setting or narrow width, by its name."""
        widths = self.scaling.widths if self.scaling else ()
        return {each.name: each.task for each in self.settings} | {each.name: each.task for each in widths}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        return cls(
            ranges=tuple(map(LRRange.from_dict, data["ranges"])),
            mopt=tuple(map(MOptAdvice.from_dict, data.get("mopt", ()))),
            verdict=Verdict(**data["verdict"]) if data.get("verdict") else None,
            notes=tuple(data["notes"]),
            untried=tuple(data.get("untried", ())),
            target=data.get("target"),
            prediction=Prediction(**data["prediction"]) if data.get("prediction") else None,
            rate_error=data.get("rate_error", 0),
            settings=tuple(map(TunedSetting.from_dict, data.get("settings", ()))),
            scaling=Scaling.from_dict(data["scaling"]) if data.get("scaling") else None,
            open_side=data.get("open_side"),
            remarks=tuple(map(Remark.from_dict, data.get("remarks", ()))),
        )
