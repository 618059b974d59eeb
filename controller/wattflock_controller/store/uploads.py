"""An uploaded series as a row of the database."""

import dataclasses
import io
from collections.abc import Mapping
from typing import Any

import numpy as np

from wattflock_controller.feeds import Series

_COLUMNS = ("start_s", "duration_s", "values")


def to_row(name: str, series: Series) -> dict[str, Any]:
    about = {
        field.name: getattr(series, field.name) for field in dataclasses.fields(series) if field.name not in _COLUMNS
    }
    columns = io.BytesIO()
    np.save(columns, np.array([*(getattr(series, column) for column in _COLUMNS), *series.extras.values()]))
    return {"name": name, "about": about | {"extras": list(series.extras)}, "columns": columns.getvalue()}


def from_row(row: Mapping[Any, Any]) -> Series:
    about, columns = row["about"], np.load(io.BytesIO(row["columns"]))
    extras = dict(zip(about["extras"], columns[len(_COLUMNS) :], strict=True))
    return Series(
        **about | dict(zip(_COLUMNS, columns, strict=False)) | {"extras": extras, "notes": tuple(about["notes"])}
    )
