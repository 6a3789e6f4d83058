"""Optimizers by name, and putting one in the place of another."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from schedulefree import AdamWScheduleFree, SGDScheduleFree
from torch import Tensor, nn
from torch.optim import SGD, Adam, AdamW, Optimizer

from lrbench_tune.errors import InputError, unknown
from lrbench_tune.policies import Recipe
from lrbench_tune.results.profile import SCHEDULE_FREE
from lrbench_tune.training.optim.muon import Muon, hidden_matrices
from lrbench_tune.training.optim.rates import Group, rate_ratios

if TYPE_CHECKING:
    from lrbench_tune.training.task import Task


class CaffeMomentum(Optimizer):
    """Momentum as Wu and Liu (2022) use it: v ← μv + η(g + λw); w ← w − v.

    torch.optim.SGD keeps the rate outside the velocity, so the two differ whenever the rate changes.
    """

    def __init__(self, params: Iterable[Any], lr: float, momentum: float = 0.9, weight_decay: float = 0) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            weights = [weight for weight in group["params"] if weight.grad is not None]
            if not weights:
                continue
            for weight in weights:
                if not self.state[weight]:
                    self.state[weight]["velocity"] = torch.zeros_like(weight)
            # On a GPU, each of these is one kernel for all the weights.
            velocities = [self.state[weight]["velocity"] for weight in weights]
            torch._foreach_mul_(velocities, group["momentum"])
            torch._foreach_add_(velocities, [weight.grad for weight in weights], alpha=group["lr"])
            if group["weight_decay"]:
                torch._foreach_add_(velocities, weights, alpha=group["lr"] * group["weight_decay"])
            torch._foreach_sub_(weights, velocities)
        return loss


OPTIMIZERS: dict[str, Callable[..., Optimizer]] = {
    "sgd": SGD,
    "momentum": partial(SGD, momentum=0.9),
    "nesterov": partial(SGD, momentum=0.9, nesterov=True),
    "adam": Adam,
    "adamw": AdamW,
    "muon": Muon,
    "caffe-momentum": CaffeMomentum,
    "sgd-schedule-free": SGDScheduleFree,
    "adamw-schedule-free": AdamWScheduleFree,
}
_ADAMS, _OF_ADAM = ("adam", "adamw", "muon"), ("betas", "eps")


def check_optimizer(optimizer: object) -> None:
    if isinstance(optimizer, str):
        if optimizer not in OPTIMIZERS:
            raise InputError(unknown("optimizer", optimizer, OPTIMIZERS))
    elif isinstance(optimizer, type) or not callable(optimizer):
        raise InputError(
            "Give the optimizer as a name, or as a function of the model: "
            "optimizer=lambda model: torch.optim.AdamW(model.parameters())."
        )


def built_optimizers(task: "Task", model: nn.Module, loss_weights: Sequence[Tensor] = ()) -> list[Optimizer]:
    """The task's own. One given by name trains the loss's weights too."""
    if isinstance(task.optimizer, str):
        groups: list[Any] = list((task.parameters or nn.Module.parameters)(model))
        groups = groups if groups and isinstance(groups[0], dict) else [{"params": groups}]
        optimizer = named_optimizer(task.optimizer, groups, model)
        held = {weight for group in optimizer.param_groups for weight in group["params"]}
        optimizer.param_groups[0]["params"] += [weight for weight in loss_weights if weight not in held]
        return [optimizer]
    built: Any = task.optimizer(model)
    optimizers = list(built) if isinstance(built, list | tuple) else [built]
    for each in optimizers or [built]:
        if not isinstance(each, Optimizer):
            raise InputError(
                f"The optimizer function returned a {type(each).__name__}. It must return an Optimizer, or a list "
                "of them. Give a scheduler as the baseline."
            )
    return optimizers


def named_optimizer(name: str, groups: Sequence[Group], model: nn.Module) -> Optimizer:
    check_optimizer(name)
    for module in model.modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            module.sparse = False  # the same gradient, in the form that they all take
    hidden = {"hidden": hidden_matrices(model.modules())} if name == "muon" else {}
    kept = [{key: value for key, value in group.items() if name in _ADAMS or key not in _OF_ADAM} for group in groups]
    are_real = not any(weight.is_complex() for weight in model.parameters())
    return OPTIMIZERS[name](kept, lr=1.0, **hidden, **({"fused": are_real or None} if name in _ADAMS else {}))


def with_recipe(recipe: Recipe, optimizers: Sequence[Optimizer], model: nn.Module) -> Optimizer:
    """The recipe's optimizer in the place of these. One of the same kind stays, with its other settings."""
    optimizer = optimizers[0]
    if len(optimizers) > 1 or recipe.optimizer not in (None, optimizer_name(optimizer)):
        if recipe.optimizer is None:
            raise InputError("A bare policy keeps your optimizers. Give each of them an lt.PolicyLR.")
        optimizer = named_optimizer(recipe.optimizer, optimizer_groups(optimizers), model)
    if recipe.weight_decay is not None:
        own = [group["weight_decay"] for group in optimizer.param_groups]
        first = next(filter(None, own), None)
        for group, decay in zip(optimizer.param_groups, own, strict=True):
            group["weight_decay"] = recipe.weight_decay * (decay / first if first else 1)
    return optimizer


def optimizer_groups(optimizers: Iterable[Optimizer]) -> list[Group]:
    """What another optimizer must keep: which weights train, with what decay, and the ratios of their rates."""
    return [
        {"params": list(group["params"]), "lr": float(group.get("initial_lr", group["lr"]))}
        | {"weight_decay": float(group.get("weight_decay") or 0)}
        | {name: group[name] for name in ("lr_scale", *_OF_ADAM * isinstance(optimizer, Adam | AdamW)) if name in group}
        for optimizer in optimizers
        for group in optimizer.param_groups
    ]


def optimizer_name(optimizer: Optimizer) -> str:
    """The name under which a user's own optimizer is stored, so that it meets results of its kind."""
    if isinstance(optimizer, CaffeMomentum):
        return "caffe-momentum"
    name, first = type(optimizer).__name__, optimizer.param_groups[0]
    if type(optimizer) is SGD and first["momentum"]:
        return "nesterov" if first["nesterov"] else "momentum"
    if name == "Muon" and not isinstance(optimizer, Muon):
        return "own-muon"  # its rates may be on another scale than ours
    return name.lower().replace("schedulefree", f"-{SCHEDULE_FREE}").lstrip("-")


def optimizer_settings(optimizer: Optimizer) -> str:
    """Its hyperparameters but for the rate, so that results from different ones are stored apart."""
    ratios = rate_ratios(optimizer.param_groups)
    described = (
        " ".join(
            [
                f"{name}={value}"
                for name, value in sorted(group.items())
                if name not in ("lr", "lr_scale") and type(value) in (int, float, tuple) and value
            ]
            + [f"lr×{ratio:g}"] * (ratio != 1)
        )
        for group, ratio in zip(optimizer.param_groups, ratios, strict=True)
    )
    return f"{type(optimizer).__name__}({'; '.join(dict.fromkeys(described))})"


def averages_weights(optimizer: Optimizer) -> bool:
    """Schedule-Free optimizers evaluate other weights than those they train."""
    return hasattr(optimizer, "train") and hasattr(optimizer, "eval")


def set_mode(optimizer: Optimizer, mode: str) -> None:
    """To "train" or "eval"."""
    if averages_weights(optimizer):
        getattr(optimizer, mode)()
