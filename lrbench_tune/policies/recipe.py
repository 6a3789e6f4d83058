"""Defines Recipe, which pairs a policy with an optimizer and its settings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

from lrbench_tune.errors import PolicyError
from lrbench_tune.policies.optimizers import SETTINGS, OptimizerSpec, parse_optimizer
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.text import parse_policy

if TYPE_CHECKING:
    from torch import nn
    from torch.optim import Optimizer
    from torch.optim.lr_scheduler import LRScheduler


@dataclass(frozen=True, repr=False)
class Recipe:
    """Pairs a policy with an optimizer. `str(recipe)` is its text form, which `parse_recipe` reads back.

    Attributes:
        optimizer: Its name, or None to keep the task's.
        weight_decay: None keeps the task's. Parameter groups keep their ratios, so one without decay stays so.
        momentum: For SGD in its forms, and for Muon. None keeps the task's, or else takes the usual.
        betas: The same for Adam in its forms, and for the weights that Muon leaves to AdamW.
        embedding_rate: For Muon: a factor on the rate of the embeddings.
    """

    policy: Policy
    optimizer: str | None = None
    weight_decay: float | None = None
    momentum: float | None = None
    betas: tuple[float, float] | None = None
    embedding_rate: float | None = None

    applier: ClassVar[Callable[..., "tuple[Optimizer, LRScheduler]"]]  # needs torch, so the package supplies it

    def __post_init__(self) -> None:
        object.__setattr__(self, "policy", parse_policy(self.policy))
        if self.optimizer is None and any(getattr(self, name) is not None for name in SETTINGS):
            raise PolicyError("Such a setting belongs to an optimizer, as in adamw(weight_decay=0.1).")
        if spec := self.optimizer_spec:
            for name, value in spec.settings.items():
                object.__setattr__(self, name, value)

    @property
    def optimizer_spec(self) -> OptimizerSpec | None:
        """The optimizer with its settings, or None if the recipe keeps the task's."""
        if self.optimizer is None:
            return None
        return OptimizerSpec(self.optimizer, **{name: getattr(self, name) for name in SETTINGS})

    @property
    def optimizer_text(self) -> str | None:
        """The optimizer and its settings as written before the @, or None. Results store this as their optimizer."""
        return str(self.optimizer_spec) if self.optimizer else None

    def rescaled(self, from_steps: int, to_steps: int) -> Self:
        """Return the recipe for another length, with the policy stretched and the weight decay's total effect kept."""
        recipe = replace(self, policy=self.policy.rescaled(from_steps, to_steps))
        if not self.weight_decay or from_steps == to_steps:
            return recipe
        return replace(recipe, weight_decay=float(f"{self.weight_decay * from_steps / to_steps:.3g}"))

    def apply(
        self, model: "nn.Module", optimizer: Any, total_steps: int, steps_per_epoch: int | None = None
    ) -> "tuple[Optimizer, LRScheduler]":
        """Return the optimizer and the scheduler to train with. Step the scheduler after every update.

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


def recipe_of(optimizer: OptimizerSpec | str | None, policy: Policy) -> Recipe:
    """Build a Recipe from a policy and an optimizer, which is given as a spec, as text, or as None for the task's."""
    if optimizer is None:
        return Recipe(policy)
    spec = parse_optimizer(optimizer)
    return Recipe(policy, spec.name, **spec.settings)
