"""Training and ranking exactly the policies given."""

from collections.abc import Iterable
from typing import Unpack

from lrbench_tune.errors import InputError
from lrbench_tune.planning.plans.run import Run
from lrbench_tune.planning.plans.workflow import Workflow
from lrbench_tune.planning.workload import Workload
from lrbench_tune.policies import Policy, Recipe, parse_recipe
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.tuning.space import Table
from lrbench_tune.workflows.arguments import Baseline, Options, known_steps, optimizer_choices, policy_text
from lrbench_tune.workflows.starting import start


def run(
    task: Workload,
    policies: Iterable[Recipe | Policy | str] | Recipe | Policy | str,
    *,
    seed: int = 0,
    repeats: int = 1,
    baseline: Baseline = None,
    target: float | None = None,
    optimizers: Iterable[str] | None = None,
    mopt_every: int | None = None,
    **options: Unpack[Options],
) -> Result:
    """Train each policy in full, and rank them.

    Args:
        policies: Policies, recipes or their text. A table from `search_spaces` is rescaled to the task's length.
        repeats: How many seeds to train each policy on, counting up from `seed`.
        baseline: A policy or torch scheduler to train as well, and to state the gain over.
        target: A value of the task's metric. The runs go on to their end, and report `steps_to_target`.
        optimizers: Names of optimizers to try each bare policy with, in place of the task's.
        mopt_every: Measure M-opt every so many steps, and put its advice in `result.findings.mopt`.
    """
    if isinstance(policies, dict) and not isinstance(policies, Table):
        raise InputError("run takes a list of policies. To sample from a space, use search(task, space=...).")
    table = policies if isinstance(policies, Table) else None
    if table:
        policies = table.policies
    given = [policies] if isinstance(policies, Recipe | Policy | str) else policies
    recipes = list(map(parse_recipe, given))

    def request(profile: TaskProfile) -> Workflow:
        parsed = [each.rescaled(table.steps, known_steps(profile, "A table")) for each in recipes] if table else recipes
        return Run(
            task=profile,
            policies=list(map(str, parsed)),
            seed=seed,
            repeats=repeats,
            baseline=policy_text(baseline, profile),
            target=target,
            optimizers=optimizer_choices(optimizers or (table.optimizers if table else None), profile),
            mopt_every=mopt_every,
        )

    return start(task, request, options)
