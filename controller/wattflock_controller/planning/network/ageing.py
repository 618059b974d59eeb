"""What a schedule does to a battery: its cycles (Eq. 5), and the capacity that it loses (Eq. 6).

The network paper takes Eq. 6's function from Millner, "Modeling Lithium Ion Battery Degradation in Electric Vehicles",
2010, and gives no constants. Age alone is left out: it does not depend on a battery being used.
"""

import math
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .check import soc
from .problem import NetworkProblem, NetworkSchedule

_LOSS_PER_FULL_CYCLE = 3.66e-5  # Millner's K_co, at a mean SOC of 0.5 and 25 °C
_SWING_SCALE = 0.717  # K_ex
_PER_QUARTER_OF_SOC = 0.916  # K_soc
_PER_KELVIN = 0.0693  # about twice the loss for each 10 °C
_NOMINAL_C = 25.0
_ZERO_C_IN_KELVIN = 273.0
_INTERVAL_H = 24.0  # each term of Eq. 6 is one day


class CycleAgeing(NamedTuple):
    cycles: float
    capacity_lost: float  # Eq. 6's L: 0 is new, and 1 is no capacity left


def battery_ageing(problem: NetworkProblem, schedule: NetworkSchedule) -> dict[str, CycleAgeing]:
    """For each battery, by its id."""
    return {
        battery.id: cycle_ageing(np.append(battery.soc, levels), problem.step_h, battery.celsius)
        for battery, levels in zip(problem.batteries, soc(problem, schedule).T, strict=True)
    }


def cycle_ageing(levels: Floats, step_h: float, celsius: float) -> CycleAgeing:
    """`levels` is the SOC of a new battery at the start, and then at the end of each step."""
    steps = max(round(_INTERVAL_H / step_h), 1)
    lost = 0.0
    for first in range(0, len(levels) - 1, steps):
        lost += (1 - lost) * _lost_in_interval(levels[first : first + steps + 1], celsius)
    return CycleAgeing(_cycles(levels), lost)


def _cycles(levels: Floats) -> float:
    """Eq. 5, divided by 2Q where the paper prints Q/2: one full charge and one full discharge are one cycle."""
    return float(np.abs(np.diff(levels)).sum()) / 2


def _lost_in_interval(levels: Floats, celsius: float) -> float:
    # The SOC moves in a straight line within a step, so these are the exact means over time.
    middles = (levels[:-1] + levels[1:]) / 2
    mean_soc = middles.mean()
    variance = middles.var() + (np.diff(levels) ** 2).mean() / 12
    swing = math.sqrt(12 * variance)  # the standard deviation, scaled to be 1 for a steady full cycle
    coolness = (_ZERO_C_IN_KELVIN + _NOMINAL_C) / (_ZERO_C_IN_KELVIN + celsius)
    by_swing = math.exp((swing - 1) / _SWING_SCALE * coolness)
    by_mean_soc = math.exp(_PER_QUARTER_OF_SOC * (mean_soc - 0.5) / 0.25)
    by_temperature = math.exp(_PER_KELVIN * (celsius - _NOMINAL_C) * coolness)
    return _LOSS_PER_FULL_CYCLE * _cycles(levels) * by_swing * by_mean_soc * by_temperature
