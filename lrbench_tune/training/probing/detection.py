"""Detects how a task's batches, outputs and loss fit together, one question after another.

An answer is taken only if it is the one that works. Where several would, the task is refused with the remedy.
"""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.sources import Batches, Cursor
from lrbench_tune.training.probing.inputs import detect_input_types
from lrbench_tune.training.probing.metric_arguments import detect_metric_form
from lrbench_tune.training.probing.outputs import detect_output_form
from lrbench_tune.training.probing.picking import detect_example_picking
from lrbench_tune.training.probing.rules import Question, failure_rules_out
from lrbench_tune.training.probing.validation_loss import detect_loss_reduction
from lrbench_tune.training.scoring.criteria import BroadcastWatch
from lrbench_tune.training.scoring.evaluation import evaluating, forward_with_terms
from lrbench_tune.training.scoring.forward import Predictor


def detect_wiring(
    predict: Predictor, train: Batches, validation: Batches, first_calls: AbstractContextManager[Any]
) -> list[str]:
    """Fill in `predict.wiring`, and return warnings for the user. `first_calls` surrounds the first forward passes."""
    batch, caveats, task = Cursor(train, seed=0).take(), list[str](), predict.task
    with torch.compiler.set_stance("force_eager"), first_calls:
        if task.step and predict.device.type != "cpu":
            predict.revise(step_needs_moving=not _runs("Does the step run on this device?", lambda: predict(batch)))
        if not (task.step or task.forward):
            caveats += detect_input_types(predict, batch)
        if not (task.step or predict.wiring.model_has_loss):
            caveats += detect_output_form(predict, batch)
        _check_loss(predict, batch)
    with evaluating(predict):
        held_out = Cursor(validation, seed=0).take()
        runs = _runs("Is it scored without gradients?", lambda: forward_with_terms(predict, held_out))
        predict.revise(needs_gradients=not runs)
        detect_metric_form(predict, [held_out, batch])
        caveats += detect_loss_reduction(predict, [held_out, batch], validation)
        return caveats + detect_example_picking(predict, held_out)


def _runs(question: str, code: Callable[[], Any]) -> bool:
    """Return whether the code runs without a RuntimeError. An error with an unrelated cause shows again later."""
    rule = failure_rules_out(RuntimeError)(code)
    return Question(question).first_answer({"as it is": rule}) is not None


def _check_loss(predict: Predictor, batch: Any) -> None:
    watch = BroadcastWatch()
    with warnings.catch_warnings(action="ignore"):
        loss = predict(batch, watch).loss
    if watch.in_criterion:
        raise InputError(
            "The loss compares outputs and targets of different shapes, so torch broadcasts them and every output "
            "meets every target. Give them the same shape, as with target.view_as(output)."
        )
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise InputError("The loss must be one number for the batch, as a tensor. Use reduction='mean'.")
    if not loss.isfinite():
        raise InputError("The loss is not finite before any training. Look for NaN or inf in the data.")
    if not loss.requires_grad:
        raise InputError("The loss has no gradient. Unfreeze some weights, and do not detach the output.")
