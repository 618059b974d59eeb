"""Priorities, weekly patterns, edits, and programs that run at the same time."""

from datetime import UTC, datetime, timedelta
from itertools import islice

import numpy as np
import pytest

from tests.support.application import EVERY_DAY, client, cycling, fixed, plan, token_for, until_accepted
from tests.support.fleet import AtOnce, Reporting
from tests.support.prices import prices_from
from tests.support.waiting import eventually, until
from wattflock_controller.dispatch.dispatcher import Dispatcher
from wattflock_controller.dispatch.limits import GridConstraints
from wattflock_controller.dispatch.scope import Scope, ScopedTarget
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.target import Target
from wattflock_controller.dispatch.tree import Tree
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.foundation.embedded_broker import embedded_broker
from wattflock_controller.operations.faults import describe_fault
from wattflock_controller.operations.program_history import ProgramHistory
from wattflock_controller.operations.program_list import ProgramList
from wattflock_controller.operations.shortfall import ShortfallWatch
from wattflock_controller.operations.snapshot import ProgramCycle
from wattflock_controller.services.checks import NotGrantedError
from wattflock_controller.services.precedence import InForce, in_force, timeline
from wattflock_controller.services.programs import Plan, Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_protocols.profile import built_in_profiles, load_profile
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

NOON = datetime(2026, 3, 2, 12, tzinfo=UTC)  # a Monday
HOUR = timedelta(hours=1)
REGULATION = {"kind": "regulation", "up_w": 6000, "down_w": 6000, "signal": "still"}
ARBITRAGE = {"kind": "arbitrage", "prices": "p"}


def program(number=1, service=None, start=NOON, hours=1, **fields):
    times = {"start": start, "end": start + hours * HOUR}
    return Program(id=number, name=f"p{number}", created_by="me", service=service or fixed(0), **times, **fields)


def weekly(start, days, hours=1):
    repeat = {"days": days, "until": start + timedelta(days=300), "timezone": "America/New_York"}
    return program(start=start, hours=hours, repeat=repeat)


@pytest.mark.parametrize(
    ("first", "starts_and_hours"),
    [
        # New York's clocks go forward on 8 March 2026, from 02:00 to 03:00, and back on 1 November.
        ("2026-03-01T18:00-05:00", [("03-01 23:00", 1), ("03-08 22:00", 1), ("03-15 22:00", 1)]),
        ("2026-03-01T02:30-05:00", [("03-01 07:30", 1), ("03-08 07:30", 1), ("03-15 06:30", 1)]),
        ("2026-10-25T01:30-04:00", [("10-25 05:30", 1), ("11-01 05:30", 2), ("11-08 06:30", 1)]),
    ],
)
def test_a_weekly_program_keeps_its_local_time_through_a_clock_change(first, starts_and_hours):
    start = datetime.fromisoformat(first)
    spans = islice(weekly(start, ["sun"]).spans(start), 3)
    assert [(f"{begin:%m-%d %H:%M}", (end - begin) / HOUR) for begin, end in spans] == starts_and_hours


def test_an_overlap_is_refused_only_at_equal_priority_on_the_same_units_in_any_occurrence():
    programs = ProgramList([weekly(NOON, ["mon", "fri"]).model_copy(update={"groups": ("a",)})], lambda _: None)
    friday = NOON + timedelta(days=32, hours=-1)  # noon in UTC has become 11:00, since the clocks changed
    for fields in ({"priority": 1}, {"groups": ["b"]}, {"start": friday + HOUR}):
        programs.check_room(program(**{"start": friday} | fields), NOON)
    with pytest.raises(NotGrantedError, match="overlaps program 1"):
        programs.check_room(program(start=friday), NOON)


def test_each_group_goes_to_the_highest_priority_that_wants_it():
    programs = [program(1), program(2, priority=2, groups=["a"]), program(3, priority=1, groups=["a", "b"])]
    programs += [program(4, priority=-1), program(5, priority=9, start=NOON + HOUR)]
    assert [(held.program.id, held.scope) for held in in_force(programs, NOON)] == [
        (2, Scope(frozenset("a"))),
        (3, Scope(frozenset("ab"), frozenset("a"))),
        (1, Scope(None, frozenset("ab"))),
    ]


