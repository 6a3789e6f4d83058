"""The tables as they are today. A change here needs a migration, and a new REVISION.

Every id is a hash of what makes its row unique, so that storing or importing something twice adds nothing.
"""

from sqlalchemy import JSON, BigInteger, Column, Float, ForeignKey, MetaData, String, Table, Text

REVISION = "4"
VERSION_TABLE = "lrbench_version"
metadata = MetaData()

tasks = Table(
    "lrbench_tasks",
    metadata,
    Column("id", String(32), primary_key=True),
    Column("name", Text, nullable=False),
    Column("dataset", Text, nullable=False),
    Column("model", Text, nullable=False),
    Column("framework", Text, nullable=False),
    Column("steps", BigInteger, nullable=False),
    Column("details", JSON, nullable=False),
)

results = Table(
    "lrbench_results",
    metadata,
    Column("id", String(32), primary_key=True),
    Column("task_id", String(32), ForeignKey(tasks.c.id), nullable=False, index=True),
    Column("policy", Text, nullable=False),
    Column("optimizer", Text, nullable=False),
    Column("steps", BigInteger, nullable=False),
    Column("seed", BigInteger, nullable=False),
    Column("role", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("stored_at", Float, nullable=False),
    Column("metrics", JSON, nullable=False),
    Column("details", JSON, nullable=False),
)

ranges = Table(
    "lrbench_ranges",
    metadata,
    Column("id", String(32), primary_key=True),
    Column("task_id", String(32), ForeignKey(tasks.c.id), nullable=False, index=True),
    Column("optimizer", Text, nullable=False),
    Column("steps", BigInteger, nullable=False),
    Column("low", Float, nullable=False),
    Column("best", Float, nullable=False),
    Column("high", Float, nullable=False),
    Column("details", JSON, nullable=False),
)
