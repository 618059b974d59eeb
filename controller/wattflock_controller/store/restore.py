"""Loading a backup into an empty database of either kind, all or nothing."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from alembic import command
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, Table, func, literal, select
from sqlalchemy.exc import SQLAlchemyError

from wattflock_protocols import InputError
from wattflock_protocols.secret_files import private_file
from wattflock_protocols.service_user import make_folder

from . import schema
from .archive import AUTHORITY, Manifest, damaged, open_archive, read_rows, too_new
from .backup import SQLITE_FILES, VERSION_TABLE, own_tables, revision_of
from .database import SQLITE_FILE, audit, explained, make_engine, migrations, shown


def restore_backup(path: Path, url: str | None, folder: Path, actor: str) -> Manifest:
    known = {script.revision for script in ScriptDirectory.from_config(migrations()).walk_revisions()}
    with open_archive(path) as (archive, manifest, files), ExitStack() as undo:
        if manifest.revision not in known:
            raise too_new(archive)
        engine = make_engine(url, folder)
        try:
            _check_authority(folder / AUTHORITY, files.get(AUTHORITY))
            _make_folder(folder, undo)
            if not url and not (folder / SQLITE_FILE).exists():
                for name in SQLITE_FILES[1:]:  # SQLite gives these the database's owner and mode
                    undo.callback((folder / name).unlink, missing_ok=True)
                _make_files(folder, {SQLITE_FILE: b""}, undo)
            with engine.begin() as connection:  # both databases roll back changes to the schema too
                _prepare(connection, manifest.revision, known)
                _load(connection, archive, manifest)
                command.upgrade(migrations(connection), "head")
                audit(connection, actor, "restored a backup", f"{path.name}, taken {manifest.created.isoformat()}")
                # Before the commit, so that a crash never leaves the fleet's rows without its key.
                _make_files(folder, files, undo)
            undo.pop_all()
        except SQLAlchemyError as error:
            raise InputError(f"cannot restore into the database {shown(engine)}: {explained(engine, error)}") from None
        except OSError as error:
            raise InputError(f"data_dir: cannot write in {folder}: {error.strerror}") from None
        finally:
            engine.dispose()
    return manifest


def _check_authority(path: Path, key: bytes | None) -> None:
    if key is not None and path.exists() and path.read_bytes() != key:
        raise InputError(f"{path} is not the key in the backup. Move it away, or give the config another data_dir")


def _prepare(connection: Connection, revision: str, known: set[str]) -> None:
    """Leaves empty tables as they were at `revision`."""
    url, tables, current = shown(connection.engine), own_tables(connection), revision_of(connection)
    for table in tables:
        if connection.scalar(select(literal(1)).select_from(table).limit(1)):
            raise InputError(
                f"the database {url} already has rows in {table.name}. Give the config a new data_dir or database.url"
            )
    if current and current not in known:
        raise InputError(f"the database {url} is from a newer wattflock. Upgrade this one")
    if current and current != revision:  # migrations only go up, so begin again
        for table in reversed(tables):
            if table.name in schema.metadata.tables:  # any other is not ours to drop
                table.drop(connection)
        connection.exec_driver_sql(f"DROP TABLE {VERSION_TABLE}")
    command.upgrade(migrations(connection), revision)


def _load(connection: Connection, archive: ZipFile, manifest: Manifest) -> None:
    tables = {table.name: table for table in own_tables(connection)}
    if unknown := manifest.tables.keys() - tables.keys():
        raise InputError(
            f"{archive.filename} has tables that wattflock does not make: {', '.join(sorted(unknown))}. "
            "Create them, empty, in the new database, and restore again"
        )
    for name, table in tables.items():
        if contents := manifest.tables.get(name):
            _insert(connection, table, contents.columns, read_rows(archive, name, contents))
            if connection.dialect.name == "postgresql":
                _advance_sequences(connection, table)
        elif name in schema.metadata.tables:
            raise damaged(archive, f"the table {name} is missing")


def _insert(connection: Connection, table: Table, columns: list[str], rows: Iterator[list[Any]]) -> None:
    """Through the driver, which takes rows as they come and leaves JSON's text as it is."""
    quote = connection.dialect.identifier_preparer.quote
    target = f"{quote(table.name)} ({', '.join(map(quote, columns))})"
    cursor = connection.connection.cursor()
    try:
        if connection.dialect.name == "postgresql":
            with cursor.copy(f"COPY {target} FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        else:
            cursor.executemany(f"INSERT INTO {target} VALUES ({', '.join('?' * len(columns))})", rows)  # type: ignore[arg-type]
    except (connection.dialect.loaded_dbapi.Error, OverflowError, UnicodeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"cannot restore {table.name} into the database {shown(connection.engine)}: {cause}") from None
    finally:
        cursor.close()


def _advance_sequences(connection: Connection, table: Table) -> None:
    """Rows that bring their own ids do not move a sequence, so the next id would be taken."""
    name = connection.dialect.identifier_preparer.quote(table.name)
    for column in table.c:
        sequence = connection.scalar(select(func.pg_get_serial_sequence(name, column.name)))
        if sequence and (last := connection.scalar(select(func.max(column)))):
            connection.exec_driver_sql(f"ALTER SEQUENCE {sequence} RESTART WITH {last + 1}")  # setval never rolls back


def _make_folder(folder: Path, undo: ExitStack, mode: int = 0o700) -> None:
    if not folder.exists():
        _make_folder(folder.parent, undo, 0o755)
        make_folder(folder, mode)
        undo.callback(_remove_if_empty, folder)


def _make_files(folder: Path, files: Mapping[str, bytes], undo: ExitStack) -> None:
    """One that is there already stays: a restore never lifts or rewrites an emergency stop."""
    for name, content in files.items():
        if not (path := folder / name).exists():
            undo.callback(path.unlink, missing_ok=True)
            with private_file(path) as file:
                file.write(content)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
