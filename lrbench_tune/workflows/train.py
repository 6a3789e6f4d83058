"""One command to a better model: a prediction, and then one full run with it."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import ClassVar, Unpack

from lrbench_tune.durations import seconds_in
from lrbench_tune.planning.search.levers import LEVERS, chosen_levers
from lrbench_tune.planning.search.prediction import has_a_clear_lead
from lrbench_tune.planning.search.stages import Stages
from lrbench_tune.planning.trainee import Trainee, as_trainee
from lrbench_tune.results import folder as files
from lrbench_tune.results.findings import Prediction
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.scripts.script import Script
from lrbench_tune.tuning.cluster import connected
from lrbench_tune.workflows.execution import check_options
from lrbench_tune.workflows.resume import resume
from lrbench_tune.workflows.search import Search
from lrbench_tune.workflows.starting import start
from lrbench_tune.workflows.workflow import Baseline, Options, Workflow, policy_text

_USUAL_BUDGET, _MOST_IN_TIME = 0.5, 3  # runs


def train(
    task: Trainee,
    *,
    budget: float | None = None,
    time: float | str | timedelta | None = None,
    vary: str | Iterable[str] = "all",
    baseline: Baseline = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> Result:
    """Predict a recipe from miniatures, and then train once with it: a script in its own folder, as `apply` does.

    Without a clear lead over your own miniature, it trains your own recipe. If the run diverges, it starts again once,
    at a third of the peak. Called again after a kill, it goes on where it was. `result.recommended` is what was
    trained, `result.final_runs[-1]` has the score, and for a Task `result.weights` has the weights.

    Args:
        budget: What the prediction may cost, in full runs. By default 0.5.
        time: What the prediction may take, in seconds or as in "1h". The full run comes on top of that.
        vary: "all", or some of "schedule", "weight_decay" and "optimizer".
        baseline: The policy, recipe or scheduler in use now. For a script it is by default its own schedule.
    """
    check_options(options, Options)
    levers, seconds = chosen_levers(vary), None if time is None else seconds_in(time, "A prediction's time")
    runs = (_MOST_IN_TIME if seconds else _USUAL_BUDGET) if budget is None else budget

    def request(profile: TaskProfile) -> Workflow:
        varied = levers if profile.can(Ability.SWAP_OPTIMIZER) or vary != "all" else LEVERS[:1]
        present = policy_text(baseline, profile)
        return Train(
            task=profile, budget=runs, baseline=present, seed=seed, vary=varied, predicts=True, seconds=seconds
        )

    with ExitStack() as stack:
        if not isinstance(as_trainee(task), Script):  # one Ray for both halves; a script gets the machine to itself
            stack.enter_context(connected(options.get("address"), options.get("verbose", False)))
        result = start(task, request, options)
        placement = {name: value for name, value in options.items() if name != "out"}
        is_new = not RunFolder(result.out).names(files.FINAL_RUNS)
        return resume(result.out, **placement) if is_new else result  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class Train(Search, name="train"):
    goes_on_by_itself: ClassVar[bool] = True

    def _checked(self, prediction: Prediction, stages: Stages, yours: list[Record]) -> Prediction:
        """Nobody will look at the recipe before it is trained, so it must have earned that."""
        if has_a_clear_lead(stages.state.model, prediction, yours):
            return prediction
        return replace(prediction, has_signal=False, lacks_a_lead=prediction.has_signal)

    @property
    def _must_measure_yours(self) -> bool:
        return True
