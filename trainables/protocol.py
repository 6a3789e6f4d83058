"""Builds tasks with the recipes of Wu and Liu (2022), evaluated on a validation set or as in their paper."""

from collections.abc import Callable
from typing import Any

from torch import nn

from lrbench_tune import Task


def recipe_task(
    dataset: str,
    model_name: str,
    model: Callable[[], nn.Module],
    data: tuple[Any, ...],
    paper_eval_every: int | None = None,
    **recipe: Any,
) -> Task:
    """Build a Task. `data` is (train, validation, test), or (train, test) with `paper_eval_every`.

    The paper trains on the whole training set and reports the highest accuracy seen on the test set. That
    chooses on test data, so it serves for comparing with its tables and for nothing else.
    """
    name = f"{dataset}-{model_name}"
    if paper_eval_every:
        name, recipe = f"{name}-paper", recipe | {"metric": "best_accuracy", "eval_every": paper_eval_every}
    return Task(name, model, *data, optimizer="caffe-momentum", dataset=dataset, model_name=model_name, **recipe)
