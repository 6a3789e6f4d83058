"""The record of a trial, which every kind of workload produces."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple, Self

from lrbench_tune.metrics import Metric
from lrbench_tune.policies import Policy, parse_policy
from lrbench_tune.results.facts import ScriptFacts
from lrbench_tune.results.tolerance import is_about
from lrbench_tune.results.upgrading import upgraded_record

Status = Literal["completed", "stopped", "diverged", "failed"]
# full: the whole step budget. race: stops at a target. The others are aids, never ranked beside those.
Role = Literal["full", "race", "miniature", "range-test", "partial", "probe"]
Point = Mapping[str, float]


class MOptPoint(NamedTuple):
    """The rate applied at one step, and M-opt's estimate of the optimal one."""

    step: int
    applied: float
    optimal: float


class Score(NamedTuple):
    """A value of a script's metric, and where it was read."""

    value: float
    evidence: str  # the line, or the file and the key


@dataclass(frozen=True)
class Record:
    """The settings and the outcome of one trial.

    Attributes:
        key: Names its files in the run folder. Trials with the same settings have the same key.
        steps: The length that the policy was laid over.
        role: "full"; "race" if it ends at a target; or an aid to the search: "miniature", "range-test", "partial"
            or "probe".
        status: "completed", "stopped" early, "diverged", or "failed" with an `error`.
        metrics: Those of its last evaluation, and those that come from its whole curve.
        curve: Each evaluation's metrics, with its `step` and `lr`.
        steps_trained: What it cost. A trial that stops early or starts from a shared prefix costs less than `steps`.
        observed: Whether it ran under a script's own schedule, which its `policy` then describes.
        slices: A full run's last metrics on each of some fixed parts of the data, for a gain's interval.
        scores: A script's metric by each rule, such as "last" and "best", with the line or key that it came from.
    """

    key: str
    policy: Policy
    steps: int
    seed: int
    optimizer: str
    role: Role
    status: Status
    metrics: Mapping[str, float] = field(default_factory=dict)
    curve: Sequence[Point] = field(default=(), repr=False)
    mopt: Sequence[MOptPoint] = field(default=(), repr=False)
    steps_trained: int = 0
    seconds: float = 0.0
    node: str = ""
    error: str | None = None
    notes: Sequence[str] = field(default=(), repr=False)
    observed: bool = field(default=False, repr=False)
    slices: Mapping[str, Sequence[float]] = field(default_factory=dict, repr=False)
    scores: Mapping[str, Score] = field(default_factory=dict, repr=False)
    facts: ScriptFacts | None = field(default=None, repr=False)  # until it is put into the task's terms
    setting: str = field(default="", repr=False)  # in a comparison

    @property
    def trained(self) -> bool:
        """Whether it neither diverged nor failed."""
        return self.status in ("completed", "stopped")

    @property
    def on_target(self) -> bool:
        """Whether the run had a target, and met it."""
        return "steps_to_target" in self.metrics

    def up_to(self, steps: int) -> Self | None:
        """Return the record that a run under its own schedule would have had if ended there, or None if unknown."""
        if is_about(self.steps, steps):
            return self
        point = next((each for each in self.curve if is_about(each["step"], steps)), None)
        if point is None:
            return None
        metrics = {name: value for name, value in point.items() if name not in ("step", "lr")}
        return replace(self, steps=steps, metrics=metrics, scores={})

    def to_dict(self) -> dict[str, Any]:
        """Return the record as it is stored in the run folder."""
        written = {"policy": str(self.policy), "facts": self.facts and asdict(self.facts)}
        return {f.name: getattr(self, f.name) for f in fields(self)} | written

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        data = upgraded_record(data)
        parsed = {
            "policy": parse_policy(data["policy"]),
            "curve": tuple(data.get("curve", ())),
            "mopt": tuple(MOptPoint(*point) for point in data.get("mopt", ())),
            "notes": tuple(data.get("notes", ())),
            "scores": {rule: Score(*score) for rule, score in data.get("scores", {}).items()},
            "facts": data.get("facts") and ScriptFacts.from_dict(data["facts"]),
        }
        return cls(**{**data, **parsed})


def summarise(curve: Sequence[Point], policy: Policy, metric: Metric, target: float | None) -> dict[str, float]:
    """Return a run's metrics: those of its last evaluation, and those that come from the whole curve."""
    if not curve:
        return {}
    metrics = {name: value for name, value in curve[-1].items() if name not in ("step", "lr")}
    if metric.name in metrics and not metric.is_customary:
        peaked = metric.name
    else:
        peaked = next((name for name in ("accuracy", "loss") if name in metrics), metric.name)
    direction = metric.beside(peaked)
    scored = (point for point in curve if peaked in point)
    best = max(scored, key=lambda point: direction.merit(point[peaked]), default=curve[-1])
    metrics["best_step"] = best["step"]
    if "accuracy" in metrics:
        metrics["best_accuracy"] = max(point.get("accuracy", -math.inf) for point in curve)
    if "loss" in metrics and "train_loss" in metrics:
        metrics["loss_gap"] = metrics["loss"] - metrics["train_loss"]
    metrics["policy_params"] = policy.parameter_count
    hits = [] if target is None else [point for point in curve if metric.meets(point.get(metric.curve_name), target)]
    if hits:
        metrics["steps_to_target"] = hits[0]["step"]
    return metrics
