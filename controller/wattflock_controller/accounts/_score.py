"""Regulation performance scores."""

import numpy as np
from numpy.typing import ArrayLike

from wattflock_protocols import InputError

_SAMPLE_S = 10.0


def score_pjm_2025(
    time_s: ArrayLike, signal_w: ArrayLike, response_w: ArrayLike, assigned_w: ArrayLike
) -> float | None:
    """PJM's score from October 2025, over the whole run and with no latency forgiven.

    Signal and response are about the base point. None if there is nothing to score.
    """
    try:
        time, signal, response, assigned = np.broadcast_arrays(
            *(np.array(column, dtype=np.float64, ndmin=1) for column in (time_s, signal_w, response_w, assigned_w))
        )
    except ValueError:
        raise InputError("time, signal and response must be lists of numbers, equally long") from None
    if not np.isfinite([time, signal, response, assigned]).all():
        raise InputError("a score needs finite numbers: leave out the rows that have none")
    # The first row of each 10 s, so that a signal is always compared with the response of its own instant.
    _, rows = np.unique((time - time[:1] + 1e-6) // _SAMPLE_S, return_index=True)
    rows = rows[assigned[rows] > 0]
    if not len(rows):
        return None
    scale = 0.5 * np.abs(signal[rows]).mean() + 0.5 * assigned[rows]
    return max(0.0, float(1 - (np.abs(response[rows] - signal[rows]) / scale).mean()))
