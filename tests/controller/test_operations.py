"""Programs, commitments, alarms and explanations, on hand-made fleets."""

from datetime import UTC, datetime

import numpy as np
import pytest

from tests.support.application import fixed, plan
from tests.support.fleet import Reporting, info, telemetry
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.operations.alarms import AlarmList
from wattflock_controller.operations.conditions import Health, find_conditions
from wattflock_controller.operations.explain import explain
from wattflock_controller.operations.recorder import Recorder
from wattflock_controller.services.checks import FleetCheck, NotGrantedError
from wattflock_controller.services.programs import Plan, Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_protocols.topics import Address

WELL = Health(None, None, signal_stale=False, late_recently=0, listening_for_s=100)
STEPPED = {"device_class": "stepped", "charge_efficiency": 1.0, "discharge_efficiency": 1.0}


def schedule(*steps):
    return {"kind": "schedule", "steps": [{"after_s": after_s, "power_w": power_w} for after_s, power_w in steps]}


def regulation(up_w, down_w, signal="live"):
    return {"kind": "regulation", "up_w": up_w, "down_w": down_w, "signal": signal}


@pytest.fixture
def fleet():
    """Lossless: two continuous units and a stepped one. They hold 12 kWh above their reserves, with room for 15."""
    fleet = Reporting(3)
    for unit in range(3):
        fleet.describe(unit, **STEPPED | {"soc_min": 0.1} | ({} if unit == 2 else {"device_class": "continuous"}))
        fleet.report(unit, 0, **({"levels_w": (-400.0, 0.0, 1000.0)} if unit == 2 else {}))
    return fleet


@pytest.mark.parametrize(
    ("service", "after_s", "hours", "refusal"),
    [
        (regulation(10_000, 10_000), 0, 24, None),
        (regulation(10_001, 0), 0, 1, ("service.up_w", 10_001, 10_000)),
        (regulation(0, 11_000), 0, 1, ("service.down_w", 11_000, 10_000)),
        (fixed(-10_400), 0, 1, None),
        (fixed(11_500), 0, 0.1, ("service.power_w", 11_500, 11_000)),
        (fixed(-7000), 0, 2, ("service.power_w", 14_000, 12_000)),
        (fixed(8000), 0, 2, ("service.power_w", 16_000, 15_000)),
        (fixed(-7000), 86_400, 2, None),  # by tomorrow they could be full
        (fixed(-7000), 86_400, 4, ("service.power_w", 28_000, 27_000)),
        (schedule((0, 5000), (3600, -8000)), 0, 3, None),
        (schedule((0, -8000), (7200, 5000)), 0, 3, ("service.steps", 16_000, 12_000)),
    ],
)
def test_a_commitment_beyond_the_fleet_is_refused_with_the_numbers(fleet, service, after_s, hours, refusal):
    asked = Plan.model_validate(plan(service, after_s, 3600 * hours))
    try:
        asked.service.check_fleet(FleetCheck(asked.start, asked.end, fleet.table, 0, datetime.now(UTC)))
        outcome = None
    except NotGrantedError as refused:
        outcome = (refused.field, *map(round, refused.numbers.values()))
    assert outcome == refusal


def test_programs_run_by_the_wall_clock_so_a_resumed_one_picks_up_where_it_would_be(fleet):
    ramp = Recording("ramp", np.arange(0.0, 100, 2), np.arange(50) / 100)

    def target(service, elapsed_s):
        program = Program(**plan(service), id=1, created_by="me")
        runner = Runner(SignalSettings(), SeriesCatalog({"ramp": ramp}, {}), None, Sites())
        target = runner.target(program, fleet.table, 1, program.start.timestamp() + elapsed_s)
        return target.power_w - target.base_w

    assert [target(schedule((10, 500), (60, -200)), elapsed_s) for elapsed_s in (5, 11, 61)] == [0, 500, -200]
    assert target(regulation(1000, 1000, "ramp"), 41) == pytest.approx(-200)


def test_a_unit_out_of_service_is_given_back_and_the_others_take_its_share(fleet):
    assert fleet.step(Target(-2400, sustained_w=-950), 0) == pytest.approx({0: -1000, 1: -1000, 2: -400})
    fleet.table.in_service[1:] = False
    assert fleet.step(Target(-2400, sustained_w=-400), 2) == pytest.approx(
        {0: -2400, 1: np.nan, 2: np.nan}, nan_ok=True
    )


def view_of(units):
    """`units` maps a group to its units' reports. None is a unit that has gone silent."""
    inbox, table = Inbox(), FleetTable()
    for group, reports in units.items():
        for number, report in enumerate(reports):
            inbox.take_info(Address(group, str(number)), info())
            inbox.take_telemetry(
                Address(group, str(number)), telemetry(**report or {}).encode(), 0 if report is None else 100
            )
    inbox.flush(table)
    return Recorder().record(table, inbox.units, None, IDLE, 100, 0)


