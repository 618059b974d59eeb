"""Eq. 2 to 4 as a mixed-integer linear program. Tangents stand below each square, so its optimum is a lower bound."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_controller.planning.solver import LinearProgram, Term

from .problem import BusBattery, Case, Generator, NetworkProblem, NetworkSchedule, column

_FIRST_TANGENTS = 5


class _Square(NamedTuple):
    """In each step, cost >= weight * value**2. Scaling a tangent by `on` tightens it while `on` is a fraction."""

    cost: Rows
    weight: float
    value: Rows
    on: Rows


class CommitmentModel:
    """An elastic model may break the balance, branch limits and final SOC, and minimises only by how much."""

    def __init__(self, problem: NetworkProblem, case: Case, *, elastic: bool = False) -> None:
        self.program, self.problem, self.case = LinearProgram(), problem, case
        self.slacks: list[tuple[str, Rows]] = []  # what each means, with {} for the amount
        self._steps, self._elastic = len(problem.load_mw), elastic
        self._squares: list[_Square] = []
        self._always = self._add(low=1, high=1)
        self._on, self._output = np.stack([self._add_generator(unit) for unit in problem.generators], axis=-1)
        shared = self._add(high=1, whole=True) if case == "grid_only" else None
        parts = [self._add_battery(battery, shared) for battery in problem.batteries]
        self._charging, self._charge, self._discharge = (
            np.array(parts, np.intp).reshape(-1, 3, self._steps).transpose(1, 2, 0)
        )
        self.whole: Rows = np.union1d(self._on, self._charging)
        self._add_network()

    def schedule(self, solution: Floats) -> NetworkSchedule:
        on = solution[self._on] > 0.5
        return NetworkSchedule(on, solution[self._output] * on, solution[self._charge] - solution[self._discharge])

    def decisions(self, schedule: NetworkSchedule) -> Floats:
        """The values of the whole variables, in a schedule that this case allows."""
        values, charging = np.zeros(self.whole[-1] + 1), schedule.battery_mw > 1e-7
        values[self._on] = schedule.on
        values[self._charging] = charging.any(axis=1, keepdims=True) if self.case == "grid_only" else charging
        return values[self.whole]

    def tighten(self, solution: Floats, allowed: float) -> bool:
        """Add tangents at this solution, unless its squares are understated by no more than that in all."""
        points = [solution[square.value] / np.maximum(solution[square.on], 1e-6) for square in self._squares]
        errors = np.array(
            [
                square.weight * at * solution[square.value] - solution[square.cost]
                for square, at in zip(self._squares, points, strict=True)
            ]
        )
        if errors.sum() <= allowed:
            return False
        for square, at, error in zip(self._squares, points, errors, strict=True):
            steps = np.flatnonzero(error > allowed / errors.size)
            self._add_tangents(square, steps, at[steps])
        return True

    def _add(self, cost: float = 0, low: ArrayLike = 0, high: ArrayLike = math.inf, *, whole: bool = False) -> Rows:
        return self.program.variables(self._steps, 0 if self._elastic else cost, low, high, whole=whole)

    def _require(self, *terms: Term, low: ArrayLike = -math.inf, high: ArrayLike = math.inf) -> None:
        self.program.require(self._steps, *terms, low=low, high=high)

    def _slack(self, meaning: str, sign: float, penalty: float = 1) -> list[Term]:
        if not self._elastic:
            return []
        self.slacks.append((meaning, self.program.variables(self._steps, penalty)))
        return [(self.slacks[-1][1], sign)]

    def _earlier(self, variables: Rows, weight: float, lag: int = 1) -> Term:
        return variables[: self._steps - lag], weight, np.arange(lag, self._steps)

    def _first(self, value: float, rest: float = 0) -> Floats:
        return np.append(value, np.full(self._steps - 1, rest))

    def _add_square(self, weight: float, value: Rows, on: Rows, low: ArrayLike, high: ArrayLike) -> None:
        if weight > 0 and not self._elastic:
            self._squares.append(square := _Square(self._add(1), weight, value, on))
            for at in np.linspace(np.asarray(low), np.asarray(high), _FIRST_TANGENTS):
                self._add_tangents(square, np.arange(self._steps), at)

    def _add_tangents(self, square: _Square, steps: Rows, at: Floats) -> None:
        cost, weight, value, on = square
        if len(steps):
            terms = (cost[steps], 1), (value[steps], -2 * weight * at), (on[steps], weight * at**2)
            self.program.require(len(steps), *terms, low=0)

    def _add_generator(self, unit: Generator) -> tuple[Rows, Rows]:
        step_h, was_on = self.problem.step_h, unit.initially_on
        held = step_h * np.arange(self._steps) + unit.initial_h < (unit.min_up_h if was_on else unit.min_down_h) - 1e-9
        on = self._add(unit.cost_per_h * step_h, high=1, whole=True)
        output = self._add(unit.cost_per_mwh * step_h, high=unit.max_mw)
        start, stop = self._add(unit.start_cost, high=1), self._add(unit.stop_cost, high=1)
        may_run = ~held | was_on
        self._require((on, 1), low=may_run & (held | unit.stays_on), high=may_run)
        self._require((output, 1), (on, -unit.max_mw), high=0)
        self._require((output, 1), (on, -unit.min_mw), low=0)
        before = self._first(was_on)
        self._require((on, 1), self._earlier(on, -1), (start, -1), (stop, 1), low=before, high=before)
        for switch, least_h, sign in ((start, unit.min_up_h, -1), (stop, unit.min_down_h, 1)):
            lags = range(min(max(math.ceil(least_h / step_h - 1e-9), 1), self._steps))
            self._require(*(self._earlier(switch, 1, lag) for lag in lags), (on, sign), high=max(sign, 0))
        for rate, sign, switch in ((unit.ramp_up_mw_per_h, 1, start), (unit.ramp_down_mw_per_h, -1, stop)):
            if (ramp_mw := rate * step_h) < unit.max_mw:
                first = math.inf if unit.initial_mw is None else ramp_mw + sign * unit.initial_mw
                change = (output, sign), self._earlier(output, -sign)
                self._require(*change, (switch, min(ramp_mw - unit.min_mw, 0)), high=self._first(first, ramp_mw))
        self._add_square(unit.cost_per_mw2h * step_h, output, on, unit.min_mw, unit.max_mw)
        return on, output

    def _add_battery(self, battery: BusBattery, charging: Rows | None) -> tuple[Rows, Rows, Rows]:
        step_h, full_mwh, used = self.problem.step_h, battery.capacity_mwh, self.case != "none"
        charging = self._add(high=used, whole=True) if charging is None else charging
        charge = self._add(battery.wear_cost_per_mwh * step_h, high=used * battery.charge_mw)
        discharge = self._add(battery.wear_cost_per_mwh * step_h, high=used * battery.discharge_mw)
        self._require((charge, 1), (charging, -battery.charge_mw), high=0)
        self._require((discharge, 1), (charging, battery.discharge_mw), high=battery.discharge_mw)
        stored, before = (
            self._add(0, battery.soc_min * full_mwh, battery.soc_max * full_mwh),
            self._first(battery.soc * full_mwh),
        )
        flows = (charge, -step_h * battery.charge_efficiency), (discharge, step_h / battery.discharge_efficiency)
        self._require((stored, 1), self._earlier(stored, -1), *flows, low=before, high=before)
        short = self._slack(f"battery {battery.id} ends {{}} MWh below its end_soc", 1, 0.1)
        self._require((stored, 1), *short, low=self._first(used * battery.least_end_soc * full_mwh)[::-1])
        return charging, charge, discharge

    def _add_network(self) -> None:
        problem, grid = self.problem, self.problem.grid
        units, batteries, drawn_mw = problem.generators, problem.batteries, problem.drawn_mw()
        sources = np.hstack((self._output, self._discharge, self._charge)).T
        at_batteries = problem.at_buses(batteries)
        places = np.vstack((problem.at_buses(units), at_batteries, -at_batteries))
        most_mw = np.r_[column(units, "max_mw"), column(batteries, "discharge_mw"), column(batteries, "charge_mw")]

        def weighted(weights: Floats) -> list[Term]:
            return [(source, weight) for source, weight in zip(sources, weights, strict=True) if abs(weight) > 1e-9]

        def reach(weights: Floats, offset: Floats) -> tuple[Floats, Floats]:
            return offset + np.minimum(weights, 0) @ most_mw, offset + np.maximum(weights, 0) @ most_mw

        short = self._slack("supply falls {} MW short of demand", 1, 1000)
        over = self._slack("supply that cannot be cut is {} MW above demand", -1, 1000)
        self._require(*weighted(places.sum(1)), *short, *over, low=drawn_mw.sum(1), high=drawn_mw.sum(1))

        base_mw, factors = grid.flows_mw(-drawn_mw), grid.flows_mw(places) - grid.flows_mw(0 * places)
        for name, limit, factor, base in zip(grid.branches, grid.limit_mw, factors.T, base_mw.T, strict=True):
            if np.abs(reach(factor, base)).max() > limit:
                meaning = f"branch {name} is {{}} MW over its limit of {limit:.4g}"
                terms = *weighted(factor), (self._always, base), *self._slack(meaning, 1), *self._slack(meaning, -1)
                self._require(*terms, low=-limit, high=limit)

        # Losses are a square for each branch. Turned to their principal axes, they are one for each bus with a source.
        root, price = np.sqrt(grid.loss_per_mw2), problem.loss_price_per_mwh * problem.step_h
        mixes, sizes, axes = np.linalg.svd(factors * root, full_matrices=False)
        kept = sizes > 1e-9 * sizes[0]
        offsets = base_mw * root @ axes[kept].T
        for mix, size, offset in zip(mixes.T[kept], sizes[kept], offsets.T, strict=True):
            value = self._add(low=-math.inf)
            self._require((value, 1), *weighted(-mix), low=offset / size, high=offset / size)
            self._add_square(price * size**2, value, self._always, *reach(mix, offset / size))
        rest = price * (((base_mw * root) ** 2).sum() - (offsets**2).sum())
        self._add(rest / self._steps, low=1, high=1)
