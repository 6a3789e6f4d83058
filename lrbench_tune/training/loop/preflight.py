"""Tries a task on spare models before any trial, to find out how the training loop must run it."""

from functools import partial
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor, nn

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.sources import Batches, Cursor
from lrbench_tune.training.loop.learner import Learner, Stepping
from lrbench_tune.training.loop.model_factory import ModelFactory
from lrbench_tune.training.probing.detection import detect_wiring
from lrbench_tune.training.probing.rules import DoesNotApply, Question, failure_rules_out
from lrbench_tune.training.randomness import seeded
from lrbench_tune.training.scoring.evaluation import evaluate
from lrbench_tune.training.scoring.forward import Wiring

_RATE = 1e-4
_SCORED_BATCHES = 2


class LoopSetup(NamedTuple):
    """Says how the loop must call a task's model, step its optimizer and lay out its weights."""

    wiring: Wiring
    stepping: Stepping
    channels_last: bool
    caveats: list[str]  # warnings for the user


class Preflight:
    """Tries a task on spare models. It holds one at a time, since two may not fit on the device."""

    def __init__(self, factory: ModelFactory, train: Batches, validation: Batches) -> None:
        self._factory, self._train, self._validation = factory, train, validation

    def find_setup(self) -> LoopSetup:
        """Find out how to run the task, or raise an error if no way works."""
        factory, task = self._factory, self._factory.task
        with seeded("ways", device=factory.device), torch.enable_grad():
            factory.find_sharing()
            learner = Learner(factory, Wiring())
            first_calls = factory.finding_outside(learner.model, learner.loss)
            caveats = detect_wiring(learner.predict, self._train, self._validation, first_calls)
            caveats += self._check_weights(learner)
            wiring, steps_plainly = learner.predict.wiring, all(map(_steps_plainly, learner.optimizers))
            has_convolutions = any(isinstance(layer, nn.Conv2d) for layer in learner.model.modules())
            del learner
            factory.restore()
            stepping = "plain" if steps_plainly else self._find_stepping(wiring)
            # That layout speeds up convolutions and pooling, except in float32 on a GPU.
            may_gain = has_convolutions and (factory.device.type != "cuda" or task.precision != "float32")
            channels_last = may_gain and self._supports_channels_last(wiring, stepping)
            return LoopSetup(wiring, stepping, channels_last, caveats)

    def train_and_score(self, learner: Learner, test: Batches | None = None) -> dict[str, float]:
        """Make one update, and return the metrics of a few validation batches. Any `test` data is tried too."""
        try:
            self._update(learner)
            learner.set_mode("eval")
            for held_out in filter(None, (test, self._validation)):
                try:
                    metrics = evaluate(learner.predict, held_out, _SCORED_BATCHES)
                except ValueError:  # a metric may need every class, and a loss some label
                    metrics = evaluate(learner.predict, held_out)
            return metrics
        finally:
            self._factory.restore()

    def _check_weights(self, learner: Learner) -> list[str]:
        with torch.compiler.set_stance("force_eager"):
            used = _parameters_in_graph(learner.predict(Cursor(self._train, seed=0).take()).loss)
        if any(learner.copies.get(id(weight), weight) is not weight for weight in used):
            raise InputError(
                "The task's step, forward or loss uses a shared layer directly, but each trial trains a copy of "
                "it. Reach that layer through the model that the function is given."
            )
        left = used.difference(learner.model.parameters(), *(group["params"] for group in learner.groups))
        if not left:
            return []
        return [
            f"The loss depends on {sum(weight.numel() for weight in left):,} parameters outside the model that the "
            "task's optimizer leaves untrained. Make them part of the model to train them, or else freeze them."
        ]

    def _find_stepping(self, wiring: Wiring) -> Stepping:
        """Return the first way of stepping that moves the weights. Signatures mislead: SAM's closure looks optional."""
        ways: tuple[Stepping, ...] = ("plain",) if self._factory.task.precision == "float16" else get_args(Stepping)
        question = Question("How does the optimizer step?")
        if stepping := question.first_answer({way: partial(self._moves_weights, wiring, way) for way in ways}):
            return stepping
        errors = {way: question.rejections[way].__cause__ for way in ways}
        if quiet := [way for way in ways if errors[way] is None]:
            return quiet[0]
        raise question.explained(errors["plain"] or RuntimeError())

    def _moves_weights(self, wiring: Wiring, stepping: Stepping) -> Stepping:
        learner = Learner(self._factory, wiring, stepping)
        before = _fingerprint(learner.weights)
        try:
            with failure_rules_out():
                self._update(learner)
            if _fingerprint(learner.weights) == before:
                raise DoesNotApply("no weight moved")
        finally:
            self._factory.restore()
        return stepping

    def _supports_channels_last(self, wiring: Wiring, stepping: Stepping) -> bool:
        @failure_rules_out()  # any other fault shows again in training
        def try_it() -> dict[str, float]:
            return self.train_and_score(Learner(self._factory, wiring, stepping, channels_last=True))

        return bool(Question("Which memory layout does it take?").first_answer({"channels last": try_it}))

    def _update(self, learner: Learner) -> None:
        learner.set_mode("train")
        with torch.compiler.set_stance("force_eager"), torch.enable_grad():
            learner.update(_RATE, Cursor(self._train, seed=0).take)


def _steps_plainly(optimizer: torch.optim.Optimizer) -> bool:
    is_known = type(optimizer).__module__.startswith(("torch.optim.", "lrbench_tune.", "schedulefree."))
    return is_known and type(optimizer).step is not torch.optim.LBFGS.step


def _parameters_in_graph(loss: Tensor) -> set[Tensor]:
    nodes, ahead = set[Any](), [loss.grad_fn]
    while ahead:
        node = ahead.pop()
        if node is not None and node not in nodes:
            nodes.add(node)
            ahead += [earlier for earlier, _ in node.next_functions]
    return {node.variable for node in nodes if isinstance(getattr(node, "variable", None), nn.Parameter)}


def _fingerprint(weights: list[Tensor]) -> list[float]:
    return [float(weight.detach().abs().sum()) for weight in weights if not nn.parameter.is_lazy(weight)]
