"""What a comparison trains."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from lrbench_tune.display.comparing import held_equal, order_at_own_rates
from lrbench_tune.errors import InputError
from lrbench_tune.planning.plan import Plan, Trial, recording
from lrbench_tune.planning.plans.budgeted import Allowance, allowance
from lrbench_tune.planning.plans.over_settings import OverSettings
from lrbench_tune.planning.plans.search import Search
from lrbench_tune.planning.plans.workflow import cost_of, full_run
from lrbench_tune.planning.probe import own_run
from lrbench_tune.planning.search.split import has_miniatures
from lrbench_tune.planning.side_by_side import side_by_side
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import Findings, TunedSetting
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.remarks import (
    Caveat,
    Remark,
    RoughRates,
)
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of

RUNS_FOR_A_SETTING = 3  # one for its rate, one in full, and one more seed
MOST_SEEDS = 10  # a difference that needs more is too small to matter
_LEAST_RUNS_FOR_A_SETTING, _LEAST_TO_PREDICT_A_SETTING = 2, 0.3
_MOST_FOR_A_RATE = 5.9  # runs; from 6 on, a search would spend one on its baseline's second seed
_SHARE_OF_A_SETTING = 0.9  # of its run for miniatures; the rest may add up to a further seed for a close call
_ROUGH_RATE_ERROR = 0.15  # in log score: above it, the user is told that a setting's rate is poorly known
_FAR_BEHIND = 0.25  # of the leader's score: further seeds of such a setting would hardly change the order


@dataclass(frozen=True, kw_only=True)
class Compare(OverSettings):
    """A prediction for each setting, starting from the first one's; then full runs, with more seeds for close calls."""

    name = "compare"
    values: Mapping[str, Mapping[str, str]]

    def __post_init__(self) -> None:
        super().__post_init__()
        count, each = (
            len(self.profiles),
            _LEAST_TO_PREDICT_A_SETTING if self.predicts else _LEAST_RUNS_FOR_A_SETTING,
        )
        if self.budget < count * each and not self.history.is_timed:
            others = "" if self.predicts else ", or add --predict"
            raise InputError(
                f"{count} settings need a budget of at least {count * each:g} runs; got {self.budget:g}. "
                f"Give --budget {count * (1 if self.predicts else RUNS_FOR_A_SETTING)}, compare fewer{others}."
            )
        self._check_alike()

    @property
    def most_steps(self) -> int:
        lengths = [each.steps for each in self.tasks.values()]
        return 0 if self.budget_is_open or not all(lengths) else math.floor(self.budget * sum(lengths) / len(lengths))

    def allowed(self, seconds: float, seconds_a_run: float, workers: int) -> Allowance:
        return allowance(seconds, seconds_a_run, workers, _LEAST_RUNS_FOR_A_SETTING * len(self.profiles))

    def without_deadline(self) -> Self:
        return replace(self, seconds=None, predicts=True, budget=len(self.profiles))

    def plan(self) -> Plan[Findings]:
        first, *others = self.tasks
        records: list[Record] = []
        searches = yield from recording(self.searches(), records)
        tuned = yield from recording(side_by_side({first: self._tuned(first, searches[first])}), records)
        near = {name: replace(searches[name], near=tuned[first].recipe) for name in others}
        tuned |= yield from recording(side_by_side({name: self._tuned(name, near[name]) for name in others}), records)
        findings = Findings(settings=tuple(tuned.values()))
        remarks: list[Remark] = []
        if not (self.predicts and all(_is_ranked_in_miniature(searches[name], tuned[name]) for name in tuned)):
            yield from self._in_full(findings, records, self.budget)
            remarks += [Caveat("in full after all")] if self.predicts else []
        if rough := tuple(each.name for each in findings.settings if each.rate_error > _ROUGH_RATE_ERROR):
            remarks.append(RoughRates(rough))
        notes = dict.fromkeys(note for search in searches.values() for note in search.history.notes)
        return replace(findings, notes=tuple(notes), remarks=tuple(remarks))

    def result(self, **fields: Any) -> Result:
        comparison = replace(Comparison(**fields), task=self.task_of(None), baseline_policy=None)
        records = tuple(in_terms_of(self.task_of(record.setting), record) for record in comparison.records)
        comparison = replace(comparison, records=records)
        notes = (*comparison.findings.notes, held_equal(comparison.findings.settings), *order_at_own_rates(comparison))
        return replace(comparison, findings=replace(comparison.findings, notes=notes))

    def _search_for(self, task: TaskProfile) -> Plan[Search]:
        """The search for one setting's rate: a prediction, or where too few miniatures would fit, one in full runs."""
        share = self.budget / len(self.tasks)
        for_rates = share if self.predicts else min(1, share - 1) * _SHARE_OF_A_SETTING
        search = Search(
            task=task, budget=for_rates, predicts=True, baseline=self.baseline, seed=self.seed, vary=self.vary
        )
        search = replace(search, must_choose=True, reserve=0 if self.predicts else max(0, share - 1 - for_rates))
        if not task.is_known:
            search = yield from search.after_a_probe(reach=1)  # settings are compared by a score of their own
        if not (self.predicts or has_miniatures(search.task, for_rates)):
            budget = max(_LEAST_RUNS_FOR_A_SETTING, min(share - 1 if share > 5 else share, _MOST_FOR_A_RATE))
            search = replace(search, task=task, budget=budget, predicts=False)
            if not task.is_known:
                search = yield from search.with_facts()
        return search.suited(None)

    def _tuned(self, name: str, search: Search) -> Plan[TunedSetting]:
        records: list[Record] = []
        findings = yield from recording(search.plan(), records)
        setting = TunedSetting(name, dict(self.values[name]), search.task, rate_error=findings.rate_error)
        if prediction := findings.prediction:
            if not prediction.has_signal and search.has_own_baseline:
                return replace(setting, keeps_own_rates=True, prediction=prediction)
            return replace(setting, recipe=prediction.recipe, prediction=prediction)
        records = [in_terms_of(search.task, record) for record in records]
        best = Result("search", search.task, search.task.metric, "", tuple(records)).best
        if best and best.records[0].observed:
            return replace(setting, keeps_own_rates=True)
        return replace(setting, recipe=str(best.recipe) if best else None)

    def _in_full(self, findings: Findings, records: list[Record], budget: float) -> Plan[None]:
        """All on the first seed, and then on each further one those that are not clearly behind."""
        contenders = [each for each in findings.settings if each.recipe or each.keeps_own_rates]
        for seed in range(self.seed, self.seed + MOST_SEEDS):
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
            if abs(so_far.between(ranked[0], e).value) <= _FAR_BEHIND * scale or len(ranked[0].records) > 2
        ]
        return [so_far.settings[entry.setting] for entry in (ranked[0], *close)]

    def _cost(self, record: Record) -> float:
        task = self.task_of(record.setting)
        return cost_of([record], task) / (task.steps + task.overhead)

    def _check_alike(self) -> None:
        metrics = {(task.metric, task.goal.mode) for task in self.tasks.values()}
        if len(metrics) > 1:
            names = " and ".join(sorted(repr(name) for name, _ in metrics))
            raise InputError(f"The settings are scored by different metrics, {names}. Give them all the same one.")


def _is_ranked_in_miniature(search: Search, setting: TunedSetting) -> bool:
    """Not if its miniatures lack its own score, nor if what was chosen for it has been trained in full already."""
    has_score = search.task.can(Ability.SHORTEN) and not search.task.miniature_metric
    return has_score and not (search.history.whole_probe and setting.keeps_own_rates)


def compared_run(setting: TunedSetting, seed: int) -> Trial:
    trial = full_run(setting.recipe, setting.task, seed) if setting.recipe else own_run(seed)
    return replace(trial, setting=setting.name)
