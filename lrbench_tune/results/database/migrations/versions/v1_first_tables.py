"""Creates the tables of tasks, results and LR ranges."""

from typing import Any

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Float, ForeignKey, String, Text

revision = "1"
down_revision = None


def upgrade() -> None:
    _create("lrbench_tasks", name=Text, dataset=Text, model=Text, framework=Text, steps=BigInteger)
    _create(
        "lrbench_results",
        _task_id(),
        policy=Text,
        optimizer=Text,
        steps=BigInteger,
        seed=BigInteger,
        role=Text,
        status=Text,
        stored_at=Float,
        metrics=JSON,
    )
    _create("lrbench_ranges", _task_id(), optimizer=Text, steps=BigInteger, low=Float, best=Float, high=Float)


def _task_id() -> Column[str]:
    return Column("task_id", String(32), ForeignKey("lrbench_tasks.id"), nullable=False, index=True)


def _create(table: str, /, *keys: Column[str], **types: Any) -> None:
    columns = (Column(name, kind, nullable=False) for name, kind in (types | {"details": JSON}).items())
    op.create_table(table, Column("id", String(32), primary_key=True), *keys, *columns)
