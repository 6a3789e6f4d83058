"""Implements Change-LR-On-Plateau, Algorithm 1 of Wu and Liu (2022)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from lrbench_tune.errors import InputError, check_count, check_number
from lrbench_tune.metrics import Metric, Mode, as_metric
from lrbench_tune.policies.composite import MAX_STAGES, Composite, Stage, on_run_clock
from lrbench_tune.policies.length import Length
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.text import parse_policy

_DEFAULT_FACTORS = (2, 1, 0.3, 0.1, 0.03, 0.01)


@dataclass(frozen=True)
class Plateau:
    """When `monitor` has not improved by `threshold` for `patience` reports, change to a neighbouring policy.

    Before the fraction `turn` of the run that is the next larger one, and from then on the next smaller.
    The `cooldown` reports after a change are not counted. `policies` go from largest to smallest, and
    the run begins with `policies[start]`. Without them, the run begins with its own policy and moves
    among multiples of it, from 2 down to 0.01. `mode`, "min" or "max", is needed for a `monitor` of your own.
    """

    policies: Sequence[Policy | str] = ()
    start: int = 0
    monitor: str = "train_loss"
    threshold: float = 0.05
    patience: int = 5
    cooldown: int = 1
    turn: float = 0.8
    mode: Mode | None = None

    def __post_init__(self) -> None:
        if isinstance(self.policies, str):
            raise InputError("Plateau takes a list of policies, from largest to smallest.")
        policies = tuple(map(parse_policy, self.policies))
        object.__setattr__(self, "policies", policies)
        _ = self.monitored  # raises if its direction is unknown
        check_count("patience", self.patience)
        check_count("cooldown", self.cooldown, least=0)
        check_count("start", self.start, least=0)
        check_number("threshold", self.threshold)
        check_number("turn", self.turn)
        if self.threshold < 0 or not 0 <= self.turn <= 1:
            raise InputError(f"Need threshold >= 0 and 0 <= turn <= 1; got {self.threshold} and {self.turn}.")
        if self.start >= max(1, len(policies)):
            raise InputError(f"start={self.start} is not an index into the {len(policies)} policies.")
        for larger, smaller in itertools.pairwise(policies):
            if larger.peak < smaller.peak:
                raise InputError(f"List the policies from largest to smallest: {smaller} is above {larger}.")

    @property
    def monitored(self) -> Metric:
        return Metric(self.monitor, mode=self.mode) if self.mode else as_metric(self.monitor)

    def to_dict(self) -> dict[str, Any]:
        values = {field.name: value for field in fields(self) if (value := getattr(self, field.name)) is not None}
        return values | {"policies": [str(policy) for policy in self.policies]}


class PlateauTracker:
    """Applies a Plateau rule to one run's reports. `policy` is the schedule so far, and replays exactly."""

    def __init__(self, rule: Plateau, total_steps: int, own: Policy | None = None) -> None:
        if rule.policies:
            self._ladder, start = [parse_policy(policy) for policy in rule.policies], rule.start
        elif own is not None:
            self._ladder = [own if factor == 1 else own.scaled(factor) for factor in _DEFAULT_FACTORS]
            start = _DEFAULT_FACTORS.index(1)
        else:
            raise InputError("Give the Plateau rule its policies, or give the run a policy to start from.")
        self.rule = rule
        self._total_steps = total_steps
        self._switches = [(0, start)]
        self._best = -math.inf
        self._stale = 0  # negative during a cooldown

    def observe(self, step: int, value: float) -> None:
        """Take a report made after `step` updates. A change applies from the next update."""
        score = self.rule.monitored.merit(value)
        if score > self._best + self.rule.threshold:
            self._best, self._stale = score, min(self._stale + 1, 0)
            return
        self._stale += 1
        if self._stale < self.rule.patience or step >= self._total_steps or len(self._switches) == MAX_STAGES:
            return
        last_step, last_index = self._switches[-1]
        is_early = step < self.rule.turn * self._total_steps
        index = last_index - 1 if is_early else last_index + 1
        if 0 <= index < len(self._ladder) and step > last_step:  # a stage cannot be empty
            self._switches.append((step, index))
            # A larger rate raises the loss at first; that must not read as another plateau.
            self._best, self._stale = -math.inf, -self.rule.cooldown

    @property
    def policy(self) -> Policy:
        policies = [self._ladder[index] for _, index in self._switches]
        if len(policies) == 1:
            return policies[0]
        ends = [step for step, _ in self._switches[1:]] + [self._total_steps]
        return Composite(tuple(map(Stage, map(Length, ends), map(on_run_clock, policies))))

    def state_dict(self) -> dict[str, Any]:
        return {"switches": list(self._switches), "best": self._best, "stale": self._stale}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._switches, self._best, self._stale = list(state["switches"]), state["best"], state["stale"]
