"""What `run` trains: each given policy, with each optimizer and seed."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from lrbench_tune.errors import InputError, check_count
from lrbench_tune.planning.plan import Plan, Trial
from lrbench_tune.planning.plans.workflow import Workflow, fitted
from lrbench_tune.results.database import Database
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.mopt import advise
from lrbench_tune.results.profile import Ability


@dataclass(frozen=True, kw_only=True)
class Run(Workflow):
    name = "run"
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
