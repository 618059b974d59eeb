"""The real agent on simulated Victron, Deye, Solis and SMA devices, with sun, export limits and their own faults."""

import asyncio
from contextlib import suppress

import pytest

from tests.support.household import Household, now, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import DeviceError, Efficiency
from wattflock_agent.devices.drivers.registers import RegisterDriver
from wattflock_agent.devices.transport.endpoint import Endpoint
from wattflock_agent.devices.transport.modbus import ModbusBus
from wattflock_agent.storage.journal import Journal
from wattflock_simulator.devices.modbus_server import serve_modbus

SMA = "sma-sunny-island"
CONTINUOUS = ["victron-ess", "deye-3p", "solis", SMA]


def cause(home, fault):
    getattr(home.device, home.device.own_faults[fault])()


async def steady_home(name, **home):
    household = Household(name, **home)
    household.device.set_load(600)
    return await household.start()


@pytest.mark.parametrize("name", CONTINUOUS)
@pytest.mark.parametrize("power_w", [1000, -1000])
@virtual_time
async def test_in_the_sun_the_battery_s_whole_power_follows_the_setpoint(name, power_w):
    home = await steady_home(name, solar_peak_w=2000)
    await home.holding(power_w)
    await asyncio.sleep(30)
    report = home.reports[-1]
    assert (home.power_w, home.device.solar_w) == pytest.approx((power_w, 2000), abs=25)
    assert (report.power_w, report.grid_w) == pytest.approx((power_w, 600 - 2000 + power_w), abs=60)
    assert report.solar_w == (None if name == SMA else pytest.approx(2000, abs=25))
    assert not any(report.faults for report in home.reports)


@virtual_time
async def test_solar_charges_a_single_phase_deye_on_top_of_its_level():
    home = await steady_home("deye-1p", solar_peak_w=1500)
    await home.holding(0)
    await asyncio.sleep(40)
    report = home.reports[-1]
    assert (report.power_w, report.solar_w, report.grid_w) == pytest.approx((1500, 1500, 600), abs=60)
    assert not report.faults


@pytest.mark.parametrize("name", CONTINUOUS)
@virtual_time
async def test_an_export_ban_that_is_set_under_control_is_kept_and_narrows_the_offer(name):
    home = await steady_home(name)
    await home.holding(-3000)
    cause(home, "no-export")
    await asyncio.sleep(60)
    assert 350 < home.reports[-1].available_discharge_w <= 620
    assert not any(report.faults for report in home.reports)
    await home.stop()
    assert (await home.driver.read()).max_export_w == 0


@pytest.mark.parametrize("name", CONTINUOUS)
@virtual_time
async def test_under_an_export_ban_a_hold_gives_way_to_the_sun(name):
    home = await steady_home(name, max_export_w=0)
    await home.holding(0)
    home.device.set_sun(3000)
    await asyncio.sleep(60)
    assert (home.power_w, home.device.solar_w) == pytest.approx((2400, 3000), abs=25)


@pytest.mark.parametrize(
    ("name", "fault", "reason"),
    [
        ("victron-ess", "generator", "generator"),
        ("victron-ess", "three-phase", "more than one phase"),
        ("deye-1p", "export-first", "export first"),
        ("deye-1p", "voltage-managed", "by voltage"),
        ("deye-3p", "no-battery", "no battery"),
    ],
)
@virtual_time
async def test_a_precondition_that_fails_under_control_gives_the_device_back_with_the_reason(name, fault, reason):
    home = await steady_home(name)
    await home.holding(-600)
    cause(home, fault)
    await home.until(lambda: not home.device.forced, timeout_s=25)
    await asyncio.sleep(10)
    assert home.reports[-1].unavailable
    assert reason in home.reports[-1].advice


@virtual_time
async def test_a_deye_that_starts_in_export_first_mode_is_controlled_once_its_owner_changes_that():
    home = Household("deye-1p")
    cause(home, "export-first")
    home.wanted_w = -600
    await home.start()
    await asyncio.sleep(20)
    assert home.wire.writes == []
    home.device.owner_sets({244: 2})
    await home.until(lambda: home.device.forced, timeout_s=20)


@pytest.mark.parametrize(
    ("name", "fault"),
    [("solis", "derating"), ("solis", "timed-charge"), ("solis", "no-meter"), ("deye-1p", "type-0x0103")],
)
@virtual_time
async def test_a_harmless_difference_does_not_stop_control(name, fault):
    home = Household(name)
    cause(home, fault)
    await (await home.start()).holding(1080)
    assert home.power_w == pytest.approx(1080, abs=25)


@pytest.mark.parametrize(("name", "rewritten"), [("solis", {44108: 0}), ("victron-ess", {38: 1, 71: 1})])
@virtual_time
async def test_a_register_that_the_device_rewrites_after_a_release_does_not_keep_the_unit_out(name, rewritten):
    home = await steady_home(name)
    await home.holding(-600)
    home.wire.around_write = lambda: home.device.settings.update(rewritten)
    home.wanted_w = None
    await home.until(lambda: home.journal.saved is None, timeout_s=10)
    await asyncio.sleep(5)
    assert (home.reports[-1].unavailable, home.reports[-1].faults) == (None, ())


@virtual_time
async def test_a_feed_in_ban_that_the_first_release_cleared_comes_back_from_its_journal(tmp_path):
    saved = {"ess_mode": (2,), "setpoint": (0,), "no_charging": (0,), "no_feed_in": (1,), "setpoint_is_limit": (0,)}
    journal = Journal(tmp_path / "journal.db", now())
    journal.save("victron-ess", saved)
    journal.count_writes({"ess_mode": (3,)}, now())
    journal.close()
    home = Household("victron-ess", tmp_path / "journal.db")
    home.device.settings[2902] = 3
    await home.start()
    await home.until(lambda: home.journal.saved is None)
    assert (home.device.settings[2902], home.device.settings[39]) == (2, 1)


@pytest.mark.parametrize("code", [4, 6, 10, 11])
async def test_a_passing_exception_at_any_request_never_makes_a_solis_a_monitor(code):
    device = simulated("solis")
    profile = device.home.profile
    async with serve_modbus(device) as port:
        bus = ModbusBus(Endpoint("tcp", "127.0.0.1", port), profile.link.model_copy(update={"spacing_s": 0}))
        driver = RegisterDriver(bus, profile, Efficiency(1, 1))
        for served in range(2):
            device.refuse_once(code, after=served)
            with suppress(DeviceError):
                assert (await driver.identify()).uncontrollable is None
        assert (await driver.identify()).uncontrollable is None
        driver.reset()
