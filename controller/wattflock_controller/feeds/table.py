"""A table, and the numbers in it as people write them. Every table that a user gives comes through here."""

import math
import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property
from itertools import dropwhile, islice
from typing import Literal, TypeAlias

from wattflock_protocols import InputError

from .rows import Row, Rows

DecimalMark: TypeAlias = Literal["point", "comma"]

TOTALS = frozenset({"total", "totals", "sum"})  # how a spreadsheet names its last row
BLANKS = frozenset(
    {"", "-", "--", "---", "?", "na", "n/a", "n.a.", "n/e", "#n/a", "nan", "null", "none"}
    | {"unavailable", "unknown", "missing", "no data"}
)
_DIGIT_SPACING = str.maketrans({"\N{MINUS SIGN}": "-"} | dict.fromkeys(" '\xa0\u2009\u202f\u2019$€£₹"))
_WITH_MARKS = re.compile(r"[+-]?(\d*)((?:[.,]\d*)+)(?:[eE][+-]?\d+)?%?")
_NUMBER = re.compile(r"[-+\u2212]?[$€£₹]? ?[-+\u2212]?[\d.,' \xa0\u2009\u202f\u2019]*\d[\d.,]*(?:[eE][-+]?\d+)?%?")
_SAMPLE_ROWS = 100_000


class AmbiguousNumberError(InputError):
    """Its point or its comma could be a decimal mark, or could separate thousands."""


@dataclass(frozen=True)
class Table:
    """The rows that are not empty, with each cell trimmed."""

    name: str
    rows: Rows
    delimiter: str | None = None  # None if it was not delimited text
    decimal_mark: DecimalMark | None = None  # as the user gave it
    notes: tuple[str, ...] = ()  # such as what was left out in making it
    _has_hundreds: dict[int, bool] = field(default_factory=dict, init=False, compare=False)  # by column

    def error(self, row: Row, problem: str, kind: type[InputError] = InputError) -> InputError:
        return kind(f"{self.name}, line {row.line}: {problem}")

    def below(self, header: Row) -> list[Row]:
        return list(dropwhile(lambda row: row.line <= header.line, self.rows))

    def check_width(self, row: Row, header: Row) -> None:
        if any(row.cells[len(header.cells) :]):
            raise self.error(row, "there are more cells than the header has. Quote any that holds a comma")

    def number(self, row: Row, column: int, name: str) -> float | None:
        """A cell's number, or None if it is blank. 80% is 0.8."""
        cell = row.cell(column)
        if cell[-4:-3] != "." and "_" not in cell:  # nearly always a plain number, which needs none of what follows
            try:
                if math.isfinite(value := float(cell)):
                    return value
            except ValueError:
                pass
        if cell.lower() in BLANKS:
            return None
        text = unicodedata.normalize("NFKC", cell).translate(_DIGIT_SPACING)
        if text.startswith("(") and text.endswith(")") and text[1] not in "+-":  # as accountants write a minus
            text = f"-{text[1:-1]}"
        if "," in text or "." in text:
            text = self._with_point(text, row, column, name)
        try:
            value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or "_" in text:
            raise self.error(row, f"{name} is {cell!r}, which is not a number")
        return value

    def _with_point(self, text: str, row: Row, column: int, name: str) -> str:
        mark = _evident_decimal_mark(text) or self._decimal_mark
        if mark is None:
            if _WITH_MARKS.fullmatch(text) and ("," in text or self._points_may_group(column)):
                which = "comma" if "," in text else "point"
                question = f"{name} is {text}: is the {which} a decimal mark? Write it without thousands separators"
                raise self.error(row, question, AmbiguousNumberError)
            return text
        grouping = "," if mark == "." else "."
        if grouping in text and not re.match(
            rf"[+-]?\d{{1,3}}(\{grouping}\d{{2,3}})*\{grouping}\d{{3}}(\{mark}|$)", text
        ):
            return text
        return text.replace(grouping, "").replace(mark, ".")

    @cached_property
    def _decimal_mark(self) -> str | None:
        """Settles a number like 1,234 by how the file writes the others."""
        if self.decimal_mark:
            return "." if self.decimal_mark == "point" else ","
        marks: set[str | None] = set()
        for number, row in enumerate(islice(self.rows, _SAMPLE_ROWS)):
            marks.update(_evident_decimal_mark(cell.lstrip("$€£₹")) for cell in row.cells[1:])
            if number >= 1000 and marks - {None}:
                break
        marks.discard(None)
        return marks.pop() if len(marks) == 1 else None

    def _points_may_group(self, column: int) -> bool:
        """Where semicolons separate the cells, or where 1.050 stands among numbers such as 950."""
        if self.delimiter in (None, ";"):
            return self.delimiter == ";"
        if column not in self._has_hundreds:
            cells = (row.cell(column) for row in islice(self.rows, _SAMPLE_ROWS))
            self._has_hundreds[column] = any(len(cell) == 3 and cell.isdecimal() for cell in cells)
        return self._has_hundreds[column]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _evident_decimal_mark(text: str) -> str | None:
    """The decimal mark of a number that can be read only one way."""
    match = _WITH_MARKS.fullmatch(text)
    if not match:
        return None
    whole, rest = match.groups()
    marks = re.findall("[.,]", rest)
    if len(marks) > 1:
        if marks[-1] != marks[0]:
            return str(marks[-1])
        only_thousands = re.fullmatch(r"([.,]\d{2,3})*[.,]\d{3}", rest)  # unlike a date with dots
        return ("," if marks[0] == "." else ".") if only_thousands else None
    could_be_grouping = len(rest) == 4 and 1 <= len(whole) <= 3 and not whole.startswith("0")
    return None if could_be_grouping else rest[0]
