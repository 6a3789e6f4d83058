"""Comparing the user's own settings, with the rate tuned for each."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Unpack, cast

from lrbench_tune.durations import seconds_in
from lrbench_tune.errors import InputError, check_name
from lrbench_tune.planning.plans.compare import MOST_SEEDS, RUNS_FOR_A_SETTING, Compare
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.search.levers import chosen_levers
from lrbench_tune.planning.workload import Workload, as_workload
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.tuning.several import Several
from lrbench_tune.workflows.arguments import Baseline, Options, policy_text
from lrbench_tune.workflows.starting import start


def compare(
    tasks: Mapping[str, Workload],
    *,
    budget: float | None = None,
    predict: bool = False,
    time: float | str | timedelta | None = None,
    baseline: Baseline = None,
    seed: int = 0,
    vary: str | Iterable[str] = "schedule",
    **options: Unpack[Options],
) -> Comparison:
    """Compare named Tasks, functions or scripts, each at its own best rate. The first is the baseline.

    Args:
        budget: In full runs, for all of them together. By default 3 for each, or 1 to predict.
        predict: Train nothing in full, and rank the settings by their miniatures.
        time: A budget in wall time, as for `search`.
        baseline: The policy that they all use now, to learn whether it would have ordered them otherwise. For
            scripts it is by default their own schedule.
        vary: As for `search`, for each of them.
    """
    if not isinstance(tasks, Mapping):
        raise InputError('compare takes names with their tasks, as in {"relu": task, "gelu": other_task}.')
    values = {str(name): {"setting": str(name)} for name in tasks}
    request = {"budget": budget, "predict": predict, "time": time, "baseline": baseline, "seed": seed, "vary": vary}
    return compare_settings(dict(zip(values, tasks.values(), strict=False)), values, request, options)


def compare_settings(
    tasks: Mapping[str, Workload], values: Mapping[str, Mapping[str, str]], request: Mapping[str, Any], options: Options
) -> Comparison:
    """Run a comparison. `values` has each setting's values by name, and `request` the arguments of `compare`."""
    if len(tasks) < 2:
        raise InputError("A comparison needs at least two settings, as in --set batch=32,128.")
    for name in tasks:
        check_name("setting", name)
    several, budget = Several({name: as_workload(task) for name, task in tasks.items()}), request["budget"]
    seconds = None if request["time"] is None else seconds_in(request["time"], "A comparison's time")
    if budget is None and seconds:
        budget = len(tasks) * MOST_SEEDS
    elif budget is None:
        budget = len(tasks) * (1 if request["predict"] else RUNS_FOR_A_SETTING)

    def workflow(first: TaskProfile) -> Workflow:
        profiles = [first, *(task.examine(0) for task in list(several.members.values())[1:])]
        return Compare(
            task=first,
            profiles={name: profile.to_dict() for name, profile in zip(tasks, profiles, strict=True)},
            values=values,
            budget=budget,
            predicts=request["predict"],
            seconds=seconds,
            baseline=policy_text(request["baseline"], first),
            seed=request["seed"],
            vary=chosen_levers(request["vary"]),
        )

    return cast(Comparison, start(several, workflow, options))