def test_the_timeline_shows_a_displaced_program_resuming():
    programs = [program(1, hours=3), program(2, start=NOON + HOUR, priority=1)]
    shown = [(s.program.id, s.start.hour, s.end.hour, s.standing) for s in timeline(programs, NOON, NOON + 9 * HOUR)]
    assert shown == [(1, 12, 13, "runs"), (1, 13, 14, "displaced"), (2, 13, 14, "runs"), (1, 14, 15, "runs")]


def test_finished_programs_leave_memory_and_their_numbers_are_not_used_again():
    programs = ProgramList([], lambda _: None)
    for number in range(150):
        start = NOON + number * HOUR
        added = programs.add(Plan(name="p", service=fixed(0), start=start, end=start + HOUR), "me", start)
    assert (added.id, len(programs.all())) == (150, 101)


def test_two_programs_do_not_take_the_same_room_under_one_transformer():
    fleet = Reporting(2)
    fleet.report(0, 0)
    fleet.report(1, 0)
    fleet.table.node[:] = 1
    rated = GridConstraints(Tree(np.array([0, 0]), np.array([np.inf, 6000.0])), np.zeros(2))
    targets = [ScopedTarget(np.arange(2) == row, Target(4000)) for row in (1, 0)]
    setpoints = Dispatcher(Dispatch()).setpoints_by_scope(fleet.table, targets, 0, rated)
    assert dict(zip(setpoints.rows, setpoints.power_w, strict=True)) == pytest.approx({1: 4000, 0: 2000})

    fleet.table.commit(setpoints, 0)
    fleet.report(0, 1)
    fleet.report(1, 1)
    setpoints = Dispatcher(Dispatch()).setpoints_by_scope(fleet.table, targets[::-1], 2, rated)
    assert dict(zip(setpoints.rows, setpoints.power_w, strict=True)) == pytest.approx({0: 4000, 1: 2000})


def test_a_program_is_displaced_when_a_higher_one_has_every_group():
    running = in_force([program(1), program(2, priority=1, groups=["a"])], NOON, frozenset("a"))
    assert [held.program.id for held in running] == [2]


def test_an_edit_does_not_release_the_units_while_the_new_plan_is_made():
    fleet, catalog = Reporting(1), SeriesCatalog({}, {})
    catalog.prices = {"p": prices_from(NOON, 3600, [900, 10, 10])}
    runner, targets_w = Runner(SignalSettings(), catalog, AtOnce(), Sites()), []
    for now, hours in enumerate([2, 2, 3, 3]):
        fleet.report(0, now)
        targets_w.append(runner.target(program(1, ARBITRAGE, hours=hours), fleet.table, now, NOON.timestamp()).power_w)
    assert targets_w == [None, *[pytest.approx(-4750)] * 3]


def test_a_shortfall_is_seen_in_a_large_fleet_and_a_shared_program_is_credited_only_what_was_measured():
    fleet, watch, rows = Reporting(100), ShortfallWatch(), []
    for unit in range(100):
        fleet.report(unit, 0)
    cycle = ProgramCycle(InForce(program(1), earning=program(2)), Target(-9000, base_w=-9000), fleet.table, -5000)
    assert [len(watch.running([cycle], 0, grid_limits=False)) for _ in range(15)][-2:] == [0, 1]
    history = ProgramHistory(3600, rows.append)
    history.add([cycle], 0)
    history.add([], 1)
    assert {row["program_id"]: (row["asked_wh"], row["delivered_wh"]) for row in rows} == {1: (0, 0), 2: (-9000, -5000)}


def test_a_program_that_uses_nothing_new_is_stored_as_the_released_version_stored_it():
    stored = program(service=REGULATION).as_stored()
    assert stored.keys() == {"name", "service", "start", "end", "id", "created_by", "stopped_at"}
    assert stored["service"] == REGULATION
    assert Program.model_validate(program(priority=3, groups=["a"]).as_stored()) == program(priority=3, groups=["a"])


