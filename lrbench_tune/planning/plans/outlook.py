"""What a prediction will cost before it is made, and what to say where it will be rough or cannot be made."""

import math
from dataclasses import replace

from lrbench_tune.errors import InputError
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.split import Split, split
from lrbench_tune.results.profile import ScriptProfile, TaskProfile
from lrbench_tune.results.remarks import (
    MoreToFind,
    NoMiniatures,
    Remark,
    SlowStart,
)

LEAST_TRIALS = 3  # with room for fewer, a prediction spends none on the baseline
_MOST_TO_PREDICT = 2  # runs


class Outlook:
    """A prediction's expected cost. Of its `budget` in runs, the `request` has what is left after `spent` steps."""

    def __init__(self, request: SearchRequest, budget: float, spent: int) -> None:
        self._task, self._budget, self._spent = request.task, budget, spent
        self._split = split(replace(request, steps=request.steps + spent, predicts=True))

    @property
    def runs(self) -> float:
        """The budget, or more if the fewest trials that give an answer cost more. 0 if it cannot predict."""
        task, rungs = self._task, self._split.rungs
        if not rungs:
            return 0
        least = self._spent + LEAST_TRIALS * (rungs[-1].length + task.overhead)
        return max(self._budget, least / (task.steps + task.overhead))

    @property
    def warnings(self) -> list[Remark]:
        task = self._task
        if self.runs <= self._budget or not task.overhead:
            return []
        better = self._wanted if self._wanted <= _MOST_TO_PREDICT else max(3, math.ceil(self._budget) + 2)
        return [SlowStart(task.overhead / (task.steps + task.overhead), self.runs, self._budget, better)]

    def remarks(self, made: Split) -> list[Remark]:
        """Return the caveats of a prediction that has been made with this split."""
        is_rough = len(made.rungs) < 2 and made.runs_wanted > self._budget
        if self.warnings or not is_rough:
            return self.warnings
        can_predict = self._budget < self._wanted <= _MOST_TO_PREDICT
        return [MoreToFind("few miniatures", self._wanted if can_predict else next_budget(self._budget))]

    @property
    def _wanted(self) -> float:
        """The budget for a sound prediction, rounded up to half a run."""
        return math.ceil(2 * max(self._split.runs_wanted, self.runs)) / 2


def next_budget(budget: float) -> float:
    """Return the budget to which a finished run of this one is best taken on."""
    return 3 if budget <= 1 else math.ceil(budget) + 3


def why_no_miniatures(task: TaskProfile) -> NoMiniatures:
    """A script has had its probe by now, and so gets a remark. For a task this is an error, raised before any trial."""
    facts = task.facts if isinstance(task, ScriptProfile) else None
    if facts is None:
        raise InputError(
            "No miniature can be scored, as its runs cannot be shortened. A search with --budget 3 compares full runs "
            "instead."
        )
    return NoMiniatures(not facts.layout.is_plain, bool(facts.score), facts.loss_problem)
