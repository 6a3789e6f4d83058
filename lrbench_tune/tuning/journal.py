"""Keeping the run folder and the progress bar up to date as trials end."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from lrbench_tune.display.progress import ProgressBar
from lrbench_tune.display.values import value_text
from lrbench_tune.display.wording import policy_name
from lrbench_tune.errors import InputError
from lrbench_tune.metrics import Metric
from lrbench_tune.planning.plan import Trial
from lrbench_tune.policies import Policy
from lrbench_tune.results.folder import SNAPSHOTS, RunFolder, checkpoint_file, log_file, products, snapshot_file
from lrbench_tune.results.ranking import rank_records
from lrbench_tune.results.record import Observation, Record
from lrbench_tune.results.result import RANKED_ROLES

_FAILURES_BEFORE_GIVING_UP = 3
_CONTENDERS = 5  # more than the best alone, because further seeds may reorder the leaders
_PHASES = {"range-test": "range test", "miniature": "screening", "partial": "branching", "race": "racing"}


class Journal:
    """In a race, a result is shown only once it has held on `race_seeds` seeds, after which it cannot be withdrawn."""

    def __init__(
        self,
        folder: RunFolder,
        stored: dict[str, Record],
        by: Callable[[], Metric],
        bar: ProgressBar,
        race_seeds: int = 1,
        full_steps: Callable[[], int] = int,
    ) -> None:
        """`by` gives the metric and `full_steps` a run's length, which for a script may not be known at first."""
        self._folder, self._metric, self._bar, self._race_seeds = folder, by, bar, race_seeds
        self._races: dict[tuple[Policy, str, int], list[Record]] = defaultdict(list)
        self._steps = sum(record.steps_trained for record in stored.values())
        self._running: dict[str, int] = {}
        self._phase = ""
        self._full_steps = full_steps
        self._last_pace = math.inf
        self._observed: Observation | None = None
        self._has_announced = any(record.observed and record.role == "full" for record in stored.values())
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
        return self._metric()

    @property
    def _pace(self) -> float:
        """Seconds a step. A script's start-up, which is most of a short trial, is spread over a full run."""
        if self._observed and self._full_steps():
            return self._observed.step_seconds + self._observed.fixed_seconds / self._full_steps()
        return self._last_pace

    def on_glimpse(self, record: Record) -> None:
        self._announce(record)
        self._observed = record.observed or self._observed

    def on_batch(self, trials: Sequence[Trial]) -> None:
        self._phase = _PHASES.get(trials[0].role, "training")
        self._awaited = {trial.key: trial for trial in trials if trial.key not in self._stored}
        needed = {snapshot_file(key) for trial in trials for key in (trial.key, trial.parent) if key}
        for name in self._folder.names(SNAPSHOTS):
            if f"{SNAPSHOTS}/{name}" not in needed:
                self._folder.remove(f"{SNAPSHOTS}/{name}")

    def on_steps(self, trial: Trial, steps_trained: int) -> None:
        self._running[trial.key] = steps_trained
        self._show()

    def on_record(self, record: Record, is_essential: bool = False) -> None:
        self._folder.add_record(record)
        if record.status == "failed" and is_essential:
            log = log_file(record.key)
            where = f"\nIts output: {self._folder.locate(log)}" if self._folder.exists(log) else ""
            raise InputError(f"{record.error}{where}")
        if record.habits and record.trained and record.scores:
            self._announce(record)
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
        if record.trained and record.steps_trained:
            self._last_pace = record.seconds / record.steps_trained
            self._observed = record.observed or self._observed
        self._consider(record)
        self._show()

    def _announce(self, record: Record) -> None:
        """A script's first note says which of its numbers is the score."""
        if record.notes and record.notes[0].startswith("Scoring") and not self._has_announced:
            self._has_announced = True
            self._bar.say(record.notes[0])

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

    def _consider(self, record: Record) -> None:
        def standing(record: Record) -> tuple[bool, int, float]:
            is_full = record.role in RANKED_ROLES
            return is_full, 0 if is_full else record.steps, self._by.merit(record.metrics[self._by.name])

        self._optimizers.add(record.optimizer)
        if record.role == "race" and record.status != "failed":
            runs = self._races[record.policy, record.optimizer, record.steps]
            runs.append(record)
            (entry,) = rank_records(runs, self._by)
            record = replace(record, metrics=entry.metrics if len(runs) >= self._race_seeds else {})
        if self._by.name in record.metrics and (record.role in RANKED_ROLES or not record.observed):
            self._best = max(self._best or record, record, key=standing)

    def _show(self) -> None:
        best, text = self._best, ""
        if best:
            length = "" if best.role in RANKED_ROLES else f" at {best.steps:,} steps"
            name = f"{best.optimizer} @ {policy_name(best)}" if len(self._optimizers) > 1 else policy_name(best)
            text = f"{value_text(self._by, self._by.name, best.metrics[self._by.name])}{length}: {name}"
        steps = self._steps + sum(self._running.values())
        has_warmed_up = self._statuses.total() > self._bar.workers or self._phase == "training"
        if self._pace < math.inf and has_warmed_up:
            self._bar.forecast(steps, self._pace)
        self._bar.update(steps, self._phase, text)
