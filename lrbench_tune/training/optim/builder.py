"""Builds, names and configures optimizers, for Tasks and for scripts alike.

The hook loads this file into scripts, with muon.py, so those need only Python 3.8 and torch.
"""

from __future__ import annotations

from importlib import import_module
from typing import Any, Callable, Mapping, NamedTuple, Sequence

from torch import Tensor
from torch.optim import Adam, AdamW, Optimizer


class Blueprint(NamedTuple):
    """Holds an optimizer's row of the table in policies/optimizers.py, and the settings that a recipe gives it."""

    name: str
    implementation: str
    options: Mapping[str, Any]
    inherits: Sequence[str]
    needs_hidden_matrices: bool
    settings: Mapping[str, Any]

    def build(
        self, groups: Sequence[dict[str, Any]], roles: Callable[[], dict[str, list[Tensor]]], **options: Any
    ) -> Optimizer:
        """Build the optimizer over these groups, without applying `settings`.

        `roles` finds the model's hidden matrices and embeddings. That may be slow, so it is called only if needed.
        """
        module, _, name = self.implementation.rpartition(".")
        if self.needs_hidden_matrices:
            options.update(roles())
        kind: Callable[..., Optimizer] = getattr(import_module(module, __package__), name)
        return kind([self.own_part(group) for group in groups], lr=1.0, **self.options, **options)

    def own_part(self, group: dict[str, Any]) -> dict[str, Any]:
        """Return the group without those of Adam's settings that this optimizer does not inherit."""
        return {key: value for key, value in group.items() if key not in _OF_ADAM or key in self.inherits}

    def settings_for(self, groups: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Return each group's new settings. The first group with weight decay gets ours; the rest keep their ratio."""
        for key in self.settings:
            if any(key not in group for group in groups):
                raise ValueError(f"This {self.name} has no {key} in its parameter groups. Leave it out of the recipe.")
        if "weight_decay" not in self.settings:
            return [dict(self.settings) for _ in groups]
        own = [group["weight_decay"] for group in groups]
        first = next(filter(None, own), None)
        ratios = [decay / first if first else 1 for decay in own]
        return [{**self.settings, "weight_decay": self.settings["weight_decay"] * ratio} for ratio in ratios]


_OF_ADAM = ("betas", "eps")


def handed_over(optimizer: Optimizer, group: dict[str, Any]) -> dict[str, Any]:
    """Return what a replacement optimizer keeps of a group: its weights, rate and decay, and any betas and eps."""
    further = ("lr_scale", *_OF_ADAM) if isinstance(optimizer, (Adam, AdamW)) else ("lr_scale",)
    return {
        "params": list(group["params"]),
        "lr": float(group.get("initial_lr", group["lr"])),
        "weight_decay": float(group.get("weight_decay") or 0),
        **{key: group[key] for key in further if key in group},
    }


def name_of(optimizer: Any) -> str:
    """Return the name under which results store an optimizer, so that a user's own is filed with others of its kind."""
    if hasattr(optimizer, "recipe_name"):
        return str(optimizer.recipe_name)
    if type(optimizer).__module__.startswith("fastai."):
        return "fastai"
    name, first = type(optimizer).__name__, optimizer.param_groups[0]
    if name == "SGD" and first.get("momentum"):
        return "nesterov" if first.get("nesterov") else "momentum"
    if name == "Muon":
        return "own-muon"  # its rates may be on another scale than ours
    return name.lower().replace("schedulefree", "-schedule-free").lstrip("-")
