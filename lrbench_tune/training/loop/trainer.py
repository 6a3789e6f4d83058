"""Holds the training loop: updates, evaluations, the detection of divergence, and checkpoints."""

import copy
import math
import time
from typing import Any

import torch

from lrbench_tune.errors import InputError, unknown
from lrbench_tune.planning.settings import RunSettings
from lrbench_tune.policies import Policy
from lrbench_tune.policies.plateau import PlateauTracker
from lrbench_tune.results.record import summarise
from lrbench_tune.training.data.batches import map_tensors
from lrbench_tune.training.data.sources import Cursor
from lrbench_tune.training.loop.loaded import LoadedTask
from lrbench_tune.training.loop.mopt_probe import MOptProbe
from lrbench_tune.training.optim.builder import name_of
from lrbench_tune.training.optim.for_models import averages_weights
from lrbench_tune.training.process import upcast
from lrbench_tune.training.randomness import derive_seed, generator_states, restore_generators, seed_generators
from lrbench_tune.training.scoring.evaluation import evaluate, refit_batch_norm
from lrbench_tune.training.scoring.slices import Slices

CHECKPOINT_FORMAT = 2
_EVALUATIONS, _EVALUATIONS_WITH_PLATEAU = 10, 50
_DIVERGED_FACTOR = 1e4  # a loss this many times the first one does not come back
_GPU_STEPS_BETWEEN_CHECKS = 25  # reading the loss makes the CPU wait for the GPU


