"""Bringing a database to this release's schema."""

import math
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, func, inspect, select

from sigmaq.errors import InputError
from sigmaq_db import disk, parcels
from sigmaq_db.database import Database, translated_errors
from sigmaq_db.models import Base

VERSION_TABLE = "sigmaq_schema"  # Another program may be using Alembic's default table.
_MIGRATION_LOCK = 0x5167_6D61_0001
_OLDEST_SQLITE = (3, 34)
_OLDEST_POSTGRESQL = (14,)
_ENCODINGS = ("UTF8", "SQL_ASCII")  # SQL_ASCII stores whatever bytes it is given.


def open_database(url: str) -> Database:
    """Connect and migrate. A database that this release cannot read is left untouched."""
    database = Database(url)
    try:
        # On a full disk the coordinator must still start, or nobody could prune.
        disk.using_reserve(database, lambda: _prepare(database))
        disk.make_shrinkable(database, largest=math.inf)
    except BaseException:
        database.close()
        raise
    return database


def _prepare(database: Database) -> None:
    with database.read() as connection:
        _check_server(connection)
        current = _is_current(connection)
    database.use_write_ahead_log()
    if not current:
        with _changing_schema(database) as connection:
            _upgrade(connection)


@contextmanager
def _changing_schema(database: Database) -> Iterator[Connection]:
    """One transaction, in which SQLite does not enforce foreign keys.

    A migration may drop a table and make it anew. With foreign keys on, that would delete the rows
    of any user's table that refers to it with ON DELETE CASCADE.
    """
    if not database.is_sqlite:
        with database.write() as connection:
            yield connection
        return
    with translated_errors(), database.engine.connect() as connection:
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")  # This is ignored in a transaction.
        try:
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
            connection.commit()
        finally:
            connection.rollback()
            connection.exec_driver_sql("PRAGMA foreign_keys = ON")


def alembic_config(connection: Connection) -> Config:
    config = Config(attributes={"connection": connection})
    folder = str(Path(__file__).with_name("migrations"))
    config.set_main_option("script_location", folder.replace("%", "%%"))
    return config


def _check_server(connection: Connection) -> None:
    if connection.dialect.name == "sqlite":
        _check_version("SQLite", sqlite3.sqlite_version_info, _OLDEST_SQLITE)
        return
    _check_version("PostgreSQL", connection.dialect.server_version_info or (), _OLDEST_POSTGRESQL)
    encoding = connection.scalar(select(func.current_setting("server_encoding")))
    if encoding not in _ENCODINGS:
        raise InputError(
            f"the database's encoding is {encoding}, which cannot hold all that tasks print. Make "
            "one with `createdb --encoding UTF8 --locale C --template template0`, and move any "
            "data there with pg_dump. Nothing was changed"
        )


def _check_version(name: str, found: tuple[Any, ...], oldest: tuple[int, ...]) -> None:
    if found < oldest:
        found_text, oldest_text = (".".join(map(str, each)) for each in (found, oldest))
        raise InputError(f"{name} {found_text} is too old: sigmaq needs {oldest_text} or newer")


def _is_current(connection: Connection) -> bool:
    """Return whether the schema is up to date. Refuse a newer one, or another program's tables."""
    scripts = ScriptDirectory.from_config(alembic_config(connection))
    context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
    found, newest = context.get_current_revision(), scripts.get_current_head()
    if found is None:
        if taken := sorted(set(inspect(connection).get_table_names()) & set(Base.metadata.tables)):
            raise InputError(
                f"the database has another program's tables ({', '.join(taken)}): "
                "give sigmaq a database of its own. Nothing was changed"
            )
    elif found not in {script.revision for script in scripts.walk_revisions()}:
        raise InputError(
            f"the database has schema {found}, from a newer release; this one reads up to "
            f"{newest}. Upgrade sigmaq, or restore a backup. Nothing was changed"
        )
    return found == newest


def _upgrade(connection: Connection) -> None:
    if connection.dialect.name == "postgresql":  # two coordinators may start together
        connection.execute(select(func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
    command.upgrade(alembic_config(connection), "head")
    parcels.repack_actions(connection)
