"""Units to enrol, as a table with a row a unit."""

from pathlib import Path

from wattflock_controller.feeds.records import Records
from wattflock_protocols import InputError

from .members import USUAL_LOAD_KW, Ratings, valid_name

_RATINGS = ("capacity_kwh", "charge_kw", "discharge_kw")
_NEEDED = ("group", "id", *_RATINGS)


def read_enrolments(path: Path) -> dict[str, Ratings]:
    units: dict[str, Ratings] = {}
    for record in Records(path, "unit", _NEEDED, ("load_kw",)):
        figures, load_kw = list(map(record.number, _RATINGS)), record.number("load_kw")
        try:
            name = valid_name(f"{record.text('group')}/{record.text('id')}")
            ratings = ratings_of(*figures, load_kw=load_kw)
        except InputError as error:
            raise record.error(str(error)) from None
        if units.setdefault(name, ratings) is not ratings:
            raise record.error(f"{name} comes twice")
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
