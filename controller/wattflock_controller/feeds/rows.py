"""A table's rows, packed so that they take little more memory than their text."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple, overload

_BLOCK = 1024  # rows
_SPREADSHEET_ERRORS = {"#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NULL!"}
_BETWEEN_CELLS, _BETWEEN_ROWS = "\x1f", "\x1e"
_WITHOUT_SEPARATORS = str.maketrans(_BETWEEN_CELLS + _BETWEEN_ROWS, "  ")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def begins_with_hash(self) -> bool:
        """It may have been made a comment. A spreadsheet's error, such as #REF!, is no sign of that."""
        return self.cells[0].startswith("#") and self.cells[0] not in _SPREADSHEET_ERRORS


class Rows(Sequence[Row]):
    """Each access makes new rows. A slice is a list, so use `since` for a long one."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self._lines = array("L")
        self._blocks: list[str] = []
        remaining = iter(rows)
        while block := list(islice(remaining, _BLOCK)):
            self._lines.extend(row.line for row in block)
            self._blocks.append(_BETWEEN_ROWS.join(map(_packed, block)))

    def __len__(self) -> int:
        return len(self._lines)

    def __iter__(self) -> Iterator[Row]:
        return self.since(0)

    @overload
    def __getitem__(self, index: int) -> Row: ...
    @overload
    def __getitem__(self, index: slice) -> list[Row]: ...
    def __getitem__(self, index: int | slice) -> Row | list[Row]:
        if isinstance(index, int):
            return next(self.since(range(len(self))[index]))
        first, last, step = index.indices(len(self))
        return list(islice(self.since(first), 0, max(last - first, 0), step))

    def since(self, first: int) -> Iterator[Row]:
        for number in range(first // _BLOCK, len(self._blocks)):
            lines = self._lines[number * _BLOCK : (number + 1) * _BLOCK]
            packed = zip(lines, self._blocks[number].split(_BETWEEN_ROWS), strict=True)
            for line, text in islice(packed, max(first - number * _BLOCK, 0), None):
                yield Row(line, text.split(_BETWEEN_CELLS))


def _packed(row: Row) -> str:
    text = _BETWEEN_CELLS.join(row.cells)
    if text.count(_BETWEEN_CELLS) < len(row.cells) and _BETWEEN_ROWS not in text:
        return text
    return _BETWEEN_CELLS.join(cell.translate(_WITHOUT_SEPARATORS) for cell in row.cells)
