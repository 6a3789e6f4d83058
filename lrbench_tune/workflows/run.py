"""Training and ranking exactly the policies given."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, Unpack

from lrbench_tune.errors import InputError, check_count
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.workload import Workload
from lrbench_tune.policies import Policy, Recipe, parse_recipe
from lrbench_tune.results.database import Database
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.mopt import advise
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.result import Result
from lrbench_tune.tuning.space import Table
from lrbench_tune.workflows.starting import start
from lrbench_tune.workflows.workflow import (
    Baseline,
    Options,
    Workflow,
    fitted,
    known_steps,
    optimizer_choices,
    policy_text,
)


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
    given = table.policies if table else [policies] if isinstance(policies, Recipe | Policy | str) else policies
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


@dataclass(frozen=True, kw_only=True)
class Run(Workflow, name="run"):
    policies: Sequence[str]
    repeats: int = 1
    mopt_every: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("repeats", self.repeats)
        if self.repeats > 1:
            self.task.require(Ability.SEED, "Repeating a run")
        if self.mopt_every is not None:
            check_count("mopt_every", self.mopt_every, least=2)
            self.task.require(Ability.STEER, "M-opt")
        if not self.policies:
            raise InputError('There is no policy to run. Give at least one, such as "FIX(k=0.01)".')

    def suited(self, database: Database | None) -> Self:
        return replace(super().suited(database), policies=[fitted(policy, self.task) for policy in self.policies])

    @property
    def most_steps(self) -> int:
        return len(self._trials()) * self.task.steps

    def plan(self) -> Plan[Findings]:
        records = yield self._trials()
        advice = (advise(record) for record in records if record.seed == self.seed)
        return Findings(mopt=tuple(filter(None, advice)))

    def _trials(self) -> list[Trial]:
        runs = [
            replace(trial, optimizer=trial.optimizer or optimizer)
            for trial, optimizer in itertools.product(map(self.full_run, self.policies), self.optimizer_specs)
        ]
        return [
            replace(trial, seed=self.seed + repeat, target=self.target, mopt_every=self.mopt_every)
            for trial in dict.fromkeys([*runs, *self.baseline_trials()])
            for repeat in range(self.repeats)
        ]
