"""A run's record: a row a cycle."""

from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import numpy as np

from wattflock_controller.dispatch.target import Target
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .score import score_pjm_2025

_COLUMNS = ("time_s", "target_w", "delivered_w", "base_w", "assigned_w")


class Trace:
    def __init__(self, file: TextIO | None = None) -> None:
        self._file = file
        self._values = array("d")
        if file:
            print(",".join(_COLUMNS), file=file)

    def add(self, time_s: float, target: Target, delivered_w: float) -> None:
        powers = (target.power_w or 0.0, delivered_w, target.base_w, target.assigned_w)
        self._values.extend((time_s, *powers))
        if self._file:
            print(round(time_s, 3), *(f"{power:z.1f}" for power in powers), sep=",", file=self._file)

    def column(self, name: str) -> Floats:
        return np.array(self._values[_COLUMNS.index(name) :: len(_COLUMNS)])

    def score(self) -> float | None:
        time_s, target_w, delivered_w, base_w, assigned_w = map(self.column, _COLUMNS)
        return score_pjm_2025(time_s, target_w - base_w, delivered_w - base_w, assigned_w)


@contextmanager
def open_trace(path: Path | None) -> Iterator[Trace]:
    """A trace that is also written to `path` row by row, so that an interrupted run keeps what it had."""
    if path is None:
        yield Trace()
        return
    try:
        file = path.open("w", buffering=1, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write the trace to {path}: {error.strerror}") from None
    with file:
        yield Trace(file)
