"""Where the data of a plain table begins, and which of the rows above it are its header."""

import re
from collections import Counter
from itertools import groupby
from typing import NamedTuple

from .layouts import words_of
from .rows import Row
from .stamps import is_date, is_time_of_day
from .table import Table, is_number
from .units import is_only_a_unit, unit_in

TIME_WORDS = frozenset(
    {"time", "timestamp", "date", "datetime", "start", "hour", "utc", "t", "period", "interval", "zeit", "datum"}
)
_LOOKED_AT_ROWS = 400
_MOST_HEADER_ROWS = 4
_CHANNEL_TYPES = {"analog", "counter", "status", "avg", "smp", "float", "double", "string", "number"}
_STAMP_FORMAT = re.compile(r"(?i)yyyy|hh:mm")
_NUMBER_AND_UNIT = re.compile(r"-?[\d.,]+ ?[kMG]?Wh?")
_STATES_A_UNIT = re.compile(r"(?i)(?:\b(?:in|units?|uom|einheit)\b[ :=]*|[(\[])([^\d()\[\]]{1,30})")


class Head(NamedTuple):
    first: int  # the place of the first row of data
    header: Row  # joined from several rows, and empty if there is none
    titles: list[Row]

    @property
    def unit_in_titles(self) -> str | None:
        """Only one that a title states, as "Prices in EUR/MWh" does and "A 5 kW system" does not."""
        texts = (" ".join(filter(None, row.cells)) for row in self.titles)
        units = {unit_in(stated) for text in texts for stated in _STATES_A_UNIT.findall(text)} - {None}
        return units.pop() if len(units) == 1 else None


def find_head(table: Table) -> Head:
    rows = table.rows[:_LOOKED_AT_ROWS]
    first = _first_data_row(rows)
    if first is None:
        for row in rows:
            with_unit = next((cell for cell in row.cells if _NUMBER_AND_UNIT.fullmatch(cell)), None)
            if with_unit and any(map(is_date, row.cells)):
                raise table.error(row, f"{with_unit!r} has its unit in the cell. Export plain numbers, all in one unit")
        raise table.error(rows[0], "no row has a time, such as 2024-03-31 13:00 or 0:00:02, and a value")
    sample = rows[first : first + 100]
    numeric = {place for row in sample for place, cell in enumerate(row.cells) if is_number(cell)}
    stacked = _header_rows(rows[:first], numeric, _shape(rows[first]))
    width = max((len(row.cells) for row in stacked), default=0)
    headings = [" ".join(dict.fromkeys(_words(stacked, place))) for place in range(width)]
    return Head(first, Row(stacked[-1].line if stacked else 0, headings), rows[: first - len(stacked)])


def heads_days(row: Row) -> bool:
    """PJM's signal files, for one, have a column for each day."""
    titles = [cell for cell in row.cells[1:] if cell]
    return bool(titles) and all(map(is_date, titles)) and not is_date(row.cells[0]) and not is_number(row.cells[0])


def _shape(row: Row) -> tuple[int, int] | None:
    """How good its first stamp is, from 2 for a date down to 0 for a bare number, and that stamp's column."""
    for rank, is_one in ((2, is_date), (1, is_time_of_day)):
        if (place := next((place for place, cell in enumerate(row.cells) if is_one(cell)), None)) is not None:
            return rank, place
    numbers = [place for place, cell in enumerate(row.cells) if is_number(cell)]
    return (0, numbers[0]) if len(numbers) > 1 else None


def _first_data_row(rows: list[Row]) -> int | None:
    """A title can have a date or a number too. The data has the commonest shape, with numbers in the same columns."""
    shapes = [_shape(row) for row in rows]
    numbers = [
        {place for place, cell in enumerate(row.cells) if shape and place != shape[1] and is_number(cell)}
        for row, shape in zip(rows, shapes, strict=True)
    ]
    with_values = [place for place, found in enumerate(numbers) if found]
    if not with_values:
        return None
    counts = Counter(shapes[place] for place in with_values)
    shape = max(reversed(counts), key=counts.__getitem__)
    if shape and shape[0] < 2:  # a date may be written only in each day's first row
        place = next(place for place in with_values if shapes[place] == shape)
        if place and (above := shapes[place - 1]) and above[0] == 2 and numbers[place - 1] >= numbers[place]:
            return place - 1
    runs = [list(run) for same, run in groupby(range(len(rows)), key=lambda place: shapes[place] == shape) if same]
    columns = [set[int]().union(*(numbers[place] for place in run)) for run in runs]
    longest = max(reversed(range(len(runs))), key=lambda run: len(runs[run]) * bool(columns[run]))
    last = runs[longest][-1]
    for run, found in zip(runs, columns, strict=True):
        if found & columns[longest] and not _header_follows(rows, shapes, run, last):
            return run[0]
    return runs[longest][0]


def _header_follows(rows: list[Row], shapes: list[tuple[int, int] | None], run: list[int], last: int) -> bool:
    """Whether these rows are only titles, because a new header stands between them and the data."""
    for place in range(run[-1] + 1, last):
        cells = rows[place].cells
        is_header = shapes[place] is None and not any(map(is_number, cells)) and sum(map(bool, cells)) > 1
        if is_header and words_of(" ".join(cells)) & TIME_WORDS:
            return not any(cells == above.cells for above in rows[: run[0]])
    return False


def _header_rows(above: list[Row], numeric: set[int], shape: tuple[int, int] | None) -> list[Row]:
    """The row just above the data, and more above that for as long as those lack a name for the time or the values."""
    time = shape[1] if shape else 0
    values = numeric - {time}
    stacked: list[Row] = []
    for row in reversed(above[-_MOST_HEADER_ROWS:]):
        names = [row.cell(place) for place in values if row.cell(place)]
        if not heads_days(row) and (not names or any(map(is_date, names))):
            if stacked or any(row.cells[1:]):
                break
            continue  # a line of dashes, or a remark
        if stacked and any(map(is_number, names)):
            break
        stacked.insert(0, row)
        has_names = any(not is_only_a_unit(name) and name.lower() not in _CHANNEL_TYPES for name in names)
        names_time = bool(row.cell(time)) and not _STAMP_FORMAT.search(row.cell(time))
        names_types = 2 * sum(name.lower() in _CHANNEL_TYPES for name in names) > len(names)
        if heads_days(row) or (names_time and not names_types and (has_names or words_of(row.cell(time)) & TIME_WORDS)):
            break
    return stacked


def _words(stacked: list[Row], place: int) -> list[str]:
    cells = [cell for row in stacked if (cell := row.cell(place))]
    return [cell for cell in cells if cell.lower() not in _CHANNEL_TYPES or len(stacked) == 1]
