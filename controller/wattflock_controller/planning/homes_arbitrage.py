"""Arbitrage with batteries that are in homes: only a change from the baseline is traded, and the owners are repaid.

The fleet earns the market's price on each change, and repays any rise in the owners' bills. So a kWh that a solar home
exports at a low price, and must buy back at a high one, is sold only if the market pays more than the difference.
"""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_controller.grid.outlook import StepLimits

from .battery import Battery
from .solver import LinearProgram, unit_w

_TIE_BREAK_PER_MWH = 0.05  # of two plans that earn the same, the one that changes less, and sooner
_MISS_PER_MWH = 1e7  # for a limit that may be out of reach


class RetailPrices(NamedTuple):
    import_per_mwh: Floats
    export_per_mwh: Floats


class BaselineRange(NamedTuple):
    """What the homes can be relied on to do in each step without the fleet. A plan holds anywhere in these ranges."""

    lowest_soc: Floats
    highest_soc: Floats
    lowest_w: Floats  # of the batteries
    highest_w: Floats
    imported_w: Floats  # at least
    exported_w: Floats  # at least
    certainty: Floats  # the chance that those two flows will really be there

    @classmethod
    def at_rest(cls, soc: float, load_w: float, steps: int) -> "BaselineRange":
        """Batteries that would stay as they are, in homes with a steady load."""
        return cls(*(np.full(steps, value) for value in (soc, soc, 0.0, 0.0, load_w, 0.0, 1.0)))


class HomesPlan(NamedTuple):
    change_w: Floats  # in each step, from the baseline
    bill_change: Floats  # in each step
    extra_soc: Floats  # beyond the baseline's, at the end of each step


