"""An uploaded series as a row of the database."""

import dataclasses
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.foundation.text import is_storable
from wattflock_protocols import InputError

_COLUMNS = ("start_s", "duration_s", "values")


def to_row(name: str, series: Series) -> dict[str, Any]:
    about = {
        field.name: getattr(series, field.name) for field in dataclasses.fields(series) if field.name not in _COLUMNS
    }
    columns = io.BytesIO()
    np.save(columns, np.array([*(getattr(series, column) for column in _COLUMNS), *series.extras.values()]))
    return {"name": name, "about": about | {"extras": list(series.extras)}, "columns": columns.getvalue()}


def check_storable(series: Series) -> None:
    texts = [value for value in vars(series).values() if isinstance(value, str)]
    for text in (*texts, *series.extras, *series.notes):
        if not is_storable(text):
            raise InputError(f"{text!a} has a character that cannot be stored, such as NUL. Correct that heading")


def from_row(row: Mapping[Any, Any]) -> Series:
    about, columns = row["about"], np.load(io.BytesIO(row["columns"]))
    extras = dict(zip(about["extras"], columns[len(_COLUMNS) :], strict=True))
    return Series(
        **about | dict(zip(_COLUMNS, columns, strict=False)) | {"extras": extras, "notes": tuple(about["notes"])}
    )
