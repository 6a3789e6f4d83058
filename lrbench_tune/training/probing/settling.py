"""Settling how a task's batches, outputs and loss fit together, by trying them on a spare model.

A reading is taken only if it is the one that works. Where several would, the task is refused with the remedy.
"""

import itertools
import math
import statistics
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.parameter import is_lazy

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import example_count, is_table, joined, map_tensors, rows_of, tensors_in
from lrbench_tune.training.data.sources import Batches, Cursor
from lrbench_tune.training.probing.inputs import settle_inputs
from lrbench_tune.training.randomness import seeded
from lrbench_tune.training.scoring.classes import class_scores, has_labels
from lrbench_tune.training.scoring.criteria import (
    NEGLIGIBLE,
    OF_CLASSES,
    OF_VALUES,
    BroadcastWatch,
    CriterionWatch,
    Term,
    bare_criterion,
)
from lrbench_tune.training.scoring.evaluation import evaluating, loss_over, metric_arguments, watched
from lrbench_tune.training.scoring.forward import (
    SAY_HOW,
    Arrangement,
    Predictor,
    as_they_are,
    flat_labels,
    without_column,
)

_LARGEST_JOINED_BATCH = 16 << 20  # bytes
_MOST_PAIRED_EXAMPLES = 5000
_DRAWS = 8  # that show how far a random loss strays


def settle(
    predict: Predictor, train: Batches, validation: Batches, first_calls: AbstractContextManager[Any]
) -> list[str]:
    """Sets `predict.wiring`, and returns what the user should be warned of."""
    batch, doubts, task = Cursor(train, seed=0).take(), list[str](), predict.task
    with torch.compiler.set_stance("force_eager"), first_calls:
        if task.step and predict.device.type != "cpu":
            try:
                predict(batch)
            except RuntimeError:  # any other fault shows again
                predict.revise(step_needs_moving=True)
        elif not task.step:
            doubts += [] if task.forward else settle_inputs(predict, batch)
            doubts += [] if predict.wiring.model_has_loss else _settle_outputs(predict, batch)
        _check_loss(predict, batch)
    with evaluating(predict):
        held_out = Cursor(validation, seed=0).take()
        try:
            watched(predict, held_out)
        except RuntimeError:  # any other fault shows again
            predict.revise(needs_gradients=True)
        _settle_metric(predict, [held_out, batch])
        doubts += _settle_validation_loss(predict, [held_out, batch], validation)
        return doubts + _settle_picking(predict, held_out)


def _settle_outputs(predict: Predictor, batch: Any) -> list[str]:
    criterion, doubts = bare_criterion(predict.loss), list[str]()
    with predict.autocast():
        returned, target = predict.outputs(batch)
        if criterion and isinstance(predict.scored_part(returned), tuple | list):
            doubts += _settle_output_index(predict, returned, target, criterion in OF_CLASSES)
        output = predict.scored_part(returned)
        if criterion and not (isinstance(output, Tensor) and isinstance(target, Tensor)):
            kinds = f"a {type(output).__name__} and the target a {type(target).__name__}"
            raise InputError(f"The loss takes two tensors, but the output is {kinds}. {SAY_HOW}")
        if criterion in OF_CLASSES:
            predict.revise(for_loss=_class_arrangement(predict, batch, output, target))
        elif criterion:
            predict.revise(for_loss=without_column if _differ_by_column(output, target) else as_they_are)
        else:
            predict.revise(for_loss=_arrangement_for(predict.score, output, target))
    if criterion is F.cross_entropy and output.ndim > 1 and output.min() >= 0 and _sums_to_one(output):
        doubts.append("The model returns probabilities, but cross-entropy expects logits. Leave out its last softmax.")
    return doubts


def _sums_to_one(output: Tensor) -> bool:
    return bool((output.float().sum(-1) - 1).abs().max() < 1e-3)


def _settle_output_index(predict: Predictor, outputs: Any, target: Any, of_classes: bool) -> list[str]:
    def fits(part: Any) -> bool:
        if not (isinstance(part, Tensor) and isinstance(target, Tensor) and part.is_floating_point()):
            return False
        if of_classes and not target.is_floating_point():
            options = getattr(predict.loss, "keywords", {})  # of a partial
            ignored = options.get("ignore_index", getattr(predict.loss, "ignore_index", -100))
            highest = int(target.long().masked_fill(target == ignored, 0).max())
            rest = (part.shape[:-1], part.shape[:1] + part.shape[2:])
            return target.shape in rest and part.numel() // target.numel() > max(1, highest)
        return part.shape == target.shape or _differ_by_column(part, target)

    sizes = {index: part.numel() for index, part in enumerate(outputs) if fits(part)}
    first = next(iter(sizes), None)
    if first is None or sizes[first] > min(sizes.values()) or (len(sizes) > 1 and not of_classes):
        raise InputError(f"The model returns {len(outputs)} things, and it is not plain which one to score. {SAY_HOW}")
    predict.revise(output_index=first)
    doubts = []
    if list(sizes.values()).count(sizes[first]) > 1:
        doubts.append(f"Several of the model's outputs could be its class scores, and number {first + 1} is used.")
    if any(isinstance(part, Tensor) and not part.ndim and part.requires_grad for part in outputs):
        doubts.append("The model returns a number beside its scores, which is not added to the loss.")
    return [f"{doubt} {SAY_HOW}" for doubt in doubts]


