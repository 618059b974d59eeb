"""A few days of signal that stand for many."""

import logging

import numpy as np

from wattflock_controller.feeds.signals import Recording
from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)

STEP_S = 4.0
_DAY_S = 86_400
_MOST_MISSING = 0.01


def signal_days(signal: Recording) -> Floats:
    """A row for each 24 hours. Across a short gap the last value holds, and a day with more missing is left out."""
    whole_days = int((signal.duration_s + signal.step_s) // _DAY_S)
    times_s = np.arange(0, whole_days * _DAY_S, STEP_S).reshape(whole_days, round(_DAY_S / STEP_S))
    rows = signal.time_s.searchsorted(times_s + 1e-6) - 1
    usable = (times_s - signal.time_s[rows] >= 2 * signal.step_s).mean(axis=1) <= _MOST_MISSING
    if not usable.any():
        raise InputError(f"{signal.name} has no whole day of signal with under {_MOST_MISSING:.0%} missing")
    if not usable.all():
        _log.warning("%s: %d of its days have gaps, and are left out", signal.name, (~usable).sum())
    days: Floats = np.clip(signal.values[rows[usable]], -1, 1)
    return days


def reduce_scenarios(days: Floats, count: int) -> tuple[Rows, Floats]:
    """Forward selection: add the day that brings all days nearest to a chosen one, until there are enough.

    Each day then gives its probability to the nearest that was chosen.
    """
    products = days @ days.T
    distances = np.sqrt(np.maximum(products.diagonal() + products.diagonal()[:, None] - 2 * products, 0))
    chosen: list[int] = []
    nearest = np.full(len(days), np.inf)
    while len(chosen) < count and nearest.any():
        chosen.append(int(np.minimum(distances, nearest).sum(axis=1).argmin()))
        nearest = np.minimum(nearest, distances[chosen[-1]])
    return np.array(chosen), np.bincount(distances[chosen].argmin(axis=0), minlength=len(chosen)) / len(days)
