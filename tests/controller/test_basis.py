"""The `grid` basis: a target is a change from what the homes would have drawn without the fleet."""

from datetime import UTC, datetime

import numpy as np
import pytest

from tests.controller.test_sharding import over_the_wire, rows_of
from tests.support.application import plan
from tests.support.fleet import Reporting
from wattflock_controller.cluster.messages import SharedSettings
from wattflock_controller.cluster.remote_seats import RemoteSeats
from wattflock_controller.dispatch.cycle import curve, decide
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.target import Parts, Target
from wattflock_controller.operations.snapshot import add_up
from wattflock_controller.services.checks import FleetCheck, NotGrantedError
from wattflock_controller.services.programs import Program


def at_grid(power_w):
    return Target(power_w, sustained_w=power_w, basis="grid")


def fleet_of(*baselines_w, **reports):
    fleet = Reporting(len(baselines_w))
    for unit, baseline_w in enumerate(baselines_w):
        fleet.report(unit, 0, power_w=baseline_w or 0, baseline_w=baseline_w, **reports)
    return fleet


def test_each_unit_goes_on_with_its_owner_s_mode_and_takes_its_share_on_top():
    assert fleet_of(-1000, 2000, 0).step(at_grid(-1500), 0) == pytest.approx({0: -1500, 1: 1500, 2: -500})
    assert fleet_of(-1000, 2000, 0).step(at_grid(0), 0) == pytest.approx({0: -1000, 1: 2000, 2: 0})
    assert fleet_of(-1000, 2000, 0).step(Target(-1500), 0) == pytest.approx({0: -500, 1: -500, 2: -500})


def test_a_battery_that_covers_its_house_has_that_much_less_to_give():
    fleet = fleet_of(-4500, 0)
    assert fleet.step(at_grid(-3000), 0) == pytest.approx({0: -5000, 1: -2500})
    assert add_up(fleet.table, at_grid(0), 0, 0).up_w == 5500


def test_a_unit_with_no_baseline_stays_with_its_owner_and_is_not_counted_as_zero():
    fleet = fleet_of(None, -1000)
    assert fleet.step(at_grid(-2000), 0) == pytest.approx({1: -3000})
    assert fleet_of(None, None).table.grid_change_w(0) is None
    asked = Program(**plan({"kind": "fixed", "power_w": -6000, "basis": "grid"}), id=1, created_by="me")
    check = FleetCheck(asked.start, asked.end, fleet.table, 0, datetime.now(UTC), basis="grid")
    with pytest.raises(NotGrantedError, match=r"with a baseline \(1 have none\) can give 4.0 kW"):
        asked.service.check_fleet(check)


def test_the_rebound_of_a_unit_with_no_lease_counts_and_the_others_make_up_for_it():
    fleet = fleet_of(0, 0)
    fleet.report(0, 0, power_w=1500, baseline_w=0, unavailable="quiet hours")
    assert add_up(fleet.table, at_grid(0), 0, 0).delivered_w == 1500
    assert fleet.step(at_grid(-2000), 0) == pytest.approx({1: -3500})


def test_one_failed_poll_does_not_lose_the_baseline():
    fleet = fleet_of(-1000)
    fleet.report(0, 2, power_w=None)
    assert fleet.step(at_grid(-500), 2) == pytest.approx({0: -1500})


def test_each_part_of_a_target_is_a_change_too():
    target = Target(-900, parts=Parts(np.array([0, 0, 1]), np.array([-1000.0, 100])), basis="grid")
    assert fleet_of(-1000, 2000, -300).step(target, 0) == pytest.approx({0: -1500, 1: 1500, 2: -200}, abs=1)


def upses(*reports):
    fleet = Reporting(len(reports))
    for unit, report in enumerate(reports):
        fleet.describe(unit, device_class="stepped", max_lease_s=3600)
        fleet.report(unit, 0, **{"levels_w": (-1000, 0, 500), "baseline_w": 0} | report)
    return fleet


def test_a_ups_that_already_carries_its_house_changes_nothing_by_being_told_to():
    fleet = upses({"power_w": -1000, "baseline_w": -1000, "soc": 0.9}, {"soc": 0.6})
    assert fleet.step(at_grid(-1000), 0) == {1: -1000}


def test_a_ups_that_is_recharging_is_held_still_to_keep_the_grid_s_change():
    fleet = upses({"power_w": 1400, "levels_w": (0, 500)})
    assert fleet.step(at_grid(-200), 0) == {0: 0}


def test_seats_split_a_change_at_the_grid_as_one_controller_does():
    table = fleet_of(-1000, 2000, 0, -3000, None, 500).table
    table.soc[:] = 0.5, 0.52, 0.51, 0.49, 0.5, 0.53
    table.offered[5], table.change_w[5] = False, 700
    flat = decide(table, at_grid(-4000), 0, Dispatch())
    shards = [rows_of(table, np.arange(6) // 3 == seat) for seat in range(2)]
    remote = RemoteSeats({1: over_the_wire(shards[1], target=at_grid(0))})
    parts = remote.share(curve(shards[0], at_grid(0), 0, Dispatch()), -4000, 0, "grid")
    sharded_w = [
        decide(shard, at_grid(parts[seat].power_w), 0, Dispatch()).power_w for seat, shard in enumerate(shards)
    ]
    assert flat.power_w.sum() == pytest.approx(-1000 + 2000 - 3000 - 4000 - 700)
    assert np.concatenate(sharded_w) == pytest.approx(flat.power_w, abs=10)
    assert remote.whole(shards[0], 0).grid_change_w(0) == 700

    released = RemoteSeats({1: remote.heard[1].model_copy(update={"newer_pools": {}})})
    assert list(released.share(curve(shards[0], at_grid(0), 0, Dispatch()), -4000, 0, "grid")) == [0]


@pytest.mark.parametrize(("basis", "sent"), [("battery", False), ("grid", True)])
def test_a_seat_is_told_a_program_s_basis_only_if_it_is_not_the_released_one(basis, sent):
    program = Program(**plan({"kind": "feeder", "prices": "p", "basis": basis}), id=1, created_by="me")
    text = SharedSettings(epoch=1, out_of_service=(), outages=(), program=program, prices=()).model_dump_json()
    assert ("basis" in text, SharedSettings.model_validate_json(text).program) == (sent, program)
