import json
import math
from dataclasses import replace
from itertools import product

import numpy as np
import pandapower
import pytest

from wattflock_controller.feeds import read_series
from wattflock_controller.planning.network.case_file import read_case
from wattflock_controller.planning.network.case_units import CaseUnits
from wattflock_controller.planning.network.check import cost, losses_mw, violations
from wattflock_controller.planning.network.examples import ieee30, two_bus
from wattflock_controller.planning.network.power_flow import power_flow
from wattflock_controller.planning.network.problem import BusBattery, Generator, NetworkSchedule
from wattflock_controller.planning.network.program import groups_program
from wattflock_controller.planning.network.solve import plan_cases
from wattflock_controller.planning.network.tables import load_curve, read_batteries, read_generators
from wattflock_protocols import InputError

# The paper's two schedules.
WITHOUT = NetworkSchedule(
    np.array([[1, 0], [1, 1]], bool), np.array([[10.0, 0], [10, 6]]), np.array([[0.0, 0], [-4, 0]])
)
WITH = WITHOUT._replace(battery_mw=np.array([[-4.0, 4], [0, -4]]))
TRIANGLE = """function mpc = triangle
mpc.baseMVA = 100;  % MVA
mpc.bus = [
    1 3 0  0 0 0 1 1 0 135 1 1.1 0.9;
    2 2 0  0 0 0 1 1 0 135 1 1.1 0.9;  % mpc.bus(2, 3) = 5;
    7, 1, 90, 0, 0, 0, ...
        1, 1, 0, 135, 1, 1.1, 0.9
];
mpc.gen = [1 0 0 99 -99 1 100 1 200 0; 2 0 0 99 -99 1 100 1 200 0];
mpc.branch = [
    1 2 0.01 0.1 0 0  0 0 0 0 1;
    1 7 0.01 0.1 0 50 0 0 0 0 1;
    2 7 0.01 0.1 0 0  0 0 0 0 1;
];
mpc.gencost = [2 0 0 2 10 0; 2 7 3 2 20 0];
"""


@pytest.fixture(scope="module")
def small():
    return two_bus()