def _class_arrangement(predict: Predictor, batch: Any, output: Tensor, target: Tensor) -> Arrangement:
    """torch wants the classes second. A sequence model has them last, and a table's labels come as a column."""
    if output.ndim < 2 or (output.ndim == 2 and output.shape[1] == 1):
        raise InputError(
            "The model gives one number for each example, so cross-entropy has no classes to choose among. Pass "
            'loss=F.binary_cross_entropy_with_logits, or for regression loss=F.mse_loss, metric="loss".'
        )
    if target.is_floating_point():
        return as_they_are
    if output.ndim == 2 and target.shape == (len(output), 1):
        return flat_labels
    if output.ndim != 3 or output.shape[:-1] != target.shape:
        return as_they_are
    if output.shape[1] != output.shape[2]:
        return flat_labels
    length = target.shape[1]
    for axis in (1, -1):  # a shorter sequence shows which of the two is time

        def shortened(tensor: Tensor, axis: int = axis) -> Tensor:
            return tensor.narrow(axis, 0, length - 1) if tensor.ndim > 1 and tensor.shape[axis] == length else tensor

        with suppress(Exception):
            shape = predict.scored_part(predict.outputs(map_tensors(shortened, batch))[0]).shape
            if shape[1] != shape[2]:
                return flat_labels if shape[1] < shape[2] else as_they_are
    raise InputError(
        f"The output has as many classes as positions, {length}, so it is not plain which axis is which. Say it in "
        "the loss, as in loss=lambda output, target: F.cross_entropy(output.flatten(0, 1), target.flatten())."
    )


def _differ_by_column(output: Any, target: Any) -> bool:
    are_tensors = isinstance(output, Tensor) and isinstance(target, Tensor)
    return are_tensors and ((*output.shape, 1) == target.shape or output.shape == (*target.shape, 1))


def _arrangement_for(function: Callable[[Any, Any], Any], output: Any, target: Any) -> Arrangement:
    """The user's function gets them as they are, unless it then fails or broadcasts, and without the column not."""

    needs_it = _differ_by_column(output, target) and not _works(function, output, target)
    return without_column if needs_it and _works(function, *without_column(output, target)) else as_they_are


def _works(function: Callable[[Any, Any], Any], output: Any, target: Any) -> bool:
    with suppress(Exception), warnings.catch_warnings(action="ignore"), BroadcastWatch() as watch:
        function(*map_tensors(torch.clone, [output, target]))
        return not watch.anywhere
    return False


def _check_loss(predict: Predictor, batch: Any) -> None:
    with warnings.catch_warnings(action="ignore"):
        loss = predict(batch, watch := BroadcastWatch()).loss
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


def _settle_metric(predict: Predictor, samples: list[Any]) -> None:
    """It gets the output and the target as they are, unless it then fails or broadcasts, and in another form not."""
    compute: Any = predict.task.goal.compute
    if not compute:
        return
    pairs = [metric_arguments(predict.task.goal.name, *watched(predict, sample)) for sample in samples]
    output, target = map_tensors(Tensor.cpu, joined(pairs) or pairs[0])
    if not (isinstance(output, Tensor) and isinstance(target, Tensor)):
        return

    def function(*pair: Any) -> Any:
        return compute.clone().update(*pair) if hasattr(compute, "update") else compute(*pair)

    has_column = _differ_by_column(output, target) or (target.shape[1:] == (1,) and output.shape != target.shape)
    forms = [as_they_are, *[without_column] * has_column, *[flat_labels] * (predict.wiring.for_loss is flat_labels)]
    working = [form for form in forms if _works(function, *form(output, target))]
    if len(working) > 1 and has_column:
        working = [form for form in working if _heeds_pairs(function, *form(output, target))] or working
    labelled = (partial(_with_whole_labels, form) for form in forms)
    usable = itertools.chain(working, (form for form in labelled if _works(function, *form(output, target))))
    predict.revise(for_metric=next(usable, as_they_are))


def _heeds_pairs(function: Callable[[Any, Any], Any], output: Tensor, target: Tensor) -> bool:
    """NumPy cannot be watched. But where every output meets every target, the targets' order makes no difference."""
    for scores in (output, torch.randn(output.shape), torch.rand(output.shape)):  # a new model's may be all alike
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            values = [float(function(scores.clone(), target[torch.randperm(len(target))])) for _ in range(_DRAWS)]
            if max(values) - min(values) > 1e-4 * abs(values[0]):
                return True
    return False


