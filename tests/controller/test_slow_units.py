"""Learning each unit's response, predicting the signal, and steering by both."""

import math
from dataclasses import replace

import numpy as np
import pytest

from tests.support.fleet import Reporting
from wattflock_controller.accounts.trace import Trace
from wattflock_controller.dispatch.cycle import decide
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.prediction import SignalPredictor
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.target import Regulating, Target
from wattflock_controller.dispatch.tree import Tree
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.services.kinds.regulation import Regulation
from wattflock_simulator.fleet.offline import OfflineFleet
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home, assigned_w, random_homes


def test_a_simulated_device_waits_out_its_dead_time_and_then_ramps_and_shows_it_late():
    physics = Physics([Home(dead_time_s=2, lag_s=0.01, ramp_per_s=0.1, reading_age_s=3)], 0.0)
    physics.command_w[0], physics.forced_until[0] = 4000, math.inf
    physics.obey()
    powers_w = []
    for now in (2, 6, 12):
        physics.advance(now)
        physics.obey()
        powers_w.append((physics.power_w[0], physics.shown_power_w[0]))
    assert np.ravel(powers_w) == pytest.approx([0, 0, 2000, 500, 4000, 3500], abs=1)  # 500 W a second


def predictions(values):
    predictor = SignalPredictor()
    return np.array([predictor.predict(value, 2.0 * step) for step, value in enumerate(values)])


def test_a_smooth_signal_is_predicted_within_three_minutes():
    values = 0.8 * np.sin(np.arange(200) * 2 * np.pi / 50)
    assert predictions(values)[90:-3, 2] == pytest.approx(values[93:], abs=0.01)


@pytest.mark.parametrize(
    "values",
    [
        np.repeat(np.random.default_rng(1).uniform(-1, 1, 15), 41),
        np.cumsum(np.random.default_rng(1).normal(0, 0.01, 600)),
    ],
    ids=["steps", "random walk"],
)
def test_a_signal_that_cannot_be_predicted_is_held(values):
    assert (predictions(values)[100:] == values[100:, np.newaxis]).all()


def test_prediction_ends_when_the_signal_changes_its_character():
    smooth = 0.5 * np.sin(np.arange(200) * 2 * np.pi / 50)
    values = np.append(smooth, np.random.default_rng(1).choice([-0.2, 0.2], 60).repeat(7))
    assert (predictions(values)[-200:, 0] == values[-200:]).all()


def test_slow_units_are_learnt_and_the_fleet_still_follows_regd(data):
    timings = [(0, 0.5), (1, 2), (3, 8), (3, 8), (2, 5), (3, 8)]
    homes = [
        replace(home, dead_time_s=dead_time_s, lag_s=lag_s)
        for home, (dead_time_s, lag_s) in zip(random_homes(6, 1), timings, strict=True)
    ]
    fleet, trace = OfflineFleet(homes, Dispatch()), Trace()
    capacity_w = assigned_w(homes, 0.7)
    regulation = Regulation(read_signal(data / "pjm_signal/reg-d.CSV").starting_at(0), capacity_w, capacity_w)
    for cycle in range(330):
        target = regulation.target(fleet.table, fleet.physics.now)
        if cycle >= 120:
            trace.add(fleet.physics.now, target, fleet.physics.delivered_w())
        fleet.cycle(target)
    assert fleet.table.dead_time_s == pytest.approx([dead_time_s for dead_time_s, _ in timings], abs=0.5)
    assert fleet.table.lag_s == pytest.approx([lag_s for _, lag_s in timings], rel=0.2)
    assert trace.score() > 0.98  # which even a perfect unit would not reach, one cycle late
    assert fleet.physics.limit_violations == 0


def steered_w(target_w, outlook_w, constraints=None, **columns):
    fleet = Reporting(2)
    fleet.report(0, 0)
    fleet.report(1, 0)
    table = fleet.table
    table.heading_w[:] = table.model_w[:] = table.next_model_w[:] = 0
    for name, values in columns.items():
        getattr(table, name)[:] = values
    target = Target(target_w, regulating=Regulating(2.0, outlook_w))
    return decide(table, target, 0, Dispatch(), constraints).power_w


def test_a_slow_unit_is_told_to_go_further_and_a_quick_one_covers_for_it():
    """By hand: in 2 s, a lag of 8 s covers 1 - exp(-1/4) = 22.1% of the way, and its dead time hides even that."""
    setpoints_w = steered_w(1000, (0, 0, 0), dead_time_s=[0, 3], lag_s=[0.01, 8])
    assert setpoints_w == pytest.approx([1000, 500 / 0.2212], rel=1e-3)


def test_a_unit_whose_panels_are_producing_gets_its_share_and_no_more():
    setpoints_w = steered_w(1000, (400.0,) * 3, dead_time_s=3, lag_s=8, solar_w=[2000, 0])
    assert setpoints_w == pytest.approx([500, (500 + 400) / 0.2212], rel=1e-3)


@pytest.mark.parametrize("way", [1, -1])
def test_steering_passes_neither_a_unit_s_rating_nor_a_transformer_s(way):
    outlook_w = (way * 9000.0,) * 3
    assert steered_w(way * 4000, outlook_w, dead_time_s=[0, 3], lag_s=[0.5, 8]) == pytest.approx([way * 5000] * 2)
    rated = GridConstraints(Tree(np.array([0, 0]), np.array([np.inf, 6000.0])), np.zeros(2))
    setpoints_w = steered_w(way * 4000, outlook_w, rated, node=1, dead_time_s=[0, 3], lag_s=[0.5, 8])
    assert setpoints_w.sum() == pytest.approx(way * 6000)


def test_a_battery_that_is_too_cold_to_charge_may_still_discharge_and_is_trusted_again():
    fleet = Reporting(1)
    fleet.report(0, 0)
    for now in range(0, 12, 2):
        fleet.step(Target(5000), now)
        fleet.report(0, now + 1, power_w=300)
    assert fleet.step(Target(5000), 12) == pytest.approx({0: 800})  # what it gives, and a tenth of its rating
    assert fleet.step(Target(-5000), 12) == pytest.approx({0: -5000})
    for now in range(13, 620, 2):
        fleet.report(0, now)
    assert fleet.step(Target(5000), 620) == pytest.approx({0: 5000})
