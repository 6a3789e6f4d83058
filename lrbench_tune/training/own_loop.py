"""Runs a training function that the user wrote, in place of a Task and our training loop."""

import inspect
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch

from lrbench_tune.errors import InputError, check_count, check_name, unknown
from lrbench_tune.metrics import Metric, as_metric, stored_metric
from lrbench_tune.planning.plain_numbers import use_plain_numbers
from lrbench_tune.planning.plan import Trial
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.planning.workload import SECONDS_BETWEEN_REPORTS, Progress, Training, TrialRunner, Worker
from lrbench_tune.policies import Policy
from lrbench_tune.results.profile import FUNCTION_ABILITIES, TaskProfile
from lrbench_tune.results.record import Status, summarise
from lrbench_tune.training.process import prepare_process
from lrbench_tune.training.randomness import derive_seed, seed_generators

_REPORT_HINT = 'Return a dict such as {"accuracy": 0.93}, or yield one with a "step" at each evaluation.'


@dataclass(frozen=True, eq=False)
class TrainingFunction:
    """Wraps your own training loop for `search`, `run`, `verify` and `range_test`.

    `function(policy, steps, seed)` trains a new model for `steps` updates under the policy. It returns its
    validation metrics as a dict, or yields such a dict, with a "step", at each evaluation.

    Attributes:
        steps: Optimizer updates in a full run. The function is asked for shorter runs too.
        metric: The one that decides: a customary name such as "loss" or "f1", or else an `lt.Metric` with its mode.
        name: Names it in the policy database. By default, the working folder's name and the function's.
        optimizer: The kind that the function uses, such as "momentum". The range test starts at its usual rates.
        steps_per_epoch: Needed only for policies with lengths in epochs.
        dataset, model_name, framework: What the policy database files the results under.
    """

    function: Callable[[Policy, int, int], Any]
    _: KW_ONLY
    steps: int
    metric: str | Metric = "accuracy"
    name: str = ""
    optimizer: str = "own optimizer"
    steps_per_epoch: int | None = None
    dataset: str | None = None
    model_name: str | None = None
    framework: str = "pytorch"

    trains_with_our_torch: ClassVar[bool] = False

    def __post_init__(self) -> None:
        use_plain_numbers(self)
        try:
            inspect.signature(self.function).bind("policy", "steps", "seed")
        except (TypeError, ValueError):
            raise InputError("A training function takes three arguments: def train(policy, steps, seed).") from None
        default_name = f"{Path.cwd().name}-{getattr(self.function, '__name__', 'function')}"
        object.__setattr__(self, "name", self.name or default_name)
        for field in ("name", "optimizer", "framework"):
            check_name(field, getattr(self, field))
        metric = as_metric(self.metric)
        if metric.compute:
            raise InputError("A training function computes its own metrics. Give the Metric a name and a mode only.")
        if metric.name.startswith("test_"):
            raise InputError(f"Choosing by {metric.name} would spoil the test set. Give a validation metric.")
        check_count("steps", self.steps)
        if self.steps_per_epoch is not None:
            check_count("steps_per_epoch", self.steps_per_epoch)

    @property
    def goal(self) -> Metric:
        return self.metric if isinstance(self.metric, Metric) else stored_metric(self.metric)

    @property
    def profile(self) -> TaskProfile:
        return TaskProfile(
            name=self.name,
            dataset=self.dataset or self.name,
            model=self.model_name or self.name,
            optimizer=self.optimizer,
            steps=self.steps,
            metric=self.goal.name,
            mode=None if self.goal.is_customary else self.goal.mode,
            framework=self.framework,
            steps_per_epoch=self.steps_per_epoch,
            abilities=FUNCTION_ABILITIES,
        )

    def examine(self, gpus: float | None = None) -> TaskProfile:
        return self.profile

    def open(self, worker: Worker) -> TrialRunner:
        return partial(_train, self, prepare_process(worker.cpus, worker.gpus))


