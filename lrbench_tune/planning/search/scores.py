"""A search's trials so far, and what can be read from them without a model.

Each gets a *log score*: the log of its loss or of its error rate. On that scale lower is better, noise is about even,
and effects add.
"""

import math

from lrbench_tune.metrics import Metric
from lrbench_tune.planning.search.space import Candidate
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record

_NOISE, _STEPS_AT_THAT_NOISE, _LEAST_NOISE = 0.01, 500, 0.001  # in longer runs, it falls with the root of their steps
_SHARE_OF_LOSS = 0.25  # beside an accuracy, whose steps are coarse on a small validation set
_CLIFF_MARGIN = 2  # closer to a rate that diverged, some seeds diverge too
_CLIFF_DRIFT = -0.2  # a longer run stays longer at its peak
_COLLAPSE = 0.25  # a rise above the best rate that marks a cliff, though the loss stayed finite
_STEEPER_ABOVE = 3  # a bowl's upper side may be this much steeper than its lower, and be no cliff
_LARGE_GAP = 0.1  # between validation and training loss, as a share of the first
_EPOCHS_TO_OVERFIT, _PARAMETERS_TO_OVERFIT = 3, 5  # the second, for each training example


class Scores:
    """The `records` of the trials, by their candidates."""

    def __init__(self, task: TaskProfile) -> None:
        self._task = task
        self.records: dict[Candidate, Record] = {}
        self._seen: dict[str, tuple[float, float]] = {}  # the lowest and the highest value, by the metric's name

    def add(self, candidate: Candidate, record: Record) -> None:
        self.records[candidate] = record
        name = self._task.goal_of(record).name
        if name in record.metrics:
            self._seen[name] = self._range_with(name, record.metrics[name])

    @property
    def lengths(self) -> list[int]:
        """Those at which there are trials, in rising order."""
        return sorted({each.length for each in self.records})

    def at(self, length: int) -> dict[Candidate, Record]:
        """The trials of that length."""
        return {each: record for each, record in self.records.items() if each.length == length}

    def ended(self) -> dict[Candidate, float]:
        """Log scores, infinite where a run diverged. One that failed or was stopped says nothing of its end."""
        return {c: self.of(record) for c, record in self.records.items() if record.status in ("completed", "diverged")}

    def of(self, record: Record) -> float:
        """Its log score. That is comparable between trials of one length, which are all scored in the same way."""
        metrics, goal = record.metrics, self._task.goal_of(record)
        if goal.name not in metrics:
            return math.inf
        has_loss = goal.mode == "max" and metrics.get("loss", 0) > 0
        beside = _SHARE_OF_LOSS * math.log(metrics["loss"]) if has_loss else 0
        return self.of_value(metrics[goal.name], goal) + beside

    def of_value(self, value: float, goal: Metric) -> float:
        """By the metric alone. A rising one is taken to end at 1 or at 100, as long as it stays below."""
        lowest, highest = self._range_with(goal.name, value)
        if lowest < 0 or (goal.mode == "max" and highest > 100):
            return -goal.merit(value) / max(-lowest, highest)
        if goal.mode == "min":
            return math.log(value + 1e-12)
        return math.log(1 - value / (1 if highest <= 1 else 100) + 2 / (self._task.validation_size or 1000))

    def noise(self, length: int) -> float:
        """Of one log score. For an accuracy it is about half the binomial error, as trials share their data."""
        examples, (_, best) = self._task.validation_size, self._range_with(self._task.metric, 0)
        noise = max(_LEAST_NOISE, _NOISE * math.sqrt(min(1, _STEPS_AT_THAT_NOISE / length)))
        if self._task.goal.fraction and examples:
            noise = max(noise, 0.5 * math.sqrt(best / (examples * (1 - best) + 2)))
        return float(f"{noise:.2g}")

    def curve(self, optimizer: int, length: int) -> dict[Candidate, float]:
        """The log scores of that optimizer's trials of that length, if they share the best one's other choices."""
        ended = {c: score for c, score in self.ended().items() if (c.optimizer, c.length) == (optimizer, length)}
        best = min(ended, key=ended.__getitem__, default=None)
        return {each: score for each, score in ended.items() if best and each.choices == best.choices}

    def highest_safe_peak(self, optimizer: int, length: int) -> float:
        """Well below every peak at which that optimizer has diverged or collapsed."""
        limits = [math.inf]
        for candidate, record in self.records.items():
            if candidate.optimizer == optimizer and record.status == "diverged":
                limits.append(candidate.rate if isinstance(record.policy, OWN) else record.policy.peak)
        for shorter in self.lengths:
            if shorter <= length and (cliff := _cliff(self.curve(optimizer, shorter))):
                limits.append(cliff * (length / shorter) ** _CLIFF_DRIFT)
        return min(limits) / _CLIFF_MARGIN

    def overfit_epochs(self) -> float:
        """The epochs of a full run if the model can learn its examples by heart, or seems to. Else 0."""
        task = self._task
        if task.steps_per_epoch and task.batch_size and task.parameters:
            epochs, examples = task.steps / task.steps_per_epoch, task.steps_per_epoch * task.batch_size
            if task.parameters > _PARAMETERS_TO_OVERFIT * examples and epochs >= _EPOCHS_TO_OVERFIT:
                return epochs
        best = min(self.at(self.lengths[-1]).values(), key=self.of).metrics if self.records else {}
        return _EPOCHS_TO_OVERFIT if best.get("loss_gap", 0) > _LARGE_GAP * best.get("loss", math.inf) else 0

    def _range_with(self, name: str, value: float) -> tuple[float, float]:
        lowest, highest = self._seen.get(name, (value, value))
        return min(lowest, value), max(highest, value)


def _cliff(scores: dict[Candidate, float]) -> float | None:
    """The lowest rate above the best that is worse by far more than the slope below the best explains."""
    curve = sorted((math.log2(candidate.rate), score) for candidate, score in scores.items())
    best, floor = min(curve, key=lambda point: point[1], default=(0, math.inf))
    below = [(score - floor) / (best - octave) for octave, score in curve if octave < best]
    if floor == math.inf or not below:
        return None
    steepest = max(_COLLAPSE, _STEEPER_ABOVE * max(below))
    above = ((octave, score) for octave, score in curve if octave > best)
    return next((2**octave for octave, score in above if score - floor >= steepest * max(1, octave - best) ** 2), None)
