"""Stepped units in regulation: whose turn it is, what they may offer, and where SOC rests."""

from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support import command
from tests.support.application import plan
from tests.support.fleet import Reporting
from wattflock_controller.dispatch.cycle import decide
from wattflock_controller.dispatch.dispatcher import Dispatcher
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.pools import pool, with_pools
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Regulating, Resting, Target
from wattflock_controller.dispatch.tree import Tree
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.services.checks import FleetCheck, NotGrantedError
from wattflock_controller.services.kinds.regulation import Regulation
from wattflock_controller.services.programs import Plan
from wattflock_protocols import InForce

UPS = {"device_class": "stepped", "capacity_wh": 2400, "soc_min": 0.4, "poll_s": 5.0, "max_lease_s": 3600.0}
UPS |= {"command_spacing_s": 900.0, "writes_per_day": 24}
REPORT = {"soc": 0.9, "levels_w": (-300.0, 0.0, 100.0, 500.0, 1000.0), "writes_left": 23}


def upss(*reports):
    fleet = Reporting(len(reports))
    for unit, report in enumerate(reports):
        fleet.describe(unit, **UPS)
        fleet.report(unit, 0, **REPORT | report)
    return fleet


def levels(fleet, target_w, now=0, **reports):
    """The level of each unit that has one, after a cycle."""
    for unit in range(len(fleet.table) if now else 0):
        fleet.report(unit, now, **REPORT | {"soc": float(fleet.table.soc[unit])} | reports.get(f"unit_{unit}", {}))
    fleet.step(Target(target_w, regulating=Regulating(2.0, (0.0,), turns_w=1000)), now)
    return {unit: level_w for unit, level_w in enumerate(fleet.table.sent_w.tolist()) if not np.isnan(level_w)}


def test_the_fullest_carry_and_the_emptiest_charge_at_the_first_level_above_their_load():
    socs = [{"soc": soc} for soc in (0.88, 0.94, 0.86, 0.92)]
    assert levels(upss(*socs), -600) == {1: -300, 3: -300}
    assert levels(upss(*socs), 1000) == {0: 500, 2: 500}


def test_a_unit_takes_no_turn_that_its_budget_cannot_end_or_that_would_near_its_reserve():
    fleet = upss({"writes_left": 1}, {"writes_left": None}, {"soc": 0.7}, {"writes_left": 2})
    assert levels(fleet, -1200) == {3: -300}


def test_a_unit_that_must_hold_is_cancelled_by_another_and_a_turn_is_ended_before_one_is_started():
    fleet = upss({"soc": 0.85}, {"soc": 0.92}, {}, {})
    assert levels(fleet, 500) == {0: 500}
    assert levels(fleet, 200, 60, unit_0={"hold_s": 840}) == {0: 500, 1: -300}
    assert levels(fleet, -300, 910, unit_1={"hold_s": 50}) == {0: 0, 1: -300}


def test_a_house_is_no_longer_carried_once_its_battery_is_well_down():
    fleet = upss({"soc": 0.92}, {})
    assert levels(fleet, -300) == {0: -300}
    assert levels(fleet, -300, 1000, unit_0={"soc": 0.72}) == {0: 0, 1: -300}


def check(table, capacity_w, hours=24):
    service = {"kind": "regulation", "up_w": capacity_w, "down_w": capacity_w}
    asked = Plan.model_validate(plan(service, lasts_s=3600 * hours))
    asked.service.check_fleet(FleetCheck(asked.start, asked.end, table, 0, datetime.now(UTC)))


@pytest.mark.parametrize("pooled", [False, True])
def test_the_offer_comes_from_the_write_budgets_and_the_mileage(pooled):
    """By hand: 11 turns each way move 22 x (300 + 500) W a day, and a watt of RegD needs 1.1 x 27.7 x 24 W."""
    full = {"soc": 1.0, "levels_w": (-300.0, 0.0), "charge_steps_w": (100.0, 500.0, 1000.0)}
    table = upss(*[full] * 200).table
    if pooled:
        table = with_pools(FleetTable(), [pool(table, 0)], [], 0)
    check(table, 4800)
    with pytest.raises(NotGrantedError, match=r"200 stepped units that their write budgets hold to 4\.8 kW"):
        check(table, 4830)
    with pytest.raises(NotGrantedError, match=r"their hold times hold to 5\.8 kW"):
        check(table, 6000, hours=2)
    with pytest.raises(NotGrantedError, match=r"cannot follow less than 2\.4 kW"):
        check(table, 1000)


