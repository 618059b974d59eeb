"""How much regulation a fleet of stepped units can offer, from its write budgets and the signal's mileage.

Each watt that the signal moves must be made by some unit that starts or ends a turn, and each of those is a write.
"""

from typing import NamedTuple

import numpy as np

from wattflock_controller.accounts.score import mileage
from wattflock_controller.dispatch.stepped import WRITES_A_TURN
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.foundation.arrays import Floats

REGD_MILEAGE_PER_H = 27.7  # on 22 July 2020. It stands in for a live signal, whose future is unknown

# Both are multiples of the signal's mean mileage, and were measured on simulated UPSs.
_MILEAGE_FOLLOWED = 1.1  # the units also make up for the changes in their houses' loads
_BUSIEST_HOUR = 2.0
_BEST_SCORE = 0.95
_SHARE_CARRYING = 0.25  # at most, since others must be free to start, and to charge
_FEWEST_STEPS = 6  # in the capacity. With fewer, one unit's step is too large an error


class SteppedUnits(NamedTuple):
    """A row for each set of units that are alike."""

    units: Floats
    carry_w: Floats  # of one unit: its house's usual load
    charge_w: Floats  # of one unit: its charge level in regulation
    writes: Floats  # to each setting, that it may spend in a day
    hold_s: Floats  # the least time between two changes


class SteppedOffer(NamedTuple):
    """The capacity, each way, that each limit allows."""

    by_writes_w: float
    by_holds_w: float
    by_loads_w: float
    least_w: float  # that the units can follow closely enough with no continuous unit beside them

    @property
    def capacity_w(self) -> float:
        return min(self.by_writes_w, self.by_holds_w, self.by_loads_w)

    @property
    def limit(self) -> str:
        """What decides the capacity."""
        limits_w = {"write budgets": self.by_writes_w, "hold times": self.by_holds_w, "house loads": self.by_loads_w}
        return min(limits_w, key=limits_w.__getitem__)

    def at_score(self, score: float, *, alone: bool) -> tuple[float, str]:
        """The capacity that reaches that score, and what decides it. `alone` means with no continuous unit."""
        if score > _BEST_SCORE:
            return 0.0, f"they score {_BEST_SCORE} at best"
        if alone and self.capacity_w < self.least_w:
            return 0.0, "too few units to follow a signal in whole steps"
        return self.capacity_w, self.limit


def mileage_per_h(signal: Recording) -> float:
    hours = (signal.duration_s - signal.missing_s) / 3600
    return mileage(np.clip(signal.values, -1, 1)) / hours


def stepped_offer(fleet: SteppedUnits, signal_mileage_per_h: float, hours: float) -> SteppedOffer:
    """For a program of that length. A budget is for a day, so a longer program is held to the same offer."""
    count = fleet.units
    # Carrying and charging wear different settings, and come equally often. A unit that cannot do both adds nothing.
    step_w = (fleet.carry_w + fleet.charge_w) / 2 * (np.minimum(fleet.carry_w, fleet.charge_w) > 0)
    followed_per_h = max(_MILEAGE_FOLLOWED * signal_mileage_per_h, 1e-9)
    turns = np.maximum(fleet.writes, 0) // WRITES_A_TURN
    movable_w = 2 * WRITES_A_TURN * (count * turns * step_w).sum()
    # A turn moves the fleet's power twice. It takes the unit for one hold, and for a second hold after its end.
    movable_w_per_h = (count * step_w * 3600 / np.maximum(fleet.hold_s, 1.0)).sum()
    return SteppedOffer(
        by_writes_w=float(movable_w / (followed_per_h * min(hours, 24.0))),
        by_holds_w=float(movable_w_per_h / (_BUSIEST_HOUR / _MILEAGE_FOLLOWED * followed_per_h)),
        by_loads_w=float(_SHARE_CARRYING * (count * np.minimum(fleet.carry_w, step_w)).sum()),
        least_w=float(_FEWEST_STEPS * (count * step_w).sum() / max(count.sum(), 1)),
    )
