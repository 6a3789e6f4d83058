"""Makes the optimizer updates of one run, and saves and restores all that they change."""

import copy
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from lrbench_tune.errors import InputError
from lrbench_tune.policies.optimizers import OptimizerSpec
from lrbench_tune.training.loop.model_factory import ModelFactory
from lrbench_tune.training.optim.for_models import built_optimizers, replacement_optimizer, set_mode
from lrbench_tune.training.optim.rates import Group, joining_ratio, rate_ratios, set_rates
from lrbench_tune.training.process import upcast
from lrbench_tune.training.scoring.forward import Predictor, Wiring

# L-BFGS computes its gradients through a closure. SAM is given the first ones, and computes more.
Stepping = Literal["plain", "closure", "gradients and closure"]


class Learner:
    """Holds a new model, its loss (which may have weights) and their optimizers. `optimizer` replaces the task's."""

    def __init__(
        self,
        factory: ModelFactory,
        wiring: Wiring,
        stepping: Stepping = "plain",
        channels_last: bool = False,
        optimizer: OptimizerSpec | None = None,
    ) -> None:
        self._task = task = factory.task
        self.copies: dict[int, Any] = {}
        self.model, self.loss = factory.modules(self.copies)
        if channels_last:
            self.model.to(memory_format=torch.channels_last)
        self.model.train()
        self.predict = Predictor(task, self.model, self.loss, wiring, factory.device, factory.outside_modules)
        self._loss_weights = list(self.loss.parameters()) if isinstance(self.loss, nn.Module) else []
        self.optimizers = self._own_optimizers()
        if optimizer:
            self.optimizers, stepping = [replacement_optimizer(self.optimizers, optimizer, self.model)], "plain"
        self._stepping = stepping
        inside = dict.fromkeys([*self.model.parameters(), *self._loss_weights])
        outside = [weight for group in self.groups for weight in group["params"] if weight not in inside]
        self.weights = [*inside, *outside]
        factory.remember(outside)
        factory.restore()
        self._outside = [*outside, *factory.outside_buffers]
        ratios = iter(rate_ratios(self.groups))
        self._ratios = [[next(ratios) for _ in each.param_groups] for each in self.optimizers]
        self._first_rate, self.rate = float(self.groups[0]["lr"]), 0.0
        self._scaler = torch.amp.GradScaler(factory.device.type, enabled=task.precision == "float16")

    @property
    def groups(self) -> list[Group]:
        """The parameter groups of all the optimizers, in order."""
        return [group for optimizer in self.optimizers for group in optimizer.param_groups]

    def set_mode(self, mode: str) -> None:
        """Switch any Schedule-Free optimizers to "train" or "eval". The model's own mode is not changed."""
        for optimizer in self.optimizers:
            set_mode(optimizer, mode)

    def update(self, rate: float, take_batch: Callable[[], Any]) -> Tensor:
        """Make one optimizer update at this learning rate, and return the loss from before it."""
        self._set_rate(rate)
        if self._stepping == "plain":
            loss = self._backward(take_batch)
            for optimizer in self.optimizers:
                self._scaler.step(optimizer)
            self._scaler.update()
        else:
            loss = self._step_with_closure([take_batch() for _ in range(self._task.accumulate)])
        self._zero_grad()
        return loss

    def state_dict(self) -> dict[str, Any]:
        position = {weight: index for index, weight in enumerate(self.weights)}
        return {
            "model": self.model.state_dict(),
            "optimizer": _plain(self.optimizers[0].state_dict()),
            "scaler": self._scaler.state_dict(),
            "further_optimizers": [_plain(optimizer.state_dict()) for optimizer in self.optimizers[1:]],
            "inner_states": [
                {position[w]: s for w, s in inner.state.items() if w in position} for inner in self._inner
            ],
            "groups": [[[position[w] for w in g["params"]] for g in each.param_groups] for each in self.optimizers],
            "rates": (self._ratios, self.rate),
            "trained": [weight.requires_grad for weight in self.weights],
            "loss_module": self.loss.state_dict() if isinstance(self.loss, nn.Module) else {},
            "outside": [weight.detach() for weight in self._outside],
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self._scaler.load_state_dict(state["scaler"])
        if "groups" in state:  # format 1 has only the model, the scaler and the first optimizer
            self._load_further(state)
        self.optimizers[0].load_state_dict(state["optimizer"])
        for optimizer in (*self.optimizers, *self._inner):
            for weight, own in optimizer.state.items():
                if isinstance(own, dict):
                    own.update({name: _laid_out_like(weight, value) for name, value in own.items()})

    def _load_further(self, state: dict[str, Any]) -> None:
        for weight, is_trained in zip(self.weights, state["trained"], strict=True):
            weight.requires_grad_(is_trained)
        for optimizer, groups in zip(self.optimizers, state["groups"], strict=True):
            for positions in groups[len(optimizer.param_groups) :]:
                optimizer.add_param_group({"params": [self.weights[index] for index in positions]})
        for optimizer, saved in zip(self.optimizers[1:], state["further_optimizers"], strict=True):
            optimizer.load_state_dict(saved)
        for inner, states in zip(self._inner, state["inner_states"], strict=True):
            inner.state.update({self.weights[i]: dict(saved) for i, saved in states.items()})
        if isinstance(self.loss, nn.Module):
            self.loss.load_state_dict(state["loss_module"])
        for weight, saved in zip(self._outside, state["outside"], strict=True):
            weight.detach().copy_(saved)
        self._ratios, self.rate = copy.deepcopy(state["rates"])

    @property
    def _inner(self) -> list[Optimizer]:
        """The optimizers inside wrappers such as SAM, which leave them out of their own state."""
        return [part for each in self.optimizers for part in vars(each).values() if isinstance(part, Optimizer)]

    def _own_optimizers(self) -> list[Optimizer]:
        optimizers = built_optimizers(self._task, self.model, self._loss_weights)
        groups = [group for optimizer in optimizers for group in optimizer.param_groups]
        for group in groups:
            group["params"][:] = [self.copies.get(id(weight), weight) for weight in group["params"]]
        held = {id(weight) for group in groups for weight in group["params"]}
        if held.isdisjoint(map(id, self.model.parameters())):
            raise InputError("The optimizer has none of the model's parameters. Build it from the model it is given.")
        return optimizers

    def _set_rate(self, rate: float) -> None:
        for optimizer, ratios in zip(self.optimizers, self._ratios, strict=True):
            for group in optimizer.param_groups[len(ratios) :]:
                ratios.append(joining_ratio(group, optimizer.defaults["lr"], self._first_rate, self.rate))
            set_rates(optimizer.param_groups, [rate * ratio for ratio in ratios])
        self.rate = rate

    def _backward(self, take_batch: Callable[[], Any]) -> Tensor:
        task, loss = self._task, None
        for _ in range(task.accumulate):
            share = self.predict(take_batch()).loss / task.accumulate
            self._scaler.scale(share).backward()
            loss = upcast(share.detach()) if loss is None else loss + share.detach()
        if task.clip_norm:
            for optimizer in self.optimizers:
                self._scaler.unscale_(optimizer)
            _clip([weight for weight in self.weights if weight.grad is not None], task.clip_norm)
        assert loss is not None
        return loss.reshape(())

    def _step_with_closure(self, batches: list[Any]) -> Tensor:
        losses = []

        def closure() -> Tensor:
            self._zero_grad()
            losses.append(self._backward(iter(batches).__next__))
            return losses[-1]

        if self._stepping == "gradients and closure":
            closure()
        for optimizer in self.optimizers:
            optimizer.step(closure)  # type: ignore[arg-type]
        return losses[0]

    def _zero_grad(self) -> None:
        for weight in self.weights:
            weight.grad = None


def _clip(weights: list[Tensor], max_norm: float) -> None:
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    if not any(gradient.is_sparse for gradient in gradients):
        nn.utils.clip_grad_norm_(weights, max_norm)
        return
    norm = nn.utils.get_total_norm([each.coalesce().values() if each.is_sparse else each for each in gradients])
    nn.utils.clip_grads_with_norm_(weights, max_norm, norm, foreach=False)


def _laid_out_like(weight: Tensor, value: Any) -> Any:
    """Give a state tensor its weight's strides and device: fused kernels need that, and a checkpoint's may differ."""
    if not (isinstance(value, Tensor) and value.ndim and value.shape == weight.shape and value.layout is torch.strided):
        return value
    is_alike = (value.stride(), value.device) == (weight.stride(), weight.device)
    return value if is_alike else torch.empty_like(weight, dtype=value.dtype).copy_(value)


def _plain(state: Any) -> Any:
    """Replace NumPy's numbers and arrays with Python's, since `torch.load` refuses them with `weights_only=True`."""
    if isinstance(state, dict):
        return {key: _plain(value) for key, value in state.items()}
    if type(state) in (list, tuple):
        return type(state)(map(_plain, state))
    return state.tolist() if isinstance(state, np.generic | np.ndarray) else state
