"""Observes what a loss really does, wherever it is computed: in a `loss`, in a `step` or inside a model.

Nearly every loss ends in one of torch's criteria. Their arguments show the scores and labels after any reshaping
or shifting, the class weights and the padding. The gradient of the loss by their results shows any further masking
and scaling. So none of that needs to be guessed.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from lrbench_tune.training.data.batches import map_tensors, tensors_in
from lrbench_tune.training.process import upcast

CLASS_CRITERIA = (F.cross_entropy, F.nll_loss)
BINARY_CRITERIA = (F.binary_cross_entropy_with_logits, F.binary_cross_entropy, F.multilabel_soft_margin_loss)
REGRESSION_CRITERIA = (F.mse_loss, F.l1_loss, F.smooth_l1_loss, F.huber_loss, F.poisson_nll_loss)
_SIGNATURES: dict[Any, inspect.Signature] = {
    criterion: inspect.signature(criterion) for criterion in (*CLASS_CRITERIA, *BINARY_CRITERIA, *REGRESSION_CRITERIA)
}
_MODULES: dict[type, Any] = {
    nn.CrossEntropyLoss: F.cross_entropy,
    nn.NLLLoss: F.nll_loss,
    nn.BCEWithLogitsLoss: F.binary_cross_entropy_with_logits,
    nn.BCELoss: F.binary_cross_entropy,
    nn.MSELoss: F.mse_loss,
    nn.L1Loss: F.l1_loss,
    nn.SmoothL1Loss: F.smooth_l1_loss,
    nn.HuberLoss: F.huber_loss,
}
NEGLIGIBLE = 1e-6  # a focal loss gives no weight to an example that is this well fitted, yet does not ignore it


def bare_criterion(loss: Callable[..., Any]) -> Any:
    """Return the torch function that the loss is, as a module or a partial too, or None for the user's own code."""
    function = getattr(loss, "func", loss)  # of a partial
    return _MODULES.get(type(function)) or next((each for each in _SIGNATURES if each is function), None)


class LossTerm(NamedTuple):
    """Holds one criterion's part in a batch's loss. `grad` is the gradient of that loss by the criterion's `result`."""

    criterion: Any
    arguments: dict[str, Any]
    result: Tensor
    grad: Tensor

    @property
    def scores(self) -> Tensor:
        scores: Tensor = self.arguments["input"].detach()
        return scores

    @property
    def target(self) -> Tensor:
        target: Tensor = self.arguments["target"].detach()
        return target

    @property
    def value(self) -> Tensor:
        """The amount that this term adds to the batch's loss."""
        return upcast(self.grad * self.result).sum()

    @property
    def is_mean(self) -> bool:
        return bool(self.arguments["reduction"] == "mean" and self.arguments.get("size_average") is not False)

    @property
    def divisor(self) -> Tensor:
        """The number by which the loss divides this batch's sum, up to a factor that is the same for all batches."""
        count: Tensor | int = 1
        if self.is_mean and self.criterion in CLASS_CRITERIA:
            if self.target.is_floating_point():
                class_axis = min(1, self.scores.ndim - 1)
                count = self.scores.numel() // self.scores.shape[class_axis]
            else:
                count = upcast(self.label_weights).sum()
        elif self.is_mean:
            count = self.scores.numel()
        grads = upcast(self.grad.abs())
        largest = grads.max()
        divisor = torch.where(largest > 0, count / largest, 0)
        is_even = ((grads == largest) | (grads == 0)).all()  # unlike a focal loss, which is a mean over its labels
        return torch.where(is_even, divisor, upcast(self.counted.sum())) if grads.ndim else divisor

    @property
    def counted(self) -> Tensor:
        """A mask of the labels that count towards the loss."""
        weight = self.arguments.get("weight")
        if self.criterion not in CLASS_CRITERIA:
            counted = torch.ones_like(self.target, dtype=torch.bool) & (True if weight is None else weight != 0)
        elif self.target.is_floating_point():
            counted = self.target.sum(1) > 0
        else:
            counted = self.label_weights != 0
        if self.result.shape == counted.shape:
            counted = counted & ((self.grad != 0) | (self.result < NEGLIGIBLE))
        return counted

    @property
    def label_weights(self) -> Tensor:
        """The amount that each label adds to the divisor of the criterion's own mean."""
        if self.criterion not in CLASS_CRITERIA or self.target.is_floating_point():
            return torch.ones_like(self.target)
        labels, weight = self.target.long(), self.arguments["weight"]
        is_label = labels != self.arguments["ignore_index"]
        return is_label if weight is None else weight.to(labels.device)[labels * is_label] * is_label