def test_plan_bid_gives_the_same_offer_for_upss(data):
    flags = ["--ups", 1000, "--ups-load-kw", 0.3, "--ups-charge-kw", 0.5]
    bid = ["plan", "bid", data / "pjm_signal/regd_2020-07-22.csv.gz"]
    result = command.result(*bid, *flags)
    assert result["capacity_kw"] == pytest.approx(22 * 800 / (1.1 * 665.67), rel=1e-3)
    assert result["ups_limit"] == "write budgets"
    assert "--ups-load-kw" in command.refusal(*bid, "--ups", 1000)


@pytest.mark.parametrize(
    ("mode", "resting", "report", "resting_soc"),
    [
        (None, Resting(), {}, 0.5),
        (None, Resting(0.7), {}, 0.7),
        (None, Resting(1.0), {}, 0.95),
        ("backup", Resting(), {}, 0.95),
        ("backup", Resting(0.3), {"baseline_soc": 1.0}, 0.95),
        ("backup", Resting(), {"baseline_soc": 0.8}, 0.8),
    ],
)
def test_the_base_point_brings_a_unit_to_its_resting_soc(mode, resting, report, resting_soc):
    fleet = Reporting(1)
    fleet.describe(0, mode=mode, max_charge_w=50_000, max_discharge_w=50_000)
    fleet.report(0, 0, soc=0.6, **report)
    regulation = Regulation(Recording("still", np.arange(0.0, 9, 2), np.zeros(5)), 1000, 1000, resting=resting)
    assert regulation.target(fleet.table, 0).base_w == pytest.approx(10_000 * (resting_soc - 0.6))


def test_levelling_does_not_take_a_backup_home_down_to_the_others():
    fleet = Reporting(2)
    fleet.describe(0, mode="backup")
    fleet.report(0, 0, soc=0.9)
    fleet.report(1, 0, soc=0.5)
    regulating = Regulating(2.0, (0.0,), Resting(backup_room=0.1))
    assert fleet.step(Target(-2000, regulating=regulating), 0) == pytest.approx({0: -1000, 1: -1000})


def test_upss_take_turns_for_continuous_units_that_have_nothing_on_offer():
    fleet = upss({}, {})
    fleet.describe(2)
    fleet.report(2, 0, available_discharge_w=0.0)
    target = Regulation(Recording("up", np.arange(0.0, 9, 2), np.ones(5)), 600, 600).target(fleet.table, 0)
    assert target.regulating.turns_w == 600


def test_upss_that_regulation_does_not_need_go_back_only_as_their_transformer_allows():
    """Each would recharge at 1,000 W, and the transformer has room for one."""
    carrying = {"setpoint": InForce(power_w=-300, epoch=1, seq=1, remaining_s=1800), "power_w": -300}
    table = upss(carrying, carrying, carrying).table
    table.node[:] = 1
    rated = GridConstraints(Tree(np.array([0, 0]), np.array([np.inf, 2000.0])), np.array([0.0, 900.0]))
    setpoints = decide(table, Target(0.0, regulating=Regulating(2.0, (0.0,), turns_w=0)), 0, Dispatch(), rated)
    assert np.isnan(setpoints.power_w).sum() == 1


def test_a_ups_that_is_held_for_the_grid_gets_no_message_in_each_cycle():
    fleet, dispatcher, sent = upss({"power_w": 1000}), Dispatcher(Dispatch()), 0
    fleet.table.node[:] = 1
    rated = GridConstraints(Tree(np.array([0, 0]), np.array([np.inf, 1000.0])), np.array([0.0, 900.0]))
    for now in range(0, 80, 2):
        setpoints = dispatcher.setpoints(fleet.table, IDLE, now, rated)
        dispatcher.commit(fleet.table, setpoints, now)
        fleet.report(0, now + 1, **REPORT)
        sent += len(setpoints.rows)
    assert (sent, fleet.table.for_grid[0]) == (1, True)
