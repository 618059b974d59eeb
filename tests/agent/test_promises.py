"""The agent's five promises, on every controllable device."""

import asyncio
import itertools
import sqlite3

import pytest

from tests.support.household import CONTROLLABLE, STEPPED, Household, now
from tests.support.waiting import virtual_time
from wattflock_agent.storage.journal import Journal
from wattflock_protocols import InputError

every_device = pytest.mark.parametrize("name", CONTROLLABLE)


@every_device
@pytest.mark.parametrize("power_w", [1080, 0, -600])
@virtual_time
async def test_a_setpoint_is_followed_and_stopping_gives_the_device_back(name, power_w):
    home = await Household(name).start()
    await home.holding(power_w)
    expected_w = -home.device.load_w if name in STEPPED and power_w < 0 else power_w
    assert home.power_w == pytest.approx(expected_w, abs=25)
    await asyncio.sleep(60)
    assert home.reports[-1].power_w == pytest.approx(home.power_w, abs=90)
    assert not any(report.faults for report in home.reports)
    await home.stop()
    assert home.restored


@every_device
@virtual_time
async def test_the_reserve_holds_whatever_the_controller_says(name):
    home = await Household(name, capacity_wh=2000, soc=0.3).start()
    home.wanted_w = -5000
    lowest = 1
    for _ in range(400):
        await asyncio.sleep(3)
        home.device.sync()
        lowest = min(lowest, home.device.physics.soc[0])
    assert 0.2 <= lowest < 0.23
    assert home.device.physics.limit_violations == 0


@every_device
@virtual_time
async def test_a_power_cut_gives_control_back_within_one_poll(name):
    home = await Household(name).start()
    await home.holding(0)
    home.device.set_grid(False)
    reports = len(home.reports)
    await home.until(lambda: home.restored)
    assert len(home.reports) <= reports + 2  # one may have been under way
    assert home.reports[-1].unavailable == "power cut"


@every_device
@virtual_time
async def test_the_end_of_a_lease_gives_the_device_back(name):
    home = await Household(name).start()
    await home.holding(-600)
    home.device.faults.dead_watchdog = True
    await asyncio.sleep(30)
    home.wanted_w = ...
    lease_s = 1800 if name in STEPPED else max(10, 3 * home.agent.info.poll_s)
    await asyncio.sleep(lease_s + 8 * home.wire.link.spacing_s + 0.1)  # and the time to write it all back
    assert home.restored


@pytest.mark.parametrize(
    ("name", "within_s"), [("sunspec", 10), ("sunspec:124", 15), ("victron-ess", 10), ("deye-3p", 10), ("solis", 60)]
)
@virtual_time
async def test_the_device_s_own_watchdog_is_armed(name, within_s):
    home = await Household(name).start()
    await home.holding(-1000)
    await home.kill()
    await asyncio.sleep(within_s + 3)
    assert home.power_w == pytest.approx(0, abs=5)


class Killed(BaseException):
    pass


@every_device
@virtual_time
async def test_after_a_kill_at_any_write_a_restart_restores_the_owner_s_settings(name, tmp_path):
    """Dies just before and just after each write of a charge, a discharge and a hand-back."""
    for point in itertools.count():
        home = Household(name, tmp_path / f"{point}.db", poll_s=60 if name in STEPPED else 10)
        countdown = itertools.count(point, -1)

        def die(countdown=countdown):
            if next(countdown) == 0:
                raise Killed

        home.wire.around_write = die
        await home.start()
        for home.wanted_w in (1000, -600, None):
            await asyncio.wait([home.task], timeout=1000 if name in STEPPED else 11)
        if not home.task.done():
            break
        assert isinstance(home.task.exception(), Killed)
        home.journal.close()
        home.wanted_w = ...
        await home.start()
        await home.until(lambda home=home: home.journal.saved is None)
        assert home.restored, point
        await home.stop()
    assert point == 2 * len(home.wire.writes) >= 6


