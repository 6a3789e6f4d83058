"""A wide model's recipe, from searches on narrow ones. The wide one is never trained."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plans.scale import Scale, setting_of
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.search.levers import chosen_levers
from lrbench_tune.planning.workload import Workload, as_workload
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.scripts.script import Script
from lrbench_tune.tuning.several import Several
from lrbench_tune.workflows.arguments import Baseline, Options, policy_text
from lrbench_tune.workflows.starting import start

_USUAL_BUDGET = 0.1  # of a run of the widest


def scale(
    tasks: Mapping[int, Workload],
    budget: float | None,
    baseline: Baseline,
    seed: int,
    vary: str | Iterable[str],
    options: Options,
    trains: bool = False,
    predicts: bool = False,
) -> Result:
    """Tune a model at its narrow widths, and predict a recipe for the widest. `tasks` has the model by width.

    With `trains`, the result is that of `train`, before its full run.
    """
    if len(tasks) < 2 or not all(isinstance(width, Integral) and width > 0 for width in tasks):
        raise InputError(
            "Give two widths or more as whole numbers, as in {64: narrow, 512: wide} or --scale width=64,512. To "
            "rank named settings, use compare."
        )
    members = {setting_of(width): as_workload(tasks[width]) for width in sorted(tasks)}
    *narrow, widest = members.values()
    levers, widths = chosen_levers(vary), sorted(map(int, tasks))

    def request(first: TaskProfile) -> Workflow:
        profiles = [first, *(each.examine(0) for each in narrow[1:])]
        return Scale(
            task=first,
            profiles={setting_of(width): each.to_dict() for width, each in zip(widths, profiles, strict=False)},
            widths=widths,
            costs=[_cost(each, widest, width / widths[-1]) for width, each in zip(widths, narrow, strict=False)],
            widest=_own_fields(widest),
            budget=_USUAL_BUDGET if budget is None else budget,
            baseline=policy_text(baseline, first),
            seed=seed,
            vary=levers,
            trains=trains,
            predicts=predicts,
        ).in_full_where_possible()

    return start(Several(members, unnamed=setting_of(widths[-1])), request, options)


def _cost(narrow: Workload, widest: Workload, share_of_width: float) -> float:
    """Estimate the cost of the narrow model's update, as a share of the widest's."""
    ours, theirs = (getattr(each, "parameter_count", None) for each in (narrow, widest))
    return float(ours / theirs) if ours and theirs else share_of_width**2


def _own_fields(widest: Workload) -> dict[str, Any]:
    """Return the widest's profile fields that need no training. It shares the rest with the next widest."""
    if isinstance(widest, Script):
        known = vars(widest.examine())
        names = ("name", "dataset", "model", "settings", "command", "directory", "steps", "epochs")
        return {name: known[name] for name in names if known[name]} | {"parameters": None}
    fields = {"name": getattr(widest, "name", None), "steps": getattr(widest, "steps", None)}
    return {name: value for name, value in fields.items() if value} | {
        "parameters": getattr(widest, "parameter_count", None)
    }
