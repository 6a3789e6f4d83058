"""What distinguishes one training run of a task from another."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Self

from lrbench_tune.errors import InputError, check_count
from lrbench_tune.planning.plain_numbers import use_plain_numbers
from lrbench_tune.policies import Plateau, Policy, Recipe, parse_recipe
from lrbench_tune.policies.optimizers import SETTINGS, OptimizerSpec, parse_optimizer
from lrbench_tune.policies.recipe import recipe_of

# A searcher adds those of a space to the config.
_COORDINATES = re.compile(r"peak|function|warmup|stages|first_stage|drop|__.*|.*\..*")


@dataclass(frozen=True)
class RunSettings:
    """The fields are also the keys of a Tune trial's config. None leaves the choice to the task."""

    policy: Policy
    steps: int | None = None
    seed: int = 0
    optimizer: OptimizerSpec | None = None
    eval_every: int | None = None
    target: float | None = None
    target_metric: str | None = None
    plateau: Plateau | None = None
    mopt_every: int | None = None

    def __post_init__(self) -> None:
        use_plain_numbers(self)
        if self.optimizer is not None:
            object.__setattr__(self, "optimizer", parse_optimizer(self.optimizer))
        check_count("seed", self.seed, least=0)
        for name, least in (("steps", 1), ("eval_every", 1), ("mopt_every", 2)):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least)

    @property
    def recipe(self) -> Recipe:
        return recipe_of(self.optimizer, self.policy)

    def to_config(self) -> dict[str, Any]:
        config = {field.name: getattr(self, field.name) for field in fields(self)}
        config["policy"] = str(self.policy)
        config["optimizer"] = self.optimizer and str(self.optimizer)
        config["plateau"] = self.plateau and self.plateau.to_dict()
        return {name: value for name, value in config.items() if value is not None}

    @classmethod
    def from_config(cls, config: Mapping[str, Any], own_optimizer: str | None = None) -> Self:
        """`recipe` stands for `policy` and `optimizer` together, and such as `weight_decay` are the optimizer's."""
        names = [field.name for field in fields(cls)]
        for key in config:
            if key not in (*names, "recipe", *SETTINGS) and not _COORDINATES.fullmatch(key):
                known = f"policy, recipe, optimizer, {', '.join(SETTINGS)}, steps, seed and eval_every"
                raise InputError(f"A trial's config cannot set {key}, only {known}. Set the rest in the Task.")
        values = {name: config[name] for name in names if config.get(name) is not None}
        if config.get("recipe") is not None and values.setdefault("policy", config["recipe"]) != config["recipe"]:
            raise InputError("The config has both a policy and a recipe. Give one.")
        if isinstance(values.get("plateau"), Mapping):
            values["plateau"] = Plateau(**values["plateau"])
        if "plateau" in values and values["plateau"].policies:
            values["policy"] = values["plateau"].policies[values["plateau"].start]
        if "policy" not in values:
            raise InputError('The config has no policy. Pass config={"policy": "FIX(k=0.01)"}, or a search space.')
        recipe = parse_recipe(values["policy"])
        if recipe.optimizer and values.get("optimizer"):
            raise InputError("The config names an optimizer both by itself and in its recipe. Give one.")
        recipe = recipe if recipe.optimizer else recipe_of(values.get("optimizer"), recipe.policy)
        settings = {name: config[name] for name in SETTINGS if config.get(name) is not None}
        if settings:
            recipe = replace(recipe, optimizer=recipe.optimizer or own_optimizer, **settings)
        values.update(policy=recipe.policy, optimizer=recipe.optimizer_spec)
        return cls(**values)
