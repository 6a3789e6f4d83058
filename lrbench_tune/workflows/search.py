"""The main job: the best policy or recipe for a task, within a budget."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, Unpack

from lrbench_tune.errors import InputError, check_number
from lrbench_tune.planning.judging import score
from lrbench_tune.planning.plan import Ahead, Plan, Recall
from lrbench_tune.planning.search.best import BestAtFullLength
from lrbench_tune.planning.search.lab import Brief
from lrbench_tune.planning.search.levers import LEVERS, candidates, chosen_levers, left_out, untried
from lrbench_tune.planning.search.race import Race
from lrbench_tune.planning.search.shapes import Limits
from lrbench_tune.planning.survey import Survey
from lrbench_tune.planning.trainee import Trainee
from lrbench_tune.policies import parse_policy, parse_recipe
from lrbench_tune.results.database import Database
from lrbench_tune.results.findings import Findings, LRRange
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of
from lrbench_tune.tuning.space import Space
from lrbench_tune.workflows.execution import start
from lrbench_tune.workflows.recommend import stored_policies
from lrbench_tune.workflows.workflow import Baseline, Options, Workflow, optimizer_choices, policy_text

_MOST_RUNS = 10_000
_STORED_POLICIES = 2
_LEAST_FOR_SHORT_RUNS, _LEAST_FOR_A_SECOND_SEED = 3, 6
_BASELINE_EVALUATIONS = 40
_AT_THE_TOP = "Of the rates searched, the highest did best. A larger budget would look higher."
_ONLY_FULL_RUNS = (
    "Every trial was a full run, so few rates were tried. Short trials need a budget of 3, and a script that "
    "evaluates as it goes, or that takes its length by {steps} or {epochs} and evaluates at the end."
)


def search(
    task: Trainee,
    *,
    budget: float = 6,
    baseline: Baseline = None,
    target: float | Literal["baseline"] | None = None,
    seed: int = 0,
    vary: str | Iterable[str] = "schedule",
    space: Space | None = None,
    optimizers: Iterable[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the best learning-rate policy for the task, or the best recipe, choosing on its validation data.

    Args:
        budget: In full runs. It covers every step trained, the baseline's too, and is never exceeded.
        baseline: The policy, recipe or scheduler in use now. It is trained in full, to state the gain over it.
            For a script it is by default the script's own schedule.
        target: A value of the task's metric, or "baseline" for the baseline's result. The search then looks for
            what reaches it in the fewest steps, over runs of any length up to the task's.
        vary: "all", or some of "schedule", "weight_decay" and "optimizer". The schedule always varies.
        space: One of `search_spaces`, to keep the search to its functions and range of peaks.
        optimizers: Names of optimizers to compare, in place of the task's. Each gets a full run.
    """
    if space is not None and not isinstance(space, Space):
        raise InputError(
            "space must be a family from search_spaces, such as cyclic(). To train a list, use run, and to search "
            'recipes, vary="all".'
        )
    levers = chosen_levers(vary)

    def request(profile: TaskProfile) -> Workflow:
        return Search(
            task=profile,
            budget=budget,
            baseline=policy_text(baseline, profile),
            seed=seed,
            limits=space and {"functions": space.functions, "lr_range": space.lr_range, "warmup": space.warmup},
            optimizers=optimizer_choices(optimizers, profile),
            target=None if target == "baseline" else target,
            matches_baseline=target == "baseline",
            vary=levers,
        )

    return start(task, request, options)


