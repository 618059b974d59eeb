"""The stored energy that would carry a transformer's load through an outage."""

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.battery import Battery


def dynamic_reserve_wh(battery: Battery, hours: Floats, load_w: Floats, outage_hours: float) -> Floats:
    """Eq. 9 from each step's end, on top of `soc_min`. Past the end, the last day repeats."""
    ends = np.append(0, hours.cumsum())
    used_wh = np.append(0, (load_w.clip(min=0) * hours).cumsum())
    day = min(24.0, ends[-1])
    until = ends[1:] + outage_hours
    repeats = np.ceil((until - ends[-1]).clip(min=0) / day)
    day_wh = used_wh[-1] - np.interp(ends[-1] - day, ends, used_wh)
    return static_reserve_wh(battery, np.interp(until - repeats * day, ends, used_wh) + repeats * day_wh - used_wh[1:])


def static_reserve_wh(battery: Battery, backup_wh: Floats) -> Floats:
    """It may be more than the battery holds, so that the shortfall is reported."""
    return battery.capacity_wh * battery.soc_min + backup_wh
