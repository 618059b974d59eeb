"""Lost messages, lost devices and slow reports, with the real agent and the real cycle on a virtual clock."""

import asyncio
from itertools import count, pairwise

import numpy as np
import pytest

from tests.support.fleet import info, telemetry
from tests.support.household import Household, now
from tests.support.street import Street
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.report_pace import ReportPace
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_protocols import Setpoint, Telemetry
from wattflock_protocols.messages import REPORT_NOW

UPS = {"name": "voltronic-pi30", "soc": 1.0, "capacity_wh": 20_000}


@pytest.mark.parametrize("lost", [Setpoint, Telemetry])
@pytest.mark.parametrize(("poll_s", "cycle_s"), [(2, 2), (5, 2), (2, 6)])
@virtual_time
async def test_one_lost_message_never_ends_a_lease_in_any_phase(lost, poll_s, cycle_s):
    """Each home polls at another moment of the cycle, and loses another one of its messages."""
    cases = [(phase, number) for phase in (0.01, 0.5, 0.99) for number in range(1, 5)]
    street = Street([Household("victron-ess", poll_s=poll_s) for _ in cases], cycle_s)
    await street.start(after_s=0)
    for home, (phase, _) in zip(street.homes, cases, strict=True):
        await home.stop()
        await asyncio.sleep((phase * cycle_s - now()) % cycle_s)
        await home.start()
    await asyncio.sleep(3 * cycle_s - now() % cycle_s)
    counters, dropped = [count(0) for _ in cases], []

    def arrives(row, message):
        if isinstance(message, lost) and next(counters[row]) == cases[row][1]:
            dropped.append(row)
            return False
        return True

    street.arrives = arrives
    while len(dropped) < len(cases):
        await street.cycle(Target(-6000))
    for _ in range(16 // cycle_s + 1):
        await street.cycle(Target(-6000))
    assert [home.agent.leases_lapsed for home in street.homes] == [0] * len(cases)
    assert all(home.device.forced for home in street.homes)


@virtual_time
async def test_a_link_that_has_stalled_gets_a_longer_lease_which_rides_out_the_next_stall():
    street = await Street([Household("victron-ess"), Household("victron-ess")], cycle_s=2).start()

    async def run(cycles, offline=()):
        street.offline = set(offline)
        for _ in range(cycles):
            await street.cycle(Target(-1000))

    await run(3, offline=[0])
    await run(10)
    lapsed_before = street.homes[0].agent.leases_lapsed
    await run(6, offline=[0, 1])
    await run(2)
    assert [street.homes[0].agent.leases_lapsed - lapsed_before, street.homes[1].agent.leases_lapsed] == [0, 1]


@pytest.mark.parametrize(("device", "runs_on_s"), [("solis", 60), ("sma-sunny-island", None)])
@virtual_time
async def test_a_device_that_its_agent_has_lost_is_counted_for_as_long_as_it_may_run(device, runs_on_s):
    """The Solis's watchdog takes a minute. The Sunny Island has none."""
    lost = Household(device, poll_s=2)
    street = await Street([lost, Household("sunspec")], cycle_s=2).start()
    for _ in range(15):
        await street.cycle(Target(-4000))
    lost.wire._exchange = never_answered
    delivered_w = [await street.cycle(Target(-4000)) for _ in range(45)]
    assert min(delivered_w) > -4400
    assert delivered_w[20] == pytest.approx(-4000, abs=400)
    assert delivered_w[-1] == pytest.approx(-4000, abs=400)
    street.table.note_unconfirmed(now())
    assert np.nansum(street.table.unconfirmed_w) == pytest.approx(0 if runs_on_s else -2000, abs=200)


async def never_answered(_send):
    await asyncio.sleep(1)
    raise DeviceError("no reply")


async def slowed(cycle_s=10, **home):
    home = Household(**home)
    home.device.set_load(300)
    street = await Street([home], cycle_s).start()
    for _ in range(100 // cycle_s):
        await street.cycle(IDLE)
    home.reports.clear()
    return street, home


@virtual_time
async def test_a_ups_reports_once_a_minute_and_still_polls_and_reports_a_power_cut_at_once():
    street, home = await slowed(**UPS)
    polls, read = [], home.driver.read
    home.driver.read = lambda: polls.append(now()) or read()
    for _ in range(30):
        await street.cycle(IDLE)
        assert street.table.online(now())[0]
    assert [round(b.clock_s - a.clock_s) for a, b in pairwise(home.reports)] == [60] * 4
    assert (len(polls), home.wire.writes) == (60, [])

    home.reports.clear()
    await home.until(lambda: home.reports)
    home.device.set_grid(False)
    await asyncio.sleep(7)  # one poll, which takes a while on a serial line
    assert home.reports[-1].grid_present is False


@virtual_time
async def test_a_load_that_never_rests_costs_less_than_one_more_report_a_minute():
    street, home = await slowed(**UPS)
    for number in range(120):
        home.device.set_load(200 + 400 * (number % 2))
        if number == 60:
            home.reports.clear()
        await street.cycle(IDLE)
    assert 12 <= len(home.reports) <= 19  # in ten minutes


@virtual_time
async def test_a_large_change_of_load_is_reported_at_once_even_after_many_small_ones():
    _, home = await slowed(**UPS)
    for number in range(40):
        home.device.set_load(200 + 240 * (number % 2))
        await asyncio.sleep(5)
    home.reports.clear()
    await home.until(lambda: home.reports)
    home.device.set_load(2500)
    await asyncio.sleep(7)
    assert home.reports[-1].load_w == 2500


@pytest.mark.parametrize("cycles_after_a_report", [1, 4, 14])
@virtual_time
async def test_an_idle_continuous_unit_reports_slowly_and_follows_a_program_at_once(cycles_after_a_report):
    street, home = await slowed(cycle_s=2, name="victron-ess")
    while not home.reports:
        await street.cycle(IDLE)
    for _ in range(cycles_after_a_report - 1):
        await street.cycle(IDLE)
    assert [report.report_s for report in home.reports] == [30]
    delivered_w = [await street.cycle(Target(-1000)) for _ in range(6)]
    assert delivered_w == pytest.approx([-1000] * 6, abs=50)
    assert (home.reports[-1].report_s, home.agent.leases_lapsed) == (None, 0)


@virtual_time
async def test_the_pace_does_not_shut_out_a_controller_that_was_restored_from_a_backup():
    _, home = await slowed(**UPS)
    await home.until(lambda: home.reports)
    report = home.reports[-1]
    older = Setpoint(power_w=-300, ttl_s=1800, epoch=0, seq=1, boot_id=report.boot_id, answers=report.seq)
    home.agent.receive(older.encode())
    await home.until(lambda: home.device.forced, timeout_s=10)


@virtual_time
async def test_a_slow_unit_answers_a_new_controller_and_speeds_up_by_itself_without_one():
    _, home = await slowed(**UPS)
    await home.until(lambda: home.reports)
    home.agent.receive(Setpoint(power_w=-500, ttl_s=1, epoch=9, seq=0, boot_id=REPORT_NOW, answers=0).encode())
    await asyncio.sleep(5)
    assert (len(home.reports), home.wire.writes) == (2, [])
    await asyncio.sleep(3600)
    assert home.reports[-1].clock_s - home.reports[-2].clock_s == pytest.approx(5, abs=0.5)


@pytest.mark.parametrize("news", [{"grid_present": False}, {"unavailable": "opted out"}, {"faults": ("overload",)}])
def test_news_that_changes_no_power_is_still_reported_at_once_and_repeated(news):
    pace = ReportPace(info(poll_s=5.0), settle_s=5)
    reports = [telemetry(report_s=60)] * 2 + [telemetry(report_s=60, **news)] * 4
    assert [pace.is_due(report, 5 * poll) for poll, report in enumerate(reports)] == [True, False, *[True] * 3, False]