@pytest.mark.parametrize("name", [*STEPPED, "sma-sunny-island", "sunspec:percent"])
@virtual_time
async def test_without_a_watchdog_or_consent_a_battery_is_only_ever_charged(name):
    home = await Household(name, owner={"accept_no_failsafe": False}).start()
    for home.wanted_w in (0, -600):
        await asyncio.sleep(60)
    assert (home.wire.writes, home.reports[-1].available_discharge_w) == ([], 0)
    await home.holding(1080)
    assert home.power_w > 1000


@pytest.mark.parametrize("name", [*STEPPED, "victron-ess"])
@virtual_time
async def test_the_budget_covers_giving_back_and_survives_restarts(name, tmp_path):
    home = Household(name, tmp_path / "journal.db", owner={"writes_per_day": 5})
    for _ in range(6):
        home.wanted_w = -600
        await home.start()
        await asyncio.sleep(60)
        await home.stop()
        assert home.restored
    assert max(home.device.flash_writes.values()) == 4  # a third turn would need a fifth and a sixth
    assert home.reports[-1].unavailable == "write budget"


@virtual_time
async def test_the_budget_returns_after_a_day_of_running_even_in_short_spells(tmp_path):
    home = Household("growatt-spf", tmp_path / "journal.db", poll_s=60, owner={"writes_per_day": 2})
    await (await home.start()).holding(-600)
    await home.stop()
    taken = []
    for _ in range(9):
        await home.start()
        await asyncio.sleep(3.1 * 3600)
        taken.append(home.device.flash_writes[1] > 2)
        await home.stop()
    assert taken == [False] * 7 + [True] * 2


@virtual_time
async def test_following_a_signal_adds_no_writes_to_the_sd_card(tmp_path, monkeypatch):
    # The wall clock all but stands still here, so just before an interval's end, every interval would be seconds long.
    monkeypatch.setattr("time.time", lambda: 1_800_000_000.0)
    home = await Household("sunspec", tmp_path / "journal.db").start()
    await home.holding(100)

    def commits():
        return int.from_bytes((tmp_path / "journal.db").read_bytes()[24:28])  # SQLite's own count

    before = commits()
    for home.wanted_w in range(-2000, 2000, 100):
        await asyncio.sleep(2)
    assert commits() - before <= 1  # a metering interval may have ended


@virtual_time
async def test_nothing_is_written_to_a_device_if_the_journal_cannot_be(tmp_path):
    home = await Household("growatt-spf", tmp_path / "journal.db").start()
    home.journal._db.execute("PRAGMA query_only = true")
    home.wanted_w = -600
    await asyncio.sleep(60)
    assert (home.wire.writes, home.reports[-1].faults) == ([], ("journal_failed",))


@virtual_time
async def test_giving_back_is_allowed_even_if_the_journal_has_failed_since(tmp_path):
    home = await Household("growatt-spf", tmp_path / "journal.db").start()
    await home.holding(-600)
    home.journal._db.execute("PRAGMA query_only = true")
    home.wanted_w = None
    await home.until(lambda: home.restored)


@virtual_time
async def test_one_device_s_settings_are_never_written_to_another(tmp_path):
    first = await Household("growatt-spf", tmp_path / "journal.db").start()
    await first.holding(-600)
    await first.kill()
    with pytest.raises(InputError, match="settings of growatt-spf that were never given back"):
        await Household("deye-1p", tmp_path / "journal.db").start()


@virtual_time
async def test_a_journal_that_is_in_use_damaged_or_newer_is_left_alone(tmp_path):
    in_use = Journal(tmp_path / "in-use.db", now())
    (tmp_path / "damaged.db").write_bytes(b"not a database" * 100)
    sqlite3.connect(tmp_path / "newer.db").execute("PRAGMA user_version = 99").connection.close()
    for name, message in [("in-use", "another agent"), ("damaged", "by hand"), ("newer", "newer wattflock")]:
        before = (tmp_path / f"{name}.db").read_bytes()
        with pytest.raises(InputError, match=message):
            Journal(tmp_path / f"{name}.db", now())
        assert (tmp_path / f"{name}.db").read_bytes() == before
    in_use.close()


