"""One command to a better model: a prediction, and then one full run with it."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, Unpack

from lrbench_tune.durations import seconds_in
from lrbench_tune.errors import InputError
from lrbench_tune.planning.plans.search import Train
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.search.levers import LEVERS, chosen_levers
from lrbench_tune.planning.workload import Workload, as_workload
from lrbench_tune.results import folder as files
from lrbench_tune.results.folder import RunFolder
from lrbench_tune.results.loading import load_result
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.scripts.script import Script
from lrbench_tune.tuning.cluster import connected
from lrbench_tune.workflows.arguments import Baseline, Options, policy_text
from lrbench_tune.workflows.execution import check_options
from lrbench_tune.workflows.resume import resume
from lrbench_tune.workflows.scale import scale
from lrbench_tune.workflows.starting import start

_USUAL_BUDGET, _MOST_IN_TIME = 0.5, 3  # runs


def train(
    task: Workload | Mapping[int, Workload] | Result | str | Path,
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
        task: Anything that `search` takes; or a finished prediction, or its folder, to train that.
        budget: What the prediction may cost, in full runs. By default 0.5.
        time: What the prediction may take, in seconds or as in "1h". The full run comes on top of that.
        vary: "all", or some of "schedule", "weight_decay" and "optimizer".
        baseline: The policy, recipe or scheduler in use now. For a script it is by default its own schedule.
    """
    check_options(options, Options)
    placement: Any = {name: value for name, value in options.items() if name != "out"}
    if isinstance(task, Result | str | Path):
        if (budget, time, vary, baseline, seed, options.get("out")) != (None, None, "all", None, 0, None):
            raise InputError(
                "That prediction has been made, and is trained as it is, in its own folder. Leave out --budget, "
                "--time, --vary, --baseline, --seed and --out."
            )
        return _of_a_prediction(load_result(task.out if isinstance(task, Result) else task), placement)
    if isinstance(task, Mapping) and time is not None:
        raise InputError("A search over widths counts runs of the widest. Give --budget in place of --time.")
    levers, seconds = chosen_levers(vary), None if time is None else seconds_in(time, "A prediction's time")
    runs = (_MOST_IN_TIME if seconds else _USUAL_BUDGET) if budget is None else budget

    def request(profile: TaskProfile) -> Workflow:
        varied = levers if profile.can(Ability.SWAP_OPTIMIZER) or vary != "all" else LEVERS[:1]
        present = policy_text(baseline, profile)
        return Train(
            task=profile, budget=runs, baseline=present, seed=seed, vary=varied, predicts=True, seconds=seconds
        )

    first = next(iter(task.values()), None) if isinstance(task, Mapping) else task
    with ExitStack() as stack:
        if not isinstance(as_workload(first), Script):  # one Ray for both halves; a script gets the machine to itself
            stack.enter_context(connected(options.get("address"), options.get("verbose", False)))
        if isinstance(task, Mapping):
            result = scale(task, budget, baseline, seed, vary, options, trains=True)
        else:
            result = start(task, request, options)
        is_new = not RunFolder(result.out).names(files.FINAL_RUNS)
        return resume(result.out, **placement) if is_new else result


def _of_a_prediction(result: Result, placement: Any) -> Result:
    if result.findings.settings:
        raise InputError(f"{result.out} holds a comparison. To train a script with its best setting, use apply.")
    if not result.findings.prediction or result.fresh_seeds:
        raise InputError(f"{result.out} has been trained in full already. To train a script with it again, use apply.")
    replace(result, workflow="train").save()
    return resume(result.out, **placement)
