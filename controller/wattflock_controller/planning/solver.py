"""The one module that calls the HiGHS solver: a linear program, a battery within one, and arbitrage's model."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_controller.grid.outlook import StepLimits
from wattflock_protocols import InputError

from .battery import Battery

TIME_LIMIT_S = 100.0
_WINDOW_TIME_LIMIT_S = 30.0  # for one window of arbitrage
# Not "threads": HiGHS has one pool for the process, and fails if another user of it asked for a different size.
_OPTIONS = {"output_flag": False, "mip_rel_gap": 1e-6}
# For arbitrage on 5-minute prices these take most of the time, and branching finds the same plan without them.
_FEWER_HEURISTICS = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
# With few whole numbers among many rows, these cost several times what they save.
_PLAIN_BRANCHING = {**_FEWER_HEURISTICS, "mip_heuristic_run_feasibility_jump": False, "mip_pscost_minreliable": 0}

Term: TypeAlias = tuple[Rows, ArrayLike] | tuple[Rows, ArrayLike, Rows]


class Attempt(NamedTuple):
    solution: Floats | None
    bound: float  # no solution costs less. It is infinite if there is none


class LinearProgram:
    """A program that minimises a cost. A variable is known by its index into the solution."""

    def __init__(self, time_limit_s: float = TIME_LIMIT_S) -> None:
        self.objective = math.nan
        self.gap = 0.0  # how far above the optimum a solution with whole numbers may be
        self._time_limit_s = time_limit_s
        self._whole = False
        self._highs = _new_model(time_limit=time_limit_s)

    def variables(
        self, count: int, cost: ArrayLike = 0, low: ArrayLike = 0, high: ArrayLike = math.inf, *, whole: bool = False
    ) -> Rows:
        added = self._highs.getNumCol() + np.arange(count)
        self._highs.addVars(count, _spread(low, count), _spread(high, count))
        self._highs.changeColsCost(count, added.astype(np.int32), _spread(cost, count))
        if whole and count:
            self._whole = True
            self._highs.changeColsIntegrality(count, added.astype(np.int32), np.ones(count, np.uint8))
        return added

    def require(self, count: int, *terms: Term, low: ArrayLike = -math.inf, high: ArrayLike = math.inf) -> None:
        """Add that many rows. A term is variables and their weights: one to a row, unless it also says which rows."""
        parts = [np.broadcast_arrays(*(*term, np.arange(count))[:3]) for term in terms]
        variables, weights, rows = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(rows, kind="stable")
        starts = rows[order].searchsorted(np.arange(count))
        matrix = starts.astype(np.int32), variables[order].astype(np.int32), weights[order].astype(np.float64)
        self._highs.addRows(count, _spread(low, count), _spread(high, count), len(order), *matrix)

    def solve(self) -> Floats:
        """With whole numbers, the best that was found in the time."""
        self._highs.run()
        solution = self._highs.getSolution()
        status = self._highs.getModelStatus()
        info = self._highs.getInfo()
        if self._whole and solution.value_valid:
            self.gap = info.objective_function_value - info.mip_dual_bound
        elif status == highspy.HighsModelStatus.kTimeLimit:
            raise InputError(f"the solver ran out of time after {self._time_limit_s:g} s. Give it a smaller problem")
        elif status != highspy.HighsModelStatus.kOptimal:
            raise _no_plan(self._highs)
        self.objective = info.objective_function_value
        return np.array(solution.col_value)

    def limit(self, variables: Rows, low: ArrayLike, high: ArrayLike) -> None:
        count = len(variables)
        self._highs.changeColsBounds(count, variables.astype(np.int32), _spread(low, count), _spread(high, count))

    def relaxed(self) -> Floats | None:
        """The optimum if whole numbers may be fractions, however long it takes."""
        self._run(solve_relaxation=True, time_limit=math.inf)
        solved = self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return np.array(self._highs.getSolution().col_value) if solved else None

    def search(self, time_limit_s: float, gap: float, start: tuple[Rows, Floats] | None = None) -> Attempt:
        """For whole numbers, to within a relative gap. The solver completes a start that gives only some variables."""
        self._highs.clearSolver()
        if start:
            self._highs.setSolution(len(start[0]), start[0].astype(np.int32), start[1])
        self._run(solve_relaxation=False, time_limit=time_limit_s, mip_rel_gap=gap, **_PLAIN_BRANCHING)
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return Attempt(None, math.inf)
        solution = self._highs.getSolution()
        found = np.array(solution.col_value) if solution.value_valid else None
        return Attempt(found, self._highs.getInfo().mip_dual_bound)

    def _run(self, **options: float) -> None:
        _set_options(self._highs, **options)
        self._highs.run()


def _new_model(**options: float) -> highspy.Highs:
    model = highspy.Highs()  # type: ignore[no-untyped-call]
    _set_options(model, **_OPTIONS, **options)
    return model


def _set_options(model: highspy.Highs, **options: float) -> None:
    for option, value in options.items():
        model.setOptionValue(option, value)


def _no_plan(model: highspy.Highs) -> InputError:
    return InputError(f"the solver found no plan: {model.modelStatusToString(model.getModelStatus())}")


def _spread(values: ArrayLike, count: int) -> Floats:
    return np.array(np.broadcast_to(values, count), np.float64)


class Storage(NamedTuple):
    """Variables for each step. Energy is in `unit_w` times hours, which keeps the numbers near 1 for any size."""

    charge: Rows
    discharge: Rows
    stored: Rows


def unit_w(battery: Battery) -> float:
    return max(battery.charge_w, battery.discharge_w) or 1.0


def add_storage(
    program: LinearProgram,
    battery: Battery,
    hours: Floats,
    charge_cost: ArrayLike,
    discharge_cost: ArrayLike,
    worth_at_end: float | None = None,
) -> Storage:
    """It must end as it began, unless what it then holds has a worth. Its SOC limits stretch to where it starts."""
    steps = len(hours)
    full = battery.capacity_wh / unit_w(battery)
    low = np.full(steps, full * min(battery.soc_min, battery.soc))
    high = np.full(steps, full * max(battery.soc_max, battery.soc))
    start = np.zeros(steps)
    start[0] = full * battery.soc
    if worth_at_end is None:
        low[-1] = high[-1] = start[0]
        stored_cost = -1e-5 * hours  # of plans that cost the same, the one that leaves the most for a power cut
    else:
        stored_cost = np.zeros(steps)
        stored_cost[-1] = -worth_at_end
    charge = program.variables(steps, charge_cost, high=hours * battery.charge_w / unit_w(battery))
    discharge = program.variables(steps, discharge_cost, high=hours * battery.discharge_w / unit_w(battery))
    stored = program.variables(steps, stored_cost, low, high)
    flows = (charge, -battery.charge_efficiency), (discharge, 1 / battery.discharge_efficiency)
    program.require(steps, (stored, 1), (stored[:-1], -1, np.arange(1, steps)), *flows, low=start, high=start)
    for slope, intercept in battery.taper_limits(hours):
        before = stored[:-1], -slope[1:], np.arange(1, steps)
        program.require(steps, (stored, 1), before, high=full * intercept + slope * start)
    return Storage(charge, discharge, stored)


def schedule(battery: Battery, storage: Storage, solution: Floats, hours: Floats) -> tuple[Floats, Floats]:
    """Each step's power, and the SOC at its end."""
    soc = solution[storage.stored] * unit_w(battery) / battery.capacity_wh
    return battery.energy_wh(soc) / hours + 0.0, soc