@every_device
@virtual_time
async def test_a_device_that_accepts_writes_and_does_nothing_is_reported(name):
    home = await Household(name).start()
    home.device.faults.stalled = True
    await home.holding(1600)
    await home.until(lambda: "not_following" in home.reports[-1].faults)


@virtual_time
async def test_a_device_that_goes_the_wrong_way_is_given_back():
    home = await Household("sunspec").start()
    home.device.faults.gain = -1
    await home.holding(2000)
    await home.until(lambda: home.restored, timeout_s=30)
    await asyncio.sleep(5)
    assert (home.reports[-1].unavailable, home.reports[-1].faults) == ("not following", ("not_following",))


@every_device
@virtual_time
async def test_a_device_that_comes_back_after_timeouts_is_restored_and_then_used_again(name):
    home = await Household(name).start()
    await home.holding(1080)
    home.device.faults.silent = True
    await home.until(lambda: home.reports[-1].unavailable == "device unreachable")
    assert (home.reports[-1].soc, home.reports[-1].power_w) == (None, None)
    await asyncio.sleep(100)
    home.device.faults.silent, home.wanted_w = False, ...
    await home.until(lambda: home.restored and home.journal.saved is None)
    home.wanted_w = 1080
    await home.until(lambda: home.reports[-1].setpoint, timeout_s=1000)


@pytest.mark.parametrize(
    ("owner", "hour", "reason"),
    [
        ({"opt_out": True}, 12, "opted out"),
        ({"quiet_hours": ["22:00-06:00"]}, 23, "quiet hours"),
        ({"quiet_hours": ["9:00-10:00", "22:00-06:00"]}, 5, "quiet hours"),
        ({"quiet_hours": ["22:00-06:00"]}, 6, None),
    ],
)
@virtual_time
async def test_the_controller_cannot_override_the_owner(owner, hour, reason):
    home = Household("sunspec", owner=owner)
    home.local_time, home.wanted_w = home.local_time.replace(hour=hour), -1000
    await home.start()
    await asyncio.sleep(20)
    assert (home.reports[-1].unavailable, bool(home.wire.writes)) == (reason, reason is None)


@virtual_time
async def test_energy_is_counted_from_measurements():
    home = await Household("sunspec").start()
    await home.holding(1800)
    before = home.reports[-1]
    home.device.physics.strength[0] = 0.18  # 900 W
    await asyncio.sleep(400)
    assert home.reports[-1].charged_wh - before.charged_wh == pytest.approx(100, rel=0.02)


@pytest.mark.parametrize("polls", range(5))  # the settings are checked at every fifth
@pytest.mark.parametrize("renewed", [False, True], ids=["silent", "renewed"])
@virtual_time
async def test_a_watchdog_that_beats_a_slow_agent_is_not_a_second_controller(polls, renewed):
    home = await Household("sunspec").start()
    await home.holding(-600)
    await asyncio.sleep(2 * polls)
    home.wanted_w, read = ..., home.driver.read
    await asyncio.sleep(8)

    async def slow_read():
        home.driver.read = read
        await asyncio.sleep(1.5)
        if renewed:
            home.wanted_w = -600
            home.on_report(home.reports[-1])
        return await read()

    home.driver.read = slow_read  # the poll during which the lease ends
    await asyncio.sleep(4)
    home.wanted_w = -600
    await asyncio.sleep(30)
    assert not any(report.faults for report in home.reports)
    assert home.power_w == pytest.approx(-600, abs=5)


@pytest.mark.parametrize(("gain", "runaway"), [(1, False), (-1, True)])
@virtual_time
async def test_a_slow_device_is_no_runaway_and_one_that_goes_the_wrong_way_still_is(gain, runaway):
    home = await Household("sunspec", dead_time_s=3, lag_s=8).start()
    home.device.faults.gain = gain
    for second in range(120):
        home.wanted_w = max(4500 - 150.0 * second, -4500)
        await asyncio.sleep(1)
    assert any("not_following" in report.faults for report in home.reports) == runaway
    assert home.device.forced != runaway
