"""Units to enrol, as a table with a row a unit."""

import difflib
from pathlib import Path

from wattflock_controller.feeds.files import read_table
from wattflock_controller.feeds.layouts import Header
from wattflock_protocols import InputError

from .members import USUAL_LOAD_KW, Ratings, valid_name

_RATINGS = ("capacity_kwh", "charge_kw", "discharge_kw")
_NEEDED = ("group", "id", *_RATINGS)


def read_enrolments(path: Path) -> dict[str, Ratings]:
    table, units = read_table(path), dict[str, Ratings]()
    header = max(map(Header, table.rows[:20]), key=lambda header: sum(name in header.names for name in _NEEDED))
    if missing := [name for name in _NEEDED if name not in header.names]:
        raise table.error(header.row, f"the header lacks {', '.join(missing)}. It needs {','.join(_NEEDED)}")
    for name in header.names:
        if name in (*_NEEDED, "load_kw") and header.names.count(name) > 1:
            raise table.error(header.row, f"there are two {name} columns")
        if name != "load_kw" and difflib.get_close_matches(name, ["load_kw"], cutoff=0.75):
            raise table.error(header.row, f"{name} is not a known column (did you mean load_kw?)")
    for row in table.below(header.row):
        table.check_width(row, header.row)
        figures = [table.number(row, header[name], name) for name in _RATINGS]
        load_kw = table.number(row, header["load_kw"], "load_kw") if "load_kw" in header.names else None
        try:
            name = valid_name(f"{row.cell(header['group'])}/{row.cell(header['id'])}")
            ratings = ratings_of(*figures, load_kw=load_kw)
        except InputError as error:
            raise table.error(row, str(error)) from None
        if units.setdefault(name, ratings) is not ratings:
            raise table.error(row, f"{name} comes twice")
    if not units:
        raise table.error(header.row, "no unit follows the header")
    return units


def ratings_of(*figures: float | None, load_kw: float | None) -> Ratings:
    """From the capacity, the charge power and the discharge power, in kWh and kW."""
    given = dict(zip(_RATINGS, figures, strict=True)) | {"load_kw": USUAL_LOAD_KW if load_kw is None else load_kw}
    checked = []
    for name, value in given.items():
        least = 0.001 if name == "capacity_kwh" else 0
        if value is None or not least <= value <= 1e5:
            raise InputError(f"a unit needs {name}, from {least} to 100,000")
        checked.append(1000 * value)
    return Ratings(*checked)