@pytest.mark.parametrize(
    ("soc", "prices", "base_w"), [(0.5, [900, 10], -3600), (0.85, [10, 900], 0), (0.15, [900, 10], 0)]
)
def test_arbitrage_gets_the_power_and_the_energy_that_regulation_leaves(soc, prices, base_w):
    """By hand: 90% of the 4 kW that is not on offer, between the SOCs 0.15 and 0.85."""
    fleet = Reporting(2)
    catalog = SeriesCatalog({"still": Recording("still", np.arange(0.0, 900, 2), np.zeros(450))}, {})
    catalog.prices = {"p": prices_from(NOON, 3600, prices)}
    runner = Runner(SignalSettings(), catalog, AtOnce(), Sites())
    (held,) = in_force([program(1, REGULATION, hours=2, priority=1), program(2, ARBITRAGE, hours=2)], NOON)
    for now in (0, 2, 240, 300):
        fleet.report(0, now, soc=soc)
        fleet.report(1, now, soc=soc)
        runner.keep([held])
        target = runner.target_of(held, fleet.table, now, NOON.timestamp() + now)
    assert (target.base_w, target.assigned_w, runner.failure) == (pytest.approx(base_w, abs=5), 6000, None)


def test_every_fault_of_a_built_in_profile_has_its_own_sentence():
    names = {name for profile in built_in_profiles() for name in load_profile(profile).faults}
    assert names
    assert [name for name in names if name in describe_fault(name).meaning.partition("“")[2]] == []


async def test_an_emergency_displaces_a_daily_program_which_resumes_across_a_restart(tmp_path):
    token, simulated = token_for(tmp_path), SimulatedFleet([Home(lag_s=0.02)] * 2)
    repeat = {"days": EVERY_DAY, "until": (datetime.now(UTC) + timedelta(days=9)).isoformat()}
    config = {"dispatch": {"cycle_s": 0.2}, "timezone": "Asia/Karachi"}

    def gives(*powers_w):
        return until(lambda: list(simulated.physics.power_w) == pytest.approx(powers_w, abs=50))

    async with embedded_broker(0) as broker, simulated.running(broker, [0, 50], 0.2):
        config["broker"] = {"url": broker}
        async with cycling(tmp_path, **config) as application, client(application.url, token) as api:
            await until_accepted(api, plan(fixed(-6000)) | {"repeat": repeat})
            await gives(-3000, -3000)
            too_large = plan(fixed(7000)) | {"priority": 1, "groups": ["feeder-2"]}
            refusal = (await api.post("programs", json=too_large)).json()["errors"][0]
            assert refusal["numbers"] == {"asked_w": 7000, "available_w": 5000}
            await until_accepted(api, too_large | {"best_effort": True})
            await gives(-5000, 5000)
            refused = await api.patch("programs/1", json={"service": {"power_w": -60_000}})
            assert (refused.status_code, refused.json()["errors"][0]["numbers"]["asked_w"]) == (409, 60_000)
            assert (await api.patch("programs/1", json={"id": 7})).json()["errors"][0]["field"] == "id"
            (await api.patch("programs/1", json={"service": {"power_w": -4000}})).raise_for_status()
            await gives(-4000, 5000)

        async with cycling(tmp_path, **config) as application, client(application.url, token) as api:
            await until(lambda: application.controller.snapshot.totals.delivered_w == pytest.approx(1000, abs=100))
            await gives(-4000, 5000)
            daily = (await api.get("programs/1")).json()
            assert (daily["standing"], daily["repeat"]["timezone"]) == ("partly displaced", "Asia/Karachi")
            await api.post("programs/2/stop")
            await gives(-2000, -2000)

            async def reported():
                report = (await api.get("programs/2/report")).json()
                assert report["asked_wh"] == pytest.approx(7000 * report["hours"], rel=0.05)
                assert 0 < report["delivered_wh"] <= 5050 * report["hours"] * 1.05
                assert report["earnings"]["energy"] is None

            await eventually(reported)
