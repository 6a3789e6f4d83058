"""What a prediction will cost before it is made, and what to say where it will be rough or cannot be made."""

import math
from dataclasses import replace

from lrbench_tune.errors import InputError
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.split import Split, split
from lrbench_tune.results.findings import THIS_RUN
from lrbench_tune.results.profile import ScriptProfile, TaskProfile

LEAST_TRIALS = 3  # with room for fewer, a prediction spends none on the baseline
_TOO_SHORT = "There was room for only a few miniatures, so the prediction is rough. To do better: {further}"
_SLOW_START = (
    "Starting a trial takes {share:.0%} of a run, so the three miniatures that an answer needs bring the cost to about "
    "{runs:.1f} runs, over the budget of {budget:g}. {option} would serve better."
)
_CANNOT_PREDICT = "No miniature can be scored, as {reason}. {remedy}"
_IN_FULL = "A search with --budget 3 compares full runs instead."
_PRINT_A_SCORE = (
    "Have it print a score early in its run, such as `val fid 31.2`; or with one at its end, give --budget 3."
)


class Outlook:
    """For a prediction with this `budget` in runs, of which the `request` has what is left after `spent` steps."""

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
    def warnings(self) -> list[str]:
        task = self._task
        if self.runs <= self._budget or not task.overhead:
            return []
        share = task.overhead / (task.steps + task.overhead)
        return [_SLOW_START.format(share=share, runs=self.runs, budget=self._budget, option=self._better_option())]

    def remarks(self, made: Split) -> list[str]:
        """On the prediction, once it has been made with this split."""
        is_rough = len(made.rungs) < 2 and made.runs_wanted > self._budget
        return self.warnings or ([_TOO_SHORT.format(further=self._further())] if is_rough else [])

    def _further(self) -> str:
        wanted = math.ceil(2 * max(self._split.runs_wanted, self.runs)) / 2
        return going_on(self._budget, wanted if self._budget < wanted <= 2 else None)

    def _better_option(self) -> str:
        wanted = math.ceil(2 * max(self._split.runs_wanted, self.runs)) / 2
        if wanted <= 2:
            return f"--predict --budget {wanted:g}"
        return f"--budget {max(3, math.ceil(self._budget) + 2)}, without --predict,"


def going_on(budget: float, wanted: float | None = None) -> str:
    """The command that takes a run of that budget further."""
    return f"lrbench-tune resume {THIS_RUN} --budget {wanted or (3 if budget <= 1 else math.ceil(budget) + 3):g}"


def why_no_miniatures(task: TaskProfile) -> str:
    """A script has had its probe by now, and so gets a note. For a task this is an error, raised before any trial."""
    facts = task.facts if isinstance(task, ScriptProfile) else None
    if facts is None:
        raise InputError(_CANNOT_PREDICT.format(reason="its runs cannot be shortened", remedy=_IN_FULL))
    if not facts.layout.is_plain:
        reason = "it trains in phases or several times, and has no {steps} or {epochs} in its command"
    else:
        loss = f"its training loss will not do: {facts.loss_problem}" if facts.loss_problem else "it has no loss"
        reason = f"no score of its own comes early in a run, and {loss}"
    return _CANNOT_PREDICT.format(reason=reason, remedy=_IN_FULL if facts.score else _PRINT_A_SCORE)