def written(tmp_path, text, name="file.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def limited(problem, limit_mw):
    return replace(problem, grid=replace(problem.grid, limit_mw=np.array([limit_mw])))


def test_the_paper_s_two_schedules_have_its_line_losses(small):
    assert [round(losses_mw(small, plan).sum(), 4) for plan in (WITHOUT, WITH)] == [1.1478, 1.0376]
    assert violations(small, WITHOUT, "grid_only") == violations(small, WITH, "transfers") == []


def test_the_optimiser_does_as_well_as_the_paper(small):
    plans = dict(plan_cases(small))
    assert "hour 2, supply falls 4 MW short" in plans["none"]
    assert round(losses_mw(small, plans["grid_only"].schedule).sum(), 4) == 1.1478
    assert losses_mw(small, plans["transfers"].schedule).sum() <= (14**2 + 16**2) * 10 / 66**2 + 1e-6


def test_ac_losses_are_those_of_the_two_bus_equation(small):
    def loss_mw(load_mw):  # V^4 - (66^2 - 2PR) V^2 + P^2 |Z|^2 = 0
        half = (66**2 - 20 * load_mw) / 2
        return 10 * load_mw**2 / (half + math.sqrt(half**2 - 200 * load_mw**2))

    flow = power_flow(small, WITH)
    assert flow.losses_mwh == pytest.approx(loss_mw(14) + loss_mw(16))
    assert "hour 1: generator g1 lacks" in flow.breaches[0]


def test_a_night_on_30_buses_costs_no_more_with_each_freedom():
    problem = ieee30()
    problem = replace(problem, load_mw=problem.load_mw[2:7])
    plans = dict(plan_cases(problem, gap=1e-3))
    assert plans["transfers"].cost <= plans["grid_only"].cost <= plans["none"].cost
    for case, plan in plans.items():
        assert plan.bound - 1e-4 <= plan.cost <= plan.bound * 1.0011
        assert violations(problem, plan.schedule, case) == []


def test_quadratic_costs_meet_at_one_marginal_cost_and_the_bound_is_below(small):
    # 10 + 2a = 12 + 4b, and a + b = 10, so a = 7 and b = 3. The line loses 100 * 10 / 66^2.
    units = [Generator("a", "1", 20, 10, 1), Generator("b", "1", 20, 12, 2)]
    problem, best = replace(small, generators=units, batteries=[], load_mw=np.array([10.0])), 173 + 1e5 / 66**2
    for gap in (0.1, 1e-6):
        plan = dict(plan_cases(problem, gap))["none"]
        assert best * (1 - gap) <= plan.bound <= best + 1e-6 <= plan.cost + 2e-6 <= best * (1 + gap) + 2e-6


@pytest.mark.parametrize("seed", range(8))
def test_the_commitment_is_the_best_of_all_that_the_checker_allows(small, seed):
    rng = np.random.default_rng(seed)
    up_h, down_h, initial_h = rng.integers(0, 4, 3) / 2
    block = Generator("a", "2", 5, 10, 0, 9, 5, up_h, down_h, 1, 1, 8, 3, 5 * (seed % 2), initial_h)
    load_mw = np.append([9.0, 9, 9], rng.choice([3.0, 9, 9], 3))
    problem = replace(small, generators=[block, Generator("b", "1", 20, 14)], batteries=[], load_mw=load_mw, step_h=0.5)
    every = (
        NetworkSchedule(
            np.column_stack((on, [1] * 6)) > 0, np.column_stack((5 * on, load_mw - 5 * on)), np.zeros((6, 0))
        )
        for on in map(np.array, product((0, 1), repeat=6))
    )
    best = min(sum(cost(problem, plan)) for plan in every if not violations(problem, plan, "none"))
    assert next(plan_cases(problem))[1].cost == pytest.approx(best)


def test_a_ramp_holds_back_the_cheap_generator(small):
    units = [Generator("a", "1", 20, 10, ramp_up_mw_per_h=4, initial_mw=2), Generator("b", "1", 20, 50)]
    plan = next(plan_cases(replace(small, generators=units)))[1]
    assert plan.schedule.output_mw == pytest.approx(np.array([[6, 4], [10, 10]]))


@pytest.mark.parametrize(("wear", "saving"), [(0, 1.6 * 50 - 2.5 * 10), (10, 55 - 41), (14, 0)])
def test_a_battery_moves_energy_only_if_that_pays_for_its_wear(small, wear, saving):
    units = [Generator("a", "1", 15, 10), Generator("b", "1", 20, 50)]
    battery = BusBattery("s", "2", 2, 9, 9, 0, charge_efficiency=0.8, discharge_efficiency=0.8, wear_cost_per_mwh=wear)
    plans = dict(plan_cases(replace(small, generators=units, batteries=[battery], loss_price_per_mwh=0)))
    assert plans["none"].cost - plans["transfers"].cost == pytest.approx(saving)


@pytest.mark.parametrize(
    ("kind", "place", "change", "message"),
    [
        ("generators", 0, {"max_mw": 9}, "hour 1: generator g1 is over its maximum, by 1"),
        ("generators", 1, {"min_mw": 7}, "hour 2: generator g2 is under its minimum, by 1"),
        ("generators", 1, {"ramp_up_mw_per_h": 4}, "hour 2: generator g2 ramps up too fast, by 2"),
        (
            "generators",
            0,
            {"initial_mw": 15, "ramp_down_mw_per_h": 4},
            "hour 1: generator g1 ramps down too fast, by 1",
        ),
        ("generators", 1, {"min_down_h": 3}, "hour 2: generator g2 starts within its minimum down time, by 2"),
        (
            "generators",
            1,
            {"initial_mw": 1, "min_up_h": 2},
            "hour 1: generator g2 stops within its minimum up time, by 2",
        ),
        ("batteries", 1, {"charge_mw": 3}, "hour 1: battery b2 charges too fast, by 1"),
        ("batteries", 1, {"discharge_mw": 3}, "hour 2: battery b2 discharges too fast, by 1"),
        ("batteries", 1, {"soc_max": 0.5}, "hour 1: battery b2 is too full, by 2"),
        ("batteries", 1, {"charge_efficiency": 0.75}, "hour 2: battery b2 is too empty, by 1"),
        ("batteries", 0, {"end_soc": 0.5}, "hour 2: battery b1 ends too low, by 2"),
    ],
)
def test_the_checker_catches_a_unit_s_fault(small, kind, place, change, message):
    units = list(getattr(small, kind))
    units[place] = replace(units[place], **change)
    assert violations(replace(small, **{kind: units}), WITH, "transfers")[0] == message


def test_the_checker_catches_the_system_s_faults(small):
    assert violations(small, WITH, "grid_only") == ["hour 1: one battery charges another, by 4"]
    assert violations(small, WITHOUT, "none") == ["hour 2: a battery is used, by 4"]
    assert violations(limited(small, 15), WITH, "transfers") == ["hour 2: branch 1-2 is over its limit, by 1"]
    more = replace(small, load_mw=np.array([11.0, 20]))
    assert violations(more, WITH, "transfers") == ["hour 1: supply differs from demand, by 1"]
    off = WITH._replace(on=np.array([[True, False]] * 2))
    assert violations(small, off, "transfers") == ["hour 2: generator g2 is over its maximum, by 6"]


def test_an_infeasible_commitment_names_the_hour_and_the_element(small):
    stuck = Generator("a", "1", 30, 1, min_mw=15, min_up_h=5, initial_h=0)
    for problem, message in (
        (limited(small, 15), "hour 2, branch 1-2 is 1 MW over its limit of 15"),
        (replace(small, load_mw=np.array([10.0, 23])), "supply falls 3 MW short"),
        (replace(small, generators=[stuck], batteries=[]), "hour 1, supply .* is 5 MW above demand"),
        (
            replace(small, load_mw=np.ones(2), batteries=[BusBattery("s", "2", 4, 1, 1, 0, end_soc=1)]),
            "battery s ends 2 MWh",
        ),
    ):
        with pytest.raises(InputError, match=message):
            list(plan_cases(problem))


def test_a_power_flow_that_does_not_converge_names_the_hour_and_the_branch(small):
    with pytest.raises(InputError, match=r"not converge in hour 2\. Branch 1-2"):
        power_flow(replace(small, load_mw=np.array([10.0, 200])), WITH)


def test_a_program_sums_each_group_and_ends_at_zero(small):
    assert groups_program(small, WITH)["steps"] == [
        {"after_s": 0, "power_w": {"bus-1": -4_000_000, "bus-2": 4_000_000}},
        {"after_s": 3600, "power_w": {"bus-1": 0, "bus-2": -4_000_000}},
        {"after_s": 7200, "power_w": {"bus-1": 0, "bus-2": 0}},
    ]
    together = replace(small, batteries=[replace(unit, group="all") for unit in small.batteries])
    assert [step["power_w"]["all"] for step in groups_program(together, WITH)["steps"]] == [0, -4_000_000, 0]


def test_a_line_limit_in_a_matpower_file_starts_the_dear_generator(small, tmp_path):
    # Two thirds of the first's output and a third of the second's take branch 1-7: 2a + b = 150, and a + b = 90.
    grid, generators = read_case(written(tmp_path, TRIANGLE, "t.m"))
    assert generators()[1] == Generator("g2", "2", 200, 20, start_cost=7, stop_cost=3)
    plan = next(plan_cases(type(small)(grid, generators(), [], np.array([90.0]), 0)))[1]
    assert plan.schedule.output_mw[0] == pytest.approx([60, 30])


def test_flows_through_transformers_are_those_of_pandapower(data):
    grid, _ = read_case(data / "networks/case_ieee30.json")
    pandapower.rundcpp(net := grid.net, numba=False)
    theirs = np.r_[net.res_line.p_from_mw, net.res_trafo.p_hv_mw, net.res_impedance.p_from_mw]
    assert grid.flows_mw(-net.res_bus.p_mw.to_numpy()[None])[0] == pytest.approx(theirs, abs=1e-6)


def test_the_33_bus_feeder_loses_its_published_202_7_kw(small, data):
    with pytest.raises(InputError, match="--kw-and-ohms"):
        read_case(data / "networks/case33bw.json")
    grid, generators = read_case(data / "networks/case33bw.json", CaseUnits(kw_and_ohms=True))
    problem = type(small)(grid, generators(), [], np.array([3.715]), 0)
    flow = power_flow(problem, next(plan_cases(problem))[1].schedule)
    assert (round(flow.losses_mwh, 4), round(flow.lowest_pu, 4)) == (0.2027, 0.9131)


def test_a_pandapower_file_is_read_and_needs_costs_only_without_a_table(small, tmp_path):
    grid, generators = read_case(written(tmp_path, pandapower.to_json(small.grid.net), "net.json"))
    assert grid.loss_per_mw2 == pytest.approx([10 / 66**2])
    assert grid.limit_mw == pytest.approx([math.sqrt(3) * 66])  # at 1 kA
    with pytest.raises(InputError, match="ext_grid 0 needs max_p_mw"):
        generators()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TRIANGLE.replace("0.1 0 50", "0.1 0 5o"), "line 12: '5o' is not a number"),
        (TRIANGLE.replace("2 7 0.01", "2 8 0.01"), "row 3 of branch is at bus 8"),
        (TRIANGLE.replace("200 0;", "200;"), "row 1 of gen needs 10 numbers"),
        (TRIANGLE.replace("[2 0 0 2", "[1 0 0 2"), "row 1 of gencost is not quadratic"),
        (TRIANGLE.replace("1 3 0 ", "1 2 0 "), "no reference bus"),
        (TRIANGLE.replace("1 7 0.01", "1 2 0.01").replace("2 7 0.01", "1 2 0.01"), "bus 7 has load, and no line"),
        (TRIANGLE + "mpc.bus(:, PD) = 0;", "line 16: this changes the case with code"),
        ('{"bus": [', "line 1: this is not valid JSON"),
        (json.dumps({"baseMVA": 100}), "has no bus matrix"),
    ],
    ids=range(9),
)
def test_a_faulty_case_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_case(written(tmp_path, text, "case"))[1]()


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_generators, "bus,max_mw\n1,5", "line 1: the header lacks cost_per_mwh"),
        (read_generators, "bus,max_mw,cost_per_mwh,min_up\n1,5,1,2", "did you mean min_up_h"),
        (read_generators, "bus,max_mw,cost_per_mwh\n9,5,1", "line 2: .* has no bus '9'"),
        (read_generators, "bus,max_mw,cost_per_mwh,min_mw\n1,5,1,6", "min_mw is above max_mw"),
        (read_generators, "bus,max_mw,cost_per_mwh,cost_per_mw2h\n1,5,1,-1", "must be 0 or more"),
        (read_batteries, "bus,capacity_mwh,charge_mw,discharge_mw,soc\n1,5,1,1,80", "write 80% as 0.8"),
        (read_batteries, "bus,capacity_mwh,charge_mw,discharge_mw,group\n1,5,1,1,A b", "group is 'A b'"),
        (read_batteries, "bus,capacity_mwh,charge_mw,discharge_mw\n1,5,,1", "charge_mw has no value"),
    ],
)
def test_a_faulty_table_is_refused(small, tmp_path, read, text, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, text), small.grid)


def test_a_load_curve_with_a_gap_is_refused(tmp_path):
    with pytest.raises(InputError, match="follows value 3"):
        load_curve(read_series(written(tmp_path, "hour,load_mw\n0,5\n1,6\n2,7\n4,5\n5,5\n")))
