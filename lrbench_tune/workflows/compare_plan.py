"""What a comparison trains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from lrbench_tune.display.comparing import held_equal, order_at_own_rates
from lrbench_tune.errors import InputError
from lrbench_tune.planning.glance import Glance
from lrbench_tune.planning.plan import Plan, Trial, recording
from lrbench_tune.planning.search import numbers
from lrbench_tune.planning.search.split import has_miniatures
from lrbench_tune.planning.side_by_side import side_by_side
from lrbench_tune.planning.survey import Survey, own_run
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import Findings, TunedSetting
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of
from lrbench_tune.workflows.search import Search
from lrbench_tune.workflows.timing import Budgeted, allowance
from lrbench_tune.workflows.workflow import cost_of, full_run


@dataclass(frozen=True, kw_only=True)
class Compare(Budgeted, name="compare"):
    """A prediction for each setting, starting from the first one's; then full runs, with more seeds for close calls."""

    profiles: Mapping[str, Mapping[str, Any]]
    values: Mapping[str, Mapping[str, str]]
    vary: Sequence[str]

    def __post_init__(self) -> None:
        super().__post_init__()
        count, each = (
            len(self.profiles),
            numbers.LEAST_TO_PREDICT_A_SETTING if self.predicts else numbers.LEAST_RUNS_FOR_A_SETTING,
        )
        if self.budget < count * each and not self.is_timed:
            others = "" if self.predicts else ", or add --predict"
            raise InputError(
                f"{count} settings need a budget of at least {count * each:g} runs; got {self.budget:g}. "
                f"Give --budget {count * (1 if self.predicts else numbers.RUNS_FOR_A_SETTING)}, compare fewer{others}."
            )
        self._check_alike()

    @cached_property
    def _tasks(self) -> dict[str, TaskProfile]:
        """What is known of each by now."""
        return {name: TaskProfile.from_dict(profile) for name, profile in self.profiles.items()}

    @cached_property
    def _surveys(self) -> dict[str, Survey]:
        return {}

    def task_of(self, setting: str | None) -> TaskProfile:
        name = setting or next(iter(self._tasks))
        return self._surveys[name].task if name in self._surveys else self._tasks[name]

    @property
    def by(self) -> str:
        return self.task_of(None).metric

    @property
    def needs_survey(self) -> bool:
        return False

    def suited(self, database: Any) -> Self:
        return self

    @property
    def most_steps(self) -> int:
        lengths = [each.steps for each in self._tasks.values()]
        return 0 if self.budget_is_open or not all(lengths) else math.floor(self.budget * sum(lengths) / len(lengths))

    def within(self, seconds: float, seconds_a_run: float, workers: int) -> Self:
        least_runs = numbers.LEAST_RUNS_FOR_A_SETTING * len(self.profiles)
        return self.held_to(allowance(seconds, seconds_a_run, workers, least_runs))

    def plan(self) -> Plan[Findings]:
        first, *others = self._tasks
        searches = yield from side_by_side({name: self._surveyed(name) for name in self._tasks})
        self._check_alike()
        records: list[Record] = []
        tuned = yield from recording(side_by_side({first: self._tuned(first, searches[first])}), records)
        near = {name: replace(searches[name], near=tuned[first].recipe) for name in others}
        tuned |= yield from recording(side_by_side({name: self._tuned(name, near[name]) for name in others}), records)
        findings = Findings(settings=tuple(tuned.values()))
        if not self.predicts:
            spent = sum(each.spent / (each.task.steps + each.task.overhead) for each in searches.values())
            yield from self._in_full(findings, records, self.budget - spent)
        notes = [note for search in searches.values() for note in search.notes]
        rough = [each.name for each in findings.settings if each.rate_error > numbers.ROUGH_RATE_ERROR]
        if rough:
            notes.append(
                f"The best rate is only roughly known for {', '.join(rough)}. A larger budget would settle it."
            )
        return replace(findings, notes=(*dict.fromkeys(notes), held_equal(findings.settings)))

    def result(self, **fields: Any) -> Result:
        comparison = replace(Comparison(**fields), task=self.task_of(None), baseline_policy=None)
        records = tuple(in_terms_of(self.task_of(record.setting), record) for record in comparison.records)
        comparison = replace(comparison, records=records)
        notes = (*comparison.findings.notes, *order_at_own_rates(comparison))
        return replace(comparison, findings=replace(comparison.findings, notes=notes))

    def _surveyed(self, name: str) -> Plan[Search]:
        """The search for one setting. A script is run in full under its own rates only if a glance will not do."""
        task, share = self._tasks[name], self.budget / len(self._tasks)
        for_rates = (
            share if self.predicts else min(numbers.LEAST_FOR_MINIATURES, share - 1) * numbers.SHARE_OF_A_SETTING
        )
        search = Search(
            task=task, budget=for_rates, predicts=True, baseline=self.baseline, seed=self.seed, vary=self.vary
        )
        if not task.is_surveyed:
            try:
                search = yield from self._take(name, search, Glance(task, own_run(self.seed), True, False))
            except InputError:
                if self.predicts:
                    raise
        if not (self.predicts or (search.task.is_surveyed and has_miniatures(search.task, for_rates))):
            search = replace(
                search,
                task=task,
                budget=max(
                    numbers.LEAST_RUNS_FOR_A_SETTING, min(share - 1 if share > 5 else share, numbers.MOST_FOR_A_RATE)
                ),
                predicts=False,
            )
            if not task.is_surveyed:
                glanced = self._surveys[name].records
                search = yield from self._take(name, replace(search, notes=(), earlier=()), search.survey())
                search = replace(search, spent=search.spent + cost_of(glanced, search.task))
        self._tasks[name] = search.task
        return search.suited(None)

    def _take(self, name: str, search: Search, survey: Survey) -> Plan[Search]:
        self._surveys[name] = survey
        yield from survey.plan()
        return search.after(survey)

    def _tuned(self, name: str, search: Search) -> Plan[TunedSetting]:
        records: list[Record] = []
        findings = yield from recording(search.plan(), records)
        setting = TunedSetting(name, dict(self.values[name]), search.task, rate_error=findings.rate_error)
        if prediction := findings.prediction:
            return replace(setting, recipe=prediction.recipe, prediction=prediction)
        records = [in_terms_of(search.task, record) for record in records]
        best = Result("search", search.task, search.task.metric, "", tuple(records)).best
        if best and best.records[0].observed:
            return replace(setting, keeps_own_rates=True)
        return replace(setting, recipe=str(best.recipe) if best else None)

    def _in_full(self, findings: Findings, records: list[Record], budget: float) -> Plan[None]:
        """All on the first seed, and then on each further one those that are not clearly behind."""
        contenders = [each for each in findings.settings if each.recipe or each.keeps_own_rates]
        for seed in range(self.seed, self.seed + numbers.MOST_SEEDS):
            left = budget - sum(self._cost(record) for record in {record.key: record for record in records}.values())
            affordable = max(0, math.floor(left + 1e-9))
            if seed == self.seed + 1:  # the leader comes first, whose second seed gives all of them an interval
                contenders = contenders[:affordable]
            if not contenders or (seed > self.seed and len(contenders) > affordable):
                return
            records += yield [compared_run(each, seed) for each in contenders]
            contenders = self._undecided(findings, records)

    def _undecided(self, findings: Findings, records: Sequence[Record]) -> list[TunedSetting]:
        """One that is far behind gets no seed. The leader's then show the noise, until that settles it."""
        scored = tuple(in_terms_of(self.task_of(record.setting), record) for record in records)
        so_far = Comparison("compare", self.task_of(None), self.by, "", scored, findings)
        ranked = [entry for entry in so_far.ranking if entry.rank]
        open_calls = [entry for entry in ranked[1:] if so_far.between(ranked[0], entry).conclusion != "better"]
        if not open_calls or not self.task_of(None).can(Ability.SEED):
            return []
        scale = abs(ranked[0].metrics[self.by])
        close = [
            e
            for e in open_calls
            if abs(so_far.between(ranked[0], e).value) <= numbers.FAR_BEHIND * scale or len(ranked[0].records) > 2
        ]
        return [so_far.settings[entry.setting] for entry in (ranked[0], *close)]

    def _cost(self, record: Record) -> float:
        task = self.task_of(record.setting)
        return cost_of([record], task) / (task.steps + task.overhead)

    def _check_alike(self) -> None:
        metrics = {(task.metric, task.goal.mode) for task in self._tasks.values()}
        if len(metrics) > 1:
            names = " and ".join(sorted(repr(name) for name, _ in metrics))
            raise InputError(f"The settings are scored by different metrics, {names}. Give them all the same one.")


def compared_run(setting: TunedSetting, seed: int) -> Trial:
    trial = full_run(setting.recipe, setting.task, seed) if setting.recipe else own_run(seed)
    return replace(trial, setting=setting.name)
