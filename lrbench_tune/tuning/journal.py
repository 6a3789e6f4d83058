"""Keeping the run folder and the progress bar up to date as trials end."""

import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.display.values import value_text
from lrbench_tune.display.wording import policy_name
from lrbench_tune.errors import InputError
from lrbench_tune.metrics import TRAINING_LOSS, Metric
from lrbench_tune.planning.plan import Trial
from lrbench_tune.policies import Policy
from lrbench_tune.results.folder import SNAPSHOTS, RunFolder, checkpoint_file, log_file, products, snapshot_file
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.ranking import rank_records
from lrbench_tune.results.record import Record
from lrbench_tune.results.result import RANKED_ROLES

_FAILURES_BEFORE_GIVING_UP = 3
_CONTENDERS = 5  # more than the best alone, because further seeds may reorder the leaders
_PHASES = {
    "probe": "probing",
    "range-test": "range test",
    "miniature": "screening",
    "partial": "branching",
    "race": "racing",
}


class Journal:
    """Stores each trial's record, removes files that are no longer needed, and updates the progress bar.

    In a race, a result is shown only once it has held on `race_seeds` seeds, after which it cannot be withdrawn.
    """

    def __init__(
        self,
        folder: RunFolder,
        stored: dict[str, Record],
        task: Callable[[str | None], TaskProfile],
        by: Callable[[], str],
        bar: ProgressBar,
        race_seeds: int = 1,
    ) -> None:
        """`task` gives what is known of the workload by now, or of that setting's, and `by` the metric that ranks."""
        self._folder, self._task, self._metric, self._bar, self._race_seeds = folder, task, by, bar, race_seeds
        self._races: dict[tuple[Policy, str, int], list[Record]] = defaultdict(list)
        self._steps = sum(record.steps_trained for record in stored.values())
        self._running: dict[str, tuple[Trial, int]] = {}  # by key, with its steps so far
        self._phase = ""
        self._news: set[str] = set()
        self._best: Record | None = None
        self._optimizers: set[str] = set()
        self._statuses = Counter(record.status for record in stored.values())
        self._stored = set(stored)
        self._awaited: dict[str, Trial] = {}
        self._with_weights = [r for r in stored.values() if any(map(folder.exists, products(r.key)))]
        for record in stored.values():
            self._consider(record)

    @property
    def _by(self) -> Metric:
        return self._task(None).goal.beside(self._metric())

    def on_news(self, text: str) -> None:
        """Print a trial's message, but only once if several trials send it."""
        if text not in self._news:
            self._news.add(text)
            self._bar.say(text)

    def cut_off(self) -> list[Record]:
        """Store and return the cost of each unfinished trial, under a key of its own since it has no result."""
        records = [
            trial.record(
                "stopped",
                key=f"{trial.key}-{uuid.uuid4().hex[:4]}",
                role="partial",
                optimizer=str(trial.optimizer or self._task(trial.setting).optimizer),
                steps_trained=steps,
            )
            for trial, steps in self._running.values()
        ]
        for record in records:
            self._folder.add_record(record)
        return records

    def on_batch(self, trials: Sequence[Trial]) -> None:
        """Note the plan's next trials, and remove the snapshots that none of them needs."""
        self._phase = _PHASES.get(trials[0].role, "training")
        self._awaited = {trial.key: trial for trial in trials if trial.key not in self._stored}
        needed = {snapshot_file(key) for trial in trials for key in (trial.key, trial.parent) if key}
        for name in self._folder.names(SNAPSHOTS):
            if f"{SNAPSHOTS}/{name}" not in needed:
                self._folder.remove(f"{SNAPSHOTS}/{name}")

    def on_steps(self, trial: Trial, steps_trained: int) -> None:
        self._running[trial.key] = trial, steps_trained
        self._show()

    def on_record(self, record: Record, is_essential: bool = False) -> None:
        """Store a trial's record. Raise InputError if an essential trial has failed, or the first few all have."""
        self._folder.add_record(record)
        if record.status == "failed" and is_essential:
            log = log_file(record.key)
            where = f"\nIts output: {self._folder.locate(log)}" if self._folder.exists(log) else ""
            raise InputError(f"{record.error}{where}")
        if record.status != "failed":
            self._folder.remove(checkpoint_file(record.key))
        self._stored.add(record.key)
        self._awaited.pop(record.key, None)
        self._running.pop(record.key, None)
        self._steps += record.steps_trained
        self._statuses[record.status] += 1
        if self._statuses["failed"] == self._statuses.total() >= _FAILURES_BEFORE_GIVING_UP:
            raise InputError(f"The first {self._statuses.total()} trials all failed. Fix the task: {record.error}")
        if record.role in RANKED_ROLES and record.status != "failed":
            self._with_weights.append(record)
            self._drop_losers_weights()
        self._consider(record)
        self._show()

    def _drop_losers_weights(self) -> None:
        if len(self._with_weights) <= _CONTENDERS or not any(self._by.name in r.metrics for r in self._with_weights):
            return
        undecided = {trial.policy for trial in self._awaited.values()}
        decided = (record for record in self._with_weights if record.policy not in undecided)
        ranking = rank_records(decided, self._by)
        on_target = next((entry for entry in ranking if "steps_to_target" in entry.metrics), None)  # verify's choice
        losers = {record.key for entry in ranking[_CONTENDERS:] if entry is not on_target for record in entry.records}
        for name in (name for key in losers for name in products(key)):
            self._folder.remove(name)
        self._with_weights = [record for record in self._with_weights if record.key not in losers]

    def _goal_of(self, record: Record) -> Metric:
        if self._by.name in record.metrics or record.role == "race":
            return self._by
        return self._task(None).goal_of(record)

    def _consider(self, record: Record) -> None:
        def standing(record: Record) -> tuple[bool, int, float]:
            is_full, goal = record.role in RANKED_ROLES, self._goal_of(record)
            return is_full, 0 if is_full else record.steps, goal.merit(record.metrics[goal.name])

        self._optimizers.add(record.optimizer)
        if record.role == "race" and record.status != "failed":
            runs = self._races[record.policy, record.optimizer, record.steps]
            runs.append(record)
            (entry,) = rank_records(runs, self._by)
            record = replace(record, metrics=entry.metrics if len(runs) >= self._race_seeds else {})
        is_scored = self._by.name in record.metrics or TRAINING_LOSS in record.metrics
        if is_scored and self._task(None).is_known and (record.role in RANKED_ROLES or not record.observed):
            self._best = max(self._best or record, record, key=standing)

    def _show(self) -> None:
        best, text = self._best, ""
        if best:
            goal, length = self._goal_of(best), "" if best.role in RANKED_ROLES else f" at {best.steps:,} steps"
            name = f"{best.optimizer} @ {policy_name(best)}" if len(self._optimizers) > 1 else policy_name(best)
            text = f"{value_text(goal, goal.name, best.metrics[goal.name])}{length}: {name}"
        self._bar.update(self._cost(), self._phase, text)

    def _cost(self) -> int:
        """Return the cost so far in the steps of full runs, each of which includes a share of the start-up."""
        task, running = self._task(None), [steps for _, steps in self._running.values() if steps]
        steps = self._steps + sum(running)
        starts = task.overhead * (self._statuses.total() + len(running))
        return round((steps + starts) * task.steps / (task.steps + task.overhead)) if task.overhead else steps
