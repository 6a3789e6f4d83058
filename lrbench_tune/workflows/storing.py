"""Opening the policy database and storing a workflow's results. Only the driver does either."""

import logging
import os
import shlex
from pathlib import Path
from typing import Literal

from lrbench_tune.errors import StorageError
from lrbench_tune.results.comparison import Comparison
from lrbench_tune.results.database import Database
from lrbench_tune.results.database.connection import URL_VARIABLE
from lrbench_tune.results.result import Result

DatabaseChoice = Database | str | Path | Literal[False] | None

logger = logging.getLogger("lrbench_tune")


def open_database(choice: DatabaseChoice) -> Database | None:
    """Open the chosen database. Return None if the choice is False, or if the default one cannot be opened."""
    if choice is False:
        return None
    if isinstance(choice, Database):
        return choice
    try:
        return Database(choice)
    except StorageError as error:
        if choice or os.environ.get(URL_VARIABLE):
            raise
        logger.warning("%s Going on without one.", error)  # nobody asked for it, and the home may be read-only
        return None


def store(result: Result, run_id: str, choice: DatabaseChoice) -> None:
    """Add the result's records to the database. If that has gone away, only warn: the result must not be lost."""
    try:
        if database := open_database(choice):
            # A failure says nothing about the policy, and resume may yet replace it.
            narrow = result.findings.tasks if result.findings.scaling else {}
            for name, task in narrow.items():
                database.add(task, (r for r in result.records if r.setting == name and r.status != "failed"), run_id)
            searches = map(result.of, result.settings) if isinstance(result, Comparison) else [result]
            for each in searches:
                records = (r for r in each.records if r.status != "failed" and r.setting not in narrow)
                database.add(each.task, records, run_id, each.findings.ranges)
    except StorageError as error:
        command = f"lrbench-tune resume {shlex.quote(result.out)}"
        logger.warning("%s The results are in the run folder; `%s` stores them.", error, command)
