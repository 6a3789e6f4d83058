"""Policies for a task without training it."""

from dataclasses import replace
from pathlib import Path

from lrbench_tune.errors import InputError, PolicyError
from lrbench_tune.planning.workload import Workload, examine
from lrbench_tune.policies import Policy
from lrbench_tune.results.database import Database
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.similarity import Recommendation


def recommend(task: Workload, *, top: int = 3, db: Database | str | Path | None = None) -> list[Recommendation]:
    """The best policies of the most similar stored or published tasks, rescaled to this one's steps.

    Each has a `.recipe`, its `.policy` and a `.reason`. The list is empty if no task is similar. None has been tried on
    this task: `verify` or `run` does that.
    """
    database, profile = db if isinstance(db, Database) else Database(db), examine(task)
    if not profile.is_known:
        raise InputError("A script's optimizer is known only once it runs. See its results with `lrbench-tune rank`.")
    return database.recommend(profile, top)


def stored_policies(
    task: TaskProfile, database: Database | None, top: int, optimizer: str | None = None, published: bool = True
) -> list[str]:
    """What the database suggests that a workflow start from."""
    task = replace(task, optimizer=optimizer or task.optimizer, takes=())
    found = database.recommend(task, top, published) if database else []
    return [str(each.policy) for each in found if _suits(each.policy, task)]


def _suits(policy: Policy, task: TaskProfile) -> bool:
    """Rescaling can round a stage's end to the wrong side."""
    try:
        policy.check(task.steps)
    except PolicyError:
        return False
    return True
