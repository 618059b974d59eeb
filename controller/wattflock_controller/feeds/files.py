"""From a path to tables: a CSV, a workbook, HTML, JSON or ENTSO-E's XML, a gzip or zip of them, or a folder."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import IO, TypeVar

from wattflock_protocols import InputError
from wattflock_protocols.text import decode_text

from .formats.delimited import delimited_table
from .formats.entsoe_xml import entsoe_table, is_entsoe_xml
from .formats.html import html_table
from .formats.json import json_table
from .formats.workbook import sheets
from .table import Table

MAX_BYTES = 256 * 2**20  # unpacked, for all that one path holds
_LEAST_ROW_BYTES = 32  # a short row takes as much memory as one of this length
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xls", ".json")

_Member = TypeVar("_Member", str, Path)


def read_tables(path: Path, most_bytes: int | None = None) -> list[Table]:
    reader = _Reader(path, most_bytes or MAX_BYTES)
    try:
        members = _table_files(path.iterdir()) if path.is_dir() else [path]
        with within_memory(path):
            tables = [table for file in members for table in reader.tables(str(file), reader.take(file.open("rb")))]
    except OSError as error:
        raise InputError(f"{error.filename or path}: {error.strerror}") from None
    if not tables:
        raise InputError(f"{path} holds no table" if members != [path] or reader.packed else f"{path} is empty")
    return tables


def read_table(path: Path) -> Table:
    """For files that are one table. Of a workbook, it is the first sheet."""
    return read_tables(path)[0]


def tables_in(files: Mapping[str, bytes], most_bytes: int) -> list[Table]:
    """For files that are in memory, by their names. None of them may be empty."""
    reader = _Reader(Path(next(iter(files))), most_bytes)
    tables = []
    for name, data in files.items():
        with within_memory(name):
            found = list(reader.tables(name, reader.take(io.BytesIO(data))))
        if not found:
            raise InputError(f"{name} holds no table")
        tables += found
    return tables


def _table_files(members: Iterable[_Member]) -> list[_Member]:
    """XML that lies beside other tables is passed over, since it usually only describes them."""
    ordered = sorted(members)
    tables = [member for member in ordered if _is_table(PurePath(member), _TABLE_SUFFIXES)]
    return tables or [member for member in ordered if _is_table(PurePath(member), (".xml",))]


def _is_table(path: PurePath, suffixes: tuple[str, ...]) -> bool:
    hidden = path.name.startswith((".", "~$")) or "__MACOSX" in path.parts
    return path.suffix.lower() in suffixes and not hidden


class _Reader:
    def __init__(self, path: Path, most_bytes: int) -> None:
        self.packed = False
        self._path = path
        self._most = self._left = most_bytes

    def take(self, file: IO[bytes] | gzip.GzipFile) -> bytes:
        with file:
            pieces = []  # asking for all that is allowed at once would set that much memory aside
            while piece := file.read(2**22):
                self._spend(len(piece))
                pieces.append(piece)
        return b"".join(pieces)

    def tables(self, name: str, data: bytes, depth: int = 0) -> Iterator[Table]:
        if not data.startswith((b"\x1f\x8b", b"PK\x03\x04")) or depth > 2:
            self._spend(max(_LEAST_ROW_BYTES * max(data.count(b"\n"), data.count(b"\r")) - len(data), 0))
            if (table := text_table(name, data)).rows:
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
                yield from sheets(name, data)
                return
            self._left += declared
            for member in _table_files(archive.namelist()):
                yield from self.tables(f"{name}, {member}", self.take(archive.open(member)), depth + 1)

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            limit = f"{self._most // 2**20} MB unpacked, or {self._most // _LEAST_ROW_BYTES:,} rows"
            raise InputError(f"{self._path} is over {limit}. Split it")


def text_table(name: str, data: bytes) -> Table:
    """Its kind is told from its contents, since a name such as .xls says little."""
    if data.startswith((b"\xd0\xcf\x11\xe0", b"%PDF")):
        kind = "a PDF" if data.startswith(b"%") else "an old Excel workbook, or one with a password"
        raise InputError(f"{name} is not a text table: it is {kind}. Save it as CSV, or as .xlsx")
    text = decode_text(data, name)
    if "\0" in text:
        raise InputError(f"{name} is not a text table. Save it as CSV, or as .xlsx")
    head = text[:4096].lstrip().lower()
    if re.match(r'\{\s*"|\[\s*[\[{]', head):
        return json_table(name, text)
    if is_entsoe_xml(head):
        return entsoe_table(name, text)
    if head.startswith("<") and re.search(r"<(!doctype html|html|table)\b", head) and "<workbook" not in head:
        return html_table(name, text)
    if re.match(r"<[?a-z]", head) and not re.match(r"<\w+>[,;\t]", head):
        raise InputError(f"{name} is XML, of a kind that wattflock does not read. Export it as CSV")
    return delimited_table(name, text)


@contextmanager
def within_memory(name: object) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(f"there is not enough memory to read {name}. Split it, or give it more") from None
