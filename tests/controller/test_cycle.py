"""The cycle against tables of reports, and in closed loop against the physics."""

import numpy as np
import pytest

from tests.support.fleet import Reporting
from wattflock_controller.dispatch.cycle import decide
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_protocols.messages import Unreleased
from wattflock_simulator.fleet.offline import OfflineFleet
from wattflock_simulator.physics.homes import assigned_w, random_homes

HOMES = random_homes(100, seed=1)
HALF_POWER_W = assigned_w(HOMES, 0.5)


def follow(fleet, shares):
    """Delivered power after each target, both as shares of half the fleet's power."""
    delivered = []
    for share in shares:
        fleet.cycle(Target(share * HALF_POWER_W))
        delivered.append(fleet.physics.delivered_w() / HALF_POWER_W)
    return np.array(delivered)


def test_a_silent_unit_counts_until_its_lease_ends():
    fleet = Reporting(2)
    rows = [
        # time, who reports, target, setpoints
        (0, [0, 1], 1000, {0: 500, 1: 500}),
        (2, [0], 1000, {0: 500, 1: 500}),
        (4, [0], 1000, {0: 500, 1: 500}),
        (6, [0], 1400, {0: 900}),
        (8, [0], 1400, {0: 900}),
        (10, [0], 1400, {0: 1400}),
    ]
    for now, reporting, target_w, expected in rows:
        for unit in reporting:
            fleet.report(unit, now)
        assert fleet.step(Target(target_w), now) == pytest.approx(expected), now


def test_a_unit_that_takes_commands_slowly_keeps_its_setpoint_while_others_move():
    fleet = Reporting(2)
    fleet.describe(1, command_spacing_s=6.0)
    rows = [(0, 1000, [500, 500]), (2, 2000, [1500, 500]), (4, -1000, [-1500, 500]), (6, -1000, [-500, -500])]
    for now, target_w, expected in rows:
        fleet.report(0, now)
        fleet.report(1, now)
        assert list(fleet.step(Target(target_w), now).values()) == pytest.approx(expected)


def test_only_units_that_offer_power_get_setpoints():
    fleet = Reporting(4)
    fleet.describe(3, device_class="monitor")
    fleet.report(0, 0, available_charge_w=300.0)
    fleet.report(1, 0, unavailable="power cut")
    fleet.report(2, 0, soc=None)
    fleet.report(3, 0)
    assert fleet.step(Target(1000), 0) == pytest.approx({0: 300})


def test_idle_releases_those_that_hold_a_lease_and_then_says_nothing():
    fleet = Reporting(1)
    fleet.report(0, 0)
    fleet.step(Target(0), 0)
    assert np.isnan(fleet.step(IDLE, 1)[0])
    fleet.report(0, 2)
    assert fleet.step(IDLE, 3) == {}


def test_an_empty_fleet_gets_no_setpoints():
    assert len(decide(FleetTable(), Target(1000), 0, Dispatch()).rows) == 0


@pytest.mark.parametrize(("cycle_s", "max_lease_s", "ttl_s"), [(2, 60.0, 10), (6, 60.0, 16), (2, 7.0, 7)])
def test_a_lease_outlasts_a_lost_message_within_what_the_unit_allows(cycle_s, max_lease_s, ttl_s):
    fleet = Reporting(1)
    fleet.describe(0, max_lease_s=max_lease_s)
    fleet.report(0, 0)
    assert list(decide(fleet.table, Target(0), 0, Dispatch(cycle_s=cycle_s)).ttl_s) == [ttl_s]


@pytest.mark.parametrize(
    ("column", "value"), [("lag_s", 1.5), ("lag_s", 5), ("lag_s", 20), ("strength", 0.2), ("strength", 0)]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_slow_and_weak_units_are_made_up_for_without_over_delivery(column, value, sign):
    fleet = OfflineFleet(HOMES, Dispatch())
    getattr(fleet.physics, column)[:30] = value
    follow(fleet, [0] * 3)
    delivered = sign * follow(fleet, [sign] * 20)
    assert delivered[4:].min() > 0.94  # left alone, they would give as little as 0.7
    assert delivered[4:].mean() > 0.98
    assert delivered.max() < 1.01


def test_an_impossible_target_winds_nothing_up():
    fleet = OfflineFleet(HOMES, Dispatch())
    fleet.physics.strength[:30] = 0
    follow(fleet, [10] * 100)
    assert follow(fleet, [0.5] * 10)[1:] == pytest.approx(0.5, abs=0.02)


def test_a_fleet_that_stalls_and_recovers_does_not_overshoot():
    fleet = OfflineFleet(HOMES, Dispatch())
    fleet.physics.strength[:] = 0
    follow(fleet, [1] * 50)
    fleet.physics.strength[:] = 1
    delivered = follow(fleet, [1] * 10)
    assert delivered.max() < 1.01
    assert delivered[-1] > 0.99


@pytest.mark.parametrize("scheme", ["level", "wbs1", "wbs2", "wbs3", "wbs4"])
def test_tracking_returns_within_a_lease_and_two_cycles_of_losing_a_fifth(scheme):
    fleet = OfflineFleet(HOMES, Dispatch(scheme=scheme))
    follow(fleet, [1] * 5)
    fleet.connected[:20] = False
    delivered = follow(fleet, [-1] * 12)
    assert delivered[6:] == pytest.approx(-1, abs=0.02)  # from 14 s on


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fleet_run_into_its_soc_limits_stays_within_them(sign):
    fleet = OfflineFleet(HOMES[:10], Dispatch())
    delivered = follow(fleet, [sign] * 3600)
    assert delivered[-1] == pytest.approx(0, abs=1e-6)
    assert fleet.physics.limit_violations == 0
    limit = fleet.physics.fleet.soc_max if sign > 0 else fleet.physics.fleet.soc_min
    assert sign * (limit - fleet.physics.soc) == pytest.approx(0.005, abs=0.005)


def test_a_lost_device_counts_until_it_is_taken_out_of_service():
    fleet = Reporting(2)
    fleet.report(0, 0)
    lost = {"unreleased": Unreleased(power_w=-2000, remaining_s=86_400), "unavailable": "device unreachable"}
    fleet.report(1, 0, soc=None, power_w=None, **lost)
    assert fleet.step(Target(-3000), 0) == pytest.approx({0: -1000})
    fleet.table.in_service[1] = False
    assert fleet.step(Target(-3000), 1) == pytest.approx({0: -3000})
