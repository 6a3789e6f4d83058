"""Policies for a task without training it."""

from pathlib import Path

from lrbench_tune.errors import InputError
from lrbench_tune.planning.workload import Workload, examine
from lrbench_tune.results.database import Database
from lrbench_tune.results.similarity import Recommendation


def recommend(task: Workload, *, top: int = 3, db: Database | str | Path | None = None) -> list[Recommendation]:
    """Return the best policies of the most similar stored or published tasks, rescaled to this one's steps.

    Each has a `.recipe`, its `.policy` and a `.reason`. The list is empty if no task is similar. None has been tried on
    this task: `verify` or `run` does that.
    """
    database, profile = db if isinstance(db, Database) else Database(db), examine(task)
    if not profile.is_known:
        raise InputError("A script's optimizer is known only once it runs. See its results with `lrbench-tune rank`.")
    return database.recommend(profile, top)
