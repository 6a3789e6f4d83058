"""What a workflow returns."""

import statistics
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from lrbench_tune.metrics import Metric
from lrbench_tune.policies import Policy, Recipe, parse_recipe
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.final_runs import FinalRun, final_runs_in
from lrbench_tune.results.findings import Findings
from lrbench_tune.results.folder import BEST_FILES, BEST_WEIGHTS, REPORT, RESULT, RunFolder
from lrbench_tune.results.gain import Conclusion, Gain, gain_of
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.ranking import Entry, rank_records
from lrbench_tune.results.record import Record
from lrbench_tune.results.scoring import evidence

if TYPE_CHECKING:
    import pandas

RANKED_ROLES = ("full", "race")


@dataclass(frozen=True)
class Saving:
    """The winner's cost to reach a target, as shares of the baseline's.

    `time` is given only where the optimizers differ, and so the cost of a step.
    """

    steps: float
    time: float | None


@dataclass(frozen=True)
class Result:
    """What a workflow returns. Start with `recommended`, `conclusion` and `gain()`.

    Attributes:
        by: The validation metric that orders the `ranking`.
        out: The run folder.
        records: Every trial, miniatures too.
        findings: What else was learned: `notes` for the user, a `prediction`, rate `ranges`, `verify`'s `verdict`.
        fresh_seeds: Those that `confirm` trained. The winner and the baseline are then scored on these alone.
    """

    workflow: str
    task: TaskProfile
    by: str
    out: str
    records: tuple[Record, ...] = field(repr=False)
    findings: Findings = field(default_factory=Findings)
    target: float | None = None
    baseline_policy: Policy | None = None
    baseline_optimizer: str | None = None  # if it is not the task's
    fresh_seeds: tuple[int, ...] = ()

    @property
    def is_range_test(self) -> bool:
        """Whether it ranks short runs at fixed rates, none of which is a recipe to train with."""
        return self.workflow == "range-test"

    @property
    def is_training(self) -> bool:
        """Whether it comes from `train`, and so includes one full run with its prediction."""
        return self.workflow == "train"

    @cached_property
    def ranking(self) -> list[Entry]:
        """The runs that can be compared, best first. Those that diverged or failed come last."""
        return self.rank(self.by)

    def rank(self, by: str | Metric) -> list[Entry]:
        """Return the entries of the `ranking`, ordered by another metric."""
        roles = ("range-test",) if self.is_range_test else RANKED_ROLES
        records = [
            self._as_ranked(record) for record in self.records if record.role in roles and not self._is_narrow(record)
        ]
        if not self.task.can(Ability.SEED):  # another seed would be the same run again
            records = [record for record in records if record.seed == min(each.seed for each in records)]
        confirmed = {_identity(r) for r in records if r.seed in self.fresh_seeds and r.status != "failed"}
        records = [r for r in records if r.seed in self.fresh_seeds or _identity(r) not in confirmed]
        entries = rank_records(records, by, self._examples(by if isinstance(by, str) else by.name), self.task.goal)
        return [replace(entry, keeps_optimizer=entry.optimizer == self.task.optimizer) for entry in entries]

    def _is_narrow(self, record: Record) -> bool:
        return bool(self.findings.scaling and record.setting)

    def _examples(self, metric: str) -> int | None:
        return self.task.test_size if metric.startswith("test_") else self.task.validation_size

    def _as_ranked(self, record: Record) -> Record:
        if record.observed:  # a script's own schedule is one entry, even if its rates depend on the seed
            alike = (each for each in self.records if (each.role, each.setting) == (record.role, record.setting))
            first = next(each for each in alike if each.observed)
            record = record if record is first else replace(record, policy=first.policy)
        if self.findings.target is not None and record.role == "full":  # the baseline, whose result takes its whole run
            record = replace(record, metrics={**record.metrics, "steps_to_target": record.steps})
        return record

    @property
    def best(self) -> Entry | None:
        """The winning entry. None after a prediction, if no policy trained, or if none reached a race's target."""
        if prediction := self.findings.prediction:
            recipe = parse_recipe(prediction.recipe)
            wanted = (recipe.policy, recipe.optimizer_text or self.task.optimizer, self.task.steps)
            is_trained = self.fresh_seeds or self.is_training
            return next((entry for entry in self.ranking if _identity(entry) == wanted and is_trained), None)
        if self.fresh_seeds:  # they judge the winner, and do not pick another
            return _among(self.ranking, self.as_searched.best)
        ranked = [entry for entry in self.ranking if entry.rank]
        if self.findings.verdict:  # a policy may meet the target and yet end below one that never did
            ranked.sort(key=lambda entry: "steps_to_target" not in entry.metrics)
        return ranked[0] if ranked else None

    @property
    def recommended(self) -> Recipe | None:
        """What to train the full run with: the best, or else the prediction. A script's own schedule is `OWN(x=1)`."""
        if self.findings.prediction:
            return parse_recipe(self.findings.prediction.recipe)
        if not self.best:
            return None
        return Recipe(OWN(1)) if self.best.records[0].observed else self.best.recipe

    @property
    def is_predicted(self) -> bool:
        """Whether the recommendation has not been trained in full."""
        return bool(self.findings.prediction and not self.fresh_seeds)

    @property
    def keeps_yours(self) -> bool:
        """Whether a prediction recommends the baseline, for want of a signal or of a clear lead."""
        prediction = self.findings.prediction
        return prediction is not None and prediction.recipe in (prediction.baseline, str(OWN(1)))

    @property
    def final_runs(self) -> list[FinalRun]:
        """The runs that `apply` and `train` have made with this result, oldest first."""
        return final_runs_in(RunFolder(self.out))

    @cached_property
    def as_searched(self) -> "Result":
        """This result as it was before any `confirm`."""
        return replace(self, records=tuple(r for r in self.records if r.seed not in self.fresh_seeds), fresh_seeds=())

    @property
    def baseline(self) -> Entry | None:
        """The baseline's entry in the ranking, if there is one."""
        wanted = (self.baseline_policy, self.baseline_optimizer or self.task.optimizer, self.task.steps)
        return next((entry for entry in self.ranking if _identity(entry) == wanted), None)

    @property
    def saving(self) -> Saving | None:
        """What the best costs to reach the target, as shares of the baseline's `steps` and `time`."""
        best, baseline = self.best, self.baseline
        if not (best and baseline and all("steps_to_target" in entry.metrics for entry in (best, baseline))):
            return None
        ours, theirs = (statistics.median(record.seconds for record in entry.records) for entry in (best, baseline))
        are_alike = kind_of(best.optimizer) == kind_of(baseline.optimizer)
        steps = best.metrics["steps_to_target"] / (baseline.metrics["steps_to_target"] or 1)
        return Saving(steps, None if are_alike or not theirs else ours / theirs)

    def gain(self, metric: str | Metric | None = None) -> Gain | None:
        """Return the winner's lead over the baseline, as in `gain("test_accuracy")`, if both have the metric."""
        metric, best, baseline = metric or self.by, self.best, self.baseline
        name = metric if isinstance(metric, str) else metric.name
        if not (best and baseline and name in best.metrics and name in baseline.metrics):
            return None
        ranked = self.rank(metric)
        first, second = (_among(ranked, own) or own for own in (best, baseline))
        rivals = [e for e in ranked if e.rank and e is not first and not name.startswith("test_")]
        goal, examples = self.task.goal.beside(metric), self._examples(name)
        return gain_of(first, second, rivals, goal, examples, is_confirmed=bool(self.fresh_seeds))

    @property
    def conclusion(self) -> Conclusion | None:
        """The verdict on the best against the baseline, or None if either is missing: "better", "not distinguishable",
        "keep yours", "unmeasured", "challengers failed", "predicted" or "no signal". docs/gains.md defines each.
        """
        best, baseline, prediction = self.best, self.baseline, self.findings.prediction
        if prediction and self.is_predicted:
            if prediction.has_signal:
                return "predicted"
            return "keep yours" if prediction.lacks_a_lead else "no signal"
        if self._challengers_failed:
            return "challengers failed"
        if not (best and baseline):
            return None
        if self.is_unchallenged:
            return "unmeasured"
        if gain := self.gain():
            return gain.conclusion
        if baseline.status == "failed":
            return None
        # At least one of them diverged, or missed the target.
        if best.rank:
            return "better"
        return "keep yours" if baseline.rank else "not distinguishable"

    @property
    def can_retry_failures(self) -> bool:
        """Whether `resume` would try failed trials again: not once `confirm` or `train` has acted on the winner."""
        return bool(self.failures) and not (self.fresh_seeds or self.is_training)

    @property
    def is_unchallenged(self) -> bool:
        """Whether the baseline is alone in the ranking."""
        return self.ranking == [self.baseline]

    @property
    def _challengers_failed(self) -> bool:
        baseline = self.baseline
        if not baseline or baseline.status == "failed" or self.findings.verdict or self.is_predicted:
            return False
        challengers = [entry for entry in self.ranking if entry is not baseline]
        return all(entry.status == "failed" for entry in challengers) and bool(challengers or self.failures)

    @property
    def failures(self) -> list[Record]:
        """The trials that raised an error."""
        return [record for record in self.records if record.status == "failed"]

    @property
    def steps_trained(self) -> int:
        """The cost in optimizer updates."""
        return sum(record.steps_trained for record in self.records)

    @property
    def runs_spent(self) -> float:
        """The cost in full runs, with what each trial takes to start and to score."""
        costs = {each.name: each.cost for each in self.findings.scaling.widths} if self.findings.scaling else {}
        overhead = 0 if costs else self.task.overhead  # the widest's is not known
        spent = sum(costs.get(r.setting, 1) * (r.steps_trained + overhead) for r in self.records)
        return spent / (self.task.steps + overhead)

    @cached_property
    def weights(self) -> str | None:
        """A local file with the best policy's trained `state_dict`, for `torch.load`. From a URI it is downloaded."""
        return self.weights_location and RunFolder(self.out).local_copy(BEST_WEIGHTS)

    @property
    def weights_location(self) -> str | None:
        """The path or URI of the best policy's weights in the run folder."""
        return self._location_of(BEST_WEIGHTS)

    @property
    def files(self) -> str | None:
        """The folder with the files that a script wrote in the best policy's run."""
        return self._location_of(BEST_FILES)

    @property
    def report(self) -> str | None:
        """The path or URI of the HTML report."""
        return self._location_of(REPORT)

    def _location_of(self, name: str) -> str | None:
        folder = RunFolder(self.out)
        return folder.locate(name) if folder.exists(name) else None

    @property
    def succeeded(self) -> bool:
        """Whether a policy trained, and met the target if there was one."""
        if self._challengers_failed:
            return False
        if self.is_training:
            return any(run.status == "completed" for run in self.final_runs)
        if self.target is not None:
            return any("steps_to_target" in entry.metrics for entry in self.ranking)
        return self.recommended is not None

    @property
    def miniatures(self) -> tuple[Record | None, Record | None]:
        """The miniatures that a prediction rests on: the baseline's, and the recommended optimizer's best."""
        prediction, records = self.findings.prediction, {record.key: record for record in self.records}
        if not prediction:
            return None, None
        yours = records.get(prediction.baseline_measured or "")  # which may be a longer probe
        return yours and (yours.up_to(prediction.length) or yours), records.get(prediction.measured)

    def with_evidence(self) -> "Result":
        """Return a copy with notes on where a script's scores came from."""
        if self.is_predicted:
            yours, ours = ([record] if record else [] for record in self.miniatures)
        else:
            yours, ours = (list(entry.records) if entry else [] for entry in (self.baseline, self.best))
        whose = "The best miniature's score" if self.is_predicted else "The winner's score"
        shown = {"The baseline's score": yours, whose: [] if ours == yours else ours}
        notes = [note for note in self.findings.notes if not note.startswith((*shown, "The best miniature's score"))]
        notes += [note for whose, runs in shown.items() if runs for note in evidence(self.task, whose, runs)]
        return replace(self, findings=replace(self.findings, notes=tuple(notes)))

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it."""
        gain = self.gain()
        return {
            "conclusion": self.conclusion,
            "workflow": self.workflow,
            "task": self.task.to_dict(),
            "by": self.by,
            "target": self.target,
            "best": self.best and self.best.to_dict(),
            "recommended": self.recommended and str(self.recommended),
            "baseline": self.baseline and self.baseline.to_dict(),
            "gain": gain and asdict(gain),
            "saving": asdict(self.saving) if self.saving and self.by == "steps_to_target" else None,
            "fresh_seeds": self.fresh_seeds,
            "ranking": [entry.to_dict() for entry in self.ranking],
            "findings": asdict(self.findings),
            "failures": [{"policy": str(r.policy), "error": r.error} for r in self.failures],
            "steps_trained": self.steps_trained,
            "final_runs": [asdict(run) for run in self.final_runs],
            "weights": self.weights_location,
            "files": self.files,
            "report": self.report,
            "out": self.out,
        }

    def to_dataframe(self, trials: bool = False) -> "pandas.DataFrame":
        """Return the ranking, with a column for each metric's mean. With `trials`, each trial has a row instead."""
        import pandas  # slow to import

        ranked = ("rank", "tied", "policy", "optimizer", "steps", "status", "seeds")
        tried = ("policy", "optimizer", "steps", "seed", "role", "status", "steps_trained", "seconds", "error")
        names, items = (tried, self.records) if trials else (ranked, self.ranking)
        rows = [{name: getattr(item, name) for name in names} | {"policy": str(item.policy)} for item in items]
        metrics = pandas.DataFrame([item.metrics for item in items])
        table = pandas.DataFrame(rows, columns=list(names))
        table = table.assign(**{f"{name}_metric" if name in names else name: metrics[name] for name in metrics})
        return table if trials else table.astype({"rank": "Int64"})

    def _repr_html_(self) -> str:
        """Show the ranking as a table in a notebook."""
        table = self.to_dataframe()
        shown = dict.fromkeys(["rank", "tied", "policy", self.by, f"test_{self.task.metric}", *table])
        return str(table[[name for name in shown if name in table]].to_html(index=False, max_rows=30, na_rep=""))

    def save(self) -> None:
        RunFolder(self.out).write_json(RESULT, self.to_dict() | {"trials": [r.key for r in self.records]})


def _identity(item: Entry | Record) -> tuple[Policy, str, int]:
    return item.policy, item.optimizer, item.steps


def _among(entries: list[Entry], wanted: Entry | None) -> Entry | None:
    return next((entry for entry in entries if wanted and _identity(entry) == _identity(wanted)), None)
