"""Delimited text, as people and spreadsheets save it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator

from wattflock_controller.feeds.rows import Row, Rows
from wattflock_controller.feeds.table import Table
from wattflock_protocols import InputError

_CHUNK = 2**20
_COMMENT = re.compile(r"```|#[ \t#]")


def delimited_table(name: str, text: str) -> Table:
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)  # Excel's hint
    if declared:
        text = text[declared.end() - 1 :]
    try:
        delimiter = declared[1] if declared else max("\t;,|", key=lambda d: _regularity(text[:32_768], d))
        return Table(name, Rows(_split(text, delimiter)), delimiter)
    except csv.Error as error:
        raise InputError(f"{name} cannot be read as CSV: {error}") from None


def _split(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    guarded = '="' in text  # some exports write ="00:15", so that Excel leaves the text alone
    for untrimmed in reader:
        cells = [cell.strip(" \t\xa0\u200b\ufeff") for cell in untrimmed]
        if guarded:
            cells = [cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell for cell in cells]
        if any(cells) and not (cells[0][:1] in "#`" and _is_comment(cells)):
            yield Row(reader.line_num, cells)


def _is_comment(cells: list[str]) -> bool:
    """A row such as "#12 Mall Road,10,2" is none."""
    return bool(_COMMENT.match(cells[0])) or (cells[0].startswith("#") and not any(cells[1:]))


def _lines(text: str) -> Iterator[str]:
    """A piece at a time, because a second copy of the whole text could take four times its memory."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield from (f"{line}\n" for line in text[start:end].removesuffix("\n").split("\n"))
        start = end


def _regularity(sample: str, delimiter: str) -> int:
    """How many rows this delimiter cuts into the same number of cells. Decimal commas lose the tie."""
    widths = Counter(len(row.cells) for row in _split(sample, delimiter) if len(row.cells) > 1)
    return max(widths.values(), default=0)
