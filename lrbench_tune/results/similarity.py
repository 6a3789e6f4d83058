"""Policies for a new task, from the stored tasks that are most like it."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from lrbench_tune.policies import Policy, Recipe
from lrbench_tune.policies.optimizers import OPTIMIZERS
from lrbench_tune.results.profile import Ability, TaskProfile
from lrbench_tune.results.ranking import Board, Entry

_LEAST_SIMILARITY = 0.3
_SHARE_OF_BEST_KNOWN = 0.8  # being the only policy tried on a task does not make it a good one


@dataclass(frozen=True)
class Recommendation:
    """A recipe that did well on a similar task, `source`, where it scored `metrics`.

    The `recipe`, and so its `policy`, is rescaled to the new task's steps.
    """

    policy: Policy
    source: TaskProfile
    metrics: dict[str, float]
    published: bool
    similarity: float
    reason: str
    recipe: Recipe

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"policy": str(self.policy), "recipe": str(self.recipe), "source": self.source.to_dict()}


def similarity(task: TaskProfile, other: TaskProfile) -> tuple[float, list[str]]:
    """Return two tasks' similarity from 0 to 1, and what they share. Input format and model outweigh the data."""
    same_size = _closeness(task.parameters, other.parameters)
    has_sizes = task.parameters or other.parameters
    same_model = (same_size if has_sizes else 1) if task.model == other.model else 0
    same_channels = task.input_shape[:1] == other.input_shape[:1]
    same_layout = bool(task.input_shape) and len(task.input_shape) == len(other.input_shape) and same_channels
    aspects = [
        (0.2, task.input_shape == other.input_shape and same_layout, "input shape"),
        (0.1, same_layout, ""),
        (0.25, same_model, "model"),  # the name may be just "Sequential"
        (0.15, same_size, "number of parameters"),
        (0.15, task.dataset == other.dataset, "data set"),
        (0.1, _closeness(task.steps, other.steps), "step budget"),
        (0.05, _closeness(task.batch_size, other.batch_size), "batch size"),
    ]
    shared = [name for _, match, name in aspects if name and match > 0.999]
    return round(sum(weight * match for weight, match, _ in aspects), 3), shared


def is_similar(task: TaskProfile, other: TaskProfile) -> bool:
    return similarity(task, other)[0] >= _LEAST_SIMILARITY


def recommend_from(boards: Iterable[Board], task: TaskProfile, top: int) -> list[Recommendation]:
    """Return the best policies, from the most similar task first. Among equals, measured beats published.

    Only the task's kind of optimizer counts, except on tasks whose whole recipes have been compared.
    """
    optimizers = {
        task.optimizer,
        *(name for name, kind in OPTIMIZERS.items() if kind.has_rates_of(task.optimizer_kind)),
    }
    similar = [board for board in boards if is_similar(task, board.task)]
    best_known: dict[str, float] = defaultdict(float)
    for board in similar:
        accuracies = (_accuracy(entry) for entry in board.entries if entry.optimizer in optimizers)
        best_known[board.task.dataset] = max([best_known[board.task.dataset], *accuracies])
    found: dict[Recipe, Recommendation] = {}
    for board in sorted(similar, key=lambda board: (-similarity(task, board.task)[0], board.published)):
        score, shared = similarity(task, board.task)
        has_recipes = any(map(_is_a_searched_recipe, board.entries))
        for entry in board.entries:
            if len(found) == top:
                break
            is_good = entry.rank and _accuracy(entry) >= _SHARE_OF_BEST_KNOWN * best_known[board.task.dataset]
            keeps = entry.optimizer in optimizers
            fits = has_recipes and task.can(Ability.SWAP_OPTIMIZER) and entry.recipe.optimizer in task.takes
            if is_good and (keeps or fits) and entry.policy.peak:
                recipe = replace(entry, keeps_optimizer=keeps).recipe.rescaled(entry.steps, task.steps)
                reason = (
                    f"ranks {entry.rank} of {len(board.entries)} on {board.task.name} with {entry.optimizer} "
                    f"({'published' if board.published else 'measured'}, {entry.steps:,} steps), which has "
                    + (f"the same {', '.join(shared)}" if shared else "a model of similar size")
                )
                found.setdefault(
                    recipe,
                    Recommendation(
                        recipe.policy, board.task, dict(entry.metrics), board.published, score, reason, recipe
                    ),
                )
    return list(found.values())


def _is_a_searched_recipe(entry: Entry) -> bool:
    """Whether its optimizer is one that a search brings in, and tasks seldom come with."""
    spec = entry.recipe.optimizer_spec
    return spec is not None and bool(spec.settings or spec.kind.needs_hidden_matrices)


def _accuracy(entry: Entry) -> float:
    return entry.metrics.get("accuracy", entry.metrics.get("best_accuracy", 0))


def _closeness(first: int | None, second: int | None) -> float:
    """Return 1 for equal numbers, falling to 0 at a factor of 10."""
    return max(0.0, 1 - abs(math.log10(first / second))) if first and second else 0.0
