"""How evenly work was shared."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Use(NamedTuple):
    """All that the two indices need, in sums that can be added."""

    units: float
    total: float
    squares: float
    x_log_x: float

    @classmethod
    def of(cls, use: ArrayLike) -> "Use":
        amounts = np.asarray(use, dtype=np.float64).ravel()
        used = amounts[amounts > 0]
        return cls(len(amounts), *(float(terms.sum()) for terms in (amounts, amounts**2, used * np.log(used))))

    @classmethod
    def added(cls, parts: Iterable["Use"]) -> "Use":
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def jain(self) -> float | None:
        return self.total**2 / self.squares / self.units if self.squares else None

    @property
    def entropy(self) -> float | None:
        return math.exp(math.log(self.total) - self.x_log_x / self.total) / self.units if self.total > 0 else None


def jain_index(use: ArrayLike) -> float | None:
    """1 when all are used alike, and 1/N when one does everything. None if nothing was used."""
    return Use.of(use).jain


def entropy_index(use: ArrayLike) -> float | None:
    """The same scale by Shannon's entropy H of the shares: e^H / N."""
    return Use.of(use).entropy
