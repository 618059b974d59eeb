"""An uploaded series as a row of the database."""

import dataclasses
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from sqlalchemy import Engine, select

from wattflock_controller.feeds import Series
from wattflock_controller.foundation.text import is_storable
from wattflock_protocols import InputError

from . import schema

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


def load_upload(engine: Engine, name: str) -> Series:
    with engine.connect() as connection:
        names = sorted(connection.scalars(select(schema.uploads.c.name)))
        if name not in names:
            raise InputError(f"no feed or upload is named {name}. There are: {', '.join(names) or 'none'}")
        return from_row(connection.execute(select(schema.uploads).filter_by(name=name)).mappings().one())


def from_row(row: Mapping[Any, Any]) -> Series:
    about, columns = row["about"], np.load(io.BytesIO(row["columns"]))
    extras = dict(zip(about["extras"], columns[len(_COLUMNS) :], strict=True))
    return Series(
        **about | dict(zip(_COLUMNS, columns, strict=False)) | {"extras": extras, "notes": tuple(about["notes"])}
    )
