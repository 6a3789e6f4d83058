"""Builds a task's optimizers for a model, and replaces them with a recipe's."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from lrbench_tune.errors import InputError, unknown
from lrbench_tune.policies.optimizers import OPTIMIZERS, OptimizerSpec
from lrbench_tune.training.optim.builder import Blueprint, handed_over, name_of
from lrbench_tune.training.optim.muon import weights_by_role
from lrbench_tune.training.optim.rates import Group, rate_ratios
from lrbench_tune.training.task_spec import TaskSpec


def check_optimizer(optimizer: object) -> None:
    """Raise InputError unless this is a known optimizer's name, or a function that could build one from a model."""
    if isinstance(optimizer, str):
        if optimizer not in OPTIMIZERS:
            raise InputError(unknown("optimizer", optimizer, OPTIMIZERS))
    elif isinstance(optimizer, type) or not callable(optimizer):
        raise InputError(
            "Give the optimizer as a name, or as a function of the model: "
            "optimizer=lambda model: torch.optim.AdamW(model.parameters())."
        )


def built_optimizers(task: TaskSpec, model: nn.Module, loss_weights: Sequence[Tensor] = ()) -> list[Optimizer]:
    """Build the task's optimizers for this model. One that is given by name trains the loss's weights too."""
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
    """Build the optimizer of this name over these groups. Pickled tasks refer to this function by name."""
    spec = OptimizerSpec(name)
    for module in model.modules():
        if isinstance(module, nn.Embedding | nn.EmbeddingBag):
            module.sparse = False  # the same gradient, in the form that they all take
    fuses = spec.kind.can_fuse and not any(weight.is_complex() for weight in model.parameters())
    options = {"fused": True} if fuses else {}
    return Blueprint(**spec.blueprint()).build(groups, lambda: weights_by_role(model.modules()), **options)


def replacement_optimizer(optimizers: Sequence[Optimizer], spec: OptimizerSpec, model: nn.Module) -> Optimizer:
    """Return one optimizer with the spec's kind and settings. A single one of that kind is changed in place."""
    optimizer = optimizers[0]
    if len(optimizers) > 1 or name_of(optimizer) != spec.name:
        optimizer = named_optimizer(spec.name, optimizer_groups(optimizers), model)
    groups = optimizer.param_groups
    for group, settings in zip(groups, Blueprint(**spec.blueprint()).settings_for(groups), strict=True):
        group.update(settings)
    return optimizer


def optimizer_groups(optimizers: Iterable[Optimizer]) -> list[Group]:
    """Return the parameter groups of all these optimizers, with only what a replacement keeps of them."""
    return [handed_over(optimizer, group) for optimizer in optimizers for group in optimizer.param_groups]


def optimizer_settings(optimizer: Optimizer) -> str:
    """Describe the hyperparameters other than the rate, so that results under different ones are stored apart."""
    described = map(_group_settings, optimizer.param_groups, rate_ratios(optimizer.param_groups))
    return f"{type(optimizer).__name__}({'; '.join(dict.fromkeys(described))})"


def _group_settings(group: Group, ratio: float) -> str:
    words = [
        f"{name}={value}"
        for name, value in sorted(group.items())
        if name not in ("lr", "lr_scale") and type(value) in (int, float, tuple) and value
    ]
    if ratio != 1:
        words.append(f"lr×{ratio:g}")
    return " ".join(words)


def averages_weights(optimizer: Optimizer) -> bool:
    """Return whether the optimizer evaluates other weights than it trains, as Schedule-Free ones do."""
    return hasattr(optimizer, "train") and hasattr(optimizer, "eval")


def set_mode(optimizer: Optimizer, mode: str) -> None:
    """Switch a Schedule-Free optimizer to "train" or "eval". Other optimizers have no mode."""
    if averages_weights(optimizer):
        getattr(optimizer, mode)()
