"""A linear program built from columns of numbers, and a battery within one."""

import math
from typing import NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_protocols import InputError

from .battery import Battery

TIME_LIMIT_S = 100.0
# With few whole numbers among many rows, these cost several times what they save.
_PLAIN_BRANCHING = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}

Term: TypeAlias = tuple[Rows, ArrayLike] | tuple[Rows, ArrayLike, Rows]


class Attempt(NamedTuple):
    solution: Floats | None
    bound: float  # no solution costs less. It is infinite if there is none


class LinearProgram:
    """It minimises. A variable is known by its index into the solution."""

    def __init__(self, time_limit_s: float = TIME_LIMIT_S) -> None:
        self.objective = math.nan
        self.gap = 0.0  # how far above the optimum a solution with whole numbers may be
        self._time_limit_s = time_limit_s
        self._whole = False
        self._highs = highspy.Highs()  # type: ignore[no-untyped-call]
        for option, value in {
            "output_flag": False,
            "time_limit": time_limit_s,
            "mip_rel_gap": 1e-6,
        }.items():
            self._highs.setOptionValue(option, value)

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
        solution, status, info = self._highs.getSolution(), self._highs.getModelStatus(), self._highs.getInfo()
        if self._whole and solution.value_valid:
            self.gap = info.objective_function_value - info.mip_dual_bound
        elif status == highspy.HighsModelStatus.kTimeLimit:
            raise InputError(f"the solver ran out of time after {self._time_limit_s:g} s. Give it a smaller problem")
        elif status != highspy.HighsModelStatus.kOptimal:
            raise InputError(f"the solver found no plan: {self._highs.modelStatusToString(status)}")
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
        for option, value in options.items():
            self._highs.setOptionValue(option, value)
        self._highs.run()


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
    steps, full = len(hours), battery.capacity_wh / unit_w(battery)
    low = np.full(steps, full * min(battery.soc_min, battery.soc))
    high = np.full(steps, full * max(battery.soc_max, battery.soc))
    start, stored_cost = np.zeros(steps), np.zeros(steps)
    start[0], stored_cost[-1] = full * battery.soc, -(worth_at_end or 0.0)
    if worth_at_end is None:
        low[-1] = high[-1] = start[0]
        stored_cost = -1e-5 * hours  # of plans that cost the same, the one that leaves the most for a power cut
    charge = program.variables(steps, charge_cost, high=hours * battery.charge_w / unit_w(battery))
    discharge = program.variables(steps, discharge_cost, high=hours * battery.discharge_w / unit_w(battery))
    stored = program.variables(steps, stored_cost, low, high)
    flows = (charge, -battery.charge_efficiency), (discharge, 1 / battery.discharge_efficiency)
    program.require(steps, (stored, 1), (stored[:-1], -1, np.arange(1, steps)), *flows, low=start, high=start)
    return Storage(charge, discharge, stored)


def schedule(battery: Battery, storage: Storage, solution: Floats, hours: Floats) -> tuple[Floats, Floats]:
    """Each step's power, and the SOC at its end."""
    soc = solution[storage.stored] * unit_w(battery) / battery.capacity_wh
    return battery.energy_wh(soc) / hours + 0.0, soc
