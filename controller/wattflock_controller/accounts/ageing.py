"""Capacity lost to cycling, by rainflow counting and Table 3 of Mehmood and Arshad, IEEE Access, 2020."""

from dataclasses import dataclass

import numpy as np
import rainflow
from numpy.typing import ArrayLike

from .intervals import Intervals

# The table loses 16% in 5,000 cycles of 20% depth, and in 1,000 of 80%. We draw straight lines through those,
# from no loss at no depth and on to full depth.
_DEPTHS = (0.0, 0.2, 0.8, 1.0)
_LOSS_PER_CYCLE = (0.0, 0.16 / 5000, 0.16 / 1000, 0.16 / 1000 + (0.16 / 1000 - 0.16 / 5000) / 3)
_LOSS_AT_END_OF_LIFE = 0.2
_CALENDAR_LIFE_YEARS = 15.0  # the table knows nothing of age alone, and would give an idle battery for ever
_YEAR_H = 8766

# A home's use repeats weekly. A day less than a week is asked for, so that a week with a short gap is enough.
LEAST_DAYS_FOR_A_YEAR = 6
_LEAST_HOURS = 24 * LEAST_DAYS_FOR_A_YEAR


@dataclass(frozen=True)
class Ageing:
    cycles: float
    mean_depth: float
    capacity_lost: float  # as a fraction of new

    def life_years(self, over_hours: float) -> float:
        """How long a new battery would take to fall to 80%, if it were always used as in those hours.

        This is the arithmetic alone. The caller must judge whether those hours can stand for years.
        """
        if not self.capacity_lost:
            return _CALENDAR_LIFE_YEARS
        return min(_LOSS_AT_END_OF_LIFE / self.capacity_lost * over_hours / _YEAR_H, _CALENDAR_LIFE_YEARS)


def age(soc: ArrayLike) -> Ageing:
    """What a history of SOC did to a battery. Unknown values are passed over."""
    history = np.asarray(soc, dtype=np.float64)
    history = history[~np.isnan(history)]
    # The last value is repeated because the counter needs three, to see even one swing.
    counted = [cycle for cycle in rainflow.count_cycles([*history.tolist(), *history[-1:].tolist()]) if cycle[0]]
    if not counted:
        return Ageing(0.0, 0.0, 0.0)
    depths, counts = np.array(counted).T
    lost = (counts * np.interp(depths, _DEPTHS, _LOSS_PER_CYCLE)).sum()
    return Ageing(float(counts.sum()), float(np.average(depths, weights=counts)), float(lost))


def hours_with_soc(intervals: Intervals) -> float:
    """The metered time that says something about wear."""
    return float(intervals.duration_s.sum(where=~np.isnan(intervals.soc))) / 3600


def metered_life_years(ageing: Ageing, hours: float) -> float | None:
    """None if those hours of a home's use are too few to stand for years."""
    return ageing.life_years(hours) if hours >= _LEAST_HOURS else None


def rests_on_too_little(life_years: float, capacity_lost: float, period_hours: float) -> bool:
    """For a life that was stored to a tenth of a year, without the hours that it came from."""
    most_hours = period_hours
    if life_years < _CALENDAR_LIFE_YEARS:
        most_hours = min(most_hours, (life_years + 0.05) * _YEAR_H * capacity_lost / _LOSS_AT_END_OF_LIFE)
    return most_hours < _LEAST_HOURS