class _Window(NamedTuple):
    """The numbers that differ from one window of arbitrage to the next. Energy is in battery capacities."""

    prices: Floats
    hours: Floats
    start_soc: float
    most_in: Floats
    most_out: Floats
    floor: Floats  # of the SOC at each step's end
    ceiling: Floats


class ArbitrageSolver:
    """The model of arbitrage in Mehmood and Arshad, IEEE Access, 2020.

    The columns are each step's charge, discharge and SOC, with energy in battery capacities. One model serves every
    window of the same length, so each solve starts from the last one's basis.
    """

    def __init__(
        self, battery: Battery, wear_cost_per_mwh: float, end_soc: float | None, end_value_per_mwh: float
    ) -> None:
        self._end_value = end_value_per_mwh * battery.discharge_efficiency
        self._battery = battery
        self._wear = wear_cost_per_mwh
        self._end_soc = end_soc
        self._models: dict[int, highspy.Highs] = {}

    def solve(
        self, prices: Floats, hours: Floats, soc: float, limits: StepLimits | None = None
    ) -> tuple[Floats, float]:
        """The SOC at each step's end, and the most that a better plan could add for each MWh of capacity.

        With `limits`, the plan ends as near to the end SOC as the limits allow.
        """
        steps = len(prices)
        window = self._window(prices, hours, soc, limits)
        if steps not in self._models or self._battery.taper_from_soc < 1:  # a taper's rows are for one window
            self._models[steps] = self._model(steps)
        charge, discharge, socs = self._run(self._models[steps], window)

        # Where the price is negative enough, the LP earns by charging and discharging at once, which no battery can.
        round_trip = self._battery.charge_efficiency * self._battery.discharge_efficiency
        burning_pays = prices * (1 - round_trip) + self._wear * (1 + round_trip) < 0
        both_ways = np.minimum(charge, discharge) > 1e-9
        if not (burning_pays & both_ways).any():
            return socs, 0.0
        model = self._model(steps)
        _, _, socs = self._run(model, window, one_way_steps=np.flatnonzero(burning_pays).tolist())
        info = model.getInfo()
        return socs, info.objective_function_value - info.mip_dual_bound

    def _window(self, prices: Floats, hours: Floats, soc: float, limits: StepLimits | None) -> _Window:
        battery = self._battery
        connected_h = hours * limits.connected if limits else hours
        most_in = battery.charge_w * connected_h / battery.capacity_wh
        most_out = battery.discharge_w * connected_h / battery.capacity_wh
        highest = self._highest_soc(soc, most_in, hours)
        lowest = soc - (most_out / battery.discharge_efficiency).cumsum()
        floor = np.minimum(limits.floor_soc if limits else battery.soc_min, highest)
        ceiling = np.maximum(battery.soc_max, lowest)
        if self._end_soc is not None and limits:
            lowest_end = lowest[-1] + max((floor - lowest).max(), 0.0)
            floor[-1] = ceiling[-1] = min(max(self._end_soc, lowest_end), highest[-1])
        elif self._end_soc is not None:
            if not lowest[-1] - 1e-9 <= self._end_soc <= highest[-1] + 1e-9:
                raise InputError(f"an SOC of {self._end_soc} cannot be reached from {soc:.3f} in {hours.sum():g} hours")
            floor[-1] = ceiling[-1] = min(max(self._end_soc, lowest[-1]), highest[-1])
        return _Window(prices, hours, soc, most_in, most_out, floor, ceiling)

    def _highest_soc(self, soc: float, most_in: Floats, hours: Floats) -> Floats:
        """At the end of each step, if the battery only charges."""
        gains = most_in * self._battery.charge_efficiency
        highest: Floats = soc + gains.cumsum()
        if not (limits := self._battery.taper_limits(hours)):
            return highest
        for step, gain in enumerate(gains):
            soc = min(soc + gain, *(slope[step] * soc + intercept[step] for slope, intercept in limits))
            highest[step] = soc
        return highest

    def _model(self, steps: int) -> highspy.Highs:
        """Row t: soc[t] - soc[t-1] - charge[t] * efficiency + discharge[t] / efficiency = 0 (Eq. 34)."""
        battery = self._battery
        model = _new_model(**_FEWER_HEURISTICS)
        model.addVars(3 * steps, np.zeros(3 * steps), np.ones(3 * steps))
        step = np.arange(steps, dtype=np.int32)
        columns = np.column_stack((2 * steps + step - 1, step, steps + step, 2 * steps + step)).ravel()[1:]
        weights = np.tile((-1, -battery.charge_efficiency, 1 / battery.discharge_efficiency, 1), steps)[1:]
        starts = np.maximum(4 * step - 1, 0)
        model.addRows(steps, np.zeros(steps), np.zeros(steps), len(columns), starts, columns, weights)
        return model

    def _run(self, model: highspy.Highs, window: _Window, one_way_steps: Sequence[int] = ()) -> Floats:
        """Solve the model with the window's numbers. The result has a row each for charge, discharge and SOC."""
        steps = len(window.prices)
        columns = np.arange(3 * steps, dtype=np.int32)
        zeros = np.zeros(steps)
        costs = np.concatenate((window.prices + self._wear, self._wear - window.prices, zeros))
        costs[-1] = -self._end_value
        lower = np.concatenate((zeros, zeros, window.floor))
        upper = np.concatenate((window.most_in, window.most_out, window.ceiling))
        model.changeColsCost(3 * steps, columns, costs)
        model.changeColsBounds(3 * steps, columns, lower, upper)
        model.changeRowBounds(0, window.start_soc, window.start_soc)
        for slope, intercept in self._battery.taper_limits(window.hours):
            _add_taper(model, columns[2 * steps :], slope, intercept, window.start_soc)
        for step in one_way_steps:
            _one_way(model, step, steps + step, window.most_in[step], window.most_out[step])

        # The model's clock runs on from solve to solve.
        _set_options(model, time_limit=model.getRunTime() + _WINDOW_TIME_LIMIT_S)
        model.run()
        solution = model.getSolution()
        optimal = model.getModelStatus() == highspy.HighsModelStatus.kOptimal
        best_in_the_time = bool(one_way_steps) and solution.value_valid
        if not (optimal or best_in_the_time):
            raise _no_plan(model)
        return np.array(solution.col_value[: 3 * steps]).reshape(3, steps)


def _add_taper(
    model: highspy.Highs, soc: NDArray[np.int32], slope: Floats, intercept: Floats, start_soc: float
) -> None:
    """Row t: soc[t] - slope[t] * soc[t-1] <= intercept[t]."""
    steps = len(soc)
    columns = np.column_stack((soc - 1, soc)).ravel()[1:]
    weights = np.column_stack((-slope, np.ones(steps))).ravel()[1:]
    starts = np.maximum(2 * np.arange(steps, dtype=np.int32) - 1, 0)
    high = np.append(intercept[0] + slope[0] * start_soc, intercept[1:])
    model.addRows(steps, np.full(steps, -math.inf), high, len(columns), starts, columns, weights)


def _one_way(model: highspy.Highs, charge: int, discharge: int, most_in: float, most_out: float) -> None:
    """Add a whole variable that lets a step charge or discharge, but not both."""
    charging = model.getNumCol()
    model.addVar(0, 1)
    model.changeColIntegrality(charging, highspy.HighsVarType.kInteger)
    model.addRow(-math.inf, 0, 2, np.array([charge, charging], np.int32), np.array([1, -most_in]))
    model.addRow(-math.inf, most_out, 2, np.array([discharge, charging], np.int32), np.array([1, most_out]))
