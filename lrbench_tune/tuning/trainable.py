"""A task as a Tune trainable."""

import math
from pathlib import Path
from typing import Any

import torch
from ray import tune

from lrbench_tune.errors import InputError
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.policies.optimizers import SETTINGS
from lrbench_tune.scripts.script import Script
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.trainer import Trainer
from lrbench_tune.training.process import prepare_process
from lrbench_tune.training.task import Task
from lrbench_tune.tuning.recording import hide_gpus_unless_given
from lrbench_tune.tuning.script_trainable import script_trainable
from lrbench_tune.tuning.shipping import Parcel, pack

_CHECKPOINT = "checkpoint.pt"
_ALWAYS_REPORTED = ("loss", "train_loss", "loss_gap", "best_step")
_REPORTED_FOR_CLASSES = ("accuracy", "best_accuracy", "top5", "confidence", "confidence_std", "class_confidence_std")


def trainable(task: Task | Script) -> type[tune.Trainable]:
    """Return the task or script as a trainable for `tune.run` or `tune.Tuner`.

    A trial's config holds `policy` or `recipe`, and may hold `optimizer`, `weight_decay`, `momentum`, `betas`,
    `embedding_rate`, `seed`, `steps` and `eval_every`. It reports every metric at each evaluation. A script without
    `steps` or `metric` is first probed, here, to learn them.

    Pass `reuse_actors=True` to Tune to load the data once per worker.
    """
    if isinstance(task, Script):
        return script_trainable(task)
    if not isinstance(task, Task):
        raise InputError(f"Expected a Task or a Script; got {task!r:.80}. Build one with lt.Task, or use lt.load_task.")
    bound: type[tune.Trainable] = tune.with_parameters(PolicyTrainable, parcel=pack(task))
    return bound


class PolicyTrainable(tune.Trainable):
    """Holds a task's data from one trial to the next. One call of `step` trains up to the next evaluation."""

    def setup(self, config: dict[str, Any], parcel: Parcel | None = None) -> None:
        assert parcel
        hide_gpus_unless_given(self)
        resources = self.trial_resources.required_resources if self.trial_resources else {}
        device = prepare_process(max(1, int(resources.get("CPU", 1))), resources.get("GPU", 0))
        self.loaded = LoadedTask(parcel.open(), device, resources.get("GPU", 1))
        self._parcel = parcel._replace(pickled=b"", buffers=())
        self.begin(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self._parcel.enter_directory()
        self.begin(new_config)
        return True

    def begin(self, config: dict[str, Any]) -> None:
        """Start a new trial with this config, on the data that is already loaded."""
        vars(self).pop("_trainer", None)  # two models need not fit on the device
        own = self.loaded.profile.optimizer if config.keys() & SETTINGS else None
        self._trainer = Trainer(self.loaded, RunSettings.from_config(config, own))

    def step(self) -> dict[str, Any]:
        trainer, goal = self._trainer, self.loaded.task.goal
        trainer.advance()
        metrics = {} if trainer.diverged else trainer.metrics
        if trainer.finished or metrics.get("steps_to_target") == trainer.step:
            metrics |= trainer.test_metrics()
        # Tune insists on its metric in every result, and the worst value keeps a diverged run from winning.
        expected = [*_ALWAYS_REPORTED, *(_REPORTED_FOR_CLASSES if trainer.diverged or "accuracy" in metrics else ())]
        if trainer.settings.target is not None:
            expected.append("steps_to_target")
        worst = {name: math.inf if goal.falls(name) else 0.0 for name in expected if name not in metrics}
        if goal.name not in metrics and goal.name not in worst:
            worst[goal.name] = goal.merit(-math.inf)
        return {
            **metrics,
            **worst,
            "step": trainer.step,
            "timesteps_total": trainer.step,  # TensorBoard's x axis
            "lr": trainer.learner.rate,
            "policy": str(trainer.policy.in_steps(self.loaded.steps_per_epoch)),
            "total_steps": trainer.steps,
            "seed": trainer.settings.seed,
            "optimizer": trainer.optimizer_name,
            "diverged": trainer.diverged,
            "task_metric": goal.name,
            "task_mode": None if goal.is_customary else goal.mode,
            "validation_size": self.loaded.validation.examples,
            "metric_names": " ".join(metrics),
            "done": trainer.finished,
        }

    def save_checkpoint(self, checkpoint_dir: str) -> None:
        torch.save(self._trainer.state_dict(), Path(checkpoint_dir, _CHECKPOINT))

    def load_checkpoint(self, checkpoint: Any) -> None:
        self._trainer.load_state_dict(torch.load(Path(checkpoint, _CHECKPOINT), "cpu", weights_only=True))
