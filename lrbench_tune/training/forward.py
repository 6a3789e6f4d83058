"""From a batch of any usual form to the model's output, the target and the loss."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrbench_tune.errors import InputError
from lrbench_tune.training.task import PRECISIONS, Task

_TARGET_KEYS = ("labels", "label", "targets", "target", "y")


class Prediction(NamedTuple):
    loss: Tensor
    output: Any
    target: Any


class Predictor:
    """Calls one model as its task describes."""

    def __init__(self, task: Task, model: nn.Module, device: torch.device) -> None:
        self._task, self.model, self._device = task, model, device
        self._arguments = inspect.signature(model.forward).parameters
        self._takes_any_name = any(p.kind is p.VAR_KEYWORD for p in self._arguments.values())
        self._loss = copy.deepcopy(task.loss).to(device) if isinstance(task.loss, nn.Module) else task.loss
        kind, options = getattr(task.loss, "func", task.loss), getattr(task.loss, "keywords", {})  # of a partial
        self._is_cross_entropy = kind is F.cross_entropy or isinstance(kind, nn.CrossEntropyLoss)
        self._is_binary = kind is F.binary_cross_entropy_with_logits or isinstance(kind, nn.BCEWithLogitsLoss)
        self._ignored_label = options.get("ignore_index", getattr(kind, "ignore_index", -100))

    def __call__(self, batch: Any) -> Prediction:
        if self._task.augment and self.model.training:
            batch = _with_first_input(self._task.augment, batch)
        if self._task.precision == "float32":
            return self._predict(batch)
        with torch.autocast(self._device.type, PRECISIONS[self._task.precision]):
            return self._predict(batch)

    def class_scores(self, prediction: Prediction) -> tuple[Tensor, Tensor] | None:
        """Logits (examples × classes) and labels, with -1 for padding. None if this is not classification."""
        _, output, target = prediction
        if not isinstance(output, Tensor) or not isinstance(target, Tensor):
            return None
        if self._is_binary:
            return F.pad(output.reshape(-1, 1), (1, 0)), target.flatten().round().long()
        if self._is_cross_entropy and output.shape == target.shape and output.ndim == 2:
            return output, target.argmax(1)
        if target.is_floating_point() or output.ndim != target.ndim + 1:
            return None
        if not _classes_last(output, target):
            output = output.movedim(1, -1)
        classes, labels = output.shape[-1], target.flatten().long()
        return output.reshape(-1, classes), labels.masked_fill(
            (labels == self._ignored_label) | (labels >= classes), -1
        )

    def _predict(self, batch: Any) -> Prediction:
        if self._task.forward:
            output, target = self._task.forward(self.model, batch)
        elif isinstance(batch, Mapping):
            if "labels" in batch and "labels" in self._arguments and self._task.loss is F.cross_entropy:
                return self._with_own_loss(batch)
            output, target = self._from_dict(batch)
        elif isinstance(batch, tuple | list) and len(batch) > 1:
            first, *others, target = batch
            output = self.model(**first) if self._names_inputs(first) else self.model(first, *others)
        else:
            raise InputError(
                f"A batch is a {type(batch).__name__}, not (inputs, targets) or a dict. "
                "Pass forward=lambda model, batch: (output, target) to say how to use it."
            )
        return self._scored(_logits(output), target)

    def _names_inputs(self, inputs: Any) -> bool:
        return isinstance(inputs, Mapping) and (self._takes_any_name or inputs.keys() <= self._arguments.keys())

    def _from_dict(self, batch: Mapping[str, Any]) -> tuple[Any, Any]:
        key = next((key for key in _TARGET_KEYS if key in batch), None)
        if key is None:
            raise InputError(
                f"A batch has the keys {', '.join(batch)}, and none is the target. Name it one of "
                f"{', '.join(_TARGET_KEYS)}, or pass forward=lambda model, batch: (output, target)."
            )
        inputs = {name: value for name, value in batch.items() if name != key}
        if len(inputs) == 1 and not inputs.keys() <= self._arguments.keys():
            return self.model(*inputs.values()), batch[key]
        if self._names_inputs(inputs):
            return self.model(**inputs), batch[key]
        return self.model(inputs), batch[key]

    def _with_own_loss(self, batch: Mapping[str, Any]) -> Prediction:
        """Models in the style of Hugging Face take the labels and return their loss."""
        result = self.model(**batch)
        if isinstance(result, Tensor):
            return (
                Prediction(result, None, batch["labels"]) if result.ndim == 0 else self._scored(result, batch["labels"])
            )
        loss, logits = (
            (result["loss"], result.get("logits")) if isinstance(result, Mapping) else (result.loss, _logits(result))
        )
        # Per-token logits may be shifted against their labels, in a way that only the model knows.
        return Prediction(loss, logits if getattr(logits, "ndim", 0) == 2 else None, batch["labels"])

    def _scored(self, output: Any, target: Any) -> Prediction:
        if self._is_cross_entropy and isinstance(output, tuple):  # logits first, as from a recurrent model
            output = output[0]
        if isinstance(output, Tensor) and isinstance(target, Tensor):
            if self._is_cross_entropy:
                if output.ndim > 2 and _classes_last(output, target):
                    output, target = output.flatten(0, -2), target.flatten()
            # The loss would broadcast a column against a row.
            elif (*output.shape, 1) == target.shape:
                target = target.squeeze(-1)
            elif output.shape == (*target.shape, 1):
                output = output.squeeze(-1)
        return Prediction(self._loss(output, target), output, target)


def _with_first_input(change: Callable[[Any], Any], batch: Any) -> Any:
    if isinstance(batch, Mapping):
        first = next(key for key in batch if key not in _TARGET_KEYS)
        return {**batch, first: _with_first_input(change, batch[first])}
    if isinstance(batch, tuple | list):
        parts = [_with_first_input(change, batch[0]), *batch[1:]]
        return type(batch)(*parts) if hasattr(batch, "_fields") else parts
    return change(batch)


def _classes_last(output: Tensor, target: Tensor) -> bool:
    """True for a language model's (batch, time, classes); an image's (batch, classes, h, w) is not."""
    return output.ndim <= 3 and output.shape[:-1] == target.shape


def _logits(output: Any) -> Any:
    return output.get("logits", output) if isinstance(output, Mapping) else getattr(output, "logits", output)
