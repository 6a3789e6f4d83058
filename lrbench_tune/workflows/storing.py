"""A workflow's dealings with the policy database. Only the driver has any."""

import logging
import os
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
    """A database that has gone away must not cost the user a finished result."""
    try:
        if database := open_database(choice):
            # A failure says nothing about the policy, and resume may yet replace it.
            for name, task in result.findings.tasks.items() if result.findings.scaling else ():
                database.add(task, (r for r in result.records if r.setting == name and r.status != "failed"), run_id)
            for each in map(result.of, result.settings) if isinstance(result, Comparison) else [result]:
                narrow = each.findings.tasks if each.findings.scaling else ()
                records = (r for r in each.records if r.status != "failed" and r.setting not in narrow)
                database.add(each.task, records, run_id, each.findings.ranges)
    except StorageError as error:
        logger.warning("%s The results are in the run folder; `lrbench-tune resume %s` stores them.", error, result.out)
