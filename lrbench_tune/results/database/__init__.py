"""The policy database, on SQLite or PostgreSQL."""

from lrbench_tune.results.database.store import Database

__all__ = ["Database"]
