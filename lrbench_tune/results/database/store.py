"""Storing and querying results."""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Table, select
from sqlalchemy.dialects import postgresql, sqlite

from lrbench_tune.errors import InputError, check_count, unknown
from lrbench_tune.metrics import Metric
from lrbench_tune.policies.optimizers import kind_of
from lrbench_tune.results.database import exchange, rows, schema
from lrbench_tune.results.database.connection import Connector
from lrbench_tune.results.findings import LRRange
from lrbench_tune.results.profile import TaskProfile
from lrbench_tune.results.published import published_boards
from lrbench_tune.results.ranking import Board, rank_records
from lrbench_tune.results.record import Record
from lrbench_tune.results.similarity import Recommendation, is_similar, recommend_from

_ROWS_AT_ONCE = 500


class Database:
    """The policy database. Any number of processes may use one at the same time.

    `location` is a SQLite file or a PostgreSQL URL. By default it is $LRBENCH_TUNE_DB, or else a file in
    the user's data folder. `rank` takes a task's name, and the other methods its profile, from `tasks()` or
    `result.task`.
    """

    def __init__(self, location: str | Path | None = None) -> None:
        self._connector = Connector(location)
        self.location = self._connector.location  # has no password

    def add(self, task: TaskProfile, records: Iterable[Record], run_id: str, ranges: Iterable[LRRange] = ()) -> int:
        """Store a run's records, all or none, and return how many were new."""
        task_row, now = rows.task_row(task), time.time()
        task_id = task_row["id"]
        with self._connector.writing() as connection:
            self._insert(connection, schema.tasks, [task_row])
            self._insert(connection, schema.ranges, (rows.range_row(task_id, found) for found in ranges))
            return self._insert(connection, schema.results, (rows.result_row(task_id, run_id, r, now) for r in records))

    def tasks(self) -> list[TaskProfile]:
        """Return every stored task. Their `optimizer` is empty, as each result has its own."""
        query = select(schema.tasks).order_by(schema.tasks.c.name, schema.tasks.c.steps, schema.tasks.c.id)
        with self._connector.reading() as connection:
            return [rows.task_of(dict(row)) for row in connection.execute(query).mappings()]

    def records(self, task: TaskProfile) -> list[Record]:
        """Return all of a task's trials, miniatures too, with their curves."""
        return self._records(task, schema.results.c)

    def optimizers(self) -> list[str]:
        """Return the names of the optimizers that have a stored result."""
        with self._connector.reading() as connection:
            stored = connection.scalars(select(schema.results.c.optimizer).distinct())
            return sorted({kind_of(text).name for text in stored})

    def with_curves(self, keys: Iterable[str]) -> list[Record]:
        """Return the records with these keys in full. Those in a ranking lack their curves."""
        query = select(schema.results).where(schema.results.c.id.in_([key for key in keys if key.isprintable()]))
        with self._connector.reading() as connection:
            return [rows.record_of(dict(row)) for row in connection.execute(query).mappings()]

    def ranges(self, task: TaskProfile) -> list[LRRange]:
        """Return the ranges of good rates that were found on a task, from the longest range test to the shortest."""
        table = schema.ranges
        query = select(table).where(table.c.task_id == rows.task_row(task)["id"]).order_by(-table.c.steps, table.c.id)
        with self._connector.reading() as connection:
            return [rows.range_of(dict(row)) for row in connection.execute(query).mappings()]

    def rank(
        self,
        task: str | None = None,
        *,
        by: str | Metric | None = None,
        top: int | None = None,
        dataset: str | None = None,
        model: str | None = None,
        optimizer: str | None = None,
        steps: int | None = None,
        published: bool = False,
    ) -> list[Board]:
        """Return a ranking of full runs for each matching task and step budget. `published` asks for the paper's."""
        if top is not None:
            check_count("top", top)
        wanted = {"name": task, "dataset": dataset, "model": model, "steps": steps}

        def matches(stored: TaskProfile) -> bool:
            return all(value in (None, getattr(stored, name)) for name, value in wanted.items())

        if published:
            if by not in (None, "best_accuracy"):
                raise InputError("The paper's figures are ranked by best_accuracy only. Leave out --by.")
            boards = [board for board in published_boards() if matches(board.task)]
            boards = [replace(b, entries=[e for e in b.entries if optimizer in (None, e.optimizer)]) for b in boards]
        else:
            boards = list(self._boards(filter(matches, self.tasks()), by, optimizer))
        return [replace(board, entries=board.entries[:top]) for board in boards if board.entries]

    def recommend(self, task: TaskProfile, top: int = 3, published: bool = True) -> list[Recommendation]:
        """Return the best policies of the most similar tasks, rescaled to this one's steps."""
        check_count("top", top)
        boards = list(self._boards(stored for stored in self.tasks() if is_similar(task, stored)))
        return recommend_from(boards + (published_boards() if published else []), task, top)

    def export(self, file: str | Path) -> int:
        """Write everything measured to a .jsonl file, or a summary to a .csv. Returns the number of results."""
        with self._connector.reading() as connection:
            return exchange.write(connection, Path(file))

    def import_(self, file: str | Path) -> int:
        """Add an export's contents, all or none, and return how many results were new."""
        with self._connector.writing() as connection:
            added = 0
            for table, group in itertools.groupby(exchange.read(Path(file)), key=lambda item: item[0]):
                count = self._insert(connection, table, (row for _, row in group))
                added += count if table is schema.results else 0
            return added

    def _boards(
        self, tasks: Iterable[TaskProfile], by: str | Metric | None = None, optimizer: str | None = None
    ) -> Iterator[Board]:
        table, metrics, name = schema.results, set(), by.name if isinstance(by, Metric) else by
        is_of_kind = (table.c.optimizer == optimizer) | table.c.optimizer.startswith(f"{optimizer}(", autoescape=True)
        conditions = [table.c.role == "full", *([is_of_kind] if optimizer else [])]
        for task in tasks:
            records = self._records(task, [column for column in table.c if column.name != "details"], conditions)
            own = {each for record in records for each in record.metrics}
            metrics |= own
            if name is None or name in own:  # tasks of another kind lack some metrics
                entries = rank_records(records, by or task.metric, task.validation_size, task.goal)
                yield Board(task, name or task.metric, entries)
        if name and metrics and name not in metrics:
            raise InputError(unknown("metric", name, sorted(metrics)))

    def _records(self, task: TaskProfile, columns: Iterable[Any], conditions: Iterable[Any] = ()) -> list[Record]:
        table = schema.results
        query = select(*columns).where(table.c.task_id == rows.task_row(task)["id"], *conditions)
        with self._connector.reading() as connection:
            found = connection.execute(query.order_by(table.c.stored_at, table.c.id)).mappings()
            return [rows.record_of(dict(row)) for row in found]

    def _insert(self, connection: Connection, table: Table, new_rows: Iterable[rows.Row]) -> int:
        insert = sqlite.insert(table) if self._connector.is_sqlite else postgresql.insert(table)
        statement, remaining, added = insert.on_conflict_do_nothing(), iter(new_rows), 0
        while batch := list(itertools.islice(remaining, _ROWS_AT_ONCE)):
            if self._connector.is_sqlite:  # which has no RETURNING before 3.35
                added += connection.execute(statement, batch).rowcount
            else:
                added += len(connection.execute(statement.returning(table.c.id), batch).all())
        return added
