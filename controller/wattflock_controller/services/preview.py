"""What a program would do, before it is added. It is an estimate, for the fleet as one battery at its present SOC."""

import math
from typing import NamedTuple

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.grid.outlook import StepLimits
from wattflock_controller.planning import Battery

from .base import PreviewContext, ServiceKind
from .planning_inputs import OutagesAhead

_MOST_STEPS = 400
_LONGEST_S = 7 * 86_400
_STEPS_S = (10, 60, 300, 900, 1800)


class Preview(NamedTuple):
    start_s: Floats  # of each step
    step_s: float
    price_per_mwh: Floats  # NaN where there is none
    planned_w: Floats | None = None  # None if the kind cannot know it
    power_w: Floats | None = None  # as far as the fleet's power and energy allow
    soc: Floats | None = None  # at the end of each step
    rebound_wh: float | None = None  # that the batteries take from the grid afterwards, to be back at their present SOC
    energy_earnings: float | None = None  # with the rebound bought, or the surplus sold, in the hours that follow
    regulation_earnings: float | None = None  # for the capacity alone, at a score of 1


def preview(
    service: ServiceKind,
    battery: Battery,
    span_s: tuple[float, float],
    now_s: float,
    recovery_h: float,
    prices: Series | None,
    regulation_prices: Series | None,
    outages: OutagesAhead | None = None,
) -> Preview:
    """Of the first week of the span that is still to come."""
    first_s = max(span_s[0], now_s)
    length_s = min(span_s[1] - first_s, _LONGEST_S)
    steps = math.ceil(length_s / next(step_s for step_s in _STEPS_S if length_s / step_s <= _MOST_STEPS))
    step_s = length_s / steps
    start_s = first_s + step_s * np.arange(steps)
    per_mwh = prices.mean_over(start_s, start_s + step_s, price_per_mwh(prices)) if prices else np.full(steps, np.nan)
    found = Preview(start_s, step_s, per_mwh)
    if service.regulation_w and regulation_prices:
        per_mw_h = regulation_prices.mean_over(start_s, start_s + step_s).mean()
        found = found._replace(regulation_earnings=_known(service.regulation_w / 1e6 * length_s / 3600 * per_mw_h))
    limits = None
    if outages:
        battery, limits = outages.limits(outages.filled_by(battery, now_s, first_s), start_s, start_s + step_s)
    planned_w = service.preview(PreviewContext(battery, span_s[0], start_s, step_s, per_mwh, limits))
    if planned_w is None:
        return found

    hours = step_s / 3600
    soc = _follow(battery, planned_w * hours, hours, limits)
    energy_wh = battery.energy_wh(soc)
    back_wh = float(battery.energy_wh(np.array([soc[-1], battery.soc]))[1])
    earnings = None
    if prices:
        after_s = np.array([first_s + length_s])
        later_per_mwh = prices.mean_over(after_s, after_s + 3600 * max(recovery_h, 1.0), price_per_mwh(prices))[0]
        amounts_wh, at_per_mwh = np.append(energy_wh, back_wh), np.append(per_mwh, later_per_mwh)
        earnings = _known(-(amounts_wh * at_per_mwh).sum(where=np.abs(amounts_wh) > 1e-6) / 1e6)
    return found._replace(
        planned_w=planned_w, power_w=energy_wh / hours, soc=soc, rebound_wh=max(back_wh, 0.0), energy_earnings=earnings
    )


def _follow(battery: Battery, wanted_wh: Floats, hours: float, limits: StepLimits | None) -> Floats:
    """The SOC after each step. A reserve for an outage is filled, whatever the program wants."""
    connected, floor_soc = limits or StepLimits(np.ones(len(wanted_wh)), np.full(len(wanted_wh), battery.soc_min))
    most_in_wh = battery.charge_w * hours * connected
    energy_wh = np.clip(wanted_wh, -battery.discharge_w * hours * connected, most_in_wh)
    refills = (floor_soc > battery.soc_min + 1e-9) * most_in_wh * battery.charge_efficiency / battery.capacity_wh
    stored_wh = np.where(energy_wh > 0, energy_wh * battery.charge_efficiency, energy_wh / battery.discharge_efficiency)
    socs, soc = [], battery.soc
    for change, floor, refill in np.column_stack((stored_wh / battery.capacity_wh, floor_soc, refills)).tolist():
        soc = min(max(soc + change, min(floor, soc + refill)), max(battery.soc_max, soc))
        socs.append(soc)
    return np.array(socs)


def _known(amount: float) -> float | None:
    return None if math.isnan(amount) else float(amount) + 0.0