def _train(task: TrainingFunction, device: torch.device, trial: Trial, profile: TaskProfile) -> Training:
    """Run one trial, with the function in a thread so that the worker can still answer Tune and be stopped."""
    run, errors, logged = FunctionRun(task, trial, stop_at_target=trial.role == "race"), list[Exception](), 0

    def call() -> None:
        try:
            run.train(device)
        except Exception as error:
            errors.append(error)
        except SystemExit as error:  # as from a script's own argument parser
            errors.append(InputError(f"The training function tried to exit, with status {error.code}."))

    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    while thread.is_alive() or logged < len(run.curve):
        if logged == len(run.curve):
            thread.join(SECONDS_BETWEEN_REPORTS)
        point = {}
        if logged < len(run.curve):
            point = run.curve[logged]
            logged += 1
        yield Progress(int(point.get("step", run.step)), run.step, point)
    if errors:
        raise errors[0]
    if run.diverged:
        return trial.record("diverged", curve=run.curve, steps_trained=run.step)
    status: Status = "completed" if run.step == run.steps else "stopped"
    return trial.record(status, metrics=run.metrics, curve=run.curve, steps_trained=run.step)


class FunctionRun:
    """Calls a training function once, and collects its reports. Another thread may read `step` and `curve`."""

    def __init__(self, task: TrainingFunction, settings: RunSettings, stop_at_target: bool = False) -> None:
        self._task, self._settings, self._stop_at_target = task, settings, stop_at_target
        self.steps = settings.steps or task.steps
        self.step = 0
        self.diverged = False
        self.curve: list[dict[str, float]] = []

    @property
    def metrics(self) -> dict[str, float]:
        return summarise(self.curve, self._settings.policy, self._task.goal, self._settings.target)

    def train(self, device: torch.device) -> None:
        """Call the function and validate its reports. A generator is left early if it diverges or wins its race."""
        seed_generators(derive_seed(self._settings.seed, "run"), device)
        reports = self._task.function(self._settings.policy, self.steps, self._settings.seed)
        is_lazy = isinstance(reports, Iterator)
        for report in self._as_reports(reports):
            self._add(report)
            if is_lazy and (self.diverged or self._reached_target()):
                return
            if self.diverged:
                break
        if not self.diverged:
            self._check_the_end()
        self.step = self.steps

    def _reached_target(self) -> bool:
        latest = summarise(self.curve[-1:], self._settings.policy, self._task.goal, self._settings.target)
        return self._stop_at_target and "steps_to_target" in latest

    def _check_the_end(self) -> None:
        if not self.curve:
            raise InputError(f"The training function reported nothing. {_REPORT_HINT}")
        if self.step < self.steps - 1:
            raise InputError(
                f"The training function's last report is of step {self.step}, in a run of {self.steps}. "
                "Count optimizer updates, and report after the last one too."
            )
        metric = self._task.goal.name
        if metric not in self.metrics:
            raise InputError(f"The last report must hold the task's metric. {unknown('metric', metric, self.metrics)}")

    def _as_reports(self, returned: Any) -> Iterable[Any]:
        if (number := _number(returned)) is not None:
            returned = {self._task.goal.name: number}
        if isinstance(returned, Mapping):
            return [{"step": self.steps, **returned}]
        if isinstance(returned, str) or not isinstance(returned, Iterable):
            raise InputError(f"The training function returned {returned!r:.80}. {_REPORT_HINT}")
        return returned

    def _add(self, report: Any) -> None:
        if not isinstance(report, Mapping) or "step" not in report:
            raise InputError(f"The training function reported {report!r:.80}. {_REPORT_HINT}")
        metric = self._task.goal.name
        values = {str(name): number for name, value in report.items() if (number := _number(value)) is not None}
        if not self.step <= values.get("step", math.nan) <= self.steps:
            raise InputError(
                f"The training function reported step {report['step']} after step {self.step}, in a run of "
                f"{self.steps}. Count optimizer updates, and train for just the steps that it is given."
            )
        self.step = int(values["step"])
        self.diverged = not all(math.isfinite(values.get(name, 0)) for name in (metric, "loss", "train_loss"))
        if self.diverged:
            return
        point = {name: value for name, value in values.items() if math.isfinite(value)}
        for name, value in point.items():
            if self._task.goal.is_fraction(name) and not 0 <= value <= 1:
                raise InputError(f"Report {name} as a fraction from 0 to 1, not in per cent; got {value:g}.")
        point |= {"step": self.step, "lr": self._settings.policy.lr(max(0, self.step - 1), self.steps)}
        if self.curve and self.curve[-1]["step"] == self.step:  # as when test metrics follow the last evaluation
            self.curve[-1] = self.curve[-1] | point
        else:
            self.curve.append(point)


def _number(value: Any) -> float | None:
    """Convert a number, or a tensor or array of one element, to a float. Return None for anything else."""
    if isinstance(value, str | bytes):
        return None
    try:
        return float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, RuntimeError):
        return None
