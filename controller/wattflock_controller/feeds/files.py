"""From a path to tables: a CSV, a gzip or zip of them, a folder of those, or a workbook."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path, PurePath

from wattflock_protocols import InputError

from .table import Row, Table, parse_table

MAX_BYTES = 256 * 2**20  # unpacked, for all that one path holds
_LEAST_ROW_BYTES = 32  # a short row takes as much memory as one of this length
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx")


def read_tables(path: Path, most_bytes: int | None = None) -> list[Table]:
    reader = _Reader(path, most_bytes or MAX_BYTES)
    try:
        members = sorted(filter(_is_table, path.iterdir())) if path.is_dir() else [path]
        tables = [table for member in members for table in reader.tables(str(member), reader.take(member.open("rb")))]
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror}") from None
    if not tables:
        raise InputError(f"{path} holds no table" if members != [path] or reader.packed else f"{path} is empty")
    return tables


def read_table(path: Path) -> Table:
    """For files that are one table. Of a workbook, it is the first sheet."""
    return read_tables(path)[0]


def _is_table(path: PurePath) -> bool:
    hidden = path.name.startswith((".", "~$")) or "__MACOSX" in path.parts
    return path.suffix.lower() in _TABLE_SUFFIXES and not hidden


class _Reader:
    def __init__(self, path: Path, most_bytes: int) -> None:
        self.packed = False
        self._path = path
        self._most = self._left = most_bytes

    def take(self, file: io.BufferedIOBase) -> bytes:
        with file:
            data: bytes = file.read(self._left + 1)
        self._spend(len(data))
        return data

    def tables(self, name: str, data: bytes, depth: int = 0) -> Iterator[Table]:
        if not data.startswith((b"\x1f\x8b", b"PK\x03\x04")) or depth > 2:
            self._spend(max(_LEAST_ROW_BYTES * max(data.count(b"\n"), data.count(b"\r")) - len(data), 0))
            if (table := parse_table(name, data)).rows:
                yield table
            return
        self.packed, self._left = True, self._left + len(data)
        try:
            if data.startswith(b"PK"):
                yield from self._zipped(name, data, depth)
            else:
                yield from self.tables(name, self.take(gzip.GzipFile(fileobj=io.BytesIO(data))), depth + 1)
        except (gzip.BadGzipFile, zipfile.BadZipFile, EOFError, zlib.error, NotImplementedError, RuntimeError):
            kind = "zip" if data.startswith(b"PK") else "gzip"
            raise InputError(f"{name} is a damaged {kind} file, or has a password. Download or pack it again") from None

    def _zipped(self, name: str, data: bytes, depth: int) -> Iterator[Table]:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            declared = sum(member.file_size for member in archive.infolist())
            self._spend(declared)  # before anything is unpacked
            if "xl/workbook.xml" in archive.namelist():
                yield from _sheets(name, data)
                return
            self._left += declared
            for member in sorted(filter(lambda member: _is_table(PurePath(member)), archive.namelist())):
                with archive.open(member) as file:
                    content = file.read(self._left + 1)
                self._spend(len(content))
                yield from self.tables(f"{name}, {member}", content, depth + 1)

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            limit = f"{self._most // 2**20} MB unpacked, or {self._most // _LEAST_ROW_BYTES:,} rows"
            raise InputError(f"{self._path} is over {limit}. Split it")


def _sheets(name: str, data: bytes) -> Iterator[Table]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            title: workbook.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in workbook.sheet_names
        }
    except CalamineError as error:
        raise InputError(f"{name} cannot be read as a workbook: {error}") from None
    for title, cells in sheets.items():
        rows = (Row(line, list(map(_text, row))) for line, row in enumerate(cells, 1))
        if filled := [row for row in rows if any(row.cells)]:
            yield Table(f"{name}, sheet {title}", filled)


def _text(cell: object) -> str:
    if isinstance(cell, timedelta):  # as a spreadsheet holds 24:00
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