def test_a_feeder_outage_is_one_alarm_even_though_it_takes_routers_with_it():
    snapshot = view_of(
        {"a": [{"grid_present": False}] * 30 + [None] * 20, "b": [{}, None, {"faults": ("not_following",)}]}
    )
    assert find_conditions(snapshot, WELL) == {
        ("power_cut", "a"): "30 units without grid power, and 20 silent",
        ("offline", "b"): "1 unit not heard from",
        ("not_following", "b"): "1 unit not following",
    }


def test_trouble_everywhere_is_one_alarm_and_a_lost_broker_blames_no_unit():
    snapshot = view_of({str(group): [None, None] for group in range(8)})
    assert find_conditions(snapshot, WELL) == {("offline", ""): "16 units not heard from, in 8 groups"}
    assert list(find_conditions(snapshot, WELL._replace(broker_problem="refused"))) == [("broker", "")]
    assert find_conditions(snapshot, WELL._replace(listening_for_s=5)) == {}


def test_a_slow_unit_does_not_hide_that_another_is_offline():
    snapshot = view_of({"a": [None, None]})
    snapshot.table.poll_s[0] = 3600
    assert find_conditions(snapshot, WELL._replace(listening_for_s=60)) == {("offline", "a"): "1 unit not heard from"}


def test_a_leased_unit_that_changes_class_is_left_out_until_it_reports():
    fleet = Reporting(2)
    for now in (0, 2):
        fleet.report(0, now)
        fleet.report(1, now)
        fleet.step(Target(2000), now)
    fleet.describe(0, device_class="stepped")
    assert list(fleet.step(Target(-2000, sustained_w=-2000), 3)) == [1]


def test_a_low_score_a_stale_signal_and_late_cycles_are_alarms(fleet):
    recorder, program = Recorder(), Program(**plan(regulation(1000, 1000)), id=1, created_by="me")
    for now in range(0, 40, 2):
        for unit in range(3):
            fleet.report(unit, now)
        snapshot = recorder.record(fleet.table, fleet.inbox.units, program, Target(500, assigned_w=1000), now, now)
    assert snapshot.score == pytest.approx(1 - 500 / 750)
    found = find_conditions(snapshot, WELL._replace(signal_stale=True, late_recently=2))
    assert {kind for kind, _ in found} == {"low_score", "stale_signal", "late_cycles"}


def test_an_alarm_outlasts_a_flicker_and_stays_listed_until_it_has_cleared_and_been_acknowledged():
    stored, cut = [], {("power_cut", "a"): "dark"}
    alarms = AlarmList([], 6, stored.append)
    for now_ms, conditions in [(1000, cut), (3000, {}), (5000, cut), (7000, {}), (11_000, {})]:
        alarms.update(conditions, now_ms, now_ms / 1000)
    assert [(alarm.id, alarm.cleared_ms) for alarm in stored] == [(7, None), (7, 11_000)]
    alarms.update(cut, 13_000, 13)
    alarms.acknowledge(7, "me", 14_000)
    alarms.acknowledge(8, "me", 14_000)
    assert list(alarms.alarms) == [8]


@pytest.mark.parametrize(
    ("report", "target_w", "words"),
    [
        ({}, None, "No program is running"),
        ({"soc": 0.6}, -5000, "90% of its rating. Its SOC is 60% against the fleet's 55%"),
        ({}, -20_000, "full rating"),
        ({"soc": 0.11, "available_discharge_w": 300}, -9000, "near its owner's reserve, and offers only 300 W"),
        ({"available_discharge_w": 300}, -9000, "an export limit"),  # at 50%, it is far from its reserve of 10%
        ({"unavailable": "solar needs the battery"}, -5000, "would throw solar power away"),
        ({"unavailable": "soc stuck"}, None, "SOC does not move"),
        ({"unavailable": "quiet hours"}, -5000, "quiet hours"),
    ],
)
def test_a_setpoint_is_explained(fleet, report, target_w, words):
    fleet.report(0, 0, **report)
    fleet.step(Target(target_w), 0)
    snapshot = Recorder().record(fleet.table, fleet.inbox.units, None, Target(target_w), 0, 0)
    assert words in explain(snapshot, 0, "level", stopped=False)


def test_an_alarm_clears_on_the_monotonic_clock_and_is_recorded_at_its_worst():
    stored = []
    alarms = AlarmList([], 0, stored.append)
    for now, (wall_ms, units) in enumerate([(9_000_000, 3), (9_001_000, 1040), (9_002_000, 1)]):
        alarms.update({("offline", "a"): f"{units:,} units"}, wall_ms, now)
    alarms.update({}, 99_000_000, 3)
    assert [(alarm.message, alarm.cleared_ms) for alarm in alarms.alarms.values()] == [("1 units", None)]
    alarms.update({}, 5000, 8)
    assert (stored[-1].message, stored[-1].cleared_ms) == ("1,040 units", 5000)
