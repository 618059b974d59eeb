import json
import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray

from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.output import print_result, write_csv, writing
from wattflock.progress import progress
from wattflock_controller.planning.network.case_file import read_case
from wattflock_controller.planning.network.case_units import CaseUnits
from wattflock_controller.planning.network.check import losses_mw, soc
from wattflock_controller.planning.network.examples import EXAMPLES
from wattflock_controller.planning.network.planner import (
    CaseResult,
    NetworkResult,
    default_problem,
    plan_network,
    scaled,
)
from wattflock_controller.planning.network.problem import CASES, Case, NetworkProblem
from wattflock_controller.planning.network.program import groups_program
from wattflock_controller.planning.network.solve import GAP, TIME_LIMIT_S, NetworkPlan
from wattflock_controller.planning.network.tables import load_curve, read_batteries, read_generators
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)


def network(
    case: Path | None = None,
    /,
    *,
    example: Literal["ieee30", "two-bus", "congested"] | None = None,
    generators: Path | None = None,
    batteries: Path | None = None,
    load: Path | None = None,
    flags: SeriesFlags | None = None,
    peak_mw: Annotated[float | None, within(0, 1e9, above=True)] = None,
    loss_price: Annotated[float | None, within(0, 1e9)] = None,
    rating_share: Annotated[float, within(0, 10, above=True)] = 1.0,
    loads_in_kw: bool = False,
    impedances_in_ohms: bool = False,
    kw_and_ohms: bool = False,
    gap: Annotated[float, within(1e-7, 1)] = GAP,
    time_limit: Annotated[float, within(0, above=True)] = TIME_LIMIT_S,
    csv: Path | None = None,
    plot: Path | None = None,
    program: Path | None = None,
    as_json: Json = False,
) -> None:
    """Commit generators with no storage, with batteries that use only the grid, and with transfers between them.

    Each schedule is checked against every constraint, and with an AC power flow.

    Example: `wattflock plan network samples/network.m --generators samples/generators.csv
    --batteries samples/batteries.csv --load samples/demand.csv --to 2025-06-01 --csv plan.csv --program plan.json`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    case
        The network: pandapower's JSON, a MATPOWER .m file, or MATPOWER's matrices as JSON.
    example
        A system from "Energy Delivery Networks", in place of a file. The other flags change it. The load of ieee30 is
        the IEEE Reliability Test System's winter weekday, stretched to run from 60 MW to 189.2 MW, and its batteries'
        wear is priced by the energy that they move. In congested, the line of two-bus cannot carry the peak.
    generators
        In place of the network's own: a table with bus, max_mw and cost_per_mwh. It may add id, min_mw, cost_per_h,
        cost_per_mw2h, start_cost, stop_cost, min_up_h, min_down_h, ramp_up_mw_per_h, ramp_down_mw_per_h, initial_mw
        and initial_h.
    batteries
        A table with bus, capacity_mwh, charge_mw and discharge_mw. It may add id, group, soc, soc_min, soc_max,
        end_soc, charge_efficiency, discharge_efficiency, wear_cost_per_mwh and celsius.
    load
        The whole system's demand, as hour,load_mw or with dates. By default, a winter weekday that peaks at the
        network's own load.
    peak_mw
        Scale the load to this peak.
    loss_price
        For each MWh lost in lines. By default, the dearest generator's marginal cost at full output.
    rating_share
        The share of each branch's rating that real power may use. Lower it to leave room for reactive power.
    loads_in_kw
        The MATPOWER case has its loads in kW and kvar.
    impedances_in_ohms
        The MATPOWER case has its impedances in ohms.
    kw_and_ohms
        Both, as in most of MATPOWER's distribution cases. If the file's own code converts only one of the two, only
        that one is converted.
    gap
        Stop when a cost is proved to be within this fraction of the optimum.
    time_limit
        Seconds of solving, for all three cases. The best schedules found by then are used.
    csv
        Write each case's schedule.
    plot
        Draw the plan with transfers, as .png, .svg or .pdf.
    program
        Write the plan with transfers as JSON for the controller, with a target for each group of batteries.
    """
    problem = _read_problem(case, example, generators, CaseUnits(loads_in_kw, impedances_in_ohms, kw_and_ohms))
    if batteries:
        problem = replace(problem, batteries=read_batteries(batteries, problem.grid))
    if not problem.batteries:
        if program:
            raise InputError("--program has targets for batteries, and there are none. Give --batteries")
        _log.warning("there are no --batteries, so the three cases are the same")
    if load:
        load_mw, step_h = load_curve((flags or SeriesFlags()).read(load))
        problem = replace(problem, load_mw=load_mw, step_h=step_h)
    if loss_price is not None:
        problem = replace(problem, loss_price_per_mwh=loss_price)
    problem = scaled(problem, peak_mw=peak_mw, rating_share=rating_share)

    result = plan_network(problem, gap, time_limit, progress)
    _warn(result, gap)
    plans = result.plans
    inputs = case, generators, batteries, load
    if csv:
        write_csv(csv, _columns(problem, plans), *inputs)
    if program:
        with writing(program, *inputs):
            text = json.dumps(groups_program(problem, plans["transfers"].schedule), indent=1)
            program.write_text(text + "\n", encoding="utf-8")
    if plot:
        from wattflock.plots.network import plot_network

        plot_network(plot, problem, plans)
    figures = {name: _figures(problem, checked) for name, checked in result.cases.items()}
    report: dict[str, object] = {
        key: {name: figures[name][key] if name in figures else None for name in CASES}
        for key in figures["transfers"]
        if as_json or key not in ("ac_breaches", "ageing_by_battery")
    }
    report["steps"] = len(problem.load_mw)
    report["peak_mw"] = round(float(problem.load_mw.max()), 6)
    report["loss_price"] = round(float(problem.loss_price_per_mwh), 4)
    print_result(report, as_json=as_json)