class CriterionWatch(TorchFunctionMode):
    """Records each criterion that its block calls. Use it under `torch.no_grad()`, which it lifts at the first call.

    It cuts the graph at each result, unless the code that it watches needs that for gradients of its own.
    """

    def __init__(self, keeps_graph: bool = False) -> None:
        super().__init__()
        self._keeps_graph = keeps_graph
        self.calls: list[tuple[Any, dict[str, Any], Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func not in _SIGNATURES:
            return result
        arguments = _SIGNATURES[func].bind(*args, **(kwargs or {}))
        arguments.apply_defaults()
        leaf = result if self._keeps_graph and result.requires_grad else result.detach().requires_grad_()
        self.calls.append((func, arguments.arguments, leaf))
        torch.set_grad_enabled(True)
        return leaf.clone()

    def is_linear(self, loss: Tensor) -> bool:
        """Return whether the loss is a weighted sum of its criteria's means, which an RMSE, for example, is not."""
        means = [leaf for *_, leaf in self.calls if not leaf.ndim and loss.requires_grad]
        grads = torch.autograd.grad(loss, means, allow_unused=True, create_graph=True) if means else ()
        return not any(grad is not None and grad.requires_grad for grad in grads)

    def terms(self, loss: Tensor) -> list[LossTerm]:
        """Return a term for each recorded criterion that the loss depends on."""
        if not (self.calls and loss.requires_grad):
            return []
        grads = torch.autograd.grad(loss, [leaf for *_, leaf in self.calls], allow_unused=True)
        pairs = zip(self.calls, grads, strict=True)
        return [LossTerm(f, arguments, leaf.detach(), grad) for (f, arguments, leaf), grad in pairs if grad is not None]


class Descendants(TorchFunctionMode):
    """Tracks which tensors its block computes from the given ones. Ask with `tensor in descendants`."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        super().__init__()
        self._found = WeakIdKeyDictionary(dict.fromkeys(tensors))
        self._has_left_torch = False  # and then anything may come of them

    def __contains__(self, tensor: Tensor) -> bool:
        return self._has_left_torch or tensor in self._found

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(tensor in self._found for tensor in tensors_in([args, kwargs])):
            self._has_left_torch |= func in (Tensor.item, Tensor.tolist, Tensor.numpy, Tensor.__array__)
            self._found.update(dict.fromkeys(tensors_in(args[0] if func is Tensor.__setitem__ else result)))
        return result


class BroadcastWatch(TorchFunctionMode):
    """Records whether its block broadcasts a column against a row, which pairs each example with every other."""

    def __init__(self) -> None:
        super().__init__()
        self.in_criterion = self.anywhere = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        tensors = [each for each in (*args, *(kwargs or {}).values()) if isinstance(each, Tensor)]
        if func in REGRESSION_CRITERIA:
            self.in_criterion |= tensors[0].numel() != torch.broadcast_shapes(*(t.shape for t in tensors[:2])).numel()
        elif isinstance(result, Tensor) and len(tensors) > 1 and result.ndim > 1:
            is_square = result.shape[0] == result.shape[1] > 1
            self.anywhere |= is_square and all(each.shape[:2] != result.shape[:2] for each in tensors)
        self.anywhere |= self.in_criterion
        return result


class OnDevice(TorchFunctionMode):
    """Lets a loss that was written for the CPU run on another device, and under autocast.

    It moves the tensors that the loss holds, such as class weights, to where its other arguments are.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device
        self._moved = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        arguments = [args, kwargs or {}]
        if any(tensor.device.type == self._device.type for tensor in tensors_in(arguments)):
            arguments = map_tensors(self._to_device, arguments)
        if func is F.binary_cross_entropy and torch.amp.is_autocast_available(self._device.type):
            with torch.autocast(self._device.type, enabled=False):  # CUDA's refuses it
                return func(*map_tensors(Tensor.float, arguments[0]), **arguments[1])
        return func(*arguments[0], **arguments[1])

    def _to_device(self, tensor: Tensor) -> Tensor:
        if not (tensor.is_cpu and tensor.ndim) or tensor.requires_grad:
            return tensor.to(self._device) if tensor.ndim else tensor
        if tensor not in self._moved:
            self._moved[tensor] = tensor.to(self._device)
        moved: Tensor = self._moved[tensor]
        return moved
