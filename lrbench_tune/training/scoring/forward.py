"""Computes a batch's output, target and loss, in the way that probing/ has detected."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lrbench_tune.errors import InputError
from lrbench_tune.training.data.batches import map_tensors
from lrbench_tune.training.process import PRECISIONS
from lrbench_tune.training.scoring.criteria import CLASS_CRITERIA, OnDevice, bare_criterion
from lrbench_tune.training.task_spec import TaskSpec

Reshape = Callable[[Any, Any], tuple[Any, Any]]
TARGET_KEYS = ("labels", "label", "targets", "target", "y")
STEP_HINT = "Pass step=lambda model, batch: loss, or forward=lambda model, batch: (output, target)."
_UNWATCHED: AbstractContextManager[Any] = nullcontext()


class ForwardPass(NamedTuple):
    """Holds the results of one batch. `output` and `target` are None if a `step` returns the loss alone."""

    loss: Tensor
    output: Any
    target: Any


def unchanged(output: Any, target: Any) -> tuple[Any, Any]:
    return output, target


def squeeze_last(output: Any, target: Any) -> tuple[Any, Any]:
    """Drop the last dimension, of size 1, from whichever of the two has more dimensions."""
    return (output.squeeze(-1), target) if output.ndim > target.ndim else (output, target.squeeze(-1))


def flatten_labels(output: Any, target: Any) -> tuple[Any, Any]:
    """Reshape to one row of class scores for each label."""
    return output.flatten(0, -2), target.flatten()


@dataclass(frozen=True)
class Wiring:
    """Says how a task's batches, outputs and loss fit together, where the task itself does not."""

    cast: Mapping[torch.dtype, torch.dtype] = field(default_factory=dict)  # for inputs that the model refuses
    step_needs_moving: bool = False  # whether `step` holds tensors on the CPU, or a criterion that autocast refuses
    needs_gradients: bool = False  # whether even evaluation needs them
    target_name: str | None = None  # the parameter by which the model is given the target
    model_has_loss: bool = False
    loss_index: int | None = None  # which of several outputs that loss is
    output_index: int | None = None  # which of several outputs the criterion scores
    for_loss: Reshape = unchanged
    for_metric: Reshape = unchanged
    picks: Literal["losses", "labels"] | None = None  # what the loss selects from, if it mines hard examples
    sums_rest: bool = False  # whether what the loss adds to its criteria is a sum over the examples, not a mean
    joins_outputs: bool = False  # whether the validation loss is computed once, from all outputs
    joins_batches: bool = False  # or even from one batch that holds the whole set


class Predictor:
    """Calls one model as its task describes. `outside` are the further modules that the task's functions call."""

    def __init__(
        self,
        task: TaskSpec,
        model: nn.Module,
        loss: Any,
        wiring: Wiring,
        device: torch.device,
        outside: Sequence[nn.Module],
    ) -> None:
        self.task, self.model, self.loss, self.wiring, self.device = task, model, loss, wiring, device
        self.outside = outside
        self.arguments = inspect.signature(_unwrapped(model).forward).parameters
        self.takes_any_name = any(p.kind is p.VAR_KEYWORD for p in self.arguments.values())
        self._criterion = bare_criterion(loss)
        self._on_device = _UNWATCHED if device.type == "cpu" else OnDevice(device)

    def __call__(self, batch: Any, watch: AbstractContextManager[Any] = _UNWATCHED) -> ForwardPass:
        """Run the forward pass and the loss. `watch` is entered around the code that computes the loss."""
        task = self.task
        if task.augment and self.model.training:
            batch = _with_first_input(task.augment, batch)
        with self.autocast():
            if task.step:
                with self._on_device if self.wiring.step_needs_moving else _UNWATCHED, watch:
                    return _from_step(task.step(self.model, batch))
            if self.wiring.model_has_loss:
                with watch:
                    output, target = self.outputs(batch)
                if (own := loss_in_output(output, self.wiring.loss_index)) is not None:
                    return ForwardPass(own, scores_beside_loss(output), target)
            else:
                output, target = self.outputs(batch)
            output = self.scored_part(output)
            with watch:
                return ForwardPass(self.score(output, target), output, target)

    def revise(self, **changes: Any) -> None:
        """Change these fields of the wiring."""
        self.wiring = replace(self.wiring, **changes)

    def scoring(self) -> AbstractContextManager[Any]:
        """Return a context for evaluation, which turns gradients off unless the task's code needs them."""
        return torch.enable_grad() if self.wiring.needs_gradients else torch.no_grad()

    def autocast(self) -> AbstractContextManager[Any]:
        precision = self.task.precision
        return _UNWATCHED if precision == "float32" else torch.autocast(self.device.type, PRECISIONS[precision])

    def outputs(self, batch: Any) -> tuple[Any, Any]:
        """Call the model on a batch, and return its output and the target."""
        if self.task.forward:
            return self.task.forward(self.model, batch)
        inputs, target = split(batch)
        if cast := self.wiring.cast:
            inputs = map_tensors(lambda tensor: tensor.to(cast.get(tensor.dtype, tensor.dtype)), inputs)
        own = {self.wiring.target_name: target} if self.wiring.target_name else {}
        if isinstance(inputs, dict):
            is_misnamed = len(inputs) == 1 and not inputs.keys() <= self.arguments.keys()
            if is_misnamed and not (own and self.takes_any_name):
                return self.model(*inputs.values(), **own), target
            inputs = [inputs]
        if len(inputs) == 1 and self._names_inputs(inputs[0]):
            return self.model(**inputs[0], **own), target
        return self.model(*inputs, **own), target

    def scored_part(self, output: Any) -> Any:
        """Return the part of the model's output that the loss is given, such as its logits."""
        if self.wiring.output_index is not None:
            return output[self.wiring.output_index]
        return output.get("logits", output) if isinstance(output, Mapping) else getattr(output, "logits", output)

    def score(self, output: Any, target: Any) -> Tensor:
        """Apply the loss to the output and the target, after reshaping and casting them as it needs."""
        output, target = self.wiring.for_loss(output, target)
        if self._criterion and isinstance(target, Tensor):
            if self._criterion in CLASS_CRITERIA:
                target = target if target.is_floating_point() else target.long()
            elif target.dtype not in (output.dtype, torch.float32):
                target = target.to(torch.promote_types(output.dtype, torch.float32))
        with _UNWATCHED if self.loss is F.cross_entropy else self._on_device:
            loss: Tensor = self.loss(output, target)
        return loss

    def _names_inputs(self, inputs: Any) -> bool:
        return isinstance(inputs, Mapping) and (self.takes_any_name or inputs.keys() <= self.arguments.keys())


