"""Newer prices laid over those that are stored."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .series import Series

MOST_INTERVALS = 250_000

_SLIVER_S = 1e-3


def merged(stored: Series | None, newer: Series) -> Series:
    """Where both have a price, the newer one counts. If that changes nothing, the result is `stored` itself."""
    if stored is None:
        return newer
    if newer.unit != stored.unit or newer.extras.keys() != stored.extras.keys():
        new, old = (" with ".join((series.unit or "no unit", *series.extras)) for series in (newer, stored))
        raise InputError(f"the new prices are in {new}, and the stored ones are in {old}. Use another name for them")
    edges_s = np.unique(np.concatenate((stored.start_s, stored.end_s, newer.start_s, newer.end_s)))
    start_s, duration_s = edges_s[:-1], np.diff(edges_s)
    middle_s = start_s + duration_s / 2
    rows = _rows_at(stored, middle_s)
    stays = (rows >= 0) & (_rows_at(newer, middle_s) < 0) & (duration_s > _SLIVER_S)
    names = list(stored.extras)
    older = _columns(stored, names)[:, rows[stays]]
    older[0] = start_s[stays]
    older[1] = duration_s[stays]
    columns = np.hstack((older, _columns(newer, names)))
    columns = columns[:, columns[0].argsort()]
    if np.array_equal(columns, _columns(stored, names), equal_nan=True):
        return stored
    return _with_columns(newer, columns, names)


def since(series: Series, oldest_s: float) -> Series | None:
    """The intervals that end after that time, if there are any."""
    kept = series.end_s > oldest_s
    names = list(series.extras)
    return _with_columns(series, _columns(series, names)[:, kept], names) if kept.any() else None


def check_size(series: Series) -> None:
    if len(series) > MOST_INTERVALS:
        raise InputError(f"there would be over {MOST_INTERVALS:,} prices. Lower the feed's keep_days")


def _rows_at(series: Series, moments_s: Floats) -> NDArray[np.intp]:
    """It is -1 for a moment with no price."""
    rows = series.start_s.searchsorted(moments_s, "right") - 1
    return np.where(moments_s < series.end_s[rows], rows, -1)


def _columns(series: Series, extras: list[str]) -> Floats:
    return np.array([series.start_s, series.duration_s, series.values, *(series.extras[name] for name in extras)])


def _with_columns(series: Series, columns: Floats, extras: list[str]) -> Series:
    start_s, duration_s, values, *rest = np.ascontiguousarray(columns)
    named = dict(zip(extras, rest, strict=True))
    return replace(series, start_s=start_s, duration_s=duration_s, values=values, extras=named)
