"""Alembic's entry point, which runs the migrations on the connection that it is handed."""

from alembic import context

from lrbench_tune.results.database.schema import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
