"""Opening the database, and bringing it up to date."""

import logging
import os
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from sqlalchemy import Connection, Engine, Table, create_engine, event, func, inspect, make_url, select
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, SQLAlchemyError

from wattflock_controller.foundation.text import storable
from wattflock_protocols import InputError
from wattflock_protocols.service_user import make_file, make_folder, require_usable

from . import schema
from .postgresql import CREATE_DATABASE, connection_cure, connection_options, encoding_of, holds_any_text

_log = logging.getLogger(__name__)

SQLITE_FILE = "wattflock.db"
_STATE_FILES = (
    *(SQLITE_FILE + suffix for suffix in ("", "-wal", "-shm")),
    *(f"{name}.pem" for name in ("authority", "ca", "server", "controller", "probe")),
    "emergency-stop",
    "rejected-rows.jsonl",
    "broker",
    *(f"broker/*.{suffix}" for suffix in ("conf", "acl", "crl", "pid", "log")),
    "broker/jetstream",
    "broker/jetstream/**/*",
)
_TIMEOUT_S = 10
_MIGRATING = 0x77617474  # a lock's number


def open_database(url: str | None, folder: Path) -> Engine:
    """With no URL, SQLite in `folder`."""
    try:
        make_folder(folder)
        if not url or folder.stat().st_uid == os.geteuid():  # any other user may need only PostgreSQL
            require_usable(state_files(folder))
        if not url:
            make_file(folder / SQLITE_FILE)
    except OSError as error:
        raise InputError(f"data_dir: cannot make {error.filename or folder}: {error.strerror}") from None
    engine = make_engine(url, folder)
    try:
        with engine.begin() as connection:
            if url:  # the controllers of a cluster may all start at once
                connection.execute(select(func.pg_advisory_xact_lock(_MIGRATING)))
                _check_encoding(connection)
            command.upgrade(migrations(connection), "head")
    except SQLAlchemyError as error:
        raise InputError(f"cannot open the database {shown(engine)}: {explained(engine, error)}") from None
    except CommandError:
        raise InputError(f"the database {shown(engine)} is from a newer wattflock. Upgrade this one") from None
    return engine


def state_files(folder: Path) -> list[Path]:
    """The data folder, and what the controller and its broker keep in it. An operator may keep other files there."""
    found = [folder]
    for pattern in _STATE_FILES:
        with suppress(OSError):  # a folder is closed to us, and it is in the list already
            found += sorted(folder.glob(pattern))
    return found


def make_engine(url: str | None, folder: Path) -> Engine:
    """Neither connects nor migrates."""
    return _postgresql(url) if url else _sqlite(folder / SQLITE_FILE)


def migrations(connection: Connection | None = None) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
    return config


def upsert(
    connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]], *, keep_first: bool = False
) -> None:
    """Insert rows. Where the key is taken, replace the columns that are given, or with `keep_first` none."""
    insert = (postgresql if connection.dialect.name == "postgresql" else sqlite).insert(table)
    if keep_first:
        connection.execute(insert.on_conflict_do_nothing(), rows)
    else:
        given = [column for column in table.c if column.name in rows[0]]
        changes = {column.name: insert.excluded[column.name] for column in given if not column.primary_key}
        connection.execute(insert.on_conflict_do_update(index_elements=list(table.primary_key), set_=changes), rows)


def read_state(connection: Connection, key: str) -> Any:
    return connection.scalar(select(schema.state.c.value).where(schema.state.c.key == key))


def audit(connection: Connection, actor: str, action: str, *details: str) -> None:
    """A row for each detail."""
    row = {"time_ms": schema.to_ms(time.time()), "actor": actor, "action": action}
    connection.execute(schema.audit.insert(), [row | {"detail": storable(detail)} for detail in details])


def shown(engine: Engine) -> str:
    """Its URL with no password, wherever in it that may be."""
    return str(engine.url.set(query={}))


def reason(error: Exception) -> str:
    """The driver's own words, without the statement or its values."""
    return (str(getattr(error, "orig", None) or error).strip() or type(error).__name__).splitlines()[0]


def explained(engine: Engine, error: Exception) -> str:
    """The reason, and its cure if we know one."""
    cure = connection_cure(engine.url, reason(error))
    return f"{reason(error)}. {cure}" if cure else reason(error)


def _check_encoding(connection: Connection) -> None:
    """A database that is in use is not refused, because an upgrade must not stop a fleet."""
    encoding = encoding_of(connection)
    if holds_any_text(encoding):
        return
    problem = f"the database {shown(connection.engine)} has the encoding {encoding}, which cannot hold every name"
    if not inspect(connection).has_table(schema.state.name):
        raise InputError(f"{problem}. Make another with: {CREATE_DATABASE}")
    _log.warning("%s. `wattflock doctor` gives the cure", problem)


def _sqlite(path: Path) -> Engine:
    engine = create_engine(make_url("sqlite://").set(database=str(path)), connect_args={"timeout": _TIMEOUT_S})

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: object) -> None:
        connection.isolation_level = None  # we begin transactions ourselves, or a migration would not be in one
        connection.execute("PRAGMA journal_mode = WAL")  # readers never block the writer
        connection.execute("PRAGMA synchronous = FULL")  # an agent forgets what we say is stored

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    return engine


def _postgresql(text: str) -> Engine:
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError("database.url: write postgresql://USER:PASSWORD@HOST/NAME, or leave it out for SQLite")
    patience = {"connect_timeout": _TIMEOUT_S, "tcp_user_timeout": 3000 * _TIMEOUT_S, "keepalives_idle": _TIMEOUT_S}
    options = patience | connection_options(url)
    try:
        return create_engine(url.set(drivername="postgresql+psycopg"), connect_args=options, pool_pre_ping=True)
    except ImportError:
        raise InputError(
            'database.url: PostgreSQL needs its driver. Install it with: pip install ".[postgres]"'
        ) from None
