"""A task with its data loaded and its ways found out, ready for any number of runs."""

import logging
from functools import cached_property, partial
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor, nn

from lrbench_tune.errors import InputError
from lrbench_tune.policies.optimizers import OptimizerSpec
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.training.data.batches import tensors_in
from lrbench_tune.training.data.sources import Batches, Cursor, load_batches
from lrbench_tune.training.loop.learner import Learner, Stepping
from lrbench_tune.training.loop.model_factory import ModelFactory
from lrbench_tune.training.optim.builder import name_of
from lrbench_tune.training.optim.for_models import optimizer_settings
from lrbench_tune.training.optim.muon import hidden_matrices
from lrbench_tune.training.probing.settling import settle
from lrbench_tune.training.randomness import CPU, seeded
from lrbench_tune.training.scoring.classes import class_scores
from lrbench_tune.training.scoring.evaluation import evaluate, evaluating, watched
from lrbench_tune.training.scoring.forward import Wiring
from lrbench_tune.training.task import Task

_REHEARSAL_RATE = 1e-4
_REHEARSAL_BATCHES = 2

logger = logging.getLogger("lrbench_tune")


class Ways(NamedTuple):
    wiring: Wiring
    stepping: Stepping
    channels_last: bool
    doubts: list[str]


class LoadedTask:
    def __init__(self, task: Task, device: torch.device = CPU, device_share: float = 1) -> None:
        self._load = partial(load_batches, batch_size=task.batch_size, device=device, device_share=device_share)
        self.task, self.device, self._factory = task, device, ModelFactory(task, device)
        self.train = self._load(task.train, "train")
        self.validation = self._load(task.validation, "validation")
        batches = self.train.per_epoch
        self.steps_per_epoch = max(1, batches // task.accumulate) if batches else None
        if task.steps is not None:
            self.steps = int(task.steps)
        elif task.epochs and self.steps_per_epoch:
            self.steps = max(1, round(task.epochs * self.steps_per_epoch))
        else:
            raise InputError("The train data has no length, so it has no epochs. Give the task steps= instead.")

    @cached_property
    def test(self) -> Batches | None:
        return None if self.task.test is None else self._load(self.task.test, "test")

    def new_learner(self, optimizer: OptimizerSpec | None = None) -> Learner:
        return Learner(self._factory, *self._ways[:3], optimizer)

    @cached_property
    def profile(self) -> TaskProfile:
        """Describe the task by training a new model for a step and scoring it, which also proves it."""
        task, goal = self.task, self.task.goal
        with seeded("profile", device=self.device):
            learner = self.new_learner()
            own = [] if isinstance(task.optimizer, str) else learner.optimizers
            settings = [task.precision] if task.precision != "float32" else []
            settings += [f"clip_norm={task.clip_norm:g}"] if task.clip_norm else []
            settings += map(optimizer_settings, own)
            metrics = self._rehearse(learner)
            with evaluating(learner.predict):
                batch = Cursor(self.train, seed=0).take()
                scores = class_scores(learner.predict, *watched(learner.predict, batch))
        if goal.curve_name not in metrics and scores is None:
            raise InputError(
                f'The metric {goal.name} needs class scores and labels, which the task lacks. Pass metric="loss", '
                "an lt.Metric of your own, or forward= to say which output holds the scores."
            )
        for doubt in self._ways.doubts:
            logger.warning(doubt)
        trained = {weight for group in learner.groups for weight in group["params"]}
        return TaskProfile(
            name=task.name,
            dataset=task.dataset or task.name,
            model=task.model_name or type(learner.model).__name__,
            optimizer="+".join(map(name_of, own)) or str(task.optimizer),
            settings=", ".join(settings),
            steps=self.steps,
            metric=goal.name,
            mode=None if goal.is_customary else goal.mode,
            steps_per_epoch=self.steps_per_epoch,
            batch_size=(self.train.batch_size or task.batch_size) * task.accumulate,
            input_shape=next((tuple(tensor.shape[1:]) for tensor in tensors_in(batch)), ()),
            classes=scores[0].shape[1] if scores else None,
            parameters=sum(weight.numel() for weight in learner.model.parameters()),
            validation_size=self.validation.examples,
            test_size=self.test.examples if self.test else None,
            has_hidden_matrices=any(w.requires_grad and w in trained for w in hidden_matrices(learner.model.modules())),
        )

    @cached_property
    def _ways(self) -> Ways:
        """Found on spare models, one at a time, under a seed of their own."""
        with seeded("ways", device=self.device), torch.enable_grad():
            self._factory.find_sharing()
            learner = Learner(self._factory, Wiring())
            first_calls = self._factory.finding_outside(learner.model, learner.loss)
            doubts = settle(learner.predict, self.train, self.validation, first_calls) + self._check_weights(learner)
            wiring, has_convolutions = learner.predict.wiring, _has_convolutions(learner.model)
            is_plain = all(
                type(each).step is not torch.optim.LBFGS.step and _is_torchs(each) for each in learner.optimizers
            )
            del learner
            self._factory.restore()
            stepping = "plain" if is_plain else self._find_stepping(wiring)
            # That layout speeds up convolutions and pooling, except in float32 on a GPU.
            may_gain = has_convolutions and (self.device.type != "cuda" or self.task.precision != "float32")
            return Ways(wiring, stepping, may_gain and self._bears_channels_last(wiring, stepping), doubts)

    def _check_weights(self, learner: Learner) -> list[str]:
        with torch.compiler.set_stance("force_eager"):
            used = _weights_behind(learner.predict(Cursor(self.train, seed=0).take()).loss)
        if any(learner.copies.get(id(weight), weight) is not weight for weight in used):
            raise InputError(
                "The task's step, forward or loss uses a shared layer directly, but each trial trains a copy of "
                "it. Reach that layer through the model that the function is given."
            )
        left = used.difference(learner.model.parameters(), *(group["params"] for group in learner.groups))
        doubt = (
            f"The loss depends on {sum(weight.numel() for weight in left):,} parameters outside the model that the "
            "task's optimizer leaves untrained. Make them part of the model to train them, or else freeze them."
        )
        return [doubt] * bool(left)

    def _find_stepping(self, wiring: Wiring) -> Stepping:
        """The first way of stepping that moves the weights. Signatures do not tell: SAM's closure looks optional."""
        errors, quiet = list[Exception](), list[Stepping]()
        for stepping in get_args(Stepping)[: 1 if self.task.precision == "float16" else None]:
            learner = Learner(self._factory, wiring, stepping)
            before = _fingerprint(learner.weights)
            try:
                self._update(learner)
            except Exception as error:
                errors.append(error.with_traceback(None) if errors else error)
                continue
            finally:
                has_moved = _fingerprint(learner.weights) != before
                self._factory.restore()
                del learner
            if has_moved:
                return stepping
            quiet.append(stepping)
        if not quiet:
            raise errors[0]
        return quiet[0]

    def _bears_channels_last(self, wiring: Wiring, stepping: Stepping) -> bool:
        try:
            self._rehearse(Learner(self._factory, wiring, stepping, channels_last=True))
        except Exception:  # any other fault shows again in training
            return False
        return True

    def _rehearse(self, learner: Learner) -> dict[str, float]:
        try:
            self._update(learner)
            learner.set_mode("eval")
            for held_out in filter(None, (self.test, self.validation)):
                try:
                    metrics = evaluate(learner.predict, held_out, _REHEARSAL_BATCHES)
                except ValueError:  # a metric may need every class, and a loss some label
                    metrics = evaluate(learner.predict, held_out)
            return metrics
        finally:
            self._factory.restore()

    def _update(self, learner: Learner) -> None:
        learner.set_mode("train")
        with torch.compiler.set_stance("force_eager"), torch.enable_grad():
            learner.update(_REHEARSAL_RATE, Cursor(self.train, seed=0).take)


def _weights_behind(loss: Tensor) -> set[Tensor]:
    nodes, ahead = set[Any](), [loss.grad_fn]
    while ahead:
        if (node := ahead.pop()) is not None and node not in nodes:
            nodes.add(node)
            ahead += [earlier for earlier, _ in node.next_functions]
    return {node.variable for node in nodes if isinstance(getattr(node, "variable", None), nn.Parameter)}


def _has_convolutions(model: nn.Module) -> bool:
    return any(isinstance(layer, nn.Conv2d) for layer in model.modules())


def _is_torchs(optimizer: torch.optim.Optimizer) -> bool:
    return type(optimizer).__module__.startswith(("torch.optim.", "lrbench_tune.", "schedulefree."))


def _fingerprint(weights: list[Tensor]) -> list[float]:
    return [float(weight.detach().abs().sum()) for weight in weights if not nn.parameter.is_lazy(weight)]
