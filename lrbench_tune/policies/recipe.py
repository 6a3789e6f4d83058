"""A recipe: an optimizer with its settings, and a policy."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from lrbench_tune.errors import PolicyError, unknown
from lrbench_tune.policies.length import number_text
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.text import parse_policy, parse_value, plain

if TYPE_CHECKING:
    from torch import nn
    from torch.optim import Optimizer
    from torch.optim.lr_scheduler import LRScheduler

OPTIMIZER_NAMES = (
    *("sgd", "momentum", "nesterov", "adam", "adamw", "muon"),
    *("caffe-momentum", "sgd-schedule-free", "adamw-schedule-free"),
)
_SETTINGS = ("weight_decay",)
_OPTIMIZER = re.compile(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*")


@dataclass(frozen=True, repr=False)
class Recipe:
    """Frozen, hashable and picklable. `str(recipe)` is its text form, which `parse_recipe` reads back.

    Attributes:
        optimizer: Its name, or None to keep the task's.
        weight_decay: That of the first group that has any. None keeps the task's.
    """

    policy: Policy
    optimizer: str | None = None
    weight_decay: float | None = None

    applier: ClassVar[Callable[..., "tuple[Optimizer, LRScheduler]"]]  # needs torch, so the package supplies it

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", parse_policy(self.policy))
        if self.optimizer is not None and self.optimizer not in OPTIMIZER_NAMES:
            raise PolicyError(unknown("optimizer", str(self.optimizer), OPTIMIZER_NAMES))
        if self.weight_decay is not None:
            if self.optimizer is None or not 0 <= self.weight_decay < math.inf:
                raise PolicyError("A weight decay is 0 or more, and belongs to an optimizer: adamw(weight_decay=0.1).")
            object.__setattr__(self, "weight_decay", float(self.weight_decay))

    @property
    def optimizer_text(self) -> str | None:
        """The part before the @, which is what results hold as their optimizer."""
        given = [f"{name}={number_text(value)}" for name in _SETTINGS if (value := getattr(self, name)) is not None]
        return f"{self.optimizer}({', '.join(given)})" if given else self.optimizer

    def rescaled(self, from_steps: int, to_steps: int) -> Self:
        """The same shape, and the same rate × decay × steps, on a run of another length."""
        policy, decay = self.policy.rescaled(from_steps, to_steps), self.weight_decay
        is_same = not decay or from_steps == to_steps
        return replace(
            self, policy=policy, weight_decay=decay if is_same else float(f"{(decay or 0) * from_steps / to_steps:.3g}")
        )

    def apply(
        self, model: "nn.Module", optimizer: Any, total_steps: int, steps_per_epoch: int | None = None
    ) -> "tuple[Optimizer, LRScheduler]":
        """The optimizer and the scheduler to train with. Step the scheduler after every update.

        Your new `optimizer`, or list of them, says which weights train, in what groups and at what ratios, and
        which groups have no decay. If it is of the recipe's kind, it is itself returned.
        """
        return Recipe.applier(self, model, optimizer, total_steps, steps_per_epoch)

    def __str__(self) -> str:
        return f"{self.optimizer_text} @ {self.policy}" if self.optimizer else str(self.policy)

    def __repr__(self) -> str:
        return f"parse_recipe({str(self)!r})"


def parse_recipe(text: str | Policy | Recipe) -> Recipe:
    """Read a recipe such as "muon(weight_decay=0.1) @ WSD(k=0.004, warmup=10%, decay=40%)", or a bare policy."""
    if isinstance(text, Recipe):
        return text
    if not isinstance(text, str) or "@" not in text:
        return Recipe(parse_policy(text))
    optimizer, _, policy = text.partition("@")
    return recipe_of(optimizer, parse_policy(policy))


def recipe_of(optimizer: str | None, policy: Policy) -> Recipe:
    """`optimizer` is text such as "adamw" or "muon(weight_decay=0.1)"."""
    if optimizer is None:
        return Recipe(policy)
    if not (parts := _OPTIMIZER.fullmatch(plain(optimizer))):
        raise PolicyError(f"An optimizer is written as adamw, or as adamw(weight_decay=0.1); got {optimizer!r:.80}.")
    settings: dict[str, Any] = {}
    for setting in filter(str.strip, (parts[2] or "").split(",")):
        name, _, value = (part.strip().lower() for part in setting.partition("="))
        if name not in _SETTINGS:
            raise PolicyError(unknown("optimizer setting", name, _SETTINGS))
        if name in settings or not isinstance(number := parse_value(name, value), float):
            raise PolicyError(f"Give {name} once, as a plain number; got {optimizer!r:.80}.")
        settings[name] = number
    return Recipe(policy, parts[1].lower(), **settings)


def kind_of(optimizer: str) -> str:
    """An optimizer's name without its settings."""
    return optimizer.partition("(")[0]
