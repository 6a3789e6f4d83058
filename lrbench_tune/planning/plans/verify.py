"""Verification in three phases (Wu and Liu, 2022, section 4.2)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from lrbench_tune.display.values import value_text
from lrbench_tune.errors import InputError, check_count, check_number
from lrbench_tune.planning.judging import score
from lrbench_tune.planning.ladder import Budget
from lrbench_tune.planning.plan import Ahead, Plan, Trial
from lrbench_tune.planning.plans.stored import stored_policies
from lrbench_tune.planning.plans.workflow import Workflow, cost_of
from lrbench_tune.planning.rate_range import find_range
from lrbench_tune.planning.search.request import SearchRequest
from lrbench_tune.planning.search.stages import Stages
from lrbench_tune.policies import Recipe
from lrbench_tune.policies.modern import WSD
from lrbench_tune.results.database import Database
from lrbench_tune.results.findings import Findings, LRRange, Verdict
from lrbench_tune.results.mopt import advise
from lrbench_tune.results.profile import Ability
from lrbench_tune.results.record import Record, Role

_MOPT_EVERY = 250
_RANGE_TEST_RATES = 7
_PEAK_OVER_FIXED_RATE = 1.4  # warm-up and decay bear a higher peak than a fixed rate does


@dataclass(frozen=True, kw_only=True)
class Verify(Workflow):
    name = "verify"
    baseline: str
    target: float
    top: int = 3
    stored: Sequence[str] = ()
    compare: bool
    budget: float

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("top", self.top)
        check_number("target", self.target)
        check_number("budget", self.budget)
        if self.budget < 2:
            raise InputError(f"Phase 3 needs a budget of at least 2 full runs; got {self.budget:g}. 6 is a good start.")

    def suited(self, database: Database | None) -> Self:
        request = super().suited(database)
        stored = stored_policies(self.task, database, self.top + 1, published=False)
        return replace(request, stored=[text for text in stored if text != request.baseline][: self.top])

    def carried_over(self, records: Sequence[Record]) -> Self:
        given = {self._trial(text).policy for text in (self.baseline, *self.stored)}
        return self.after(spent=cost_of([record for record in records if record.policy not in given], self.task))

    @property
    def most_steps(self) -> int:
        return math.floor((1 + len(self.stored) + self.budget) * self.task.steps)

    def plan(self) -> Plan[Findings]:
        steps = self.task.steps
        stored = [self._trial(text) for text in self.stored]
        yield Ahead(stored if self.compare else ())
        mopt_every = max(2, min(_MOPT_EVERY, steps // 10)) if self.task.can(Ability.STEER) else None
        (given,) = yield [self._trial(self.baseline, mopt_every)]
        advice = advise(given)
        mopt = (advice,) if advice else ()

        rivals = (yield stored) if self.compare or not given.on_target else []
        if best := self._best([given, *rivals]):
            return Findings(verdict=self._verdict(1 if best is given else 2, given, best, len(rivals)), mopt=mopt)

        suggested = [self._trial(advice.suggestion)] if advice else []
        yield Ahead(suggested)
        budget = math.floor((self.budget - len(suggested)) * (steps + self.task.overhead)) - self.history.spent
        request = SearchRequest(self.task, budget, self.seed, target=self.target, own_rate=self.task.own_rate)
        left = Budget(budget, overhead=self.task.overhead)
        found = yield from self._range_test(left)
        near = Recipe(WSD(found.best * _PEAK_OVER_FIXED_RATE)) if found else None
        search = Stages(replace(request, steps=left.left, near=near, stops_at_target=self._stops_at_target))
        yield from search.plan()
        best = self._best((yield [*search.finalists, *suggested]))
        verdict = self._verdict(3, given, best, len(rivals))
        return Findings(ranges=(found,) if found else (), verdict=verdict, mopt=mopt)

    def _range_test(self, budget: Budget) -> Plan[LRRange | None]:
        """Fixed rates over a wide range, in runs so short that it pays only where a trial starts at little cost."""
        task, steps = self.task, self.task.length_near(self.task.steps / 27)
        allowance, price = min(task.steps, budget.left - task.steps) / 2, _RANGE_TEST_RATES * (steps + task.overhead)
        if not task.overhead < steps < task.steps or price > allowance or task.takes_only_own:
            return None
        return (yield from find_range(task, None, self.seed, steps, Budget(min(allowance, 2 * price), budget)))

    def _trial(self, policy: str, mopt_every: int | None = None) -> Trial:
        role: Role = "race" if self._stops_at_target else "full"
        return replace(self.full_run(policy), target=self.target, mopt_every=mopt_every, role=role)

    @property
    def _stops_at_target(self) -> bool:
        """Not a run whose weights can be read: it goes on, for M-opt's advice and to leave those weights."""
        return self.task.can(Ability.CHANGE_POLICY) and not self.task.can(Ability.STEER) and not self.compare

    def _best(self, records: Sequence[Record]) -> Record | None:
        return max(
            (record for record in records if record.on_target),
            key=lambda record: score(record, self.task.goal),
            default=None,
        )

    def _verdict(self, phase: int, given: Record, best: Record | None, rivals: int) -> Verdict:
        def outcome(record: Record) -> str:
            if not record.trained:
                return record.status
            end = f"ended at {value_text(self.task.goal, self.by, record.metrics[self.by])}"
            met = (
                f"met the target at step {record.metrics['steps_to_target']:,.0f}"
                if record.on_target
                else "missed the target"
            )
            return met if record.status == "stopped" else f"{met} and {end}"

        reasons = [f"{given.policy} {outcome(given)}."]
        if phase == 1 and self.compare:
            reasons += [
                f"None of the database's best {rivals} beat it." if rivals else "The database has nothing to compare."
            ]
        if phase == 3:
            reasons += [
                f"The database's best {rivals} missed it too." if rivals else "The database has nothing to try."
            ]
        if best is None:
            reasons += ["A search found no policy that meets it. Train longer, or lower the target."]
        elif best is not given:
            reasons += [f"From the {'database' if phase == 2 else 'search'}, {best.policy} {outcome(best)}."]
        replacement = str(best.policy) if best and best is not given else None
        return Verdict(phase, verified=best is given, replacement=replacement, reason=" ".join(reasons))
