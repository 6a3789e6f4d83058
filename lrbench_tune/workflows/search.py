"""The main job: the best policy or recipe for a task, within a budget."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Literal, Unpack

from lrbench_tune.durations import seconds_in
from lrbench_tune.errors import InputError, check_number
from lrbench_tune.planning.plans.search import MOST_RUNS, USUAL_BUDGET, Search
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.search.levers import chosen_levers
from lrbench_tune.planning.workload import Workload
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.tuning.space import Space
from lrbench_tune.workflows.arguments import Baseline, Options, optimizer_choices, policy_text
from lrbench_tune.workflows.scale import scale
from lrbench_tune.workflows.starting import start


def search(
    task: Workload | Mapping[int, Workload],
    *,
    budget: float | None = None,
    predict: bool = False,
    time: float | str | timedelta | None = None,
    baseline: Baseline = None,
    target: float | Literal["baseline"] | None = None,
    seed: int = 0,
    vary: str | Iterable[str] = "schedule",
    space: Space | Literal["own"] | None = None,
    optimizers: Iterable[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the best learning-rate policy for the task, or the best recipe, choosing on its validation data.

    Args:
        task: A Task, function or Script, or one model by its width, as in `{64: narrow, 512: wide}`. The narrow ones
            are then tuned, and the result is a prediction for the widest, which is never trained. The budget counts
            runs of that, by default 0.1.
        budget: In full runs. By default 6, or 1 for a prediction; one below 1 implies `predict`. It covers every step
            trained, the baseline's too, except steps repeated after a fault. docs/search.md has the cases in
            which a script can exceed it.
        predict: Train nothing in full. `result.recommended` is then a prediction from miniatures, which `apply` trains
            and `confirm` judges.
        time: A budget in wall time, in seconds or as in "8h", on the workers that there are. The search ends in time
            with the best answer so far, which is a prediction if full runs do not fit.
        baseline: The policy, recipe or scheduler in use now. It is trained in full, to state the gain over it.
            For a script it is by default the script's own schedule.
        target: A value of the task's metric, or "baseline" for the baseline's result. The search then looks for
            what reaches it in the fewest steps, over runs of any length up to the task's.
        vary: "all", or some of "schedule", "weight_decay" and "optimizer". The schedule always varies.
            "embeddings" adds their rate under Muon, and is no part of "all".
        space: One of `search_spaces`, to keep the search to its functions and range of peaks. Or "own", to
            keep the baseline's shape: a script's winner is then `OWN(x=…)`, a factor on its own rates.
        optimizers: Names of optimizers to compare, in place of the task's. Each gets a full run.
    """
    if isinstance(task, Mapping):
        others = {"time": time, "target": target, "space": space, "optimizer": optimizers}
        for name in (name for name, value in others.items() if value is not None):
            raise InputError(f"A search over widths takes no --{name}. Leave that out.")
        return scale(task, budget, baseline, seed, vary, options, predicts=predict)
    if space is not None and not isinstance(space, Space) and space != "own":
        raise InputError(
            "space must be a family from search_spaces, such as cyclic(). To train a list, use run, and to search "
            'recipes, vary="all".'
        )
    levers = chosen_levers(vary)
    seconds = None if time is None else seconds_in(time, "A search's time")
    if budget is None and seconds:
        budget = MOST_RUNS
    elif budget is None:
        budget = 1 if predict else USUAL_BUDGET
    check_number("budget", budget, above=0)

    def request(profile: TaskProfile) -> Workflow:
        return Search(
            task=profile,
            budget=budget,
            baseline=policy_text(baseline, profile),
            seed=seed,
            limits=_limits_of(space) if isinstance(space, Space) else None,
            keeps_shape=space == "own",
            optimizers=optimizer_choices(optimizers, profile),
            target=None if target == "baseline" else target,
            matches_baseline=target == "baseline",
            vary=levers,
            predicts=predict or budget < 1,
            seconds=seconds,
        )

    return start(task, request, options)


def _limits_of(space: Space) -> dict[str, Any]:
    return {"functions": space.functions, "lr_range": space.lr_range, "warmup": space.warmup}
