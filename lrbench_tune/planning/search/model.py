"""What the trials so far imply about the score, against optimizer, rate, decay, shape and length.

Scores become a *badness*, the log of the loss or of the error rate, in which noise is about even and effects add:

    badness = floor(optimizer, length) + bowl(rate; see peak.py) + effect(shape or decay, length) + noise

Each optimizer's bowl is measured with its plain candidate: its first shape, and the task's own weight decay.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lrbench_tune.metrics import Metric
from lrbench_tune.planning.search import numbers
from lrbench_tune.planning.search.peak import Belief, Curve, Hint, belief
from lrbench_tune.policies import Policy
from lrbench_tune.policies.optimizers import OptimizerSpec
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record

OptimizerChoice = OptimizerSpec | None  # None is the task's own


class Variant(NamedTuple):
    """None is the optimizer's plain shape, or the task's own decay. `timescale` is rate × decay × steps."""

    shape: Policy | None = None
    timescale: float | None = None


PLAIN = Variant()


class Candidate(NamedTuple):
    """What to train, at any length. `rate` is the plain shape's peak; another shape gets the same mean rate."""

    optimizer: OptimizerChoice
    rate: float
    variant: Variant = PLAIN


class Model:
    def __init__(self, task: TaskProfile) -> None:
        self._task = task
        self.hints: dict[OptimizerChoice, Hint] = {}
        self.trials: dict[int, dict[Candidate, Record]] = defaultdict(dict)  # by length
        self.range_test: LRRange | None = None
        self._seen: dict[str, tuple[float, float]] = {}  # the lowest and the highest value, by the metric's name

    def add(self, candidate: Candidate, length: int, record: Record) -> None:
        self.trials[length][candidate] = record
        name = self._task.goal_of(record).name
        if name in record.metrics:
            self._seen[name] = self._range_with(name, record.metrics[name])

    def badness(self, record: Record) -> float:
        """Comparable between trials of one length, which are all scored in the same way."""
        metrics, goal = record.metrics, self._task.goal_of(record)
        if goal.name not in metrics:
            return math.inf
        has_loss = goal.mode == "max" and metrics.get("loss", 0) > 0
        beside = numbers.SHARE_OF_LOSS * math.log(metrics["loss"]) if has_loss else 0
        return self.badness_of(metrics[goal.name], goal) + beside

    def badness_of(self, value: float, goal: Metric | None = None) -> float:
        """By the metric alone. A rising one is taken to end at 1 or at 100, as long as it stays below."""
        goal = goal or self._task.goal
        lowest, highest = self._range_with(goal.name, value)
        if lowest < 0 or (goal.mode == "max" and highest > 100):
            return -goal.merit(value) / max(-lowest, highest)
        if goal.mode == "min":
            return math.log(value + 1e-12)
        return math.log(1 - value / (1 if highest <= 1 else 100) + 2 / (self._task.validation_size or 1000))

    def noise(self, length: int) -> float:
        """Of one trial's badness. For an accuracy it is about half the binomial error, as trials share their data."""
        examples, (_, best) = self._task.validation_size, self._range_with(self._task.metric, 0)
        noise = max(numbers.LEAST_NOISE, numbers.NOISE_AT_FIRST * math.sqrt(min(1, numbers.STEPS_AT_FIRST / length)))
        if self._task.goal.fraction and examples:
            noise = max(noise, 0.5 * math.sqrt(best / (examples * (1 - best) + 2)))
        return float(f"{noise:.2g}")

    def _range_with(self, name: str, value: float) -> tuple[float, float]:
        lowest, highest = self._seen.get(name, (value, value))
        return min(lowest, value), max(highest, value)

    def belief(self, optimizer: OptimizerChoice, length: int) -> Belief:
        curves = ((each, self.curve(optimizer, each), self.noise(each)) for each in self.trials)
        known, hint = tuple(each for each in curves if each[1]), self.hints[optimizer]
        # A user's low rate would pass for evidence that the best one falls steeply with the length.
        for measured, curve, _ in sorted(known):
            octave, floor = min(curve, key=lambda point: point[1])
            if len(curve) > 2 and floor < math.inf:
                hint = Hint(2**octave, measured, numbers.OCTAVES_AROUND_A_TRIAL)
        return belief(hint, known, length)

    def has_tried(self, optimizer: OptimizerChoice) -> bool:
        return any(candidate.optimizer == optimizer for trials in self.trials.values() for candidate in trials)

    def rate(self, optimizer: OptimizerChoice, length: int, quantile: float) -> float:
        """That quantile of the belief about the best rate, but well short of any cliff."""
        return min(self.belief(optimizer, length).rate(quantile), self.highest_safe_rate(optimizer, length))

    def highest_safe_rate(self, optimizer: OptimizerChoice, length: int) -> float:
        tried = (trial for trials in self.trials.values() for trial in trials.items())
        diverged = (
            candidate.rate if isinstance(record.policy, OWN) else record.policy.peak
            for candidate, record in tried
            if candidate.optimizer == optimizer and record.status == "diverged"
        )
        limits = [math.inf, *(peak / numbers.CLIFF_MARGIN for peak in diverged)]
        for other_length in self.trials:
            if other_length <= length and (cliff := _cliff(self.curve(optimizer, other_length))):
                limits.append(cliff / numbers.CLIFF_MARGIN * (length / other_length) ** numbers.CLIFF_DRIFT)
        return min(limits)

    def curve(self, optimizer: OptimizerChoice, length: int) -> Curve:
        """A trial that failed, or that was stopped, says nothing of how its run would have ended."""
        return tuple(
            sorted(
                (
                    math.log2(candidate.rate),
                    math.inf if self._has_collapsed(candidate, record) else self.badness(record),
                )
                for candidate, record in self.trials.get(length, {}).items()
                if (candidate.optimizer, candidate.variant) == (optimizer, PLAIN)
                and record.status in ("completed", "diverged")
            )
        )

    def floor(self, optimizer: OptimizerChoice, length: int) -> float:
        return min((badness for _, badness in self.curve(optimizer, length)), default=math.inf)

    def lags(self, optimizers: list[OptimizerChoice]) -> dict[OptimizerChoice, float]:
        """How far each is behind the leader, best first. Each counts at the longest length at which it was tried."""
        lags = dict.fromkeys(optimizers, math.inf if self._seen else 0.0)
        for length in sorted(self.trials):
            floors = {each: self.floor(each, length) + self._flattery(each, length) for each in optimizers}
            floors = {each: floor for each, floor in floors.items() if floor < math.inf}
            behind = max((lags[each] for each in floors if lags[each] < math.inf), default=0)
            lags = {each: max(lag, behind) for each, lag in lags.items()}  # those left out stay behind
            lags |= {each: floor - min(floors.values()) for each, floor in floors.items()}
        return dict(sorted(lags.items(), key=lambda item: item[1]))

    def _flattery(self, optimizer: OptimizerChoice, length: int) -> float:
        kind = optimizer.kind if optimizer else self._task.optimizer_kind
        if length == self._task.steps or not kind.averages:
            return 0
        return numbers.FLATTERY_OF_AVERAGING * min(self.noise(length), numbers.NOISE_AT_FIRST)

    def effect(self, variant: Variant) -> float | None:
        """What it adds to the plain candidate's badness, at the longest length at which it was tried."""
        for length in sorted(self.trials, reverse=True):
            effects = [
                self.badness(record) - _between(plain, math.log2(candidate.rate))
                for candidate, record in self.trials[length].items()
                if candidate.variant == variant and record.status in ("completed", "diverged")
                if (plain := [point for point in self.curve(candidate.optimizer, length) if point[1] < math.inf])
            ]
            if effects:
                return min(effects)
        return None

    @property
    def overfits(self) -> bool:
        """Whether the longest plain runs were no better than shorter ones, or fit their training data much better."""
        plain = (
            [r for s, r in self.trials[each].items() if r.metrics and not s.variant.timescale]
            for each in sorted(self.trials)
        )
        leaders = [min(records, key=self.badness) for records in plain if records][-2:]
        are_alike = len(leaders) == 2 and len({self._task.goal_of(each) for each in leaders}) == 1
        if are_alike and self.badness(leaders[1]) > self.badness(leaders[0]) - self.noise(leaders[1].steps):
            return True
        return any(
            r.metrics.get("loss_gap", 0) > numbers.LARGE_GAP * r.metrics.get("loss", math.inf) for r in leaders[-1:]
        )

    def _has_collapsed(self, candidate: Candidate, record: Record) -> bool:
        """Worse than all the range test's shorter, slower runs. Among such trials, noise would pick the leader."""
        found, goal = self.range_test, self._task.goal_of(record)
        value = record.metrics.get(goal.name) if found and found.metric == goal.name else None
        if not found or value is None or found.optimizer != record.optimizer or record.steps > 4 * found.steps:
            return False
        slower = [self.badness_of(each, goal) for rate, each in found.curve if rate <= found.best and each is not None]
        return candidate.rate > found.best and self.badness_of(value, goal) > max(
            *slower, min(slower) + numbers.FAR_WORSE
        )


def _cliff(curve: Curve) -> float | None:
    """The lowest rate above the best that diverged, or that is worse by far more than the slope below explains."""
    best, floor = min(curve, key=lambda point: point[1], default=(0, math.inf))
    if floor == math.inf:
        return 2 ** curve[0][0] if curve else None
    slope = next(
        ((badness - floor) / (best - octave) for octave, badness in reversed(curve) if octave < best), math.inf
    )
    steepest = max(numbers.COLLAPSE, numbers.STEEPER_ABOVE * slope)
    above = ((octave, badness) for octave, badness in curve if octave > best)
    return next(
        (2**octave for octave, badness in above if badness - floor >= steepest * max(1, octave - best) ** 2), None
    )


def _between(points: list[tuple[float, float]], octave: float) -> float:
    octaves, badness = np.array(points).T
    return float(np.interp(octave, octaves, badness))
