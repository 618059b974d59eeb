"""Delimited text as people and spreadsheets save it. Every table that a user gives comes through here."""

import csv
import io
import math
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from wattflock_protocols import InputError
from wattflock_protocols.text import decode_text

TOTALS = frozenset({"total", "totals", "sum"})  # how a spreadsheet names its last row
_BLANKS = {"", "-", "--", "na", "n/a", "n/e", "#n/a", "nan", "null", "none"}
_SPREADSHEET_ERRORS = {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"}
_DIGIT_SPACING = str.maketrans({"\N{MINUS SIGN}": "-"} | dict.fromkeys(" '\xa0\u2009\u202f\u2019"))
_WITH_MARKS = re.compile(r"[+-]?(\d*)((?:[.,]\d*)+)(?:[eE][+-]?\d+)?%?")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """The rows that are not empty, with each cell trimmed."""

    name: str
    rows: list[Row]

    def error(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.name}, line {row.line}: {problem}")

    def below(self, header: Row) -> list[Row]:
        return self.rows[self.rows.index(header) + 1 :]

    def check_width(self, row: Row, header: Row) -> None:
        if any(row.cells[len(header.cells) :]):
            raise self.error(row, "there are more cells than the header has. Quote any that holds a comma")

    def number(self, row: Row, column: int, name: str) -> float | None:
        """A cell's number, or None if it is blank. 80% is 0.8."""
        cell = row.cell(column)
        if cell[-4:-3] != "." and "_" not in cell:  # nearly always a plain number, which needs none of what follows
            with suppress(ValueError):
                if math.isfinite(value := float(cell)):
                    return value
        if cell.lower() in _BLANKS:
            return None
        text = unicodedata.normalize("NFKC", cell).translate(_DIGIT_SPACING)
        if "," in text or "." in text:
            text = self._with_point(text, row, name)
        try:
            value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or "_" in text:
            raise self.error(row, f"{name} is {cell!r}, which is not a number")
        return value

    def _with_point(self, text: str, row: Row, name: str) -> str:
        mark = _evident_decimal_mark(text) or self._decimal_mark
        if mark is None:
            if "," in text and _WITH_MARKS.fullmatch(text):
                raise self.error(
                    row, f"{name} is {text}: is the comma a decimal mark? Write it without thousands separators"
                )
            return text
        grouping = "," if mark == "." else "."
        if grouping in text and not re.match(rf"[+-]?\d{{1,3}}(\{grouping}\d{{3}})+(\{mark}|$)", text):
            return text
        return text.replace(grouping, "").replace(mark, ".")

    @cached_property
    def _decimal_mark(self) -> str | None:
        """Settles a number like 1,234 by how the file writes the others."""
        marks = {_evident_decimal_mark(cell) for row in self.rows[:1000] for cell in row.cells[1:]} - {None}
        return marks.pop() if len(marks) == 1 else None


def parse_table(name: str, data: bytes) -> Table:
    text = decode_text(data, name)
    if "\0" in text:
        raise InputError(f"{name} is not a text table. Save it as CSV, or as .xlsx")
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]
    try:
        delimiter = declared[1] if declared else max("\t;,|", key=lambda d: _regularity(text[:32_768], d))
        return Table(name, _split(text, delimiter))
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as CSV: {error}") from None


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = (Row(reader.line_num, [cell.strip(" \t\xa0\u200b\ufeff") for cell in cells]) for cells in reader)
    return [row for row in rows if any(row.cells) and not _is_comment(row.cells[0])]


def _is_comment(first_cell: str) -> bool:
    return first_cell.startswith(("#", "```")) and first_cell not in _SPREADSHEET_ERRORS


def _regularity(sample: str, delimiter: str) -> int:
    """How many rows this delimiter cuts into the same number of cells. Decimal commas lose the tie."""
    widths = Counter(len(row.cells) for row in _split(sample, delimiter) if len(row.cells) > 1)
    return max(widths.values(), default=0)


def _evident_decimal_mark(text: str) -> str | None:
    """The decimal mark of a number that can be read only one way."""
    match = _WITH_MARKS.fullmatch(text)
    if not match:
        return None
    whole, rest = match.groups()
    marks = re.findall("[.,]", rest)
    if len(marks) > 1:
        return marks[-1] if marks[-1] != marks[0] else None
    could_be_grouping = len(rest) == 4 and 1 <= len(whole) <= 3 and not whole.startswith("0")
    return None if could_be_grouping else rest[0]
