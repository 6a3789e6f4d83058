"""Defines learning-rate policies and recipes, their text form and the plateau rule. Needs only the standard library."""

from lrbench_tune.policies import cyclic, decaying, modern, own  # noqa: F401  (importing registers the functions)
from lrbench_tune.policies.plateau import Plateau
from lrbench_tune.policies.policy import Policy
from lrbench_tune.policies.recipe import Recipe, parse_recipe
from lrbench_tune.policies.text import parse_policy

__all__ = ["Plateau", "Policy", "Recipe", "parse_policy", "parse_recipe"]
