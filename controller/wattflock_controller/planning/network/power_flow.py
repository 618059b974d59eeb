"""Each step of a schedule in pandapower's AC power flow."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wattflock_controller.planning import pandapower_io
from wattflock_protocols import InputError

from .check import flows_mw
from .problem import NetworkProblem, NetworkSchedule, column


class PowerFlow(NamedTuple):
    losses_mwh: float
    lowest_pu: float
    highest_pu: float
    highest_loading: float  # as a share of the rating
    breaches: list[str]


def power_flow(problem: NetworkProblem, schedule: NetworkSchedule) -> PowerFlow:
    """Running generators and condensers hold their bus's voltage, and the one with the most room gives the losses."""
    grid = problem.grid
    net, units, batteries = _with_units(problem)
    scaling = net.load.scaling.copy()
    most_mw = column(problem.generators, "max_mw")
    losses_mw = 0.0
    voltages: list[float] = []
    loadings = [0.0]
    breaches: list[str] = []
    for step, (on, output_mw, battery_mw) in enumerate(zip(*schedule, strict=True)):
        spare_mw = np.select([most_mw == 0, on], [-2, most_mw - output_mw], -1)  # a condenser is the last choice
        slack = np.arange(len(units)) == spare_mw.argmax()
        for name, values in (("p_mw", output_mw), ("in_service", on | slack), ("slack", slack)):
            net.gen.loc[units, name] = values
        net.storage.loc[batteries, "p_mw"] = battery_mw
        net.load["scaling"] = scaling * problem.load_mw[step] / grid.load_mw.sum()
        if not pandapower_io.run_flow(net, max_iterations=30, start="dc"):
            drops = abs(flows_mw(problem, schedule)[step]) * np.hypot(1 / grid.mw_per_rad, grid.loss_per_mw2)
            raise InputError(
                f"{grid.source}: the AC power flow does not converge in {problem.when(step)}. Branch "
                f"{grid.branches[drops.argmax()]} is the most strained: check its impedance, and the load beyond it"
            )
        extra_mw = net.res_gen.p_mw[units].sum() - output_mw.sum()
        losses_mw += extra_mw
        voltages += net.res_bus.vm_pu.dropna().tolist()
        found = list(_voltage_breaches(net, grid.buses))
        for name, loading in _loadings(net, grid.buses):
            loadings.append(loading)
            if loading > 1.0001:
                found.append(f"{name} is at {loading:.1%} of its rating")
        room_mw = (most_mw * on - output_mw)[slack][0]
        over_mw = extra_mw - room_mw
        if over_mw > 1e-4:
            found.append(f"generator {problem.generators[slack.argmax()].id} lacks {over_mw:.3g} MW for the losses")
        breaches += [f"{problem.when(step)}: {breach}" for breach in found]
    return PowerFlow(float(losses_mw * problem.step_h), min(voltages), max(voltages), max(loadings), breaches)


def _with_units(problem: NetworkProblem) -> tuple[Any, list[int], list[int]]:
    """A copy of the network, with the plan's generators in place of its own. Its own condensers stay."""
    from pandapower import create_gen, create_storage

    net = copy.deepcopy(problem.grid.net)
    buses = problem.grid.buses
    nodes = problem.grid.nodes
    node_of = {buses[name]: node for name, node in nodes.items()}
    held_pu = {node_of.get(unit.bus): unit.vm_pu for table in (net.gen, net.ext_grid) for unit in table.itertuples()}
    planned_condensers = {nodes[unit.bus] for unit in problem.generators if unit.is_condenser}
    is_condenser = net.gen.reindex(columns=["max_p_mw"]).max_p_mw.eq(0)
    net.gen["in_service"] &= is_condenser & ~net.gen.bus.map(node_of).isin(planned_condensers)
    net.gen["p_mw"] = 0.0
    net.gen["slack"] = False
    net.ext_grid["in_service"] = False
    net.sgen["in_service"] &= ~net.sgen.reindex(columns=["controllable"]).controllable.eq(True)
    units = [create_gen(net, buses[unit.bus], 0, held_pu.get(nodes[unit.bus], 1.0)) for unit in problem.generators]
    return net, units, [create_storage(net, buses[unit.bus], 0, unit.capacity_mwh) for unit in problem.batteries]


def _loadings(net: Any, buses: dict[str, int]) -> Iterator[tuple[str, float]]:
    names = {index: name for name, index in buses.items()}
    for kind, *ends in (("line", "from_bus", "to_bus"), ("trafo", "hv_bus", "lv_bus"), ("trafo3w", "hv_bus", "lv_bus")):
        for first, second, percent in zip(
            *(net[kind][end] for end in ends), net[f"res_{kind}"].loading_percent, strict=True
        ):
            if percent >= 0:
                yield f"branch {names[first]}-{names[second]}", percent / 100


def _voltage_breaches(net: Any, buses: dict[str, int]) -> Iterator[str]:
    limits = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).to_numpy(float)
    for name, pu, (low, high) in zip(buses, net.res_bus.vm_pu.reindex(net.bus.index), limits, strict=True):
        if pu < low - 1e-4 or pu > high + 1e-4:
            yield f"bus {name} is at {pu:.3f} pu, outside {low:g} to {high:g}"