def split(batch: Any) -> tuple[Any, Any]:
    """Split a batch into its inputs, as a dict or a list, and its target."""
    if isinstance(batch, Mapping):
        key = target_key(batch)
        return {name: value for name, value in batch.items() if name != key}, batch[key]
    if type(batch).__name__ == "PackedSequence" or not isinstance(batch, tuple | list) or len(batch) < 2:
        raise InputError(f"A batch is a {type(batch).__name__}, not (inputs, targets) or a dict. {STEP_HINT}")
    return list(batch[:-1]), batch[-1]


def target_key(batch: Mapping[str, Any]) -> str:
    """Return the key of the target in a dict batch, or raise InputError if it has none."""
    key = next((key for key in TARGET_KEYS if key in batch), None)
    if key is None:
        raise InputError(
            f"A batch has the keys {', '.join(batch)}, and none is the target. Name it one of "
            f"{', '.join(TARGET_KEYS)}. Or else: {STEP_HINT}"
        )
    return key


def loss_in_output(output: Any, index: int | None = None) -> Tensor | None:
    """Return the loss among a model's outputs: the one named so, the one at `index` or a lone scalar. Else None."""
    named = output.get("loss") if isinstance(output, Mapping) else getattr(output, "loss", None)
    if named is not None:
        return named.reshape(()) if named.numel() == 1 else named
    if index is not None and isinstance(output, tuple | list):
        output = output[index]
    return output if isinstance(output, Tensor) and not output.ndim else None


def scores_beside_loss(output: Any) -> Any:
    """Return the logits of a model that also outputs its loss, or None if there are none."""
    if isinstance(output, Mapping):
        return output.get("logits")
    if isinstance(output, tuple | list) and not hasattr(output, "logits"):
        return next((part for part in output if isinstance(part, Tensor) and part.ndim), None)
    return getattr(output, "logits", None)


def _from_step(returned: Any) -> ForwardPass:
    if isinstance(returned, Mapping) and "loss" in returned:
        target = next((returned[key] for key in TARGET_KEYS if key in returned), None)
        return ForwardPass(returned["loss"], returned.get("output", returned.get("logits")), target)
    if isinstance(returned, tuple | list) and len(returned) == 3:
        return ForwardPass(*returned)
    if not isinstance(returned, Tensor):
        raise InputError(
            f"The step function returned a {type(returned).__name__}. It must return the loss as a tensor, or "
            "(loss, output, target), and leave backward() and the optimizer to the loop."
        )
    return ForwardPass(returned, None, None)


def _unwrapped(model: nn.Module) -> nn.Module:
    """Return the module inside wrappers such as torch.compile and DataParallel, which only pass their arguments on."""
    if isinstance(model, torch.jit.ScriptModule):  # its class has no forward
        return model
    arguments, children = inspect.signature(type(model).forward).parameters.values(), list(model.children())
    forwards_all = all(p.name == "self" or p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD) for p in arguments)
    return _unwrapped(children[0]) if forwards_all and len(children) == 1 else model


def _with_first_input(change: Callable[[Any], Any], batch: Any) -> Any:
    if isinstance(batch, Mapping):
        first = next(key for key in batch if key not in TARGET_KEYS)
        return {**batch, first: _with_first_input(change, batch[first])}
    if isinstance(batch, tuple | list) and not hasattr(batch, "to"):
        parts = [_with_first_input(change, batch[0]), *batch[1:]]
        return type(batch)(*parts) if hasattr(batch, "_fields") else parts
    return change(batch)
