"""Opening a database: its URL, its schema version, and errors that never show the password."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import platformdirs
import sqlalchemy
from sqlalchemy import URL, Connection, NullPool, text

from lrbench_tune.errors import InputError, StorageError
from lrbench_tune.results.database.schema import REVISION, VERSION_TABLE

URL_VARIABLE = "LRBENCH_TUNE_DB"
_SECRET_OPTIONS = ("password", "sslpassword")
_MIGRATION_LOCK_ID = 0x4C5242
_alembic_in_use = threading.Lock()  # Alembic keeps its context in a global


def parse_url(location: str | Path | None) -> URL:
    """Return the URL for a path or URL. The default is $LRBENCH_TUNE_DB, or else a file in the user's data folder."""
    written = str(
        location or os.environ.get(URL_VARIABLE) or platformdirs.user_data_path("lrbench-tune") / "policies.db"
    )
    forms = "Use a file's path, or postgresql://USER:PASSWORD@HOST/NAME with any @ in the password written as %40."
    if "://" not in written and "password=" not in written and not {":", "@"} <= set(written):
        return URL.create("sqlite", database=str(Path(written).expanduser().absolute()))
    try:
        url = sqlalchemy.make_url(written)
    except (sqlalchemy.exc.ArgumentError, ValueError):
        raise InputError(f"The database URL is malformed. {forms}") from None
    backend = url.get_backend_name()
    if backend == "sqlite" and url.database not in (None, "", ":memory:"):
        return url.set(database=str(Path(str(url.database)).expanduser().absolute()))
    if backend not in ("postgresql", "postgres") or "@" in f"{url.host}{url.database}":
        raise InputError(f"The database URL is not one of SQLite or PostgreSQL. {forms}")
    return url.set(drivername="postgresql+psycopg") if "+" not in url.drivername else url


def without_secrets(url: URL) -> str:
    """Return the database's location in a form that is safe to show and to store."""
    if url.get_backend_name() == "sqlite":
        return str(url.database)
    public = URL.create("postgresql", url.username, None, url.host, url.port, url.database, url.query)
    return public.difference_update_query(_SECRET_OPTIONS).render_as_string()


def with_password_from_environment(location: str) -> str:
    """Return $LRBENCH_TUNE_DB if it names the same database, since a run folder stores no password."""
    configured = os.environ.get(URL_VARIABLE)
    return configured if configured and without_secrets(parse_url(configured)) == location else location


class Connector:
    """Opens and migrates a database. It holds no connection between calls, which may be days apart."""

    def __init__(self, location: str | Path | None) -> None:
        self._url = url = parse_url(location)
        self.location = without_secrets(url)
        self.is_sqlite = url.get_backend_name() == "sqlite"
        patience = {"timeout": 120} if self.is_sqlite else {"connect_timeout": 10}
        try:
            self._engine = sqlalchemy.create_engine(url, poolclass=NullPool, connect_args=patience)
        except (ImportError, sqlalchemy.exc.NoSuchModuleError):
            raise InputError('PostgreSQL needs its driver. Install the extra: pip install ".[postgres]".') from None
        with self._explained():
            if self.is_sqlite:
                Path(self.location).parent.mkdir(parents=True, exist_ok=True)
        self._upgrade()

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        with self._explained(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """Open one transaction. SQLite's lock is taken at once, as it will not wait to upgrade a read lock."""
        with self._explained(), self._engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def _upgrade(self) -> None:
        with self.reading() as connection:
            exists = sqlalchemy.inspect(connection).has_table(VERSION_TABLE)
            found = connection.scalar(text(f"SELECT version_num FROM {VERSION_TABLE}")) if exists else None
        if found == REVISION:
            return
        if found and int(found) > int(REVISION):
            raise InputError(f"{self.location} was written by a newer lrbench-tune. Upgrade to open it.")

        from alembic import command, config  # slow to import, and rarely needed

        with _alembic_in_use, self.writing() as connection:
            if not self.is_sqlite:
                connection.execute(sqlalchemy.select(sqlalchemy.func.pg_advisory_xact_lock(_MIGRATION_LOCK_ID)))
            settings = config.Config(attributes={"connection": connection})
            settings.set_main_option("script_location", "lrbench_tune.results.database:migrations")
            command.upgrade(settings, "head")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlalchemy.exc.DBAPIError, OSError) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            for secret in filter(None, (self._url.password, *map(self._url.query.get, _SECRET_OPTIONS))):
                cause = cause.replace(str(secret), "***")
            raise StorageError(
                f"Cannot use the policy database {self.location}: {cause}. Check it, or pass --db."
            ) from None
