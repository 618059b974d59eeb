"""A backup's file: a zip of a manifest, a few small files, and each table as a JSON array a row.

Bytes are {"base64": ...}. A JSON column is kept as its text, so that JSON's null and SQL's NULL stay apart.
"""

import base64
import json
import logging
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from lzma import LZMAError
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from pydantic import BaseModel

from wattflock_protocols import InputError

_log = logging.getLogger(__name__)

FORMAT = 1
MANIFEST = "manifest.json"
CONFIG = "controller.toml"
AUTHORITY = "authority.pem"
LAST_BACKUP = "last-backup"  # a file in the data folder, whose age the controller watches
DATA_FILES = (AUTHORITY, "emergency-stop")

_CHUNK_BYTES = 1 << 20
_LOG_EVERY_ROWS = 1_000_000
# Which of these zipfile raises depends on the byte that was hit.
_DAMAGE = (BadZipFile, zlib.error, LZMAError, EOFError, OSError, RuntimeError, KeyError, ValueError)


class Contents(BaseModel):
    columns: list[str]
    rows: int


class Manifest(BaseModel):
    format: int
    wattflock: str
    revision: str  # Alembic's
    created: datetime
    tables: dict[str, Contents]
    files: list[str]

    @property
    def rows(self) -> int:
        return sum(contents.rows for contents in self.tables.values())


def write_rows(archive: ZipFile, table: str, batches: Iterable[Sequence[Sequence[Any]]]) -> int:
    encode, numbers = json.JSONEncoder(separators=(",", ":"), default=_to_json).encode, count(1)
    with archive.open(_member(table), "w", force_zip64=True) as member:  # it may pass 2 GB
        for batch in batches:
            lines = []
            for row in batch:
                lines.append(f"{encode(tuple(row))}\n")
                _show_progress(table, next(numbers))
            member.write("".join(lines).encode())
    return next(numbers) - 1


def read_rows(archive: ZipFile, table: str, contents: Contents) -> Iterator[list[Any]]:
    decode, number = json.JSONDecoder(object_hook=lambda value: base64.b64decode(value["base64"])).decode, 0
    try:
        with archive.open(_member(table)) as member:
            for number, line in enumerate(member, 1):
                row = decode(line.decode())
                if not isinstance(row, list) or len(row) != len(contents.columns):
                    raise ValueError(f"row {number} of {table} does not fit its columns")
                _show_progress(table, number)
                yield row
    except (*_DAMAGE, TypeError) as error:
        raise damaged(archive, error) from None
    if number != contents.rows:
        raise damaged(archive, f"{table} has {number} rows, not {contents.rows}")


@contextmanager
def open_archive(path: Path) -> Iterator[tuple[ZipFile, Manifest, dict[str, bytes]]]:
    """With the manifest and data_dir's files, once every checksum is right."""
    try:
        archive = ZipFile(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except _DAMAGE:
        raise InputError(f"{path} is not a backup, or is cut short. Give a whole file from wattflock backup") from None
    with archive:
        try:
            manifest = _manifest(archive)
            for name in (CONFIG, *map(_member, manifest.tables)):
                with archive.open(name) as member:
                    while member.read(_CHUNK_BYTES):
                        pass
            files = {name: archive.read(_data_file(name)) for name in DATA_FILES if name in manifest.files}
        except InputError:
            raise
        except _DAMAGE as error:
            raise damaged(archive, error) from None
        yield archive, manifest, files


def write_data_file(archive: ZipFile, name: str, content: bytes) -> None:
    archive.writestr(_data_file(name), content)


def damaged(archive: ZipFile, cause: object) -> InputError:
    first_line = (str(cause) or type(cause).__name__).splitlines()[0]
    return InputError(f"{archive.filename} is damaged ({first_line}). Use another copy, or an earlier backup")


def too_new(archive: ZipFile) -> InputError:
    return InputError(f"{archive.filename} is from a newer wattflock. Upgrade this one")


def _manifest(archive: ZipFile) -> Manifest:
    match json.loads(archive.read(MANIFEST)) if MANIFEST in archive.namelist() else None:
        case {"wattflock": _, "format": int(version)} as fields:
            if version > FORMAT:  # asked first, as its other keys may have changed
                raise too_new(archive)
            return Manifest.model_validate(fields)
    raise InputError(f"{archive.filename} is not a backup: it has no manifest. Give a file from wattflock backup")


def _member(table: str) -> str:
    return f"tables/{table}.jsonl"


def _data_file(name: str) -> str:
    return f"data_dir/{name}"


def _to_json(value: object) -> object:
    """Both databases read dates, decimals and UUIDs from their text."""
    return {"base64": base64.b64encode(value).decode()} if isinstance(value, bytes) else str(value)


def _show_progress(table: str, rows: int) -> None:
    if rows % _LOG_EVERY_ROWS == 0:
        _log.info("%s: %s rows so far", table, f"{rows:,}")
