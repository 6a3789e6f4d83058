"""Detects what the model must be given: the dtypes of its inputs, and whether it takes the target too."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import map_tensors, tensors_in
from lrbench_tune.training.probing.rules import Question, failure_rules_out
from lrbench_tune.training.scoring.criteria import CLASS_CRITERIA, CriterionWatch, Descendants, bare_criterion
from lrbench_tune.training.scoring.forward import (
    STEP_HINT,
    TARGET_KEYS,
    Predictor,
    loss_in_output,
    scores_beside_loss,
    split,
    target_key,
)

Cast = dict[torch.dtype, torch.dtype]
_SMALL_INTEGERS = (torch.uint8, torch.int8, torch.int16)


def detect_input_types(predict: Predictor, batch: Any) -> list[str]:
    """Find dtypes that the model accepts, and return any warnings. Inputs are cast only if need be, never rescaled."""
    inputs, question = tensors_in(split(batch)[0]), Question("In what types does the model take its inputs?")
    caveats = question.first_answer({_described(cast): partial(_cast, predict, batch, cast) for cast in _casts(inputs)})
    if caveats is None:
        without_cast = question.rejections.pop(_described({}))
        assert without_cast.__cause__
        raise question.explained(without_cast.__cause__)
    cast = predict.wiring.cast
    pictures = (each for each in inputs if each.dtype == torch.uint8 and each.ndim > 2)
    if cast.get(torch.uint8, torch.long).is_floating_point and any(each.max() > 1 for each in pictures):
        raise InputError(
            "The inputs are bytes, as of images, and the model wants floats. How they are scaled is for you to "
            "say: do it in the model, or pass forward=lambda model, batch: (model(batch[0] / 255), batch[1])."
        )
    if torch.bool in cast and sum(each.dtype == torch.bool for each in inputs) > 1:
        raise InputError("The model wants floats for a bool input, but another may be a mask. Convert it yourself.")
    return caveats


def _cast(predict: Predictor, batch: Any, cast: Cast) -> list[str]:
    predict.revise(cast=cast)
    with failure_rules_out((RuntimeError, TypeError)), predict.autocast():
        return _detect_target_use(predict, batch)


def _described(cast: Cast) -> str:
    changes = ", ".join(f"{old} as {new}" for old, new in cast.items())
    return f"with {changes}" if cast else "as they are"


def _casts(inputs: list[Tensor]) -> list[Cast]:
    """List the casts to try, fewest changes first. Bools come last, as attention reads a float mask differently."""
    kinds, floats = list(dict.fromkeys(each.dtype for each in inputs)), torch.get_default_dtype()
    choices = [dict.fromkeys([kind, torch.long if kind in _SMALL_INTEGERS else kind, floats]) for kind in kinds]
    casts = []
    for new_kinds in itertools.product(*choices):
        casts.append({old: new for old, new in zip(kinds, new_kinds, strict=True) if old != new})
    return sorted(casts, key=lambda cast: (torch.bool in cast, len(cast)))


def _detect_target_use(predict: Predictor, batch: Any) -> list[str]:
    """Find whether the model takes the target and returns a loss, by trying it: a wrapper may hide its signature."""
    is_default = predict.task.loss is F.cross_entropy
    key = target_key(batch) if isinstance(batch, Mapping) else None
    taken, has_loss = _offer_target(predict, batch, key)
    if has_loss and taken != key and _is_shifted(batch) and _shifts(predict, batch) is not False:
        taken, has_loss = None, False  # the model would shift it again
    if has_loss and is_default:
        predict.revise(model_has_loss=True)
        return []
    if has_loss and bare_criterion(predict.loss) in CLASS_CRITERIA and _shifts(predict, batch):
        raise InputError(
            "The model shifts its labels before it scores them, and the task's loss would not. Leave out loss= to "
            "use the model's own, or shift them in a loss function of yours."
        )
    has_other_use = taken in predict.arguments and not has_loss  # such as a margin, or teacher forcing
    is_meant_for_it = has_other_use and taken == key and key in ("labels", "label")
    if is_meant_for_it or not _runs_without_target(predict, batch, may_need_it=bool(taken)):
        predict.revise(target_name=taken)
        return []
    return [f"The model has a parameter {taken}, and is not given the target. {STEP_HINT}"] if has_other_use else []


def _offer_target(predict: Predictor, batch: Any, key: str | None) -> tuple[str | None, bool]:
    """Return the name by which the model takes the target, if any, and whether it then returns a loss."""

    def given_as(name: str) -> tuple[str, bool]:
        is_expected = predict.task.loss is F.cross_entropy and name == key  # then any other error is the model's own
        predict.revise(target_name=name)
        with failure_rules_out(TypeError if is_expected else Exception):
            return name, _finds_loss(predict, batch, name in predict.arguments)

    rules = {f"as {name}=": partial(given_as, name) for name in _target_names(predict, key)}
    taken = None
    for taken, has_loss in Question("Does the model take the target?").answers(rules):
        if has_loss:
            return taken, True
    return taken, False


def _runs_without_target(predict: Predictor, batch: Any, may_need_it: bool) -> bool:
    predict.revise(target_name=None)
    try:
        predict.outputs(batch)
    except TypeError:
        if not may_need_it:
            raise
        return False
    return True


def _target_names(predict: Predictor, key: str | None) -> list[str]:
    """Return the keywords by which the model may take the target, which need not be the batch's key."""
    declared = [name for name in (key, *TARGET_KEYS) if name and name in predict.arguments]
    if declared or not predict.takes_any_name:
        return declared[:1]
    return list(dict.fromkeys([key or "labels", "labels"]))


def _finds_loss(predict: Predictor, batch: Any, is_declared: bool) -> bool:
    """Return whether the model outputs a loss, which unlike a penalty or statistic has a gradient and uses targets."""
    batch = map_tensors(torch.clone, batch)  # the target may be an input too
    with Descendants(tensors_in(split(batch)[1])) as of_target:
        output = predict.outputs(batch)[0]
        named = loss_in_output(output)
    is_alone = scores_beside_loss(output) is None
    if named is not None:
        return is_declared or is_alone or named in of_target
    numbers = [
        index
        for index, part in enumerate(output if isinstance(output, tuple | list) else ())
        if isinstance(part, Tensor) and not part.ndim and part.requires_grad and (is_alone or part in of_target)
    ]
    if len(numbers) > 1 and predict.task.loss is F.cross_entropy:
        raise InputError(f"The model returns {len(numbers)} numbers, and any could be its loss. {STEP_HINT}")
    predict.revise(loss_index=next(iter(numbers), None))
    return bool(numbers)


def _is_shifted(batch: Any) -> bool:
    """Return whether the target already holds each input token's successor."""
    inputs, target = split(batch)
    if not (isinstance(target, Tensor) and target.ndim == 2):
        return False
    texts = (each for each in tensors_in(inputs) if each.shape == target.shape and not each.is_floating_point())
    text = next(texts, None)
    return text is not None and bool((text[:, 1:] == target[:, :-1]).sum() > (text == target).sum())


def _shifts(predict: Predictor, batch: Any) -> bool | None:
    """Return whether the model's own loss shifts the labels, or None if that cannot be seen."""
    with torch.enable_grad(), CriterionWatch(keeps_graph=True) as watch:
        target = predict.outputs(batch)[1]
    if len(watch.calls) != 1 or target.ndim < 2:
        return None
    return not torch.equal(watch.calls[0][1]["target"].flatten(), target.flatten())
