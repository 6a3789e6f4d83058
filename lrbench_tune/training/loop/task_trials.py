"""Runs a plan's trials on a Task, with checkpoints.

Checkpoints go to the run folder under the trial's key, not to Tune. So one mechanism serves a restarted worker,
a resumed driver and a branch.
"""

import io
import time
from typing import Any

import torch

from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.workload import SECONDS_BETWEEN_REPORTS, Progress, Training, Worker
from lrbench_tune.results.folder import RunFolder, checkpoint_file, snapshot_file, weights_file
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record, Status
from lrbench_tune.results.result import RANKED_ROLES
from lrbench_tune.training.data.batches import map_tensors
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer


def train_task(loaded: LoadedTask, worker: Worker, trial: Trial, profile: TaskProfile) -> Training:
    """Train one trial from its latest checkpoint, yield its progress about once a second, and return its record."""
    folder, trainer = worker.folder, Trainer(loaded, trial)
    first_step, saved = _restore(trainer, trial, folder), time.monotonic()
    while True:
        pause = trial.snapshot_at if _snapshot_is_ahead(trainer, trial) else trial.until
        trainer.advance(pause, min(SECONDS_BETWEEN_REPORTS, worker.checkpoint_seconds))
        # Branches learn from the snapshot that their common past diverged, and need not repeat it.
        if trainer.step == trial.snapshot_at or (trainer.diverged and _snapshot_is_ahead(trainer, trial)):
            save_state(folder, snapshot_file(trial.key), trainer.state_dict())
        reached_target = trial.role == "race" and "steps_to_target" in trainer.metrics
        if trainer.finished or trainer.step == trial.until or reached_target:
            return _final_record(trainer, trial, folder, first_step)
        if time.monotonic() - saved >= worker.checkpoint_seconds:
            save_state(folder, checkpoint_file(trial.key), trainer.state_dict() | {"first_step": first_step})
            saved = time.monotonic()
        evaluation = next((point for point in trainer.curve[-1:] if point["step"] == trainer.step), {})
        rate = trainer.policy.lr(max(0, trainer.step - 1), trainer.steps)
        yield Progress(trainer.step, trainer.step - first_step, {**evaluation, "lr": rate})


def _snapshot_is_ahead(trainer: Trainer, trial: Trial) -> bool:
    return trial.snapshot_at is not None and trainer.step < trial.snapshot_at


def _restore(trainer: Trainer, trial: Trial, folder: RunFolder) -> int:
    """Load the trial's checkpoint or its parent's snapshot, if any, and return the step at which the trial began."""
    for name in (checkpoint_file(trial.key), trial.parent and snapshot_file(trial.parent)):
        if name and folder.exists(name):
            state = load_state(folder, name)
            trainer.load_state_dict(state)
            return int(state.get("first_step", trainer.step))
    return 0


def _final_record(trainer: Trainer, trial: Trial, folder: RunFolder, first_step: int) -> Record:
    trainer.evaluate()
    status: Status = "completed" if trainer.finished else "stopped"
    if trainer.diverged:
        status, metrics = "diverged", {}
    else:
        metrics = trainer.metrics
    on_target = "steps_to_target" in metrics
    if trial.role in RANKED_ROLES and (status == "completed" or on_target):
        metrics |= trainer.test_metrics()
        if trial.role == "full" or on_target:
            save_state(folder, weights_file(trial.key), map_tensors(_contiguous_on_cpu, trainer.scored_weights()))
    return trial.record(
        status,
        policy=trainer.policy,
        metrics=metrics,
        curve=trainer.curve,
        slices=trainer.slices if trial.role == "full" else {},
        mopt=trainer.mopt.points if trainer.mopt else (),
        steps_trained=trainer.step - first_step,
    )


def save_state(folder: RunFolder, name: str, state: dict[str, Any]) -> None:
    """Write a state dict to the run folder, which may be remote."""
    buffer = io.BytesIO()
    torch.save(state, buffer)
    folder.write(name, buffer.getbuffer())


def load_state(folder: RunFolder, name: str) -> dict[str, Any]:
    """Read a state dict from the run folder onto the CPU."""
    with folder.reading(name) as file:
        return torch.load(io.BytesIO(file.read()), "cpu", weights_only=True)


def _contiguous_on_cpu(weight: torch.Tensor) -> torch.Tensor:
    """Move a weight to the CPU and out of the channels-last layout, which safetensors refuses."""
    return weight.cpu().contiguous() if weight.ndim == 4 else weight.cpu()