def _with_whole_labels(form: Arrangement, output: Any, target: Any) -> tuple[Any, Any]:
    """A binary loss wants its labels as floats, and torchmetrics as integers."""
    return form(output, target.long() if torch.equal(target, target.long().to(target.dtype)) else target)


def _settle_picking(predict: Predictor, batch: Any) -> list[str]:
    """Padding is the same whatever the model says. Labels that come and go with its weights are picked, not ignored."""
    if bare_criterion(predict.loss) and not (predict.wiring.model_has_loss or predict.task.step):
        return []
    weights = [weight for weight in predict.model.parameters() if weight.requires_grad and not is_lazy(weight)]
    own = [weight.data for weight in weights]
    with suppress(Exception):  # it need not bear such weights
        labels, terms = _heeded(predict, batch)
        for noise in (0.1, 1):
            for weight in weights:
                weight.data = weight.data + noise * torch.randn_like(weight)
            new_labels, new_terms = _heeded(predict, batch)
            if len(labels) != len(new_labels) or not all(map(torch.equal, labels, new_labels)):
                predict.revise(picks="labels")
            elif not predict.wiring.picks and any(map(_picks_others, terms, new_terms)):
                predict.revise(picks="losses")
    for weight, values in zip(weights, own, strict=True):
        weight.data = values
    doubt = "The loss picks examples by the model's outputs, so accuracy counts every label but its ignore_index."
    return [doubt] * bool(predict.wiring.picks)


def _heeded(predict: Predictor, batch: Any) -> tuple[list[Tensor], list[Term]]:
    with seeded("picking", device=predict.device):
        passed, terms = watched(predict, batch)
        if not passed.loss.isfinite():
            raise FloatingPointError
        if terms := list(filter(has_labels, terms)):
            return [term.target for term in terms], terms
        return list((class_scores(predict, passed, ()) or ())[1:]), []


def _picks_others(first: Term, second: Term) -> bool:
    are_telling = torch.minimum(first.result, second.result) > NEGLIGIBLE
    return bool((((first.slope == 0) != (second.slope == 0)) & are_telling).any())


def _settle_validation_loss(predict: Predictor, samples: list[Any], validation: Batches) -> list[str]:
    """Batches' losses are combined by what criteria.py sees of them. That is checked on the parts of a few."""
    is_ours = not (predict.task.step or predict.wiring.model_has_loss)
    if is_ours and bare_criterion(predict.loss) in (*OF_CLASSES, *OF_VALUES):
        return []
    if is_ours:
        with predict.scoring():
            predict(samples[0], watch := BroadcastWatch())
        predict.revise(joins_outputs=not watch.anywhere or (validation.examples or math.inf) <= _MOST_PAIRED_EXAMPLES)
    for sums_rest in (False, True):
        predict.revise(sums_rest=sums_rest)
        if all(_combines(predict, sample) for sample in samples):
            return []
    predict.revise(sums_rest=False)
    batches, size = [], 0
    for each in validation.epoch(seed=0, number=0):
        batches.append(each)
        if (size := size + sum(tensor.nbytes for tensor in tensors_in(each))) > _LARGEST_JOINED_BATCH:
            break
    if size <= _LARGEST_JOINED_BATCH and joined(batches) is not None:
        predict.revise(joins_batches=not predict.wiring.joins_outputs)
        return []
    return [
        "The loss is no mean over examples or labels, and the validation set may not fit in one batch. Its "
        "validation loss is then a mean over batches, which depends on their size."
    ]


def _combines(predict: Predictor, batch: Any) -> bool:
    """True also if that cannot be told, as when the batch cannot be split."""
    with predict.scoring():
        passed = predict(batch, watch := CriterionWatch(predict.wiring.needs_gradients))
    if not watch.is_linear(passed.loss):
        return False
    if not is_table(batch) or (count := example_count(batch)) < 3:
        return True

    def loss(seed: int, *cuts: int) -> tuple[float, float]:
        with seeded("parts", seed, device=predict.device):
            return loss_over(predict, [rows_of(batch, slice(*cut)) for cut in itertools.pairwise(cuts)])

    wholes = [loss(seed, 0, count) for seed in range(2)]
    is_random = wholes[0] != wholes[1]  # then a small rest, as a VAE's, would be lost in the noise of the total
    wholes += [loss(seed, 0, count) for seed in range(2, _DRAWS) if is_random]
    tolerance = abs(wholes[0][0]) * (1e-5 if predict.task.precision == "float32" else 1e-2)
    for cuts in ((0, 1, 2, count), (0, count // 3, count)):
        with suppress(RuntimeError, ValueError, IndexError):  # its rows were not examples after all
            for value, *draws in list(zip(loss(0, *cuts), *wholes, strict=True))[: 1 + is_random]:
                if not abs(value - statistics.fmean(draws)) <= tolerance + 2 * (max(draws) - min(draws)):
                    return False
    return True