def _read_problem(case: Path | None, example: str | None, generators: Path | None, units: CaseUnits) -> NetworkProblem:
    if case and not example:
        grid, own_generators = read_case(case, units)
        return default_problem(grid, read_generators(generators, grid) if generators else own_generators())
    if example and not case:
        problem = EXAMPLES[example]()
        return replace(problem, generators=read_generators(generators, problem.grid)) if generators else problem
    raise InputError("give either a network's file, or --example ieee30, two-bus or congested")


def _warn(result: NetworkResult, wanted_gap: float) -> None:
    for case, checked in result.cases.items():
        gap = checked.plan.gap
        if gap is None or gap > wanted_gap:
            _log.warning(
                "case %s: the search ended short of --gap. A longer --time-limit may find a cheaper plan", case
            )
        if breaches := checked.ac.breaches:
            _log.warning("case %s: the AC power flow breaks %d limits, first in %s", case, len(breaches), breaches[0])
    for case, reason in result.unplanned.items():
        _log.warning("case %s: %s", case, reason)


def _figures(problem: NetworkProblem, checked: CaseResult) -> dict[str, object]:
    plan = checked.plan
    capacity_mwh = sum(unit.capacity_mwh for unit in problem.batteries)
    weighted = [(unit.capacity_mwh / capacity_mwh, checked.ageing[unit.id]) for unit in problem.batteries]
    return {
        "cost": round(plan.cost, 2),
        "lower_bound": None if plan.gap is None else round(min(plan.bound, plan.cost), 2),
        "gap": None if plan.gap is None else round(plan.gap, 9),
        "generation_cost": round(checked.cost.generation, 2),
        "start_and_stop_cost": round(checked.cost.start_and_stop, 2),
        "wear_cost": round(checked.cost.wear, 2),
        "loss_cost": round(checked.cost.losses, 2),
        "losses_mwh": round(checked.losses_mwh, 6),
        "cycles": round(sum(share * aged.cycles for share, aged in weighted), 4),
        "capacity_lost_ppm": round(1e6 * sum(share * aged.capacity_lost for share, aged in weighted), 4),
        "ageing_by_battery": {
            name: {"cycles": round(aged.cycles, 4), "capacity_lost_ppm": round(1e6 * aged.capacity_lost, 4)}
            for name, aged in checked.ageing.items()
        },
        "violations": len(checked.violations),
        "ac_losses_mwh": round(checked.ac.losses_mwh, 6),
        "ac_lowest_pu": round(checked.ac.lowest_pu, 4),
        "ac_highest_pu": round(checked.ac.highest_pu, 4),
        "ac_highest_loading": round(checked.ac.highest_loading, 4),
        "ac_within_limits": not checked.ac.breaches,
        "ac_breaches": checked.ac.breaches,
    }


def _columns(problem: NetworkProblem, plans: dict[Case, NetworkPlan]) -> dict[str, Iterable[object]]:
    tables = []
    for plan in plans.values():
        on, output_mw, battery_mw = plan.schedule
        levels = soc(problem, plan.schedule)
        table: dict[str, NDArray[Any]] = {
            "after_h": problem.step_h * np.arange(len(on)),
            "load_mw": problem.load_mw,
            "losses_mw": losses_mw(problem, plan.schedule),
        }
        for place, unit in enumerate(problem.generators):
            table |= {f"{unit.id}_on": on[:, place] + 0, f"{unit.id}_output_mw": output_mw[:, place]}
        for place, battery in enumerate(problem.batteries):
            table |= {f"{battery.id}_power_mw": battery_mw[:, place], f"{battery.id}_soc": levels[:, place]}
        tables.append(table)
    numbers = {name: np.concatenate([table[name] for table in tables]).round(6) + 0 for name in tables[0]}
    return {"case": np.repeat(list(plans), len(problem.load_mw)), **numbers}
