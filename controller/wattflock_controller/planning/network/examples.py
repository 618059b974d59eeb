"""The paper's two systems, and a congested form of the smaller one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from wattflock_controller.planning import pandapower_io

from .dc_network import grid_of
from .problem import BusBattery, Generator, NetworkProblem

# A winter weekday of the IEEE Reliability Test System, as shares of its peak. The paper's curve is only a figure.
DAY = np.array([67, 63, 60, 59, 59, 60, 74, 86, 95, 96, 96, 95, 95, 95, 93, 94, 99, 100, 100, 96, 91, 83, 73, 63]) / 100
# Table II stops generators at night, though running costs them nothing. So the paper's load must fall below the sum
# of their minimums, which is 65 MW.
_NIGHT_MW = 60.0
_LOSS_PRICE_PER_MWH = 100.0  # section VI-C
# Section VI-B prices 2.9 + 2.8 + 2.6 cycles at 691.39 USD. A cycle of Eq. 5 is 5 MWh in and 5 MWh out.
_WEAR_COST_PER_MWH = 691.39 / 8.3 / 10
_ONE_WAY = 0.9**0.5
# Bus, b, c, least and most MW, minimum up and down time, ramp.
_TABLE_I = (
    (1, 15.00, 0.0200, 15, 80, 2, 25),
    (2, 14.75, 0.0175, 15, 80, 2, 25),
    (13, 16.00, 0.0250, 10, 50, 3, 15),
    (22, 14.00, 0.0625, 10, 50, 4, 15),
    (23, 16.00, 0.0250, 5, 30, 3, 10),
    (27, 15.25, 0.0083, 10, 55, 4, 15),
)


def ieee30() -> NetworkProblem:
    grid = grid_of(pandapower_io.built_in("case30"), "the ieee30 example")
    generators = [
        Generator(f"g{number}", str(bus), most, b, c, 0, least, hours, hours, ramp, ramp, 1000, 100)
        for number, (bus, b, c, least, most, hours, ramp) in enumerate(_TABLE_I, 1)
    ]
    batteries = [
        BusBattery(
            f"b{bus}",
            bus,
            capacity_mwh=5,
            charge_mw=5 / 2,
            discharge_mw=5 / 5,
            charge_efficiency=_ONE_WAY,
            discharge_efficiency=_ONE_WAY,
            wear_cost_per_mwh=_WEAR_COST_PER_MWH,
        )
        for bus in ("15", "19", "24")
    ]
    load_mw = np.interp(DAY, (DAY.min(), 1), (_NIGHT_MW, grid.load_mw.sum()))
    return NetworkProblem(grid, generators, batteries, load_mw, _LOSS_PRICE_PER_MWH)


def two_bus() -> NetworkProblem:
    """Section II. Its losses hold only with both generators at the first bus. It gives no reactance and no costs."""
    import pandapower

    net = pandapower.create_empty_network()
    first, second = (pandapower.create_bus(net, 66, name) for name in "12")
    pandapower.create_ext_grid(net, first)
    pandapower.create_line_from_parameters(
        net, first, second, 1, r_ohm_per_km=10, x_ohm_per_km=10, c_nf_per_km=0, max_i_ka=1
    )
    pandapower.create_load(net, second, 20)
    generators = [Generator("g1", "1", 10, 15), Generator("g2", "1", 6, 15, min_down_h=1, initial_mw=0, initial_h=0)]
    batteries = [BusBattery("b1", "1", 4, 4, 4, soc=1, end_soc=0), BusBattery("b2", "2", 4, 4, 4, soc=0)]
    return NetworkProblem(
        grid_of(net, "the two-bus example"), generators, batteries, np.array([10.0, 20.0]), _LOSS_PRICE_PER_MWH
    )


def congested() -> NetworkProblem:
    """Ours: two buses whose line cannot carry the peak. The batteries wear and lose energy as those of `ieee30` do."""
    import pandapower

    problem = two_bus()
    net = problem.grid.net
    net.line["max_i_ka"] = 17 / 66 / 3**0.5  # 17 MVA, of which the plan may use 16 MW
    pandapower.create_gen(net, net.bus.index[1], 0, vm_pu=0.96)  # the voltage that the peaker holds
    peaker = Generator("peaker", "2", 5, 100)
    batteries = [
        replace(unit, charge_efficiency=_ONE_WAY, discharge_efficiency=_ONE_WAY, wear_cost_per_mwh=_WEAR_COST_PER_MWH)
        for unit in problem.batteries
    ]
    grid = replace(grid_of(net, "the congested example"), limit_mw=np.array([16.0]))
    return replace(problem, grid=grid, generators=[*problem.generators, peaker], batteries=batteries)


EXAMPLES: dict[str, Callable[[], NetworkProblem]] = {"ieee30": ieee30, "two-bus": two_bus, "congested": congested}
