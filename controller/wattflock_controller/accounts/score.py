"""Regulation performance scores. Signal and response are about the base point."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

_SAMPLE_S = 10.0
_WINDOW, _SHIFTS = 31, 30
_FLAT_SLOPE = 0.05  # MW a sample, when 5 MW is assigned
_WORKBOOK_MW = 5.0


class Classic(NamedTuple):
    accuracy: float
    delay: float
    precision: float

    @property
    def score(self) -> float:
        return sum(self) / 3


def score_pjm_2025(
    time_s: ArrayLike, signal_w: ArrayLike, response_w: ArrayLike, assigned_w: ArrayLike
) -> float | None:
    """PJM's score from October 2025, over the whole run and with no latency forgiven.

    Signal and response are about the base point. None if there is nothing to score.
    """
    signal, response, assigned = _sampled(time_s, signal_w, response_w, assigned_w)
    return max(0.0, float(1 - errors_pjm_2025(signal, response, assigned).mean())) if len(signal) else None


def errors_pjm_2025(signal_w: Floats, response_w: Floats, assigned_w: Floats) -> Floats:
    errors: Floats = np.abs(response_w - signal_w) / (0.5 * np.abs(signal_w).mean(axis=0) + 0.5 * assigned_w)
    return errors


def score_pjm_classic(
    time_s: ArrayLike, signal_w: ArrayLike, response_w: ArrayLike, assigned_w: ArrayLike
) -> Classic | None:
    """The three parts as PJM's workbook has them. None for a run under ten minutes, or a signal that stays at 0.

    The last five minutes are scored only as the response to what came before.
    """
    signal, response, assigned = _sampled(time_s, signal_w, response_w, assigned_w)
    # In the workbook's own megawatts, so that the score does not depend on the size of the fleet.
    signal, response, scored = (
        _WORKBOOK_MW * signal / assigned,
        _WORKBOOK_MW * response / assigned,
        len(signal) - _WINDOW,
    )
    if scored < _SHIFTS or not signal[:scored].any():
        return None
    (signals, signal_slopes), (responses, response_slopes) = _windows(signal), _windows(response)
    count = len(signals) - _SHIFTS
    matches = np.empty((count, _SHIFTS))
    for shift in range(_SHIFTS):
        slopes = signal_slopes[:count], response_slopes[shift : shift + count]
        correlation = (signals[:count] * responses[shift : shift + count]).sum(axis=1)
        steep = np.minimum(*map(np.abs, slopes)) > _FLAT_SLOPE
        matches[:, shift] = np.where(steep, np.maximum(correlation, 0), 1 - np.abs(slopes[0] - slopes[1]))
    best_shift = matches.round(12).argmax(axis=1)  # the first of equals, whatever rounding says
    misses = np.abs(response - signal)[:scored] / np.abs(signal[:scored]).mean()
    return Classic(
        accuracy=float(matches.max(axis=1).mean()),
        delay=float(1 - np.maximum(best_shift - 1, 0).mean() / _SHIFTS),
        precision=float(np.clip(1 - misses, 0, 1).mean()),
    )


def mileage(signal: ArrayLike) -> float:
    """The sum of a signal's movements, in its own unit."""
    return float(np.abs(np.diff(np.asarray(signal, dtype=np.float64))).sum())


def _windows(values: Floats) -> tuple[Floats, Floats]:
    """Each five minutes, centred and of length 1, so that a dot product is a correlation; and its slope."""
    windows = sliding_window_view(values, _WINDOW)
    centred, places = windows - windows.mean(axis=1, keepdims=True), np.arange(_WINDOW) - _WINDOW // 2
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(lengths > 0, lengths, 1), (centred * places).sum(axis=1) / (places**2).sum()


def _sampled(*columns: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """The first row of each 10 s, so that a signal is always compared with the response of its own instant."""
    try:
        time, signal, response, assigned = np.broadcast_arrays(*(np.array(c, np.float64, ndmin=1) for c in columns))
    except ValueError:
        raise InputError("time, signal and response must be lists of numbers, equally long") from None
    if not np.isfinite([time, signal, response, assigned]).all():
        raise InputError("a score needs finite numbers: leave out the rows that have none")
    _, rows = np.unique((time - time[:1] + 0.01) // _SAMPLE_S, return_index=True)  # a stamp may be a little early
    rows = rows[assigned[rows] > 0]
    return signal[rows], response[rows], assigned[rows]
