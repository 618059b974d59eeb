"""The rolling score, by which PJM stops paying a fleet that does not follow its signal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags

ROLLING_WINDOW_S = 100 * 3600  # of regulation, however many days that takes
_QUALIFYING_SCORE = 0.75  # of PJM's test for a new resource


class PeriodScore(NamedTuple):
    """What one scoring period adds to the rolling score."""

    start_s: float
    served_s: float
    score: float


def disqualified(record: Sequence[PeriodScore], limit: float) -> Flags:
    """For each period, oldest first, whether the mean score of the window that ends with it is under the limit."""
    _, served_s, score = np.array(record, dtype=np.float64).reshape(-1, 3).T
    total_s = np.cumsum(np.append(0, served_s))
    score_s = np.cumsum(np.append(0, served_s * score))
    window_s = np.minimum(total_s[1:], ROLLING_WINDOW_S)
    rolling = (score_s[1:] - np.interp(total_s[1:] - window_s, total_s, score_s)) / window_s
    under_limit = rolling.round(9) < limit
    # In a short record one bad hour outweighs the rest, and would take the pay of the good hours after it.
    passes_as_new = (window_s < ROLLING_WINDOW_S) & (score >= _QUALIFYING_SCORE)
    flags: Flags = under_limit & ~passes_as_new
    return flags
