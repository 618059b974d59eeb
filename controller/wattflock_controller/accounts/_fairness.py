"""How evenly work was shared."""

import numpy as np
from numpy.typing import ArrayLike


def jain_index(use: ArrayLike) -> float | None:
    """1 when all are used alike, and 1/N when one does everything. None if nothing was used."""
    amounts = np.asarray(use, dtype=np.float64)
    if not amounts.any():
        return None
    return float(amounts.mean() ** 2 / (amounts**2).mean())


def entropy_index(use: ArrayLike) -> float | None:
    """The same scale by Shannon's entropy H of the shares: e^H / N."""
    amounts = np.asarray(use, dtype=np.float64)
    if not amounts.any():
        return None
    shares = amounts[amounts > 0] / amounts.sum()
    return float(np.exp(-(shares * np.log(shares)).sum()) / len(amounts))
