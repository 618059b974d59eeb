"""Dispatch beneath transformers and feeders, on units that obey at once."""

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.fleet import Reporting
from wattflock_controller.dispatch.cycle import decide
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.target import IDLE, Parts, Target
from wattflock_controller.dispatch.tree import Tree


class SimulatedFleet(Reporting):
    """Units of 5 kW. `nodes` are (parent, rating in kW), and are numbered from 1."""

    def __init__(self, nodes, node_of_unit, soc=None):
        super().__init__(len(node_of_unit))
        self.tree = Tree(
            np.array([0, *(parent for parent, _ in nodes)]), 1000 * np.array([np.inf, *(kw for _, kw in nodes)])
        )
        self.table.node[:], self.now = node_of_unit, 0
        self.reports = [{"soc": value} for value in soc or [0.5] * len(node_of_unit)]

    def run(self, target, load_kw, cycles=1, step_s=2):
        """Each unit's setpoint in kW, or None if it is with its owner. `load_kw` is through each node."""
        for _ in range(cycles):
            self.now += step_s
            for unit, report in enumerate(self.reports):
                leased = not np.isnan(self.table.sent_w[unit])
                self.report(
                    unit, self.now, **{key: value for key, value in report.items() if not (leased and key == "power_w")}
                )
            constraints = GridConstraints(self.tree, 1000 * np.array([0, *load_kw], float))
            self.table.commit(decide(self.table, target, self.now, Dispatch(), constraints), self.now)
        return [None if np.isnan(power_w) else round(power_w / 1000, 3) for power_w in self.table.sent_w]


def reach_kw(beneath, low_kw, high_kw, load_kw, rating_kw, way):
    """The most that the fleet can take (1) or give (-1) within those ratings, by an LP. None if they cannot be held."""
    highs = highspy.Highs()
    highs.silent()
    power = [highs.addVariable(low, high) for low, high in zip(low_kw, high_kw, strict=True)]
    for members, load, rating in zip(beneath, load_kw, rating_kw, strict=True):
        if not members.any() and abs(load) > rating:
            return None
        if members.any():
            highs.addConstr(
                -rating - load <= highs.qsum(power[unit] for unit in np.flatnonzero(members)) <= rating - load
            )
    highs.maximize(way * highs.qsum(power))
    return way * highs.getObjectiveValue() if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal else None


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.integers(1, 7), st.integers(1, 14), st.floats(-50, 50))
def test_on_any_tree_ratings_are_held_and_the_target_is_met_whenever_an_lp_can(seed, nodes, units, target_kw):
    rng = np.random.default_rng(seed)
    parent, rating_kw = [int(rng.integers(0, node + 1)) for node in range(nodes)], rng.uniform(2, 20, nodes)
    node, load_kw = rng.integers(0, nodes + 1, units), rating_kw * rng.uniform(-1.15, 1.3, nodes)
    simulated = SimulatedFleet(list(zip(parent, rating_kw, strict=True)), node, rng.uniform(0.1, 0.9, units).tolist())
    low_kw, high_kw = rng.choice([0, 0.5, 1], (2, units)) * rng.uniform(0, 5, (2, units)) * [[-1], [1]]
    for report, low, high in zip(simulated.reports, low_kw, high_kw, strict=True):
        report |= {"available_discharge_w": -1000 * float(low), "available_charge_w": 1000 * float(high)}
    simulated.run(Target(1000 * target_kw), load_kw)
    power_kw = simulated.table.sent_w / 1000

    def under(at, top):
        return at == top or (at > 0 and under(parent[at - 1], top))

    beneath = np.array([[under(at, top) for at in node] for top in range(1, nodes + 1)])
    assert np.clip(power_kw, low_kw, high_kw) == pytest.approx(power_kw, abs=1e-9)
    for top in range(1, nodes + 1):
        own = [other - 1 for other in range(1, nodes + 1) if under(other, top)]
        if reach_kw(beneath[own], low_kw, high_kw, load_kw[own], rating_kw[own], 1) is not None:
            assert abs(load_kw[top - 1] + beneath[top - 1] @ power_kw) <= rating_kw[top - 1] + 1e-6
    least, most = (reach_kw(beneath, low_kw, high_kw, load_kw, rating_kw, way) for way in (-1, 1))
    if most is not None:
        assert power_kw.sum() == pytest.approx(np.clip(target_kw, least, most), abs=1e-6)


def test_what_is_blocked_moves_elsewhere_and_soc_is_still_levelled():
    # 10 kWh over a quarter of an hour: 2% of SOC is 0.8 kW.
    simulated = SimulatedFleet([(0, 100), (1, 10), (1, 50)], [2, 2, 3, 3], soc=[0.30, 0.32, 0.50, 0.52])
    assert simulated.run(Target(10_000), [8, 8, 0]) == pytest.approx([1.4, 0.6, 4.4, 3.6], abs=0.03)


def test_an_overload_is_relieved_unasked_and_the_units_are_given_back_after():
    simulated = SimulatedFleet([(0, 10), (0, 10)], [1, 1, 2])
    assert simulated.run(IDLE, [9.5, 0]) == [None, None, None]
    assert simulated.run(IDLE, [14, 0], cycles=2) == [-2, -2, None]
    assert simulated.run(IDLE, [-13, 0], cycles=2) == [1.5, 1.5, None]
    assert simulated.run(IDLE, [9.5, 0], cycles=2) == [0, 0, None]
    assert simulated.run(IDLE, [8, 0], cycles=2) == [None, None, None]


