"""Alembic migrations of the policy database. They run by themselves when a database is opened."""
