"""What a schedule costs and which constraints it breaks, worked out from the schedule alone and not from the model."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .problem import Case, Generator, NetworkProblem, NetworkSchedule, column

_TOLERANCE = 1e-5  # MW, MWh or hours


class Cost(NamedTuple):
    """Eq. 2, and the price of line losses."""

    generation: float
    start_and_stop: float
    wear: float
    losses: float


def flows_mw(problem: NetworkProblem, schedule: NetworkSchedule) -> Floats:
    given = schedule.output_mw @ problem.at_buses(problem.generators)
    return problem.grid.flows_mw(given - schedule.battery_mw @ problem.at_buses(problem.batteries) - problem.drawn_mw())


def losses_mw(problem: NetworkProblem, schedule: NetworkSchedule) -> Floats:
    return flows_mw(problem, schedule) ** 2 @ problem.grid.loss_per_mw2


def soc(problem: NetworkProblem, schedule: NetworkSchedule) -> Floats:
    """At each step's end (Eq. 3)."""
    batteries, power_mw = problem.batteries, schedule.battery_mw
    kept = np.where(power_mw > 0, column(batteries, "charge_efficiency"), 1 / column(batteries, "discharge_efficiency"))
    stored_mwh: Floats = (kept * power_mw).cumsum(axis=0) * problem.step_h
    return column(batteries, "soc") + stored_mwh / column(batteries, "capacity_mwh")


def cost(problem: NetworkProblem, schedule: NetworkSchedule) -> Cost:
    units, (on, output_mw, battery_mw) = problem.generators, schedule
    hourly = on @ column(units, "cost_per_h") + output_mw @ column(units, "cost_per_mwh")
    switched = np.diff(np.vstack((column(units, "initially_on"), on)), axis=0)
    return Cost(
        float((hourly + output_mw**2 @ column(units, "cost_per_mw2h")).sum()) * problem.step_h,
        float(((switched > 0) @ column(units, "start_cost") + (switched < 0) @ column(units, "stop_cost")).sum()),
        float((np.abs(battery_mw) @ column(problem.batteries, "wear_cost_per_mwh")).sum()) * problem.step_h,
        float(losses_mw(problem, schedule).sum()) * problem.step_h * problem.loss_price_per_mwh,
    )


def violations(problem: NetworkProblem, schedule: NetworkSchedule, case: Case) -> list[str]:
    return [
        f"{problem.when(step)}: {what}, by {excess[step]:.4g}"
        for what, excess in _excesses(problem, schedule, case)
        for step in np.flatnonzero(~(excess <= _TOLERANCE))
    ]


def _excesses(problem: NetworkProblem, schedule: NetworkSchedule, case: Case) -> Iterator[tuple[str, Floats]]:
    on, output_mw, battery_mw = schedule
    yield "supply differs from demand", abs(output_mw.sum(1) - battery_mw.sum(1) - problem.drawn_mw().sum(1))
    for name, flow, limit in zip(
        problem.grid.branches, flows_mw(problem, schedule).T, problem.grid.limit_mw, strict=True
    ):
        yield f"branch {name} is over its limit", abs(flow) - limit
    for unit, running, given_mw in zip(problem.generators, on.T, output_mw.T, strict=True):
        for what, excess in _of_generator(unit, running.tolist(), given_mw, problem.step_h):
            yield f"generator {unit.id} {what}", excess
    if case == "none":
        yield "a battery is used", abs(battery_mw).sum(1)
        return
    if case == "grid_only":
        yield "one battery charges another", np.minimum(battery_mw.max(1, initial=0), -battery_mw.min(1, initial=0))
    for battery, power_mw, level in zip(problem.batteries, battery_mw.T, soc(problem, schedule).T, strict=True):
        name, full_mwh = f"battery {battery.id}", battery.capacity_mwh
        yield f"{name} charges too fast", power_mw - battery.charge_mw
        yield f"{name} discharges too fast", -power_mw - battery.discharge_mw
        yield f"{name} is too full", (level - battery.soc_max) * full_mwh
        yield f"{name} is too empty", (battery.soc_min - level) * full_mwh
        yield f"{name} ends too low", np.append(0 * level[1:], battery.least_end_soc - level[-1]) * full_mwh


def _of_generator(unit: Generator, on: list[bool], output_mw: Floats, step_h: float) -> Iterator[tuple[str, Floats]]:
    yield "is over its maximum", output_mw - np.where(on, unit.max_mw, 0)
    yield "is under its minimum", np.where(on, unit.min_mw, 0) - output_mw
    rise_mw = np.diff(output_mw, prepend=output_mw[0] if unit.initial_mw is None else unit.initial_mw)
    # However slow it is, a generator may go between off and its minimum in one step.
    up_mw, down_mw, was_on = (
        unit.ramp_up_mw_per_h * step_h,
        unit.ramp_down_mw_per_h * step_h,
        [unit.initially_on, *on[:-1]],
    )
    yield "ramps up too fast", rise_mw - np.where(was_on, up_mw, max(up_mw, unit.min_mw))
    yield "ramps down too fast", -rise_mw - np.where(on, down_mw, max(down_mw, unit.min_mw))
    early_h, step = np.zeros((2, len(on))), -1
    for running, run in groupby([unit.initially_on, *on]):
        steps = len(list(run))
        lasted_h = unit.initial_h + (steps - 1) * step_h if step < 0 else steps * step_h
        if (step := step + steps) < len(on):
            early_h[int(running), step] = (unit.min_up_h if running else unit.min_down_h) - lasted_h
    yield "starts within its minimum down time", early_h[0]
    yield "stops within its minimum up time", early_h[1]
