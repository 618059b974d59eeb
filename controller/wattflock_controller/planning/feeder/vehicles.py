"""The load of electric vehicles that charge in the same hours of each day: section 6.2 and Fig. 7."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.foundation.arrays import Floats


class VehicleCharging(NamedTuple):
    """The defaults are the paper's: 30% of the transformer's mean load, from 17:00 to 21:00."""

    share: float = 0.3  # their power while they charge, over the mean load without them
    from_hour: float = 17.0  # on the local clock
    hours: float = 4.0

    def load_w(self, steps: Series, other_load_w: Floats) -> Floats:
        """Their mean power in each step. Export counts as no load, so that solar cannot make their load negative."""
        step_hours = steps.duration_s / 3600
        mean_w = float(np.average(other_load_w.clip(min=0), weights=step_hours))
        begins = _clock_hours(steps)
        charging_hours = self._hours_until(begins + step_hours) - self._hours_until(begins)
        return self.share * mean_w * charging_hours / step_hours

    def _hours_until(self, clock_hours: Floats) -> Floats:
        """The hours of charging since the first day's charging began."""
        days, rest = np.divmod(clock_hours - self.from_hour, 24)
        charged: Floats = days * self.hours + np.minimum(rest, self.hours)
        return charged


def _clock_hours(steps: Series) -> Floats:
    """When each step begins, in hours after a midnight. Times with no dates count from a midnight."""
    if not steps.dated:
        return steps.start_s / 3600
    moments = map(steps.local, steps.start_s)
    return np.array([moment.hour + moment.minute / 60 + moment.second / 3600 for moment in moments])