class Trainer:
    """Trains one model under one policy. The seed alone fixes the initial weights and the order of the batches."""

    def __init__(self, loaded: LoadedTask, settings: RunSettings) -> None:
        self._loaded, self._task, self.settings = loaded, loaded.task, settings
        device = loaded.device
        self.steps = settings.steps or loaded.steps
        for policy in (settings.policy, *(settings.plateau.policies if settings.plateau else ())):
            assert isinstance(policy, Policy)
            policy.check(self.steps, loaded.steps_per_epoch)
        evaluations = _EVALUATIONS_WITH_PLATEAU if settings.plateau else _EVALUATIONS
        self.eval_every = settings.eval_every or self._task.eval_every or math.ceil(self.steps / evaluations)

        seed_generators(derive_seed(settings.seed, "run"), device)
        self.learner = loaded.new_learner(settings.optimizer)
        self.model, self.optimizer = self.learner.model, self.learner.optimizers[0]
        choice = settings.optimizer or self._task.optimizer
        self.optimizer_name = "+".join(map(name_of, self.learner.optimizers)) if callable(choice) else str(choice)
        self._cursor = Cursor(loaded.train, settings.seed)
        self._tracker = settings.plateau and PlateauTracker(settings.plateau, self.steps, settings.policy)
        self.mopt = MOptProbe(self.model.parameters(), settings.mopt_every) if settings.mopt_every else None

        self.policy = settings.policy
        self.step = 0
        self.diverged = False
        self.curve: list[dict[str, float]] = []
        self.slices: dict[str, list[float]] = {}  # of the last step's metrics
        self._loss_sum = upcast(torch.zeros((), device=device))  # since the last evaluation
        self._loss_limit = math.inf
        self._best_weights: dict[str, Any] | None = None  # kept only if the ranking is by the best step

    @property
    def finished(self) -> bool:
        return self.diverged or self.step >= self.steps

    @property
    def metrics(self) -> dict[str, float]:
        """The run's summary metrics, as of the last evaluation."""
        metric = self._task.goal.beside(self.settings.target_metric or self._task.goal)
        return summarise(self.curve, self.policy, metric, self.settings.target)

    def advance(self, until: int | None = None, seconds: float = math.inf) -> None:
        """Train to the next evaluation, or pause sooner at step `until` or after `seconds`.

        Where a run pauses has no effect on its result.
        """
        due = min(self.steps, (self.step // self.eval_every + 1) * self.eval_every)
        stop, deadline = min(due, until or due), time.monotonic() + seconds
        check_every = 1 if self._loaded.device.type == "cpu" else _GPU_STEPS_BETWEEN_CHECKS
        self.learner.set_mode("train")
        while self.step < stop and not self.diverged:
            loss = self._update()
            if self.step == 1:
                self._loss_limit = _DIVERGED_FACTOR * max(1.0, abs(float(loss)))
            if self.step % check_every == 0:
                self.diverged = not abs(float(loss)) < self._loss_limit  # true for NaN too
            if time.monotonic() > deadline:
                break
        if self.step == due:
            self.evaluate()

    def evaluate(self) -> None:
        """Add the present step to the curve, unless it is there already."""
        steps = self.step - (self.curve[-1]["step"] if self.curve else 0)
        if self.diverged or not steps:
            return
        if any(map(averages_weights, self.learner.optimizers)):
            self.learner.set_mode("eval")
            refit_batch_norm(self.learner.predict, self._loaded.train)
        slices = Slices() if self.step == self.steps else None
        point = {
            "step": self.step,
            "lr": float(self.learner.rate),
            "train_loss": float(self._loss_sum) / steps,
            **evaluate(self.learner.predict, self._loaded.validation, slices=slices),
        }
        self.slices = slices.result() if slices else {}
        self._loss_sum.zero_()
        self.diverged = not (math.isfinite(point["loss"]) and point["train_loss"] <= self._loss_limit)
        if self.diverged:
            return
        goal = self._task.goal
        if goal.curve_name != goal.name and all(point["accuracy"] > earlier["accuracy"] for earlier in self.curve):
            self._best_weights = map_tensors(lambda weight: weight.to("cpu", copy=True), self.model.state_dict())
        self.curve.append({name: value for name, value in point.items() if math.isfinite(value)})  # F1 may be 0/0
        if self._tracker:
            monitor = self._tracker.rule.monitor
            if monitor not in point:
                raise InputError(unknown("metric to monitor", monitor, point))
            self._tracker.observe(self.step, point[monitor])
            self.policy = self._tracker.policy

    def scored_weights(self) -> dict[str, Any]:
        """Return the weights that the task's metric refers to: the last step's, or the best step's."""
        return self._best_weights or self.model.state_dict()

    def test_metrics(self) -> dict[str, float]:
        """Evaluate the scored weights on the test set. Return {} if there is none, or if the run diverged."""
        if self._loaded.test is None or self.diverged:
            return {}
        last = copy.deepcopy(self.model.state_dict()) if self._best_weights else None
        if last:
            self.model.load_state_dict(self.scored_weights())
        slices = Slices()
        scores = evaluate(self.learner.predict, self._loaded.test, slices=slices)
        self.slices |= {f"test_{name}": values for name, values in slices.result().items()}
        if last:
            self.model.load_state_dict(last)
        return {f"test_{name}": value for name, value in scores.items() if math.isfinite(value)}

    def _update(self) -> torch.Tensor:
        rate = self.policy.lr(self.step, self.steps, self._loaded.steps_per_epoch)
        if self.mopt:
            self.mopt.before_update(self.step)
        loss = self.learner.update(rate, self._cursor.take)
        if self.mopt:
            self.mopt.after_update(self.step, rate)
        self._loss_sum += loss
        self.step += 1
        return loss

    def _parts(self) -> dict[str, Any]:
        return {name: part for name, part in (("plateau", self._tracker), ("mopt", self.mopt)) if part is not None}

    def state_dict(self) -> dict[str, Any]:
        """Return a checkpoint of tensors and plain data, which `torch.load` reads with `weights_only=True`."""
        return {name: part.state_dict() for name, part in self._parts().items()} | {
            **self.learner.state_dict(),
            "format": CHECKPOINT_FORMAT,
            "best_weights": self._best_weights,
            "policy": str(self.policy),
            "step": self.step,
            "diverged": self.diverged,
            "curve": list(self.curve),
            "loss": (float(self._loss_sum), self._loss_limit),
            "position": (self._cursor.epoch, self._cursor.index),
            "generators": generator_states(self._loaded.device),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from a checkpoint under this run's own policy, which makes branching possible."""
        if state["format"] > CHECKPOINT_FORMAT:
            raise InputError("This checkpoint is from a newer lrbench-tune. Upgrade to load it.")
        self.learner.load_state_dict(state)
        self._best_weights = state.get("best_weights")
        for name, part in self._parts().items():
            if name in state:
                part.load_state_dict(state[name])
        if self._tracker:
            self.policy = self._tracker.policy
        self.step, self.diverged, self.curve = state["step"], state["diverged"], list(state["curve"])
        loss_sum, self._loss_limit = state["loss"]
        self._loss_sum.fill_(loss_sum)
        self._cursor = Cursor(self._loaded.train, self.settings.seed, *state["position"])
        restore_generators(state["generators"], self._loaded.device)