def test_after_an_outage_the_emptiest_recharge_first_within_the_rating():
    simulated = SimulatedFleet([(0, 10)], [1, 1, 1], soc=[0.2, 0.5, 0.8])
    for report in simulated.reports:
        report["power_w"] = 4000
    assert simulated.run(IDLE, [4], cycles=3) == [4, 2, 0]
    simulated.reports[0] = {"soc": 1.0, "available_charge_w": 0}
    assert simulated.run(IDLE, [4], cycles=2) == [0, 4, 2]


def test_a_raised_reserve_comes_before_the_target_and_after_a_rating_and_the_owner_s_before_all():
    simulated = SimulatedFleet([(0, 10), (0, 50)], [1, 2, 2], soc=[0.5, 0.6, 0.9])
    simulated.table.reserve_soc[:] = 0.6
    assert simulated.run(Target(-9000), [7, 0]) == [3, 0, -5]
    assert simulated.run(Target(-9000), [12, 0]) == [-2, 0, -5]
    assert simulated.run(IDLE, [0, 0]) == [5, None, None]
    simulated.describe(0, soc_min=0.5)
    assert simulated.run(IDLE, [12, 0]) == [0, None, None]


def test_one_part_charges_while_another_discharges_and_the_rest_stay_with_their_owners():
    simulated = SimulatedFleet([(0, 4)], [1, 1, 0, 0, 0])
    parts = Parts(np.array([0, 0, 1, 1, 2]), np.array([6000, -8000, np.nan]))
    assert simulated.run(Target(-2000, parts=parts), [0], cycles=2) == [2, 2, -4, -4, None]


def stepped_fleet(soc, rating_kw, power_w):
    simulated = SimulatedFleet([(0, rating_kw)], [1] * len(soc), soc)
    for unit, report in enumerate(simulated.reports):
        simulated.describe(unit, device_class="stepped")
        report |= {"levels_w": (-1000.0, 0.0, 2000.0), "power_w": power_w}
    return simulated


def test_stepped_units_recharge_in_turn_and_carry_their_houses_if_that_is_not_enough():
    simulated = stepped_fleet([0.2, 0.5, 0.8], 6, power_w=2000)
    assert simulated.run(IDLE, [3], cycles=5) == [None, 0, 0]
    simulated.reports[0] |= {"soc": 1.0, "power_w": 0}
    assert simulated.run(IDLE, [3], cycles=5) == [None, None, 0]
    simulated.reports[0]["levels_w"] = (-1000.0, 0.0)
    assert simulated.run(IDLE, [7.5], cycles=10) == [-1, 0, -1]
    assert simulated.run(IDLE, [1], cycles=10) == [None, None, None]


def test_stepped_units_use_their_smaller_steps_and_one_that_must_recharge_is_only_slowed():
    simulated = stepped_fleet([0.1, 0.5], 6, power_w=3000)
    simulated.reports[0]["levels_w"], simulated.reports[1]["levels_w"] = (1000.0, 3000.0), (0.0, 500.0, 3000.0)
    assert simulated.run(IDLE, [4.5], cycles=10) == [1, 0]
    assert simulated.run(IDLE, [4], cycles=10) == [1, 0.5]


def test_stepped_units_that_carried_their_houses_go_back_one_at_a_time_even_after_a_restart():
    simulated = stepped_fleet([0.5, 0.6, 0.7], 5, power_w=0)
    assert simulated.run(IDLE, [8], cycles=5) == [-1, -1, -1]
    simulated.table.for_grid[:] = False
    simulated.reports[0]["power_w"] = 2000
    assert simulated.run(IDLE, [3], cycles=10) == [None, 0, -1]


def test_a_stepped_unit_stops_carrying_before_its_owner_s_reserve_and_does_not_start_again():
    simulated = stepped_fleet([0.5], 5, power_w=0)
    simulated.describe(0, device_class="stepped", soc_min=0.2)
    assert simulated.run(IDLE, [5.5], cycles=5) == [-1]
    simulated.reports[0]["soc"] = 0.24
    assert [simulated.run(IDLE, [5.5], cycles=5) for _ in range(2)] == [[0], [0]]


def test_units_under_their_owners_reserves_always_charge_a_little_and_come_before_a_target():
    simulated = SimulatedFleet([(0, 10)], [1, 1], soc=[0.1, 0.3])
    for unit, report in enumerate(simulated.reports):
        simulated.describe(unit, soc_min=0.4)
        report["power_w"] = 5000
    assert simulated.run(IDLE, [6], cycles=3) == [3.9, 0.1]
    assert simulated.run(Target(-5000), [6], cycles=3) == [3.9, 0.1]


def test_an_owner_that_draws_more_than_is_on_offer_is_seen_and_in_time_is_tried_again():
    simulated = SimulatedFleet([(0, 10)], [1, 1])
    for report in simulated.reports:
        report |= {"power_w": 5000, "available_charge_w": 2500}
    assert simulated.run(IDLE, [4], cycles=3) == [2.5, 2.5]
    assert simulated.run(IDLE, [4], step_s=1800) == [None, None]


def test_a_program_starts_only_as_many_stepped_units_as_fit_and_none_that_guards_its_reserve():
    simulated = stepped_fleet([0.2, 0.5, 0.8], 6, power_w=0)
    assert simulated.run(Target(6000, sustained_w=6000), [1], cycles=5) == [2, 2, None]
    simulated = stepped_fleet([0.2, 0.6, 0.8], 6, power_w=0)
    simulated.table.reserve_soc[:] = 0.6
    assert simulated.run(Target(-3000, sustained_w=-3000), [3], cycles=5) == [2, None, -1]
