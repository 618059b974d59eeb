"""What the controller has learnt from telemetry, as rows of the database."""

import io
import logging
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection, select

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.grid.baseline_profile import BaselineProfile
from wattflock_controller.grid.usual_outages import PowerCutRecord

from . import schema

_log = logging.getLogger(__name__)

_FORMAT = 1
_STALE_AFTER_S = 14 * 86_400


@dataclass(frozen=True)
class Learnt:
    loads: Mapping[str, Floats] = field(default_factory=dict)  # by group/id, as `Profiles.learnt` gives them
    baselines: BaselineProfile | None = None
    power_cuts: Mapping[str, PowerCutRecord] = field(default_factory=dict)  # by group


def loads_row(group: str, units: list[str], loads: Floats, wall_s: float) -> dict[str, Any]:
    return _row("loads", group, wall_s, units=np.array(units), rows=loads.astype(np.float32))


def baselines_row(baselines: BaselineProfile, wall_s: float) -> dict[str, Any]:
    return _row("baselines", "", wall_s, rows=baselines.learnt())


def power_cuts_row(group: str, record: PowerCutRecord, wall_s: float) -> dict[str, Any]:
    return _row("power_cuts", group, wall_s, rows=record.rows)


def load_learnt(connection: Connection, now_s: float, groups: Container[str] | None) -> Learnt:
    """The loads of those groups, or of all. The power cuts are those of every group."""
    loads: dict[str, Floats] = {}
    for _, arrays in _read(connection, "loads", now_s, groups):
        loads.update(zip(arrays["units"].tolist(), arrays["rows"].astype(np.float64), strict=True))
    baselines = [BaselineProfile.of(arrays["rows"], now_s) for _, arrays in _read(connection, "baselines", now_s)]
    return Learnt(loads, baselines[0] if baselines else None, load_power_cuts(connection, now_s))


def load_power_cuts(connection: Connection, now_s: float) -> dict[str, PowerCutRecord]:
    return {group: PowerCutRecord(arrays["rows"]) for group, arrays in _read(connection, "power_cuts", now_s)}


def _row(kind: str, name: str, wall_s: float, **arrays: Any) -> dict[str, Any]:
    packed = io.BytesIO()
    np.savez_compressed(packed, **arrays)
    return {
        "kind": kind,
        "name": name,
        "format": _FORMAT,
        "saved_ms": schema.to_ms(wall_s),
        "arrays": packed.getvalue(),
    }


def _read(
    connection: Connection, kind: str, now_s: float, names: Container[str] | None = None
) -> Iterator[tuple[str, dict[str, NDArray[Any]]]]:
    """All of it can be learnt again, so a row that cannot be read does not keep the controller from starting."""
    learnt = schema.learnt
    fresh = learnt.c.saved_ms > schema.to_ms(now_s - _STALE_AFTER_S)
    for row in connection.execute(select(learnt).where(learnt.c.kind == kind, fresh)).all():
        if names is not None and row.name not in names:
            continue
        try:
            if row.format != _FORMAT:
                raise ValueError(f"a newer wattflock stored it, in format {row.format}")
            arrays = dict(np.load(io.BytesIO(row.arrays)))
        except Exception as error:  # numpy, zipfile and zlib each have their own
            _log.warning("the %s of %s must be learnt again: %s", kind, row.name or "the fleet", error)
        else:
            yield row.name, arrays
