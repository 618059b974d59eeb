"""A table with a row for each thing, such as a unit or a transformer. Every such table gets the same checks."""

import difflib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from wattflock_protocols import InputError

from .files import read_table
from .layouts import column_name
from .rows import Row
from .table import TOTALS, Table

_HEADER_WITHIN_ROWS = 20
_UNITS = {"w", "kw", "mw", "wh", "kwh", "mwh", "va", "kva", "mva", "pct", "percent", "pu"}
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}(\.\d+)?")
_SYNONYMS = {"minimum": "min", "maximum": "max", "eff": "efficiency"}


class Record(NamedTuple):
    table: Table
    row: Row
    places: dict[str, int]

    def text(self, name: str) -> str:
        """It is empty if the table has no such column."""
        return self.row.cell(self.places[name]) if name in self.places else ""

    def number(self, name: str) -> float | None:
        return self.table.number(self.row, self.places[name], name) if name in self.places else None

    def error(self, problem: str) -> InputError:
        return self.table.error(self.row, problem)


class Records:
    def __init__(
        self, path: Path, thing: str, required: Sequence[str], optional: Sequence[str] = (), *, free_ids: bool = False
    ) -> None:
        """`thing` is what a row stands for. Without `free_ids`, every row that begins with # is a comment."""
        self._table = table = read_table(path)
        self._thing = thing
        self._free_ids = free_ids
        known = [*required, *optional]
        self._header = max(table.rows[:_HEADER_WITHIN_ROWS], key=lambda row: len({*_names(row, known)} & {*required}))
        names = _names(self._header, known)
        absent = [name for name in known if name not in names]
        for name in names:
            if name in known and names.count(name) > 1:
                raise table.error(self._header, f"there are two {name} columns")
            # Passing over a misspelt soc_min would quietly drop everyone's reserve.
            if name not in known and (meant := _nearly(name, absent)):
                raise table.error(self._header, f"{name} is not a known column (did you mean {meant}?)")
        if missing := [name for name in required if name not in names]:
            raise table.error(self._header, f"the header lacks {', '.join(missing)}. It needs {','.join(required)}")
        self.columns = {name: place for place, name in enumerate(names) if name in known}

    def __iter__(self) -> Iterator[Record]:
        table, header, found = self._table, self._header, False
        rows = table.below(header)
        width = max(len(header.cells), min((len(row.cells) for row in rows), default=0))
        for row in rows:
            if row.begins_with_hash and not (self._free_ids and len(row.cells) > max(self.columns.values())):
                continue
            if next(filter(None, row.cells)).lower().rstrip(":") in TOTALS:
                raise table.error(row, f"this is a row of totals, not a {self._thing}. Delete it")
            table.check_width(row, header)
            self._check_thousands(row, too_wide=len(row.cells) > width)
            found = True
            yield Record(table, row, self.columns)
        if not found:
            raise table.error(header, f"no {self._thing} follows the header")

    def _check_thousands(self, row: Row, *, too_wide: bool) -> None:
        """The second half of 2,000 can land in a column that was left empty, so that the row has no cell too many."""
        if self._table.delimiter != ",":
            return
        for name, place in self.columns.items():
            joined = f"{row.cell(place)},{row.cell(place + 1)}"
            is_a_figure = name.rpartition("_")[2] in _UNITS
            if is_a_figure and _THOUSANDS.fullmatch(joined) and (too_wide or row.cell(place + 1).startswith("0")):
                raise self._table.error(row, f"is {name} {joined}? Write it without thousands separators")


def _names(row: Row, known: Sequence[str]) -> list[str]:
    """A known name may be written with its words run together."""
    run_together = {name.replace("_", ""): name for name in known}
    return [run_together.get(column_name(cell).replace("_", ""), column_name(cell)) for cell in row.cells]


def _nearly(name: str, absent: Sequence[str]) -> str | None:
    """The same words in another order or with another unit, or a slip of the fingers."""

    def words(text: str) -> set[str]:
        return {_SYNONYMS.get(word, word) for word in text.split("_")} - _UNITS

    same = [known for known in absent if name and words(name) == words(known)]
    return next(iter(same or difflib.get_close_matches(name, absent, n=1, cutoff=0.75)), None)
