"""The base point: the steady power about which a fleet regulates, and with which it recovers its SOC."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

INTERVAL_S = 300.0  # one base point is declared for this long

_RECOVERY_H = 1.0  # a base point would bring the fleet to mid-charge in this time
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
