"""Defines Task, in which the user describes a model, its data, its optimizer and the length of a run."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
import torch.nn.functional as F
from torch import nn

from lrbench_tune.errors import InputError, check_count, check_name, check_number, describe, unknown
from lrbench_tune.metrics import RESERVED, Metric
from lrbench_tune.planning.plain_numbers import use_plain_numbers
from lrbench_tune.planning.workload import TrialRunner, Worker
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.task_trials import train_task
from lrbench_tune.training.optim.for_models import built_optimizers, check_optimizer, named_optimizer, optimizer_groups
from lrbench_tune.training.process import PRECISIONS, accelerator, prepare_process, warn_if_emulated
from lrbench_tune.training.randomness import CPU
from lrbench_tune.training.task_spec import TaskSpec

METRICS = ("accuracy", "top5", "loss", "confidence", "best_accuracy")


@dataclass(frozen=True, eq=False, repr=False)
class Task(TaskSpec):
    """Describes everything about a training run except its learning rate.

    Attributes:
        name: Names the task in run folders and in the policy database.
        model: Returns a new, untrained `nn.Module`.
        train: A Dataset, a DataLoader, a tuple or dict of tensors, or a function returning one of those.
        validation: The data on which policies are compared, in any of the same forms.
        test: Scored once at the end of each full run, and never used to choose.
        optimizer: A name, or a function from the model to an optimizer or a list of them. The policy sets the
            rate of the first parameter group, and the others keep their ratio to it.
        steps: Optimizer updates in a full run. Give this or `epochs`.
        batch_size: Examples in a forward pass. A DataLoader keeps its own.
        loss: From a batch's output and target to its mean loss.
        metric: The validation metric that decides: a built-in name, an `lt.Metric` or a torchmetrics object. Use
            "loss" for regression and language models.
        accumulate: Batches whose gradients are averaged into one update.
        clip_norm: The largest gradient norm allowed.
        eval_every: Steps between evaluations. By default, a tenth of the run.
        precision: "float32", or "bfloat16" or "float16" for mixed precision.
        parameters: From the model to the parameters or groups for an optimizer given by name. A group's
            "lr" is its ratio to the first.
        augment: Changes a batch of training inputs, on the device, using torch's global generator.
        forward: From the model and a batch to `(output, target)`, for batches of an unusual form.
        step: From the model and a batch to the loss, or to `(loss, output, target)`. It takes the place of
            `forward` and `loss`, in training and in evaluation.
        dataset: The data set's name in the policy database. By default, `name`.
        model_name: The model's name there. By default, its class's.
    """

    trains_with_our_torch: ClassVar[bool] = True

    def __post_init__(self) -> None:
        use_plain_numbers(self)
        check_name("name", self.name)
        if isinstance(self.model, nn.Module) or not callable(self.model):
            raise InputError("Every trial needs a new model, so pass a function: model=lambda: MyModel().")
        if self.train is None or self.validation is None:
            raise InputError("A task needs train and validation data. Split one off with random_split.")
        if (self.steps is None) == (self.epochs is None):
            raise InputError("Give the length of a run as either steps= or epochs=.")
        self._check_numbers()
        self._check_metric()
        if self.step and (self.forward or self.loss is not F.cross_entropy):
            raise InputError("A step function computes the loss itself. Leave out forward= and loss=.")
        if self.precision not in PRECISIONS:
            raise InputError(unknown("precision", str(self.precision), PRECISIONS))
        check_optimizer(self.optimizer)

    @property
    def parameter_count(self) -> int | None:
        """The number of the model's parameters, or None if the model cannot be built on the meta device."""
        try:
            with torch.device("meta"):
                return sum(weight.numel() for weight in self.model().parameters())
        except Exception:
            return None

    def with_optimizer(self, name: str) -> Self:
        """Return a copy of the task with the named optimizer, keeping the parameter groups and weight decay."""
        check_optimizer(name)
        if isinstance(self.optimizer, str):
            return replace(self, optimizer=name, parameters=partial(_own_groups, self))
        return replace(self, optimizer=lambda model: named_optimizer(name, _own_groups(self, model), model))

    def examine(self, gpus: float | None = None) -> TaskProfile:
        try:
            if gpus is None:  # the CPU may lack what mixed precision needs where the trials will run
                profile = LoadedTask(replace(self, precision="float32")).profile
                precision = "" if self.precision == "float32" else self.precision
                return replace(profile, settings=", ".join(filter(None, (precision, profile.settings))))
            device = (gpus and accelerator()) or CPU
            warn_if_emulated(self.precision, device)
            return LoadedTask(self, device, gpus or 1).profile
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            refusal = InputError(f"The task {self.name} fails on its first batch. Fix it: {describe(error)}")
            refusal.__notes__ = getattr(error, "__notes__", [])
            raise refusal from error

    def open(self, worker: Worker) -> TrialRunner:
        loaded = LoadedTask(self, prepare_process(worker.cpus, worker.gpus), worker.gpus or 1)
        return partial(train_task, loaded, worker)

    def __repr__(self) -> str:
        return f"<Task {self.name!r}>"

    def _check_numbers(self) -> None:
        for name in ("steps", "batch_size", "accumulate", "eval_every"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name in ("epochs", "clip_norm"):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), above=0)

    def _check_metric(self) -> None:
        own = ' For one of your own, pass lt.Metric("f1", function, mode="max").'
        if not isinstance(self.metric, Metric) and not hasattr(self.metric, "update") and self.metric not in METRICS:
            raise InputError(unknown("metric", str(self.metric), METRICS) + own)
        if not self.goal.compute and self.goal.name not in METRICS:
            raise InputError(unknown("metric", self.goal.name, METRICS) + own)
        if self.goal.compute and (self.goal.name in RESERVED or self.goal.name.startswith(("test_", "best_"))):
            raise InputError(f"The name {self.goal.name} is taken by another result. Give the metric another.")


def _own_groups(task: Task, model: nn.Module) -> list[dict[str, Any]]:
    """Return the parameter groups of the task's optimizers. Pickled tasks refer to this function by name."""
    return optimizer_groups(built_optimizers(task, model))
