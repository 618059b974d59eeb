"""Peak shaving and regulation from one battery: Eq. 8 to 11 of Shi, Xu, Wang and Zhang.

The paper has variables for every 4 s. While the signal keeps its sign within a demand window, cost depends only on the
energy moved in that whole stretch, and SOC moves one way. So one set of variables for each stretch gives the same
optimum, with some 600 sets for a day of RegD in place of 21,600.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_controller.planning.battery import Battery
from wattflock_controller.planning.solver import LinearProgram, Storage, add_storage, unit_w

from .known_load import cap_windows
from .tariff import Bill, Tariff, bill

_MONTH_H = 30 * 24

# A day pays a thirtieth of the demand charge on its own peak, as in the paper. Or the month pays it on its highest.
Billing: TypeAlias = Literal["day", "month"]
MismatchAt: TypeAlias = Literal["battery", "meter"]


@dataclass(frozen=True, kw_only=True)
class Market:
    """Eq. 5."""

    capacity_price_per_mwh: float  # for each MW and hour on offer
    mismatch_penalty_per_mwh: float
    mismatch_at: MismatchAt = "battery"  # at the meter, as in Eq. 8a, the load's departure from its baseline counts too
    least_score: float = 0.0  # by the pjm-2025 rules
    confidence: float = 0.95  # the share of half hours that must reach that score


class Response(NamedTuple):
    """What a battery did in each step, or in each stretch. None of them spans two windows."""

    hours: Floats
    window: Rows
    asked_wh: Floats  # positive charges
    charged_wh: Floats
    discharged_wh: Floats
    over_baseline_wh: Floats | float = 0.0  # the load less its baseline, if the mismatch is measured at the meter

    def mismatch_wh(self) -> float:
        """Each way apart, so that a linear program gains nothing by charging and discharging at once."""
        needed_wh = self.asked_wh - self.over_baseline_wh
        asked_in = np.maximum(needed_wh, 0)
        asked_out = np.maximum(-needed_wh, 0)
        return float(np.abs(self.charged_wh - asked_in).sum() + np.abs(self.discharged_wh - asked_out).sum())


class JointPlan(NamedTuple):
    capacity_w: float
    threshold_w: float  # Eq. 13, as its mean over the scenarios
    cost: float  # expected. It ranks plans that were costed in the same way, and is no bill
    responses: list[Response]  # to each scenario
    peak_so_far_w: float = 0.0  # of the billing period, before this day


@dataclass(frozen=True)
class Site:
    battery: Battery
    tariff: Tariff
    market: Market
    most_capacity_w: float = math.inf  # nor is more ever offered than the battery's power
    billing: Billing = "day"

    def peak_cost_per_kw(self, hours: float) -> float:
        """What a plan for that many hours pays for each kW by which it raises the billed peak."""
        share = 1.0 if self.billing == "month" else hours / _MONTH_H
        return share * self.tariff.demand_charge_per_kw

    def plan(
        self,
        load_w: Floats,
        signals: Sequence[Floats],
        probabilities: Sequence[float] = (1.0,),
        *,
        capacity_w: float | None = None,
        peak_so_far_w: float = 0.0,
    ) -> JointPlan:
        """Eq. 8, with the load's forecast as the baseline. It finds the capacity, unless that is given.

        `load_w` has a mean for each window. Each signal covers the same time, with +1 asking for discharge.
        """
        program, unit, tariff = LinearProgram(), unit_w(self.battery), self.tariff
        total_h = len(load_w) * tariff.window_s / 3600
        most_w = min(self.battery.charge_w, self.battery.discharge_w, self.most_capacity_w)
        limits = np.array((0, most_w) if capacity_w is None else (capacity_w, capacity_w)) / unit
        capacity = program.variables(1, -self.market.capacity_price_per_mwh * total_h, *limits)
        peak_costs = np.array(probabilities) * 1000 * self.peak_cost_per_kw(total_h)
        peaks = program.variables(len(signals), peak_costs, peak_so_far_w / unit)

        scenarios = []
        for signal, probability, peak in zip(signals, probabilities, peaks[:, None], strict=True):
            stretches = _stretches(signal, len(load_w), total_h)
            storage = self._add_response(program, stretches, capacity, probability, in_market=limits[1] > 0)
            cap_windows(program, storage, peak, stretches.window, stretches.hours, load_w[stretches.window] / unit)
            scenarios.append((stretches, storage))

        solution = unit * program.solve()
        capacity_w = max(float(solution[capacity[0]]), 0.0)
        responses = [
            Response(hours, window, capacity_w * asked_h, solution[storage.charge], solution[storage.discharge])
            for (hours, window, asked_h), storage in scenarios
        ]
        peaks_w = [max(self.bill(load_w, response, capacity_w).peak_w, peak_so_far_w) for response in responses]
        threshold_w = float(np.dot(probabilities, peaks_w))
        return JointPlan(capacity_w, threshold_w, program.objective * unit / 1e6, responses, peak_so_far_w)

    def plan_peak_shaving(self, load_w: Floats, peak_so_far_w: float = 0.0) -> JointPlan:
        """Eq. 9. With no capacity on offer, there is no penalty for moving."""
        return self.plan(load_w, [np.zeros(len(load_w))], capacity_w=0, peak_so_far_w=peak_so_far_w)

    def plan_regulation(self, windows: int, signal: Floats, capacity_w: float | None = None) -> JointPlan:
        """Eq. 10: the most that regulation can earn, with no thought for the site's bill."""
        wear_alone = Tariff(wear_cost_per_mwh=self.tariff.wear_cost_per_mwh, window_s=self.tariff.window_s)
        return replace(self, tariff=wear_alone).plan(np.zeros(windows), [signal], capacity_w=capacity_w)

    def bill(self, load_w: Floats, response: Response, capacity_w: float) -> Bill:
        """Eq. 8a and 11. A day bears a thirtieth of the demand charge, and pays to restore the SOC."""
        battery, tariff, market = self.battery, self.tariff, self.market
        hours, window, _, charged_wh, discharged_wh, _ = response
        power_w, total_h = (charged_wh - discharged_wh) / hours, float(hours.sum())
        start_s = (window * tariff.window_s).astype(np.float64)
        plain = bill(tariff, start_s, hours, load_w[window], power_w, total_h / _MONTH_H)
        round_trip = battery.charge_efficiency * battery.discharge_efficiency
        short_wh = float(discharged_wh.sum() / round_trip - charged_wh.sum())
        pay = market.capacity_price_per_mwh * capacity_w * total_h
        return plain._replace(
            energy=plain.energy + tariff.energy_price_per_mwh * short_wh / 1e6,
            wear=tariff.wear_cost_per_mwh * float(charged_wh.sum() + discharged_wh.sum()) / 1e6,
            regulation=(pay - market.mismatch_penalty_per_mwh * response.mismatch_wh()) / 1e6 if capacity_w else 0.0,
        )

    def _add_response(
        self, program: LinearProgram, stretches: "_Stretches", capacity: Rows, probability: float, *, in_market: bool
    ) -> Storage:
        hours, _, asked_h = stretches
        price, wear, penalty = (
            probability * cost
            for cost in (
                self.tariff.energy_price_per_mwh,
                self.tariff.wear_cost_per_mwh,
                self.market.mismatch_penalty_per_mwh * in_market,
            )
        )
        inward = asked_h > 0
        costs = wear + price + penalty * ~inward, wear - price + penalty * inward
        storage = add_storage(program, self.battery, hours, *costs, price / self.battery.charge_efficiency)
        short, over = (program.variables(len(hours), penalty) for _ in range(2))
        given = np.where(inward, storage.charge, storage.discharge)
        program.require(len(hours), (given, 1), (short, 1), (over, -1), (capacity, -np.abs(asked_h)), low=0, high=0)
        return storage


class _Stretches(NamedTuple):
    hours: Floats
    window: Rows
    asked_h: Floats  # the signal's integral, with positive charging


def _stretches(signal: Floats, windows: int, total_h: float) -> _Stretches:
    window, step_h = np.arange(len(signal)) * windows // len(signal), total_h / len(signal)
    firsts = np.flatnonzero(np.append(True, np.diff(window) | np.diff(signal < 0)))
    return _Stretches(
        step_h * np.diff(firsts, append=len(signal)), window[firsts], -step_h * np.add.reduceat(signal, firsts)
    )
