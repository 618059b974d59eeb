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
from wattflock_controller.planning.network.check import cost, losses_mw, soc, violations
from wattflock_controller.planning.network.examples import DAY, EXAMPLES
from wattflock_controller.planning.network.power_flow import power_flow
from wattflock_controller.planning.network.problem import CASES, Case, NetworkProblem
from wattflock_controller.planning.network.program import groups_program
from wattflock_controller.planning.network.solve import GAP, TIME_LIMIT_S, NetworkPlan, plan_cases
from wattflock_controller.planning.network.tables import load_curve, read_batteries, read_generators
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)


def network(
    case: Path | None = None,
    /,
    *,
    example: Literal["ieee30", "two-bus"] | None = None,
    generators: Path | None = None,
    batteries: Path | None = None,
    load: Path | None = None,
    flags: SeriesFlags | None = None,
    peak_mw: Annotated[float | None, within(0, 1e9, above=True)] = None,
    loss_price: Annotated[float | None, within(0, 1e9)] = None,
    rating_share: Annotated[float, within(0, 10, above=True)] = 1.0,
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
        the IEEE Reliability Test System's winter weekday, stretched to run from 60 MW to 189.2 MW, and its batteries
        age in proportion to the energy that they move.
    generators
        In place of the network's own: a table with bus, max_mw and cost_per_mwh. It may add id, min_mw, cost_per_h,
        cost_per_mw2h, start_cost, stop_cost, min_up_h, min_down_h, ramp_up_mw_per_h, ramp_down_mw_per_h, initial_mw
        and initial_h.
    batteries
        A table with bus, capacity_mwh, charge_mw and discharge_mw. It may add id, group, soc, soc_min, soc_max,
        end_soc, charge_efficiency, discharge_efficiency and wear_cost_per_mwh.
    load
        The whole system's demand, as hour,load_mw or with dates. By default, a winter weekday that peaks at the
        network's own load.
    peak_mw
        Scale the load to this peak.
    loss_price
        For each MWh lost in lines. By default, the dearest generator's marginal cost at full output.
    rating_share
        The share of each branch's rating that real power may use. Lower it to leave room for reactive power.
    kw_and_ohms
        The MATPOWER case has loads in kW and impedances in ohms, as its distribution cases do.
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
    if case and not example:
        grid, its_own = read_case(case, kw_and_ohms=kw_and_ohms)
        units = read_generators(generators, grid) if generators else its_own()
        dearest = max(0, *(unit.cost_per_mwh + 2 * unit.cost_per_mw2h * unit.max_mw for unit in units))
        problem = NetworkProblem(grid, units, [], DAY * grid.load_mw.sum(), dearest)
    elif example and not case:
        problem = EXAMPLES[example]()
        if generators:
            problem = replace(problem, generators=read_generators(generators, problem.grid))
    else:
        raise InputError("give either a network's file, or --example ieee30 or two-bus")
    if batteries:
        problem = replace(problem, batteries=read_batteries(batteries, problem.grid))
    if not problem.batteries:
        if program:
            raise InputError("--program has targets for batteries, and there are none. Give --batteries")
        _log.warning("there are no --batteries, so the three cases are the same")
    load_mw, step_h = load_curve((flags or SeriesFlags()).read(load)) if load else (problem.load_mw, problem.step_h)
    problem = replace(
        problem,
        grid=replace(problem.grid, limit_mw=rating_share * problem.grid.limit_mw),
        load_mw=load_mw * (peak_mw / load_mw.max() if peak_mw else 1),
        step_h=step_h,
        loss_price_per_mwh=problem.loss_price_per_mwh if loss_price is None else loss_price,
    )

    outcomes = dict(progress(plan_cases(problem, gap, time_limit), len(CASES)))
    plans = {name: plan for name, plan in outcomes.items() if isinstance(plan, NetworkPlan)}
    reports = {name: _report(problem, name, plan, gap) for name, plan in plans.items()}
    for name in outcomes.keys() - plans.keys():
        _log.warning("case %s: %s", name, outcomes[name])
    inputs = case, generators, batteries, load
    if csv:
        write_csv(csv, _columns(problem, plans), *inputs)
    if program:
        with writing(program, *inputs):
            program.write_text(json.dumps(groups_program(problem, plans["transfers"].schedule), indent=1) + "\n")
    if plot:
        from wattflock.plots.network import plot_network

        plot_network(plot, problem, plans)
    result: dict[str, object] = {
        key: {name: reports[name][key] if name in reports else None for name in CASES}
        for key in reports["transfers"]
        if as_json or key != "ac_breaches"
    }
    result |= {"steps": len(load_mw), "peak_mw": round(float(problem.load_mw.max()), 6)}
    print_result(result | {"loss_price": round(float(problem.loss_price_per_mwh), 4)}, as_json=as_json)


def _report(problem: NetworkProblem, case: Case, plan: NetworkPlan, gap: float) -> dict[str, object]:
    parts, flow = cost(problem, plan.schedule), power_flow(problem, plan.schedule)
    if plan.gap is None or plan.gap > gap:
        _log.warning("case %s: the search ended short of --gap. A longer --time-limit may find a cheaper plan", case)
    if flow.breaches:
        _log.warning(
            "case %s: the AC power flow breaks %d limits, first in %s", case, len(flow.breaches), flow.breaches[0]
        )
    return {
        "cost": round(plan.cost, 2),
        "lower_bound": None if plan.gap is None else round(min(plan.bound, plan.cost), 2),
        "gap": None if plan.gap is None else round(plan.gap, 9),
        "generation_cost": round(parts.generation, 2),
        "start_and_stop_cost": round(parts.start_and_stop, 2),
        "wear_cost": round(parts.wear, 2),
        "loss_cost": round(parts.losses, 2),
        "losses_mwh": round(float(losses_mw(problem, plan.schedule).sum()) * problem.step_h, 6),
        "violations": len(violations(problem, plan.schedule, case)),
        "ac_losses_mwh": round(flow.losses_mwh, 6),
        "ac_lowest_pu": round(flow.lowest_pu, 4),
        "ac_highest_pu": round(flow.highest_pu, 4),
        "ac_highest_loading": round(flow.highest_loading, 4),
        "ac_within_limits": not flow.breaches,
        "ac_breaches": flow.breaches,
    }


def _columns(problem: NetworkProblem, plans: dict[Case, NetworkPlan]) -> dict[str, Iterable[object]]:
    tables = []
    for plan in plans.values():
        (on, output_mw, battery_mw), levels = plan.schedule, soc(problem, plan.schedule)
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
