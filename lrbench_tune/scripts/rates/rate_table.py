"""Defines the rates that one run of a script is meant to have."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lrbench_tune.policies import Recipe
from lrbench_tune.policies.own import OWN
from lrbench_tune.results.facts import GroupPlan, Layout
from lrbench_tune.results.profile import ScriptProfile, TaskProfile


@dataclass(frozen=True)
class RateTable:
    """Lays a `recipe` over `steps`, and by the `layout` over each group. A recipe of None keeps the script's rates.

    A run that resumes from a checkpoint without our counts `begins_at` a share of the policy.
    """

    recipe: Recipe | None
    steps: int
    layout: Layout | None = None
    begins_at: float = 0

    @classmethod
    def on(cls, task: TaskProfile, recipe: Recipe | None, steps: int) -> "RateTable":
        """Return the table for a run of `steps`, with the task's parameter groups stretched to that length."""
        facts = task.facts if isinstance(task, ScriptProfile) else None
        return cls(recipe, steps, facts.layout.stretched(steps / task.steps) if facts else None)

    def stretched(self, factor: float) -> "RateTable":
        """Return the table for a run that is `factor` times as long."""
        steps = max(1, round(factor * self.steps))
        recipe = self.recipe and self.recipe.rescaled(self.steps, steps)
        return RateTable(recipe, steps, self.layout and self.layout.stretched(factor))

    @property
    def factor(self) -> float | None:
        """The factor on the script's own rates, or None if a policy takes their place."""
        if self.recipe is None:
            return 1
        return self.recipe.policy.x if isinstance(self.recipe.policy, OWN) else None

    @cached_property
    def plans(self) -> dict[str, GroupPlan]:
        """Each known parameter group's plan, by its name."""
        return {plan.name: self.resumed(plan) for plan in self.layout.groups} if self.layout else {}

    def resumed(self, plan: GroupPlan) -> GroupPlan:
        """Return the plan with its start moved to where the run resumes, if it does."""
        return replace(plan, start=round(self.begins_at * plan.length)) if self.begins_at else plan

    @cached_property
    def table(self) -> NDArray[np.float64]:
        """The policy's rates. Where a step stands for several updates, it has a rate for each."""
        if self.recipe is None or self.factor is not None:
            return np.zeros(0)
        longest = max((plan.length for plan in self.plans.values()), default=0)
        size = self.steps * max(1, math.floor(longest / self.steps + 0.5))
        policy = self.recipe.policy.rescaled(self.steps, size)
        return np.array([policy.lr(step, size) for step in range(size)], float)

    def rates(self, counts: NDArray[np.int64], length: int) -> NDArray[np.float64]:
        """Return the rates at those counts for a group that has the policy's own rate, as the hook looks them up."""
        return self.table[np.minimum(counts * len(self.table) // length, len(self.table) - 1)]

    def step_after(self, rounds: int) -> int:
        """Convert rounds of the run into the steps that the policy is laid over."""
        return round(rounds * self.steps / self.layout.rounds) if self.layout else rounds
