"""The trainable that runs a plan's trials."""

import io
import json
import time
from typing import Any

import ray
import torch

from lrbench_tune.errors import StorageError, describe
from lrbench_tune.results.folder import REQUEST, RunFolder, checkpoint_file, snapshot_file, weights_file
from lrbench_tune.results.record import Record, Status
from lrbench_tune.training.data import map_tensors
from lrbench_tune.training.trainer import Trainer
from lrbench_tune.tuning.plan import Trial
from lrbench_tune.tuning.trainable import TaskActor

_SECONDS_BETWEEN_REPORTS = 1.0


class PlanTrainable(TaskActor):
    """Its checkpoints go to the run folder under the trial's key, not to Tune. So one mechanism serves a
    restarted worker, a resumed driver and a branch. Its last result holds the record."""

    def begin(self, config: dict[str, Any]) -> None:
        self._trial = Trial.from_config(config)
        self._folder = RunFolder(config["folder"])
        self._checkpoint_seconds = config["checkpoint_seconds"]
        self._trainer: Trainer | None = None
        self._first_step = 0
        self._began = self._saved = time.monotonic()

    def step(self) -> dict[str, Any]:
        try:
            return self._train()
        except StorageError as error:
            return {"done": True, "storage_error": str(error)}
        except Exception as error:
            # Trying again would raise again. Reporting it here also spares Tune a new actor.
            if self.device.type == "cuda":
                torch.cuda.synchronize()  # raises, and so replaces the actor, if the device is now unusable
            return self._finish("failed", {}, describe(error))

    def _train(self) -> dict[str, Any]:
        trial = self._trial
        trainer = self._trainer or self._start()
        pause = trial.snapshot_at if trial.snapshot_at and trainer.step < trial.snapshot_at else trial.until
        evaluations = len(trainer.curve)
        trainer.advance(pause, min(_SECONDS_BETWEEN_REPORTS, self._checkpoint_seconds))
        # Branches learn from the snapshot that their common past diverged, and need not repeat it.
        if trainer.step == trial.snapshot_at or (trainer.diverged and trainer.step < (trial.snapshot_at or 0)):
            self._save(snapshot_file(trial.key), trainer.state_dict())
        report = trainer.curve[-1] if len(trainer.curve) > evaluations else {"step": trainer.step}
        won_race = trial.role == "race" and "steps_to_target" in trainer.metrics
        if trainer.finished or trainer.step == trial.until or won_race:
            return report | self._conclude(trainer)
        if time.monotonic() - self._saved >= self._checkpoint_seconds:
            self._save(checkpoint_file(trial.key), trainer.state_dict() | {"first_step": self._first_step})
            self._saved = time.monotonic()
        return report | {"steps_trained": trainer.step - self._first_step}

    def _start(self) -> Trainer:
        if not self._folder.exists(REQUEST):
            raise StorageError(f"Node {ray.util.get_node_ip_address()} cannot see {self._folder.location}.")
        self._trainer = trainer = Trainer(self.loaded, self._trial)
        parent = self._trial.parent
        for name in (checkpoint_file(self._trial.key), parent and snapshot_file(parent)):
            if name and self._folder.exists(name):
                with self._folder.reading(name) as file:
                    state = torch.load(io.BytesIO(file.read()), "cpu", weights_only=True)
                trainer.load_state_dict(state)
                self._first_step = state.get("first_step", trainer.step)
                break
        return trainer

    def _conclude(self, trainer: Trainer) -> dict[str, Any]:
        trainer.evaluate()
        if trainer.diverged:
            return self._finish("diverged", {})
        metrics = trainer.metrics
        if self._trial.role == "full" or (self._trial.role == "race" and "steps_to_target" in metrics):
            metrics |= trainer.test_metrics()
            self._save(weights_file(self._trial.key), map_tensors(torch.Tensor.cpu, trainer.model.state_dict()))
        return self._finish("completed" if trainer.finished else "stopped", metrics)

    def _finish(self, status: Status, metrics: dict[str, float], error: str | None = None) -> dict[str, Any]:
        trial, trainer = self._trial, self._trainer
        assert trial.steps
        record = Record(
            key=trial.key,
            policy=trainer.policy if trainer else trial.policy,
            steps=trial.steps,
            seed=trial.seed,
            optimizer=self.config["optimizer_name"],
            role=trial.role,
            status=status,
            metrics=metrics,
            curve=trainer.curve if trainer else (),
            mopt=trainer.mopt.points if trainer and trainer.mopt else (),
            steps_trained=trainer.step - self._first_step if trainer else 0,
            seconds=time.monotonic() - self._began,
            node=ray.get_runtime_context().get_node_id()[:12],
            error=error,
        )
        self._trainer = None
        return {"done": True, "record": json.dumps(record.to_dict())}

    def _save(self, name: str, state: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        torch.save(state, buffer)
        self._folder.write(name, buffer.getbuffer())
