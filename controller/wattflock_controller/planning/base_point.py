"""The base point: the steady power about which a fleet regulates, and with which it recovers its SOC."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

INTERVAL_S = 300.0  # one base point is declared for this long
NOTICE_S = 60.0  # and this long ahead

_RECOVERY_H = 1.0  # a base point would bring the fleet to mid-charge in this time
_STEPPED_RECOVERY_H = 3.0  # slower, since each move of the base point costs writes to flash
# As multiples of the capacity that the stepped units give.
_MOST_STEPPED_BASE = 2
_CHARGE_NEEDED = 8  # of the charge levels on offer together, since most units are holding a level at any time
_BASE_WHEN_FULL = -3
_STEEPEST_RISE = 0.25  # from one interval to the next, since the units that carry their houses must hold their levels
_SPARE_POWER_USED = 0.5  # the rest is kept to make up for units that fail


class Declaration(NamedTuple):
    """The base point for one interval."""

    start: float
    end: float
    base_w: float
    up_w: float
    down_w: float


def base_point_w(
    deficit_wh: Floats | float, spare_charge_w: Floats | float, spare_discharge_w: Floats | float
) -> Floats:
    """The base point, from the energy that is missing to mid-charge and the power that is not assigned."""
    highest_w = _SPARE_POWER_USED * np.maximum(spare_charge_w, 0.0)
    lowest_w = -_SPARE_POWER_USED * np.maximum(spare_discharge_w, 0.0)
    base_w: Floats = np.clip(deficit_wh / _RECOVERY_H, lowest_w, highest_w)
    return base_w


def stepped_base_point_w(deficit_wh: float, charge_levels_w: float, capacity_w: float, before_w: float) -> float:
    """The stepped units' part of the base point.

    Full units cannot charge. Until enough of them have room, the fleet follows the signal by discharging more or less.
    """
    if not capacity_w:
        return 0.0
    most_w = _MOST_STEPPED_BASE * capacity_w
    recovery_w = min(max(deficit_wh / _STEPPED_RECOVERY_H, -most_w), most_w)
    lacking = max(1 - charge_levels_w / (_CHARGE_NEEDED * capacity_w), 0.0) if deficit_wh < 0 else 0.0
    return min(recovery_w + lacking * _BASE_WHEN_FULL * capacity_w, before_w + _STEEPEST_RISE * capacity_w)
