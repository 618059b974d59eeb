"""Series as regulation signals."""

from pathlib import Path

import numpy as np

from wattflock_protocols import InputError

from .reader import read_series
from .series import Series
from .signals import Recording

_LARGEST = 1.05  # PJM's own values stray slightly past ±1


def read_signal(path: Path, select: str | None = None) -> Recording:
    return as_recording(read_series(path, select=select))


def as_recording(series: Series) -> Recording:
    if (largest := series.values[np.abs(series.values).argmax()]) ** 2 > _LARGEST**2:
        raise InputError(
            f"{series.source}: {series.name} reaches {largest:g}, and a signal lies between -1 and 1. "
            "If it is an area control error, scale it with `wattflock ace`"
        )
    return Recording(Path(series.source).name, series.start_s - series.start_s[0], series.values)


def signal_from_ace(ace: Series, full_scale: float) -> Recording:
    """A negative area control error is a shortfall of generation, and so asks for discharge."""
    if any(np.abs(ace.values - nominal_hz).max() < 3 for nominal_hz in (50, 60)):
        raise InputError(
            f"{ace.source}: {ace.name} stays near {np.median(ace.values):.0f} and never changes sign, so it looks like "
            "a frequency in Hz. An area control error lies around 0: subtract the nominal frequency first"
        )
    return Recording(
        Path(ace.source).name, ace.start_s - ace.start_s[0], np.clip(-ace.values / full_scale, -1, 1) + 0.0
    )
