"""Comparing the user's own settings, with the rate tuned for each."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property
from typing import Any, Self, Unpack, cast

from lrbench_tune.display.comparing import held_equal, order_at_own_rates
from lrbench_tune.durations import seconds_in
from lrbench_tune.errors import InputError, check_name, check_number
from lrbench_tune.planning.glance import Glance
from lrbench_tune.planning.plan import Plan, Recall, Trial
from lrbench_tune.planning.search import numbers
from lrbench_tune.planning.search.levers import chosen_levers
from lrbench_tune.planning.search.split import has_miniatures
from lrbench_tune.planning.side_by_side import side_by_side
from lrbench_tune.planning.survey import Survey, own_run
from lrbench_tune.planning.trainee import Trainee, as_trainee
from lrbench_tune.policies import parse_recipe
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.findings import Findings, TunedSetting
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import Result
from lrbench_tune.results.scoring import in_terms_of
from lrbench_tune.scripts.script import Script
from lrbench_tune.tuning.several import Several
from lrbench_tune.workflows.execution import start
from lrbench_tune.workflows.search import Search
from lrbench_tune.workflows.timing import allowance
from lrbench_tune.workflows.workflow import Baseline, Options, Workflow, policy_text

_RUNS_EACH, _LEAST_RUNS_EACH, _LEAST_TO_PREDICT = 3, 2, 0.3
_MOST_FOR_A_RATE = 5.9  # runs; from 6 on, a search would spend one on its baseline's second seed
_ROUGH = 0.15  # in badness
_MOST_SETTINGS, _MOST_SEEDS = 200, 10


def compare(
    tasks: Mapping[str, Trainee],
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


def scripts_for(script: Script, sets: Sequence[str]) -> tuple[dict[str, Trainee], dict[str, dict[str, str]]]:
    """Each of `sets` is NAME=A,B,… Their product fills {NAME} in the command."""
    choices: dict[str, list[str]] = {}
    for text in sets:
        name, _, listed = text.partition("=")
        values = list(dict.fromkeys(each.strip() for each in listed.split(",")))
        if (
            not re.fullmatch(r"[\w.-]+", name)
            or not all(values)
            or name in choices
            or re.search(r"\{(steps|epochs|seed)\}", listed)
        ):
            raise InputError(f"--set takes a name, once, and its values, as in batch=32,128; got {text!r:.80}.")
        if name in ("steps", "epochs", "seed"):
            raise InputError(
                f"{{{name}}} is filled for each trial. To compare that, give it another name, such as {{my_{name}}}."
            )
        if not any(f"{{{name}}}" in word for word in script.command):
            raise InputError(
                f"The command has no {{{name}}}. Put it where the script takes that setting, as in --{name} {{{name}}}."
            )
        choices[name] = values
    if (count := math.prod(map(len, choices.values()))) > _MOST_SETTINGS:
        raise InputError(
            f"These are {count:,} settings, and at most {_MOST_SETTINGS} can be compared. Give fewer values."
        )
    settings = [dict(zip(choices, chosen, strict=True)) for chosen in itertools.product(*choices.values())]
    named = {" ".join(f"{name}={value}" for name, value in each.items()): each for each in settings}

    def filled(name: str, chosen: dict[str, str]) -> Script:
        command = [
            re.sub(r"\{([\w.-]+)\}", lambda found: chosen.get(found[1], found[0]), word) for word in script.command
        ]
        return replace(script, command=command, name=f"{script.name} {name}")

    return {name: filled(name, chosen) for name, chosen in named.items()}, named


def compare_settings(
    tasks: Mapping[str, Trainee], values: Mapping[str, Mapping[str, str]], request: Mapping[str, Any], options: Options
) -> Comparison:
    if len(tasks) < 2:
        raise InputError("A comparison needs at least two settings, as in --set batch=32,128.")
    for name in tasks:
        check_name("setting", name)
    several, budget = Several({name: as_trainee(task) for name, task in tasks.items()}), request["budget"]
    seconds = None if request["time"] is None else seconds_in(request["time"], "A comparison's time")
    if budget is None:
        budget = len(tasks) * (_MOST_SEEDS if seconds else 1 if request["predict"] else _RUNS_EACH)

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


@dataclass(frozen=True, kw_only=True)
class Compare(Workflow, name="compare"):
    """A prediction for each setting, starting from the first one's; then full runs, with more seeds for close calls."""

    profiles: Mapping[str, Mapping[str, Any]]
    values: Mapping[str, Mapping[str, str]]
    budget: float
    vary: Sequence[str]
    predicts: bool = False
    is_timed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("budget", self.budget, above=0)
        count, each = len(self.profiles), _LEAST_TO_PREDICT if self.predicts else _LEAST_RUNS_EACH
        if self.budget < count * each and not self.is_timed:
            others = "" if self.predicts else ", or add --predict"
            raise InputError(
                f"{count} settings need a budget of at least {count * each:g} runs; got {self.budget:g}. "
                f"Give --budget {count * (1 if self.predicts else _RUNS_EACH)}, compare fewer{others}."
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
        return (
            0
            if self.budget_is_open
            else math.floor(self.budget * sum(each.steps for each in self._tasks.values()) / len(self._tasks))
        )

    @property
    def budget_is_open(self) -> bool:
        return bool(self.seconds) and not self.is_timed

    def within(self, seconds: float, seconds_a_run: float, workers: int) -> Self:
        budget, predicts = allowance(seconds, seconds_a_run, workers, _LEAST_RUNS_EACH * len(self.profiles))
        return replace(self, budget=min(budget, self.budget), predicts=predicts or self.predicts, is_timed=True)

    def plan(self) -> Plan[Findings]:
        first, *others = self._tasks
        searches = yield from side_by_side({name: self._surveyed(name) for name in self._tasks})
        self._check_alike()
        records: list[Record] = []
        tuned = yield from _recorded(side_by_side({first: self._tuned(first, searches[first])}), records)
        near = {name: replace(searches[name], near=tuned[first].recipe) for name in others}
        tuned |= yield from _recorded(side_by_side({name: self._tuned(name, near[name]) for name in others}), records)
        findings = Findings(settings=tuple(tuned.values()))
        if not self.predicts:
            spent = sum(each.spent / (each.task.steps + each.task.overhead) for each in searches.values())
            yield from self._in_full(findings, records, self.budget - spent)
        notes = [note for search in searches.values() for note in search.notes]
        rough = [each.name for each in findings.settings if each.rate_error > _ROUGH]
        notes += (
            [f"The best rate is only roughly known for {', '.join(rough)}. A larger budget would settle it."]
            if rough
            else []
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
                budget=max(_LEAST_RUNS_EACH, min(share - 1 if share > 5 else share, _MOST_FOR_A_RATE)),
                predicts=False,
            )
            if not task.is_surveyed:
                glanced = self._surveys[name].records
                search = yield from self._take(name, replace(search, notes=(), earlier=()), search.survey())
                search = replace(search, spent=search.spent + search.cost_of(glanced))
        self._tasks[name] = search.task
        return search.suited(None)

    def _take(self, name: str, search: Search, survey: Survey) -> Plan[Search]:
        self._surveys[name] = survey
        yield from survey.plan()
        return search.after(survey)

    def _tuned(self, name: str, search: Search) -> Plan[TunedSetting]:
        records: list[Record] = []
        findings = yield from _recorded(search.plan(), records)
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
        for seed in range(self.seed, self.seed + _MOST_SEEDS):
            left = budget - sum(self._cost(record) for record in {record.key: record for record in records}.values())
            if not contenders or (seed > self.seed and len(contenders) > left + 1e-9):
                return
            records += yield [full_run(each, seed) for each in contenders]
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
        return (in_terms_of(task, record).steps_trained + task.overhead) / (task.steps + task.overhead)

    def _check_alike(self) -> None:
        metrics = {(task.metric, task.goal.mode) for task in self._tasks.values()}
        if len(metrics) > 1:
            names = " and ".join(sorted(repr(name) for name, _ in metrics))
            raise InputError(f"The settings are scored by different metrics, {names}. Give them all the same one.")


def full_run(setting: TunedSetting, seed: int) -> Trial:
    if not setting.recipe:
        return replace(own_run(seed), setting=setting.name)
    recipe = parse_recipe(setting.recipe)
    return Trial(recipe.policy, setting.task.steps, seed, recipe.optimizer_spec, setting=setting.name)


def _recorded(plan: Plan[Any], records: list[Record]) -> Plan[Any]:
    """The same plan, whose trials' records are also added to the list."""
    reply: Any = None
    while True:
        try:
            asked = plan.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield asked
        records += [] if isinstance(asked, Recall) else reply
