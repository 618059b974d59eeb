"""A target shared among controllers by their curves, against the split that one controller gives."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.fleet import Reporting
from wattflock_controller.accounts.fairness import Use
from wattflock_controller.cluster.messages import Report, SeatSummary
from wattflock_controller.cluster.peers import Peers
from wattflock_controller.cluster.placement import place
from wattflock_controller.cluster.remote_seats import RemoteSeats
from wattflock_controller.cluster.settings import ClusterSettings
from wattflock_controller.dispatch.curve import LEVELS, Branch, Curve, share
from wattflock_controller.dispatch.cycle import allowing_for_awaited, curve, decide
from wattflock_controller.dispatch.leases import worth_sending
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.pools import pool, with_pools
from wattflock_controller.dispatch.scope import Scope
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.dispatch.tree import Tree
from wattflock_controller.operations.emergency_stop import EmergencyStop
from wattflock_controller.operations.snapshot import add_up
from wattflock_controller.services.planning_inputs import usable_battery
from wattflock_controller.services.priority import FleetOffer
from wattflock_protocols import InForce
from wattflock_simulator.fleet.offline import OfflineFleet
from wattflock_simulator.physics.homes import random_homes

SETTINGS = Dispatch()


def rows_of(table, among):
    return FleetTable(**{name: column[among] for name, column in vars(table).items()})


def over_the_wire(table, constraints=None, target=IDLE):
    summary = SeatSummary(
        curve=curve(table, target, 0, SETTINGS, constraints),
        pools=pool(table, 0).rows,
        newer_pools=pool(table, 0).newer,
        holding_w=0,
        own_target_w=0,
        use=Use.of([]),
    )
    return SeatSummary.model_validate_json(summary.model_dump_json())


def setpoints_w(table, power_w, constraints=None):
    orders, result = decide(table, Target(power_w), 0, SETTINGS, constraints), np.zeros(len(table))
    result[orders.rows] = orders.power_w
    return result


def test_a_branch_is_the_sum_that_defines_it():
    height, slope, most_w = np.random.default_rng(1).uniform((0, 1e3, 0), (1, 4e4, 9e3), (50, 3)).T
    first, power_w = Branch.of(height, slope, most_w)
    expected_w = np.clip(slope * (LEVELS[:, None] - height), 0, most_w).sum(axis=1)
    assert np.pad(power_w, (first, len(LEVELS) - first - len(power_w)), "edge") == pytest.approx(expected_w, abs=1e-4)


@settings(max_examples=60)
@given(seed=st.integers(0, 999), seats=st.integers(1, 6), of_rating=st.floats(-1.1, 1.1), limited=st.booleans())
def test_the_sharded_split_is_the_flat_one(seed, seats, of_rating, limited):
    table, rng = OfflineFleet(random_homes(60, seed), SETTINGS).table, np.random.default_rng(seed)
    table.soc = rng.uniform(0.05, 1, 60) if seed % 2 else table.soc
    table.capacity_wh[:3] /= 40  # batteries that last three minutes
    table.node = 1 + np.argsort(np.argsort(table.soc)) // 10  # by SOC, so that the seats are as unlike as can be
    tree = Tree(np.zeros(7, np.intp), np.array([np.inf, *rng.uniform(5e3, 3e4, 6)]))
    constraints, seat, target_w = (
        GridConstraints(tree, np.full(7, 4e3)) if limited else None,
        table.node % seats,
        of_rating * table.rating_w.sum(),
    )

    shards, sharded_w = [rows_of(table, seat == number) for number in range(seats)], np.zeros(60)
    parts = share([over_the_wire(shard, constraints).curve for shard in shards], target_w, 0)
    for number, (shard, part) in enumerate(zip(shards, parts, strict=True)):
        sharded_w[seat == number] = setpoints_w(shard, part.power_w, constraints)

    flat_w = setpoints_w(table, target_w, constraints)
    assert sum(part.power_w for part in parts) == pytest.approx(target_w, abs=1e-6)
    assert sharded_w.sum() == pytest.approx(flat_w.sum(), abs=seats)  # curves travel in whole watts
    assert (np.abs(sharded_w - flat_w) <= 0.01 * table.rating_w).all()


@pytest.mark.parametrize(
    ("present_w", "sustained_w", "expected_w"),
    [
        ((0, 0), -20, (-15, -5)),
        ((-18, -2), -20, (-18, -2)),
        ((-18, -2), -25, (-21, -4)),
        ((-18, -2), -10, (-9, -1)),
        ((-18, -2), 6, (3, 3)),
    ],
)
def test_stepped_units_are_not_reshuffled_among_seats(present_w, sustained_w, expected_w):
    none = Branch(0, np.zeros(1))
    curves = [Curve(now_w, none, none, now_w, (low_w, 8)) for now_w, low_w in zip(present_w, (-30, -10), strict=True)]
    assert [part.sustained_w for part in share(curves, 0, sustained_w)] == pytest.approx(expected_w)


def test_pools_stand_for_their_units_in_every_total():
    table, rng = OfflineFleet(random_homes(400, 3), SETTINGS).table, np.random.default_rng(3)
    table.heard_at[:40], table.in_service[30:70], table.soc[70:80], table.offered[70:80] = -99, False, np.nan, False
    table.in_force_w[100:300] = table.power_w[100:300] = rng.uniform(-900, 900, 200)
    table.reserve_soc[::7] = 0.6
    table.change_w[::3] = rng.uniform(0, 900, 134)
    whole = with_pools(FleetTable(), [(summary := over_the_wire(table)).all_pools], [], 0)
    assert len(summary.pools) < 100
    assert add_up(whole, IDLE, 0, 0)[2:] == pytest.approx(add_up(table, IDLE, 0, 0)[2:], rel=1e-4)
    assert FleetOffer.of(whole, 0) == pytest.approx(FleetOffer.of(table, 0), rel=1e-4)
    assert vars(usable_battery(whole, 0)) == pytest.approx(vars(usable_battery(table, 0)), rel=1e-3)
    assert add_up(with_pools(FleetTable(), [], [summary.all_pools], 0), IDLE, 0, 0).units_online == 0


def test_groups_are_spread_by_size_and_those_under_one_rating_stay_together():
    sizes, together = {"a": 50, "b": 30, "c": 10, "d": 10}, [frozenset("bc"), frozenset("cx"), frozenset("xd")]
    assert place(sizes, {}, 2, []) == {"a": 0, "b": 1, "c": 1, "d": 1}
    assert place(sizes, {"d": 0}, 2, together) == {"a": 1, "b": 0, "c": 0}


def test_a_setpoint_that_changes_nothing_waits_until_its_lease_needs_it():
    fleet, sent = Reporting(1), []
    lost = {"setpoint": InForce(power_w=500, epoch=0, seq=0, remaining_s=5)}
    for now, target_w, report in [
        (0, 500, {}),
        (2, 500, {}),
        (4, 500.4, {}),
        (6, 500, {}),
        (8, 510, {}),
        (10, 510, lost),
    ]:
        fleet.report(0, now, **report)
        orders = worth_sending(fleet.table, decide(fleet.table, Target(target_w), now, SETTINGS), now, SETTINGS)
        fleet.table.commit(orders, now)
        sent += [now] * len(orders.rows)
    assert sent == [0, 6, 8, 10]


def test_after_a_restart_units_that_have_had_no_time_to_report_count_for_their_share():
    fleet = Reporting(6)
    for unit in (4, 5):
        fleet.describe(unit, device_class="stepped", poll_s=10)
    for unit in (0, 1):
        fleet.report(unit, 0)
    fleet.report(4, 0, levels_w=(-600, 0), setpoint=InForce(power_w=-600, epoch=0, seq=0, remaining_s=900))
    for listening_for_s, expected_w in [(2, (-5000, -600)), (6, (-9000, -600)), (26, (-12_000, -12_000))]:
        fleet.table.await_unheard(listening_for_s)
        assert allowing_for_awaited(fleet.table, -12_000, -12_000, 0) == pytest.approx(expected_w)


@pytest.mark.parametrize("seat_named", [1, None])
async def test_the_power_of_a_seat_is_remembered_while_its_controller_steps_down(seat_named):
    def hear(seat, summary, now):
        counts = dict.fromkeys(["groups", "units", "units_online", "cycle_took_s"], 0)
        report = Report(
            name="b", url="", seat=seat, epoch=1, stop=EmergencyStop(), conditions=[], summary=summary, **counts
        )
        peers.receive("wattflock/cluster/v1/report", report.model_dump_json().encode(), now)

    peers = Peers(None, "a", SETTINGS)
    table = OfflineFleet(random_homes(2, 1), SETTINGS).table
    hear(1, over_the_wire(table).model_copy(update={"holding_w": -5900.0}), 0.0)
    hear(seat_named, None, 2.0)
    remote = RemoteSeats.of(peers, 2, ClusterSettings(name="a"), SETTINGS, 2.1)
    assert (remote.heard, remote.silent_w) == ({}, -5900)


@pytest.mark.parametrize(("still_running", "silent_w"), [({1: "all"}, -4000), ({1: "stepped"}, -1500), ({}, 0)])
def test_a_silent_seat_still_counts_for_its_program_when_an_emergency_takes_some_groups(still_running, silent_w):
    summary = over_the_wire(OfflineFleet(random_homes(2, 1), SETTINGS).table)
    changes = {"holding_w": -4000.0, "curve": summary.curve._replace(stepped_w=-1500.0), "by_scope": {}}
    remote = RemoteSeats(silent={1: summary.model_copy(update=changes)}, still_running=still_running)
    assert remote.within(Scope(None, frozenset("a"))).silent_w == silent_w
    assert remote.within(Scope(frozenset("a"))).silent_w == 0
