"""Taking a backup from one snapshot, while the controller goes on writing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

from alembic.migration import MigrationContext
from sqlalchemy import JSON, Connection, LargeBinary, MetaData, Table, Text, cast, select, type_coerce
from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.types import NullType

from wattflock_protocols import InputError, __version__
from wattflock_protocols.secret_files import private_file, write_private

from .archive import CONFIG, DATA_FILES, FORMAT, LAST_BACKUP, MANIFEST, Contents, Manifest, write_data_file, write_rows
from .database import SQLITE_FILE, explained, make_engine, shown

VERSION_TABLE = "alembic_version"
SQLITE_FILES = tuple(SQLITE_FILE + suffix for suffix in ("", "-wal", "-shm"))

_BATCH_ROWS = 5000
_BATCH_LARGE_ROWS = 10  # an upload or a settlement can be megabytes


def back_up(url: str | None, folder: Path, config: Path, out: Path) -> tuple[Path, Manifest]:
    """If `out` is a folder, the file goes in it, named for the time."""
    now = datetime.now(UTC).replace(microsecond=0)
    try:
        if out.is_dir():
            out /= f"wattflock-{now:%Y%m%dT%H%M%SZ}.zip"
        _check_out(out, [config, *(folder / name for name in (*SQLITE_FILES, *DATA_FILES))])
        with (
            _snapshot(url, folder) as (connection, revision),
            private_file(out.resolve()) as file,
            ZipFile(file, "w", ZIP_DEFLATED, compresslevel=1) as archive,  # fast, as SQLite's log grows meanwhile
        ):
            archive.writestr(CONFIG, config.read_bytes())
            files = []
            for name in DATA_FILES:
                if (content := _read_if_there(folder / name)) is not None:
                    write_data_file(archive, name, content)
                    files.append(name)
            tables = {table.name: _copy(connection, table, archive) for table in own_tables(connection)}
            manifest = Manifest(
                format=FORMAT, wattflock=__version__, revision=revision, created=now, tables=tables, files=files
            )
            archive.writestr(MANIFEST, manifest.model_dump_json(indent=2))
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    with suppress(InputError):  # the backup is whole, and the controller's alarm will show that this mark is old
        if folder.is_dir():
            write_private(folder / LAST_BACKUP, os.fsencode(out.resolve()))
    return out, manifest


def own_tables(connection: Connection) -> list[Table]:
    """As the database has them, whatever its revision. Each comes after those that it refers to."""
    metadata = MetaData()
    metadata.reflect(connection)
    return [table for table in metadata.sorted_tables if table.name != VERSION_TABLE]


def revision_of(connection: Connection) -> str | None:
    return MigrationContext.configure(connection).get_current_revision()


def _check_out(out: Path, inputs: list[Path]) -> None:
    if out.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{out} is one of the controller's own files. Give --out another name")
    if out.exists() and not out.is_file():  # renaming would replace a device
        raise InputError(f"{out} is not a plain file. Give --out a file or a folder")


@contextmanager
def _snapshot(url: str | None, folder: Path) -> Iterator[tuple[Connection, str]]:
    """One transaction, which sees the database as it was at its first read and takes no lock that a writer needs."""
    engine, fix = make_engine(url, folder), "Check data_dir and database.url in the config"
    try:
        if not url and not (folder / SQLITE_FILE).is_file():  # connecting would make it
            raise InputError(f"there is no database at {folder / SQLITE_FILE}. {fix}")
    except OSError as error:
        raise _unreadable(folder, error) from None
    try:
        with engine.connect() as connection:
            if url:
                connection.execution_options(isolation_level="REPEATABLE READ", postgresql_readonly=True)
                connection.exec_driver_sql("SET LOCAL extra_float_digits = 3")  # a server may be set to round
            if (revision := revision_of(connection)) is None:
                raise InputError(f"no controller has used the database {shown(engine)}. {fix}")
            yield connection, revision
    except SQLAlchemyError as error:
        raise InputError(f"cannot read the database {shown(engine)}: {explained(engine, error)}") from None
    finally:
        engine.dispose()


def _copy(connection: Connection, table: Table, archive: ZipFile) -> Contents:
    def unparsed(column: Any) -> Any:
        # SQLite keeps a bare JSON number as a number, and a cast would round it.
        return cast(column, Text) if connection.dialect.name == "postgresql" else type_coerce(column, NullType())

    query = select(*(unparsed(column) if isinstance(column.type, JSON) else column for column in table.c))
    large = any(isinstance(column.type, JSON | LargeBinary) for column in table.c)
    with connection.execute(query.execution_options(yield_per=_BATCH_LARGE_ROWS if large else _BATCH_ROWS)) as result:
        return Contents(columns=table.c.keys(), rows=write_rows(archive, table.name, result.partitions()))


def _read_if_there(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot read {path}: {error.strerror}. Run this as the controller's user")
