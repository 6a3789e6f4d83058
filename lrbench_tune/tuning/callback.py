"""Storing the results of a plain Tune experiment in the policy database."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from ray import tune
from ray.tune.experiment import Trial

from lrbench_tune.errors import StorageError
from lrbench_tune.planning.workload import Workload, examine
from lrbench_tune.results.database import Database
from lrbench_tune.results.record import Record
from lrbench_tune.tuning.analysis import record_of

_CURVE = ("step", "lr", "train_loss", "loss", "accuracy", "top5")

logger = logging.getLogger("lrbench_tune")


class DatabaseCallback(tune.Callback):
    """Stores each trial of `lt.trainable(task)` when it ends. One that was stopped early is kept, but not ranked."""

    def __init__(self, task: Workload, db: Database | str | Path | None = None) -> None:
        self._task = examine(task)
        self._database: Database | None = db if isinstance(db, Database) else Database(db)
        self._location = self._database.location
        self._curves: dict[str, dict[int, dict[str, float]]] = {}
        self._unstored: list[Record] = []

    def on_trial_result(
        self, iteration: int, trials: list[Trial], trial: Trial, result: dict[str, Any], **info: Any
    ) -> None:
        if not result["diverged"]:  # by step, since a restarted trial reports some steps again
            self._curves.setdefault(trial.trial_id, {})[result["step"]] = {
                n: result[n] for n in (*_CURVE, result["task_metric"]) if n in result
            }

    def on_trial_complete(self, iteration: int, trials: list[Trial], trial: Trial, **info: Any) -> None:
        curve = self._curves.pop(trial.trial_id, {})
        if "metric_names" in trial.last_result:  # one that was stopped before it began has no result
            if self._task.command:  # a script's metric may have been chosen since
                last = trial.last_result
                self._task = replace(self._task, metric=last["task_metric"], mode=last["task_mode"])
            self._unstored.append(record_of(trial.last_result, list(curve.values())))
            self._store()

    def on_experiment_end(self, trials: list[Trial], **info: Any) -> None:
        self._store()

    def _store(self) -> None:
        try:
            self._database = self._database or Database(self._location)
            while self._unstored:
                record = self._unstored[0]
                self._database.add(replace(self._task, steps=record.steps), [record], run_id="tune")
                del self._unstored[0]
        except StorageError as error:
            logger.warning(
                "%s %d results wait for the next try; Tune's own logs have them.", error, len(self._unstored)
            )

    def __getstate__(self) -> dict[str, Any]:
        """Tuner pickles its callbacks into the experiment's folder, where no password may go."""
        return vars(self) | {"_database": None}
