"""The paper's way of measuring."""

from dataclasses import replace
from typing import Any

from lrbench_tune import Task


def as_in_paper(task: Task, train: Any, test: Any, eval_every: int) -> Task:
    """Train on the whole training set, and report the highest accuracy seen on the test set.

    That chooses on test data, so it serves for comparing with the paper's tables and for nothing else.
    """
    return replace(
        task,
        name=f"{task.name}-paper",
        train=train,
        validation=test,
        test=None,
        metric="best_accuracy",
        eval_every=eval_every,
    )