@dataclass(frozen=True, kw_only=True)
class Search(Workflow, name="search"):
    budget: float
    limits: Mapping[str, Any] | None = None
    stored: Sequence[Sequence[str]] = ()  # for each optimizer, the database's recommendations
    vary: Sequence[str] = LEVERS[:1]
    matches_baseline: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("budget", self.budget, above=0)
        least = len(set(self.optimizers)) + len(self.baseline_trials())
        if not least <= self.budget <= _MOST_RUNS:
            raise InputError(
                f"The budget counts full runs, and must lie from {least} to {_MOST_RUNS:,} here: one for each "
                f"optimizer's finalist, and one for a baseline. Got {self.budget:g}; 6 is a good start."
            )
        if len(self.vary) > 1:
            self.task.require(Ability.SWAP_OPTIMIZER, "Varying the optimizer or its decay")
        if self.matches_baseline and not self.baseline:
            self.task.require(Ability.OWN_SCHEDULE, "The target 'baseline'")

    def suited(self, database: Database | None) -> Self:
        request = super().suited(database)
        database = None if self.limits else database  # a stored policy may lie outside the space
        return replace(request, stored=[stored_policies(self.task, database, _STORED_POLICIES, request.optimizers[0])])

    def carried_over(self, records: Sequence[Record]) -> Self:
        """They count against the budget, and the best of the longest is where the search goes on from."""
        baseline = {trial.policy for trial in self.baseline_trials()}
        searched = [record for record in records if record.policy not in baseline]
        best = max(searched, key=lambda r: (r.trained, r.steps, score(r, self.task.goal)), default=None)
        task = replace(self.task, own_rate=best.policy.peak / 2 if best and best.trained else None)
        return replace(self, task=task, spent=sum(record.steps_trained for record in searched))

    def survey(self, may_shorten: bool = True, opens_search: bool = False) -> Survey:
        is_plain = self.by != "steps_to_target" and not self.limits and list(self.optimizers) == [None]
        return super().survey(self.budget >= _LEAST_FOR_SHORT_RUNS, is_plain and self.budget > _LEAST_FOR_SHORT_RUNS)

    @property
    def most_steps(self) -> int:
        return math.floor(self.budget * self.task.steps)

    @property
    def by(self) -> str:
        return self.task.metric if self.target is None and not self.matches_baseline else "steps_to_target"

    def plan(self) -> Plan[Findings]:
        if self.matches_baseline:
            return self._fastest_to_baseline()
        return self._best_at_full_length() if self.target is None else self._fastest_to_target()

    def _best_at_full_length(self) -> Plan[Findings]:
        baseline = self.baseline_trials()
        if self.task.own_loop and self.task.can(Ability.SEED) and self.budget >= _LEAST_FOR_A_SECOND_SEED:
            baseline += [replace(trial, seed=trial.seed + 1) for trial in baseline]  # nothing else shows its noise
        search = BestAtFullLength(replace(self._brief(None, len(baseline)), earlier=(yield Recall(self.earlier))))
        yield Ahead(baseline[: len(baseline) - search.finalist_count % 2])  # one may keep the odd finalist company
        yield from search.plan(baseline)
        yield baseline
        return self._findings(search.ranges, *[_AT_THE_TOP] * (search.ended_at_the_top and not self.limits))

    def _fastest_to_target(self) -> Plan[Findings]:
        every = math.ceil(self.task.steps / _BASELINE_EVALUATIONS)
        baseline = [
            trial if trial.own_schedule else replace(trial, target=self.target, role="race", eval_every=every)
            for trial in self.baseline_trials()
        ]
        yield Ahead(baseline)
        yield from (race := Race(self._brief(self.target, len(baseline)))).plan()
        yield baseline
        return self._findings(race.ranges)

    def _fastest_to_baseline(self) -> Plan[Findings]:
        (baseline,) = yield self.baseline_trials()
        if (target := in_terms_of(self.task, baseline).metrics.get(self.task.metric)) is None:
            raise InputError(
                f"The baseline {baseline.status}, so it has no result to match. Give a number as the target."
            )
        yield from (race := Race(self._brief(target, 1))).plan()
        return replace(self._findings(race.ranges), target=target)

    def _brief(self, target: float | None, baseline_runs: int) -> Brief:
        task, runs = self.task, self.budget - baseline_runs
        are_given = list(self.optimizers) != [None] or "optimizer" not in self.vary
        own_rate = parse_recipe(self.baseline).policy.peak if self.baseline and "@" not in self.baseline else None
        return Brief(
            task,
            math.floor(runs * (task.steps + task.overhead)) - self.spent,
            self.seed,
            self.optimizers if are_given else candidates(task),
            varies_decay="weight_decay" in self.vary,
            compares=are_given,
            limits=Limits(**self.limits) if self.limits else None,
            stored=[parse_policy(text) for stored in self.stored[:1] for text in stored],
            target=target,
            own_rate=own_rate or task.own_rate,
        )

    def _findings(self, ranges: Sequence[LRRange], *remarks: str) -> Findings:
        notes = [_ONLY_FULL_RUNS] * (not self.task.can(Ability.SHORTEN)) + left_out(self.task, self.vary)
        return Findings(ranges=tuple(ranges), notes=(*notes, *remarks), untried=untried(self.task, self.vary))