def plan_homes_arbitrage(
    battery: Battery,
    price_per_mwh: Floats,
    hours: Floats,
    baseline: BaselineRange,
    retail: RetailPrices,
    *,
    extra_soc: float = 0.0,
    end_extra_soc: float | None = None,
    owed: float = 0.0,
    wear_cost_per_mwh: float = 0.0,
    margin: float = 0.0,
    later_price_per_mwh: float,
    limits: StepLimits | None = None,
) -> HomesPlan:
    """The changes that earn the most after repayments.

    `extra_soc` is how far the batteries are from their baseline now, and `owed` is the rise in the bills so far.
    Energy that is still missing at the end must be bought back at `later_price_per_mwh` and the owners' import price.
    Energy that is left over counts for nothing, since nobody may ever buy it from the fleet. With
    `end_extra_soc`, the plan ends as near to that as it can, whatever that costs.

    `margin` is the share of the gap between the owners' two prices that each MWh must earn on top, in either direction.
    It keeps a plan from trades that a small error in the baseline would turn into a loss.

    `limits` are those of the coming outages. Their reserve holds even where the baseline is lower.
    """
    steps = len(hours)
    scale_w = unit_w(battery)
    per_unit = scale_w / 1e6  # turns a price for one MWh into the price of `scale_w` for an hour
    full = battery.capacity_wh / scale_w
    connected_h = hours * limits.connected if limits else hours
    most_more = np.maximum(battery.charge_w - baseline.highest_w, 0.0) * connected_h / scale_w
    most_less = np.maximum(battery.discharge_w + baseline.lowest_w, 0.0) * connected_h / scale_w
    margin_per_mwh = margin * (retail.import_per_mwh - retail.export_per_mwh)
    wear = wear_cost_per_mwh + margin_per_mwh + _TIE_BREAK_PER_MWH * np.linspace(1, 2, steps)

    # Drawing more first cancels an export, and drawing less first cancels an import.
    program = LinearProgram()
    less_export = program.variables(steps, price_per_mwh + wear, high=baseline.exported_w * hours / scale_w)
    more_import = program.variables(steps, price_per_mwh + wear)
    less_import = program.variables(steps, wear - price_per_mwh, high=baseline.imported_w * hours / scale_w)
    more_export = program.variables(steps, wear - price_per_mwh)
    program.require(steps, (less_export, 1), (more_import, 1), high=most_more)
    program.require(steps, (less_import, 1), (more_export, 1), high=most_less)

    # The SOC limits always allow the baseline itself. The batteries may start beyond them, and must then come back.
    start = full * extra_soc
    extra = program.variables(steps, low=-np.inf)
    beyond = program.variables(steps, _MISS_PER_MWH * hours)
    least_extra = np.minimum(battery.soc_min - baseline.lowest_soc, 0.0)
    most_extra = np.maximum(battery.soc_max - baseline.highest_soc, 0.0)
    if limits:
        raised = limits.floor_soc > battery.soc_min + 1e-9
        least_extra = np.where(raised, np.minimum(limits.floor_soc - baseline.lowest_soc, most_extra), least_extra)
    program.require(steps, (extra, 1), (beyond, 1), low=full * least_extra)
    program.require(steps, (extra, 1), (beyond, -1), high=full * most_extra)
    first = np.append(start, np.zeros(steps - 1))
    stored = [(more, -battery.charge_efficiency) for more in (less_export, more_import)]
    stored += [(less, 1 / battery.discharge_efficiency) for less in (less_import, more_export)]
    program.require(steps, (extra, 1), (extra[:-1], -1, np.arange(1, steps)), *stored, low=first, high=first)
    _add_taper(program, battery, baseline, hours, extra, extra_soc)

    missing = program.variables(1, max(later_price_per_mwh + wear[-1], 0.0) / battery.charge_efficiency)
    program.require(1, (missing, 1), (extra[-1:], 1), low=0)
    if end_extra_soc is not None:
        over, under = (program.variables(1, _MISS_PER_MWH) for _ in range(2))
        program.require(1, (extra[-1:], 1), (over, -1), (under, 1), low=full * end_extra_soc, high=full * end_extra_soc)
    doubt_per_mwh = (1 - baseline.certainty) * (retail.import_per_mwh - retail.export_per_mwh)
    bill = [
        (less_export, retail.export_per_mwh + doubt_per_mwh),
        (more_import, retail.import_per_mwh),
        (less_import, doubt_per_mwh - retail.import_per_mwh),
        (more_export, -retail.export_per_mwh),
    ]
    # An owner whose bill falls keeps the saving, so the repayment is never below 0.
    repaid = program.variables(1, 1.0)
    one_row = np.zeros(steps, np.intp)
    buying_back = missing, -retail.import_per_mwh.mean() / battery.charge_efficiency
    program.require(
        1, (repaid, 1), buying_back, *((flow, -price, one_row) for flow, price in bill), low=owed / per_unit
    )

    solution = program.solve()
    bill_change = per_unit * np.sum([solution[flow] * price for flow, price in bill], axis=0)
    stored_wh = np.diff(solution[extra], prepend=start) * scale_w
    energy_wh = np.where(stored_wh > 0, stored_wh / battery.charge_efficiency, stored_wh * battery.discharge_efficiency)
    return HomesPlan(np.round(energy_wh / hours, 6) + 0.0, bill_change, solution[extra] / full)


def _add_taper(
    program: LinearProgram, battery: Battery, baseline: BaselineRange, hours: Floats, extra: Rows, extra_soc: float
) -> None:
    """The taper limits the SOC that each step can reach. Staying on the baseline is always possible."""
    steps = len(hours)
    full = battery.capacity_wh / unit_w(battery)
    soc = baseline.highest_soc
    for slope, intercept in battery.taper_limits(hours):
        spare = full * np.maximum(slope * soc + intercept - soc, 0.0)
        spare[0] += full * slope[0] * extra_soc
        spare += full * max(extra_soc, 0.0) * (1 - slope)
        program.require(steps, (extra, 1), (extra[:-1], -slope[1:], np.arange(1, steps)), high=spare)
