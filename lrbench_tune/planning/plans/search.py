"""What a search trains: the baseline, and the stages of planning/search/ or a race."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from lrbench_tune.errors import InputError
from lrbench_tune.planning.judging import score
from lrbench_tune.planning.plan import Ahead, Plan, Trial
from lrbench_tune.planning.plans.budgeted import Allowance, Budgeted, allowance
from lrbench_tune.planning.plans.outlook import LEAST_TRIALS, Outlook, next_budget, why_no_miniatures
from lrbench_tune.planning.plans.stored import stored_policies
from lrbench_tune.planning.plans.workflow import cost_of
from lrbench_tune.planning.probe import REACH, own_run, with_score_of
from lrbench_tune.planning.search.levers import LEVERS, challengers, left_out, untried
from lrbench_tune.planning.search.prediction import any_matches, has_a_clear_lead, prediction_of
from lrbench_tune.planning.search.race import Race
from lrbench_tune.planning.search.request import Limits, SearchRequest
from lrbench_tune.planning.search.split import has_miniatures, split
from lrbench_tune.planning.search.stages import Stages
from lrbench_tune.planning.search.state import SearchState
from lrbench_tune.policies import Recipe, parse_policy, parse_recipe
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.policies.own import OWN
from lrbench_tune.policies.policy import with_peak
from lrbench_tune.results.database import Database
from lrbench_tune.results.findings import Findings, Prediction
from lrbench_tune.results.profile import Ability, ScriptProfile
from lrbench_tune.results.record import Record
from lrbench_tune.results.remarks import (
    Caveat,
    MoreToFind,
    Remark,
)
from lrbench_tune.results.scoring import in_terms_of

USUAL_BUDGET, MOST_RUNS = 6, 10_000
_STORED_POLICIES = 2
_LEAST_FOR_SHORT_RUNS, _LEAST_FOR_A_SECOND_SEED = 3, 6
_BASELINE_EVALUATIONS = 40


@dataclass(frozen=True, kw_only=True)
class Search(Budgeted):
    name = "search"
    limits: Mapping[str, Any] | None = None
    stored: Sequence[Sequence[str]] = ()  # for each optimizer, the database's recommendations
    vary: Sequence[str] = LEVERS[:1]
    matches_baseline: bool = False
    keeps_shape: bool = False  # the baseline's
    must_choose: bool = False  # whether a prediction is wanted even if the baseline is as good
    reserve: float = 0  # runs beyond the budget, for finding a worse rate on each side of the best
    near: str | None = None  # the recipe of a neighbouring setting, to start from

    def __post_init__(self) -> None:
        super().__post_init__()
        least = 0 if self.predicts else self._least_runs
        if self.predicts and self.by == "steps_to_target":
            raise InputError(
                "A target is met or missed in real runs, and cannot be predicted. Give a budget of 3 or more."
            )
        if not least <= self.budget <= MOST_RUNS:
            raise InputError(
                f"The budget counts full runs, and must lie from {least} to {MOST_RUNS:,} here: one for each "
                f"optimizer's finalist, and one for a baseline. Got {self.budget:g}; 6 is a good start, and "
                "--predict needs no full run."
            )
        if self._varies_the_optimizer:
            self.task.require(Ability.SWAP_OPTIMIZER, "Varying the optimizer or its decay")
        if self.keeps_shape and not self.baseline:
            self.task.require(Ability.OWN_SCHEDULE, "The space 'own'")
        if self.keeps_shape and self.by == "steps_to_target":
            raise InputError("A race fits its schedule to each length, so it cannot keep yours. Leave out --space.")
        if self.matches_baseline and not self.baseline:
            self.task.require(Ability.OWN_SCHEDULE, "The target 'baseline'")

    @property
    def _varies_the_optimizer(self) -> bool:
        """Whether the optimizer or a setting of it varies. Everything but the schedule is one of those."""
        return any(lever != "schedule" for lever in self.vary)

    def suited(self, database: Database | None) -> Self:
        request = super().suited(database)
        database = None if self.limits or self.keeps_shape else database  # a stored policy may lie outside the space
        return replace(request, stored=[stored_policies(self.task, database, _STORED_POLICIES, request.optimizers[0])])

    def carried_over(self, records: Sequence[Record]) -> Self:
        """Charge an older release's trials to the budget, and go on from what they show."""
        baseline = {trial.policy for trial in self.baseline_trials()}
        searched = [r for r in records if not (r.role != "miniature" and (r.observed or r.policy in baseline))]
        best = max(searched, key=lambda r: (r.trained, r.steps, score(r, self.task.goal)), default=None)
        task = (
            replace(self.task, own_rate=best.policy.peak / 2)
            if best and best.trained and not best.observed
            else self.task
        )
        return replace(self, task=task).after(spent=cost_of(searched, self.task), earlier=searched)

    def further(self, records: Sequence[Record], budget: float | None, seconds: float | None) -> "Search":
        """Return the request that takes this finished one on to `budget` runs in all, or for so many `seconds` more."""
        if self.by == "steps_to_target":
            raise InputError("A race cannot be taken further. Start a new one with a larger --budget.")
        budget, fields = budget or MOST_RUNS, vars(self)
        full = replace(Search(**fields), budget=max(budget, self._least_runs), predicts=False)
        yours = {trial.key for trial in (*full.baseline_trials(), *full._further_seed_of_yours)}
        searched = [record for record in records if record.key not in yours]
        run = self.task.steps + self.task.overhead
        spent, so_far = cost_of(searched, self.task), cost_of(records, self.task) / run
        untrained = len(yours - {record.key for record in records})
        has_room = budget >= so_far + untrained + 1 - 1e-9
        if not has_room and (not self.predicts or budget <= so_far):
            raise InputError(
                f"The run has cost {so_far:.2f} runs so far, and --budget counts those too. Give "
                f"{math.ceil(so_far + untrained + 1)} or more."
            )
        if not has_room:
            spent = cost_of((each for each in records if each.role != "full"), self.task)
        request = replace(full, budget=budget, predicts=not has_room, seconds=seconds)
        return request.after(spent=spent, earlier=searched, runs_before=so_far, is_timed=False)

    @property
    def needs_facts(self) -> bool:
        """A prediction may have ended before the script's first score, by which full runs are to be ranked."""
        facts = self.task.facts if isinstance(self.task, ScriptProfile) else None
        return super().needs_facts or bool(facts and not (self.predicts or facts.score or facts.is_whole_run))

    def with_facts(self) -> Plan[Self]:
        if self.task.is_known:
            return self._with_a_score()
        if self.predicts:
            return self.after_a_probe(self._reach)
        beside = self._further_seed_of_yours if self.has_own_baseline and self.target is None else ()
        return self.after_a_whole_run(self.budget >= _LEAST_FOR_SHORT_RUNS or self._varies_the_optimizer, beside)

    def _with_a_score(self) -> Plan[Self]:
        assert isinstance(self.task, ScriptProfile)
        (whole,) = yield [self._own_run]
        return replace(self, task=with_score_of(self.task, whole))

    def allowed(self, seconds: float, seconds_a_run: float, workers: int) -> Allowance:
        allowed = allowance(seconds, seconds_a_run, workers, self._least_runs)
        return Allowance(self._least_runs, False) if allowed.predicts and self.by == "steps_to_target" else allowed

    def without_deadline(self) -> Self:
        predicts = self.by != "steps_to_target"
        return replace(self, seconds=None, predicts=predicts, budget=1 if predicts else USUAL_BUDGET)

    @property
    def outlook(self) -> Outlook:
        return Outlook(self._request(None, 0), self.budget, self.history.spent)

    @property
    def warnings(self) -> list[Remark]:
        return self.outlook.warnings if self.predicts else []

    @property
    def _reach(self) -> float:
        """How far a probe goes for an evaluation: about as far as the budget lets a miniature."""
        return REACH * min(self.budget, 1)

    def _second_seed(self) -> list[Trial]:
        if self.has_own_baseline:
            return [own_run(self.seed + 1, self.target)]
        return [replace(trial, seed=trial.seed + 1) for trial in self.baseline_trials()]

    @property
    def _further_seed_of_yours(self) -> list[Trial]:
        """In the user's own loop, nothing else shows the noise."""
        has_room = self.task.own_loop and self.task.can(Ability.SEED) and self.budget >= _LEAST_FOR_A_SECOND_SEED
        return self._second_seed() if has_room else []

    @property
    def _least_runs(self) -> int:
        return len(set(self.optimizers)) + len(self.baseline_trials())

    @property
    def most_steps(self) -> int:
        runs = self.budget + bool(self.history.whole_probe) if self.predicts else self.budget
        return 0 if self.budget_is_open else math.floor(runs * self.task.steps)

    @property
    def by(self) -> str:
        return self.task.metric if self.target is None and not self.matches_baseline else "steps_to_target"

    def plan(self) -> Plan[Findings]:
        if self.matches_baseline:
            return self._fastest_to_baseline()
        if self.predicts or self._has_one_run_for_miniatures:
            return self._predicted()
        return self._best_at_full_length() if self.target is None else self._fastest_to_target()

    def _best_at_full_length(self) -> Plan[Findings]:
        baseline = [*self.baseline_trials(), *self._further_seed_of_yours]
        request = replace(self._request(None, len(baseline)), earlier=self.history.finished)
        if self.keeps_shape and self.has_own_baseline and self.task.is_cut_short(1):
            (own,) = yield baseline[:1]  # its miniatures are that schedule, squeezed
            request = replace(request, kept_shape=with_peak(in_terms_of(self.task, own).policy, 1, digits=6))
        stages = Stages(request)
        yield Ahead(baseline[: len(baseline) - stages.split.finalists % 2])  # one may keep the odd finalist company
        yield from stages.plan(baseline)
        records = yield baseline
        has_finished = any(record.status != "failed" for record in stages.state.scores.at(self.task.steps).values())
        if self.seconds and not (has_finished and all(record.status != "failed" for record in records[:1])):
            return replace(self._findings(stages, records), prediction=prediction_of(stages.state, self.baseline))
        has_only_one = stages.split.finalists == 1 and not stages.split.rungs and self.task.can(Ability.SHORTEN)
        advice = [MoreToFind("one rate", next_budget(self.budget))] if has_only_one else []
        return self._findings(stages, records, advice)

    def _predicted(self) -> Plan[Findings]:
        """The baseline gets a miniature too, as long as the longest of the others. The probe may serve as that."""
        task, earlier = self.task, self.history.finished
        in_full = [] if self.predicts else self.baseline_trials()
        yield Ahead(in_full)
        stages = Stages(replace(self._request(None, len(in_full)), earlier=earlier, predicts=True))
        if not stages.split.rungs:
            nothing = Prediction("", 0, 0, length=0, measured="", baseline=self.baseline, has_signal=False)
            return Findings(remarks=(why_no_miniatures(task),), prediction=self._keeping_yours(nothing))
        length, budget = stages.split.rungs[-1].length, stages.state.budget
        own = (in_terms_of(task, record) for record in earlier if record.observed and self.has_own_baseline)
        probed = [each for record in own if (each := record.up_to(length)) and task.miniature_goal.name in each.metrics]
        yours = self._baseline_in_miniature(length)[len(probed) :]
        if (
            budget.left < (LEAST_TRIALS + bool(task.overhead)) * stages.state.cost(length)
            and not self._must_measure_yours
        ):
            yours = []
        budget.left -= len(yours) * stages.state.cost(length)
        if task.overhead:  # it must answer
            budget.left = max(budget.left, LEAST_TRIALS * stages.state.cost(length))
        yield Ahead(yours)
        yield from stages.plan()
        measured = [in_terms_of(task, record) for record in (yield yours)]
        yield in_full
        prediction = prediction_of(stages.state, self.baseline, [*probed, *measured])
        is_checked = prediction and prediction.has_signal and not self.must_choose
        if prediction and is_checked and not has_a_clear_lead(stages.state.scores, prediction, [*probed, *measured]):
            prediction = replace(prediction, has_signal=False, lacks_a_lead=True)
        advice = []
        if prediction and is_checked and task.stops_when_stalled and self.has_own_baseline:
            # Another schedule would stall at its high rate, and be stopped before the decay in which it wins.
            (whole,) = yield [self._own_run]  # which has been trained, to measure the length
            if not any_matches(stages.state, in_terms_of(task, whole)):
                prediction = replace(prediction, has_signal=False, lacks_a_lead=True)
                advice = [MoreToFind("early stopping", USUAL_BUDGET)]
        if prediction and not prediction.has_signal:
            findings = self._findings(stages, advice=advice, is_decided=False)
            return replace(findings, prediction=self._keeping_yours(prediction))
        return replace(self._findings(stages, [], self.outlook.remarks(stages.split)), prediction=prediction)

    @property
    def _has_one_run_for_miniatures(self) -> bool:
        """Whether the baseline leaves room for a single finalist, which would be a blind guess at a whole recipe."""
        if not self._varies_the_optimizer or self.target is not None or self.task.may_learn_by_heart:
            return False
        made = split(self._request(None, len(self.baseline_trials())))
        is_blind = made.finalists == 1 and not made.rungs and not self.history.earlier
        return is_blind and bool(self.baseline_trials()) and has_miniatures(self.task, 1)

    @property
    def _is_wary(self) -> bool:
        """Miniatures reward speed, which harms a model that learns its data by heart. Only a full run would show it."""
        return self.predicts and self.task.may_learn_by_heart

    @property
    def _must_measure_yours(self) -> bool:
        """Whether the baseline gets a miniature, however small the budget."""
        return self.task.is_erratic

    def _baseline_in_miniature(self, length: int) -> list[Trial]:
        """On two seeds where luck could pass for a better recipe."""
        trials = [own_run(self.seed)] if self.has_own_baseline else self.baseline_trials()
        return [
            replace(
                trial,
                policy=trial.recipe.rescaled(self.task.steps, length).policy,
                optimizer=trial.recipe.rescaled(self.task.steps, length).optimizer_spec,
                steps=length,
                eval_every=length,
                role="miniature",
                scored_by=self.task.miniature_metric,
            )
            for trial in (*trials, *(self._second_seed() if self.task.is_erratic else ()))
        ]

    def _keeping_yours(self, prediction: Prediction) -> Prediction:
        yours = self.baseline or (str(OWN(1)) if self.has_own_baseline else prediction.recipe)
        return replace(prediction, recipe=yours, low=0, high=0)

    def _fastest_to_target(self) -> Plan[Findings]:
        every = math.ceil(self.task.steps / _BASELINE_EVALUATIONS)
        baseline = [
            trial if trial.own_schedule else replace(trial, target=self.target, role="race", eval_every=every)
            for trial in self.baseline_trials()
        ]
        yield Ahead(baseline)
        race = Race(self._request(self.target, len(baseline)))
        yield from race.plan()
        yield baseline
        return self._findings(race)

    def _fastest_to_baseline(self) -> Plan[Findings]:
        """One run's result may be an unlucky one, which the fastest of many trials would match only by its own luck."""
        trials = self.baseline_trials()
        if self.task.can(Ability.SEED) and self.budget >= _LEAST_FOR_A_SECOND_SEED:
            trials += self._second_seed()
        records = [in_terms_of(self.task, record) for record in (yield trials)]
        if self.task.metric not in records[0].metrics:
            raise InputError(
                f"The baseline {records[0].status}, so it has no result to match. Give a number as the target."
            )
        values = [record.metrics[self.task.metric] for record in records if self.task.metric in record.metrics]
        target = max(values, key=self.task.goal.merit)
        race = Race(self._request(target, len(trials)))
        yield from race.plan()
        return replace(self._findings(race), target=target)

    def _request(self, target: float | None, baseline_runs: int) -> SearchRequest:
        task, runs = self.task, self.budget - baseline_runs
        keeps_to_given_optimizers = list(self.optimizers) != [None] or "optimizer" not in self.vary or self._is_wary
        yours = parse_recipe(self.baseline) if self.baseline else Recipe(OWN(1))
        is_scaled = isinstance(yours.policy, OWN)
        own_rate = task.own_rate and task.own_rate * (yours.policy.peak if is_scaled and not self.keeps_shape else 1)
        if not is_scaled and kind_of(yours.optimizer or task.optimizer).has_rates_of(task.optimizer_kind):
            own_rate = yours.policy.peak
        keeps_shape = self.keeps_shape or task.takes_only_own
        return SearchRequest(
            task,
            math.floor(runs * (task.steps + task.overhead)) - self.history.spent,
            self.seed,
            self.optimizer_specs if keeps_to_given_optimizers else [None, *challengers(task)],
            vary=self.vary,
            compares=keeps_to_given_optimizers,
            limits=Limits(**self.limits) if self.limits else None,
            stored=[parse_policy(text) for stored in self.stored[:1] for text in stored],
            target=target,
            near=parse_recipe(self.near) if self.near else None,
            own_rate=own_rate,
            reserve=math.floor(self.reserve * (task.steps + task.overhead)),
            kept_shape=(OWN(1) if task.takes_only_own else with_peak(yours.policy, 1, digits=6))
            if keeps_shape
            else None,
            scales_own=keeps_shape and is_scaled,
        )

    def _findings(
        self,
        search: Stages | Race,
        yours: Sequence[Record] = (),
        advice: Sequence[Remark] = (),
        is_decided: bool = True,
    ) -> Findings:
        remarks = [*self._caveats(search.state, is_decided), *advice]
        findings = Findings(remarks=tuple(remarks), untried=untried(self.task, self.vary))
        if isinstance(search, Race):
            return findings
        side = search.open_side([in_terms_of(self.task, record).policy.peak for record in yours if record.trained])
        if side and is_decided and not self.limits:
            remarks.append(MoreToFind(side, next_budget(self.budget)))
        rate_error = round(search.state.model.regret(search.choice()), 4)
        return replace(findings, remarks=tuple(remarks), rate_error=rate_error, open_side=side)

    def _caveats(self, state: SearchState, is_decided: bool) -> Iterator[Remark]:
        task, further = self.task, next_budget(self.budget)
        if not task.can(Ability.SHORTEN):
            yield Caveat("only full runs")
        if task.miniature_metric and any(length < task.steps for length in state.scores.lengths):
            yield Caveat("by training loss")
        if self.keeps_shape and isinstance(state.request.kept_shape, OWN) and task.is_cut_short(1):
            yield Caveat("cut short")
        if self._is_wary and is_decided:
            yield MoreToFind("overfitting", further)
        yield from left_out(task, self.vary)
        if unafforded := state.untried_kinds():
            yield MoreToFind("optimizers", further, tuple(kind.title or kind.name for kind in unafforded))


@dataclass(frozen=True, kw_only=True)
class Train(Search):
    """Nobody will look at its recipe before that is trained, so the baseline always gets a miniature."""

    name = "train"

    @property
    def goes_on_by_itself(self) -> bool:
        return True

    @property
    def _must_measure_yours(self) -> bool:
        return True
