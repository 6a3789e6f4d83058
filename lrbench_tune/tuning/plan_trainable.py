"""The trainable that runs a plan's trials on a Task."""

import io
import time
from typing import Any

import torch

from lrbench_tune.results.folder import checkpoint_file, snapshot_file, weights_file
from lrbench_tune.results.result import RANKED_ROLES
from lrbench_tune.training.data import map_tensors
from lrbench_tune.training.trainer import Trainer
from lrbench_tune.tuning.recording import SECONDS_BETWEEN_REPORTS, RecordingTrainable


class PlanTrainable(RecordingTrainable):
    """Its checkpoints go to the run folder under the trial's key, not to Tune. So one mechanism serves a
    restarted worker, a resumed driver and a branch."""

    def begin(self, config: dict[str, Any]) -> None:
        super().begin(config)
        self._checkpoint_seconds = config["checkpoint_seconds"]
        self._trainer: Trainer | None = None
        self._first_step = 0
        self._saved = time.monotonic()

    def _train(self) -> dict[str, Any]:
        trial = self._trial
        trainer = self._trainer or self._start()
        pause = trial.snapshot_at if trial.snapshot_at and trainer.step < trial.snapshot_at else trial.until
        trainer.advance(pause, min(SECONDS_BETWEEN_REPORTS, self._checkpoint_seconds))
        # Branches learn from the snapshot that their common past diverged, and need not repeat it.
        if trainer.step == trial.snapshot_at or (trainer.diverged and trainer.step < (trial.snapshot_at or 0)):
            self._save(snapshot_file(trial.key), trainer.state_dict())
        report = self._progress(trainer.step, trainer.curve, trainer.policy)
        won_race = trial.role == "race" and "steps_to_target" in trainer.metrics
        if trainer.finished or trainer.step == trial.until or won_race:
            return report | self._conclude(trainer)
        if time.monotonic() - self._saved >= self._checkpoint_seconds:
            self._save(checkpoint_file(trial.key), trainer.state_dict() | {"first_step": self._first_step})
            self._saved = time.monotonic()
        return report | {"steps_trained": trainer.step - self._first_step}

    def _start(self) -> Trainer:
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
        role, on_target = self._trial.role, "steps_to_target" in metrics
        if role in RANKED_ROLES and (trainer.finished or on_target):
            metrics |= trainer.test_metrics()
        if role == "full" or (role == "race" and on_target):
            self._save(weights_file(self._trial.key), map_tensors(_portable, trainer.model.state_dict()))
        return self._finish("completed" if trainer.finished else "stopped", metrics)

    def _release_run(self) -> dict[str, Any]:
        trainer, self._trainer = self._trainer, None
        if trainer is None:
            return {}
        return {
            "policy": trainer.policy,
            "curve": trainer.curve,
            "mopt": trainer.mopt.points if trainer.mopt else (),
            "steps_trained": trainer.step - self._first_step,
        }

    def _save(self, name: str, state: dict[str, Any]) -> None:
        buffer = io.BytesIO()
        torch.save(state, buffer)
        self._folder.write(name, buffer.getbuffer())


def _portable(weight: torch.Tensor) -> torch.Tensor:
    """safetensors refuses the channels-last layout."""
    return weight.cpu().contiguous() if weight.ndim == 4 else weight.cpu()
