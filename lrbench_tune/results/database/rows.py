"""Converting tasks, records and ranges to table rows and back. Fields without a column go into `details`."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

from sqlalchemy import Table

from lrbench_tune.results.database import schema
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.record import Record

Row = Mapping[str, Any]
_OF_ONE_RUN = (
    "takes",
    "has_hidden_matrices",
    "has_embeddings",
    "abilities",
    "stride",
    "overhead",
    "own_rate",
    "command",
    "directory",
    "epochs",
    "score_is_inferred",
    "stops_early",
    "lengths",
    "facts",
    "miniature_metric",
)  # no part of the task


def task_row(task: TaskProfile) -> dict[str, Any]:
    """Return a task's row. It leaves out the optimizer, so that a task's results compare across optimizers."""
    fields = {name: value for name, value in replace(task, optimizer="").to_dict().items() if name not in _OF_ONE_RUN}
    return _row(schema.tasks, fields | {"id": _hash({name: value for name, value in fields.items() if value})})


def result_row(task_id: str, run_id: str, record: Record, stored_at: float) -> dict[str, Any]:
    keys = {"id": _hash([task_id, run_id, record.key]), "task_id": task_id, "stored_at": stored_at}
    return _row(schema.results, replace(record, setting="").to_dict() | keys)


def range_row(task_id: str, found: LRRange) -> dict[str, Any]:
    return _row(schema.ranges, asdict(found) | {"id": _hash([task_id, asdict(found)]), "task_id": task_id})


def task_of(row: Row) -> TaskProfile:
    return TaskProfile.from_dict(_fields(row))


def record_of(row: Row) -> Record:
    return Record.from_dict({"key": row["id"]} | _fields(row))


def range_of(row: Row) -> LRRange:
    return LRRange.from_dict(_fields(row))


def _row(table: Table, fields: Row) -> dict[str, Any]:
    details = {name: value for name, value in fields.items() if name not in table.c}
    return {name: value for name, value in fields.items() if name in table.c} | {"details": details}


def _fields(row: Row) -> dict[str, Any]:
    columns = {name: value for name, value in row.items() if name not in ("id", "task_id", "stored_at", "details")}
    return {**row.get("details", {}), **columns}


def _hash(identity: object) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]
