"""Export files: JSON lines that hold everything, and a CSV summary for spreadsheets."""

import csv
import json
import math
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, get_args

from sqlalchemy import Connection, Table, select

from lrbench_tune.errors import InputError, StorageError
from lrbench_tune.metrics import TRAINING_LOSS
from lrbench_tune.results.database import rows, schema
from lrbench_tune.results.record import Role, Status
from lrbench_tune.text_files import text_lines

EXPORT_FORMAT = 4
_TABLES = {"task": schema.tasks, "range": schema.ranges, "result": schema.results}
_CSV_METRICS = ("accuracy", "best_accuracy", "top5", "loss", "train_loss", "test_accuracy", "test_loss", "best_step")


def write(connection: Connection, path: Path) -> int:
    """Export the database to a new file, as CSV or JSON lines by its suffix. Return the number of results."""
    as_csv = path.suffix.lower() == ".csv"
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}.partial")
    if path.exists():
        raise InputError(f"{path} already exists and is never overwritten. Choose another name.")
    try:
        # Without a byte-order mark, Excel reads a CSV in the local code page.
        with partial.open("w", encoding="utf-8-sig" if as_csv else "utf-8", newline="") as file:
            count = (_write_csv if as_csv else _write_lines)(connection.execution_options(yield_per=500), file)
        partial.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error
    finally:
        partial.unlink(missing_ok=True)
    return count


def _write_lines(connection: Connection, file: IO[str]) -> int:
    print(json.dumps({"lrbench_tune_export": EXPORT_FORMAT}), file=file)
    counts = dict.fromkeys(_TABLES, 0)
    task_ids: set[str] = set()
    for kind, table in _TABLES.items():
        for row in connection.execute(select(table).order_by(table.c.id)).mappings():
            if table is schema.tasks:
                task_ids.add(row["id"])
            elif row["task_id"] not in task_ids:  # stored by someone else since the export began
                continue
            print(json.dumps({"kind": kind, **row}), file=file)
            counts[kind] += 1
    print(json.dumps({"kind": "end", "rows": sum(counts.values())}), file=file)
    return counts["result"]


def _write_csv(connection: Connection, file: IO[str]) -> int:
    tasks, results = schema.tasks.c, schema.results.c
    columns = [tasks.name, tasks.dataset, tasks.model, tasks.framework, results.optimizer, results.policy]
    columns += [results.steps, results.seed, results.role, results.status]
    query = select(*columns, results.task_id, results.metrics).join_from(schema.tasks, schema.results)
    deciding = {
        row["id"]: rows.task_of(dict(row)).metric for row in connection.execute(select(schema.tasks)).mappings()
    }
    writer, count = csv.writer(file), 0
    writer.writerow([*(column.name for column in columns), *_CSV_METRICS, "metric", "score"])
    for *cells, task_id, metrics in connection.execute(query.order_by(tasks.name, results.id)):
        name = deciding.get(task_id)
        if name not in metrics and TRAINING_LOSS in metrics:
            name = TRAINING_LOSS
        writer.writerow(
            [*map(_escape_formula, cells), *map(metrics.get, _CSV_METRICS), _escape_formula(name), metrics.get(name)]
        )
        count += 1
    return count


def _escape_formula(cell: object) -> object:
    """Quote text that a spreadsheet would run as a formula, also after a semicolon or tab, where some split cells."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", cell) if isinstance(cell, str) else cell


def read(path: Path) -> Iterator[tuple[Table, rows.Row]]:
    """Yield an export's rows, checked. Raise InputError, perhaps only at the end, if the file is not whole."""
    lines = ((number, line) for number, line in enumerate(text_lines(path), 1) if line.strip())
    _check_header(path, next(lines, (1, ""))[1])
    task_ids: set[str] = set()
    count, whole = 0, False
    for number, line in lines:
        try:
            row = json.loads(line, parse_constant=_finite, parse_float=_finite)
            if whole:
                raise ValueError("it follows the end of the export")
            if (kind := row.pop("kind")) == "end":
                whole = row["rows"] == count
                continue
            checked = _checked(_TABLES[kind], row, task_ids)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)[:200]
            raise InputError(f"{path}, line {number}: {cause}. Nothing was imported; export it again.") from None
        count += 1
        yield _TABLES[kind], checked
    if not whole:
        raise InputError(f"{path} is cut short, or has lost lines. Nothing was imported; export it again.")


def _check_header(path: Path, line: str) -> None:
    try:
        newer = json.loads(line)["lrbench_tune_export"] > EXPORT_FORMAT
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{path} is not an export. Make one with `lrbench-tune db export FILE.jsonl`.") from None
    if newer:
        raise InputError(f"{path} was written by a newer lrbench-tune. Upgrade to import it.")


def _checked(table: Table, row: dict[str, Any], task_ids: set[str]) -> rows.Row:
    """Return the row if it can be read back, and raise otherwise: one bad row would break every later query."""
    row = {column.name: row[column.name] for column in table.c}
    for column in table.c:
        value = row[column.name]
        kind = dict if column.name in ("details", "metrics") else column.type.python_type
        has_right_type = isinstance(value, int | float if kind is float else kind)
        if not has_right_type or (isinstance(value, str) and "\0" in value):
            raise ValueError(f"{column.name} is not a valid {kind.__name__}")
    if row["steps"] < 1:
        raise ValueError("steps is not positive")
    if table is schema.tasks:
        if rows.task_row(rows.task_of(row))["id"] != row["id"]:
            raise ValueError("the task has been edited")
        task_ids.add(row["id"])
    elif row["task_id"] not in task_ids:
        raise ValueError("its task is not in the file")
    elif table is schema.ranges:
        rows.range_of(row)
    else:
        record = rows.record_of(row)
        record.policy.check(record.steps)
        if record.role not in get_args(Role) or record.status not in get_args(Status):
            raise ValueError("its role or status is unknown")
        if not all(isinstance(value, int | float) for value in record.metrics.values()):
            raise ValueError("a metric is not a number")
    return row


def _finite(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return number
