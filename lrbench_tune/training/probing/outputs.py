"""Detects which of a model's outputs the loss scores, and in what shape."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import map_tensors
from lrbench_tune.training.probing.rules import DoesNotApply, Question, failure_rules_out
from lrbench_tune.training.scoring.criteria import CLASS_CRITERIA, BroadcastWatch, bare_criterion
from lrbench_tune.training.scoring.forward import STEP_HINT, Predictor, Reshape, flatten_labels, squeeze_last, unchanged


def detect_output_form(predict: Predictor, batch: Any) -> list[str]:
    """Set `wiring.output_index` and `wiring.for_loss`, and return any warnings."""
    criterion, caveats = bare_criterion(predict.loss), list[str]()
    with predict.autocast():
        returned, target = predict.outputs(batch)
        if criterion and isinstance(predict.scored_part(returned), tuple | list):
            caveats += _detect_output_index(predict, returned, target, criterion in CLASS_CRITERIA)
        output = predict.scored_part(returned)
        if criterion and not (isinstance(output, Tensor) and isinstance(target, Tensor)):
            kinds = f"a {type(output).__name__} and the target a {type(target).__name__}"
            raise InputError(f"The loss takes two tensors, but the output is {kinds}. {STEP_HINT}")
        if criterion in CLASS_CRITERIA:
            predict.revise(for_loss=_reshape_for_classes(predict, batch, output, target))
        elif criterion:
            predict.revise(for_loss=squeeze_last if differ_by_last_dim(output, target) else unchanged)
        else:
            predict.revise(for_loss=_reshape_for_function(predict.score, output, target))
    if criterion is F.cross_entropy and output.ndim > 1 and output.min() >= 0 and _sums_to_one(output):
        caveats.append("The model returns probabilities, but cross-entropy expects logits. Leave out its last softmax.")
    return caveats


def _sums_to_one(output: Tensor) -> bool:
    return bool((output.float().sum(-1) - 1).abs().max() < 1e-3)


def _detect_output_index(predict: Predictor, outputs: Any, target: Any, of_classes: bool) -> list[str]:
    def fits(part: Any) -> bool:
        if not (isinstance(part, Tensor) and isinstance(target, Tensor) and part.is_floating_point()):
            return False
        if of_classes and not target.is_floating_point():
            options = getattr(predict.loss, "keywords", {})  # of a partial
            ignored = options.get("ignore_index", getattr(predict.loss, "ignore_index", -100))
            highest = int(target.long().masked_fill(target == ignored, 0).max())
            rest = (part.shape[:-1], part.shape[:1] + part.shape[2:])
            return target.shape in rest and part.numel() // target.numel() > max(1, highest)
        return part.shape == target.shape or differ_by_last_dim(part, target)

    sizes = {index: part.numel() for index, part in enumerate(outputs) if fits(part)}
    first = next(iter(sizes), None)
    if first is None or sizes[first] > min(sizes.values()) or (len(sizes) > 1 and not of_classes):
        raise InputError(
            f"The model returns {len(outputs)} things, and it is not plain which one to score. {STEP_HINT}"
        )
    predict.revise(output_index=first)
    caveats = []
    if list(sizes.values()).count(sizes[first]) > 1:
        caveats.append(f"Several of the model's outputs could be its class scores, and number {first + 1} is used.")
    if any(isinstance(part, Tensor) and not part.ndim and part.requires_grad for part in outputs):
        caveats.append("The model returns a number beside its scores, which is not added to the loss.")
    return [f"{caveat} {STEP_HINT}" for caveat in caveats]


def _reshape_for_classes(predict: Predictor, batch: Any, output: Tensor, target: Tensor) -> Reshape:
    """Choose a reshape. torch wants classes second, but sequence models put them last and tables have label columns."""
    if output.ndim < 2 or (output.ndim == 2 and output.shape[1] == 1):
        raise InputError(
            "The model gives one number for each example, so cross-entropy has no classes to choose among. Pass "
            'loss=F.binary_cross_entropy_with_logits, or for regression loss=F.mse_loss, metric="loss".'
        )
    if target.is_floating_point():
        return unchanged
    if output.ndim == 2 and target.shape == (len(output), 1):
        return flatten_labels
    if output.ndim != 3 or output.shape[:-1] != target.shape:
        return unchanged
    if output.shape[1] != output.shape[2]:
        return flatten_labels
    return _by_a_shorter_sequence(predict, batch, target.shape[1])


def _by_a_shorter_sequence(predict: Predictor, batch: Any, length: int) -> Reshape:
    """Choose the reshape when there are as many classes as positions: the axis that shrinks with the inputs is time."""

    def shortened_along(axis: int) -> Reshape:
        def shortened(tensor: Tensor) -> Tensor:
            return tensor.narrow(axis, 0, length - 1) if tensor.ndim > 1 and tensor.shape[axis] == length else tensor

        with failure_rules_out():
            shape = predict.scored_part(predict.outputs(map_tensors(shortened, batch))[0]).shape
            second, third = shape[1], shape[2]
        if second == third:
            raise DoesNotApply("the output stays square")
        return flatten_labels if second < third else unchanged

    question = Question("Which of the output's axes is time?")
    reshape = question.first_answer(
        {
            "with the inputs' second axis shortened": partial(shortened_along, 1),
            "with the inputs' last axis shortened": partial(shortened_along, -1),
        }
    )
    if reshape is None:
        refusal = InputError(
            f"The output has as many classes as positions, {length}, so it is not plain which axis is which. Say it in "
            "the loss, as in loss=lambda output, target: F.cross_entropy(output.flatten(0, 1), target.flatten())."
        )
        raise question.explained(refusal)
    return reshape


def differ_by_last_dim(output: Any, target: Any) -> bool:
    """Return whether these are tensors whose shapes differ only by a last dimension of size 1."""
    are_tensors = isinstance(output, Tensor) and isinstance(target, Tensor)
    return are_tensors and ((*output.shape, 1) == target.shape or output.shape == (*target.shape, 1))


def _reshape_for_function(function: Callable[[Any, Any], Any], output: Any, target: Any) -> Reshape:
    """Choose the reshape for a user's loss: none, unless it fails or broadcasts and squeezing cures that."""
    if not differ_by_last_dim(output, target):
        return unchanged
    rules = {
        "as they are": partial(try_reshape, function, unchanged, output, target),
        "without the column": partial(try_reshape, function, squeeze_last, output, target),
    }
    return Question("How does the loss take the output and the target?").first_answer(rules) or unchanged


def try_reshape(function: Callable[[Any, Any], Any], form: Reshape, output: Any, target: Any) -> Reshape:
    """Return `form` if the function takes the pair so reshaped without broadcasting, and else raise DoesNotApply."""
    pair = map_tensors(torch.clone, list(form(output, target)))
    with failure_rules_out(), warnings.catch_warnings(action="ignore"), BroadcastWatch() as watch:
        function(*pair)
    if watch.anywhere:
        raise DoesNotApply("every output would meet every target")
    return form
