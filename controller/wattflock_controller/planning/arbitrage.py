"""Buy low and sell high. Equation numbers are those of Mehmood and Arshad, IEEE Access, 2020."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import highspy
import numpy as np
from numpy.typing import ArrayLike

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .battery import Battery

_TIME_LIMIT_S = 30.0  # for one window
# Not "threads": HiGHS has one pool for the process, and fails if another user of it asked for a different size.
_OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-6,
    # On 5-minute prices these take most of the time, and branching finds the same plan without them.
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


@dataclass(frozen=True)
class ArbitragePlan:
    power_w: Floats  # in each step; positive charges
    soc: Floats  # at the end of each step
    profit: float  # after wear, in the prices' currency
    wear_cost: float
    gap: float  # the most that a better plan could add, as far as the solver proved


def plan_arbitrage(
    battery: Battery,
    price_per_mwh: ArrayLike,
    hours: ArrayLike,
    *,
    wear_cost_per_mwh: float = 0.0,
    end_soc: float | None = None,
    windows: Iterable[slice] | None = None,
) -> ArbitragePlan:
    """The most profitable schedule (Eq. 33 to 35) for steps of any length.

    Each of `windows` is solved in turn knowing only its own prices, from the SOC that the last one left, and ends at
    `end_soc` if that is given. Wear is paid on each MWh at the AC side, either way. A battery that starts outside
    its SOC limits returns to them at full power.
    """
    try:
        prices, steps_h = np.broadcast_arrays(np.array(price_per_mwh, float, ndmin=1), np.asarray(hours, float))
    except ValueError:
        raise InputError("hours must be one number, or one for each price") from None
    if not (np.isfinite(prices).all() and np.isfinite(steps_h).all() and (steps_h > 0).all() and prices.ndim == 1):
        raise InputError("every price must be a finite number, and every step longer than 0 hours")
    if not 0 <= wear_cost_per_mwh < math.inf:
        raise InputError(f"the wear cost is {wear_cost_per_mwh}, and must be 0 or more")
    if end_soc is not None and not battery.soc_min <= end_soc <= battery.soc_max:
        raise InputError(f"the end SOC is {end_soc}, and must lie between {battery.soc_min} and {battery.soc_max}")

    solver, soc, now_soc, gap = _Solver(battery, wear_cost_per_mwh, end_soc), np.empty(len(prices)), battery.soc, 0.0
    for window in ([slice(None)] if windows is None else windows) if len(prices) else ():
        soc[window], window_gap = solver.solve(prices[window], steps_h[window], now_soc)
        now_soc, gap = soc[window][-1], gap + window_gap
    energy_wh = battery.energy_wh(soc)
    wear_cost = wear_cost_per_mwh * float(np.abs(energy_wh).sum()) / 1e6
    profit = -float((prices * energy_wh).sum()) / 1e6 - wear_cost
    return ArbitragePlan(energy_wh / steps_h, soc, profit + 0.0, wear_cost, gap * battery.capacity_wh / 1e6)


class _Solver:
    """The columns are each step's charge, discharge and SOC, with energy in battery capacities.

    One model serves every window of the same length, so each solve starts from the last one's basis.
    """

    def __init__(self, battery: Battery, wear_cost_per_mwh: float, end_soc: float | None) -> None:
        self._battery = battery
        self._wear = wear_cost_per_mwh
        self._end_soc = end_soc
        self._models: dict[int, highspy.Highs] = {}

    def solve(self, prices: Floats, hours: Floats, soc: float) -> tuple[Floats, float]:
        battery, steps = self._battery, len(prices)
        most_in, most_out = (
            power_w * hours / battery.capacity_wh for power_w in (battery.charge_w, battery.discharge_w)
        )
        highest = soc + (most_in * battery.charge_efficiency).cumsum()
        lowest = soc - (most_out / battery.discharge_efficiency).cumsum()
        floor, ceiling = np.minimum(battery.soc_min, highest), np.maximum(battery.soc_max, lowest)
        if self._end_soc is not None:
            if not lowest[-1] - 1e-9 <= self._end_soc <= highest[-1] + 1e-9:
                raise InputError(f"an SOC of {self._end_soc} cannot be reached from {soc:.3f} in {hours.sum():g} hours")
            floor[-1] = ceiling[-1] = min(max(self._end_soc, lowest[-1]), highest[-1])

        def load(model: highspy.Highs) -> highspy.Highs:
            columns, zeros = np.arange(3 * steps, dtype=np.int32), np.zeros(steps)
            model.changeColsCost(3 * steps, columns, np.concatenate((prices + self._wear, self._wear - prices, zeros)))
            lower, upper = np.concatenate((zeros, zeros, floor)), np.concatenate((most_in, most_out, ceiling))
            model.changeColsBounds(3 * steps, columns, lower, upper)
            model.changeRowBounds(0, soc, soc)
            return model

        if steps not in self._models:
            self._models[steps] = self._model(steps)
        charge, discharge, socs = _run(load(self._models[steps]), steps)
        # Where the price is negative enough, the LP earns by charging and discharging at once, which no battery can.
        round_trip = battery.charge_efficiency * battery.discharge_efficiency
        burning_pays = prices * (1 - round_trip) + self._wear * (1 + round_trip) < 0
        if not (np.minimum(charge, discharge)[burning_pays] > 1e-9).any():
            return socs, 0.0
        model = load(self._model(steps))
        for step in np.flatnonzero(burning_pays).tolist():
            _one_way(model, step, steps + step, most_in[step], most_out[step])
        socs, info = _run(model, steps)[2], model.getInfo()
        return socs, info.objective_function_value - info.mip_dual_bound

    def _model(self, steps: int) -> highspy.Highs:
        """Row t: soc[t] - soc[t-1] - charge[t] * efficiency + discharge[t] / efficiency = 0 (Eq. 34)."""
        model = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in _OPTIONS.items():
            model.setOptionValue(option, value)
        model.addVars(3 * steps, np.zeros(3 * steps), np.ones(3 * steps))
        step, battery = np.arange(steps, dtype=np.int32), self._battery
        columns = np.column_stack((2 * steps + step - 1, step, steps + step, 2 * steps + step)).ravel()[1:]
        weights = np.tile((-1, -battery.charge_efficiency, 1 / battery.discharge_efficiency, 1), steps)[1:]
        model.addRows(
            steps, np.zeros(steps), np.zeros(steps), len(columns), np.maximum(4 * step - 1, 0), columns, weights
        )
        return model


def _one_way(model: highspy.Highs, charge: int, discharge: int, most_in: float, most_out: float) -> None:
    charging = model.getNumCol()
    model.addVar(0, 1)
    model.changeColIntegrality(charging, highspy.HighsVarType.kInteger)
    model.addRow(-math.inf, 0, 2, np.array([charge, charging], np.int32), np.array([1, -most_in]))
    model.addRow(-math.inf, most_out, 2, np.array([discharge, charging], np.int32), np.array([1, most_out]))


def _run(model: highspy.Highs, steps: int) -> Floats:
    model.setOptionValue("time_limit", model.getRunTime() + _TIME_LIMIT_S)  # its clock runs on from solve to solve
    model.run()
    solution, status = model.getSolution(), model.getModelStatus()
    if status != highspy.HighsModelStatus.kOptimal and not (model.getNumCol() > 3 * steps and solution.value_valid):
        raise InputError(f"the solver found no plan: {model.modelStatusToString(status)}")
    return np.array(solution.col_value[: 3 * steps]).reshape(3, steps)
