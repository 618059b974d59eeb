"""The real agent on SunSpec hybrids in the sun. Each has 10 kWh, an AC port of 5 kW, and keeps 200 W of headroom."""

import asyncio

import pytest

from tests.support.household import Household
from tests.support.waiting import virtual_time
from wattflock_agent.safety.solar import SolarConfig

FIXED_PORT = ["sunspec", "sunspec:percent"]
every_hybrid = pytest.mark.parametrize("name", [*FIXED_PORT, "sunspec:124", "sunspec:three-trackers"])


async def watch(home, value, seconds=30):
    seen = []
    for _ in range(2 * seconds):
        await asyncio.sleep(0.5)
        home.device.sync()
        seen.append(value())
    return seen


@every_hybrid
@virtual_time
async def test_a_full_battery_told_to_rest_does_not_hold_back_a_rising_sun(name):
    home = await Household(name, soc=1.0, solar_peak_w=500).start()
    home.wanted_w = 0
    for sun_w in range(500, 4001, 500):
        home.device.set_sun(sun_w)
        await asyncio.sleep(10)
    assert home.device.solar_w == pytest.approx(4000)
    assert home.reports[-1].solar_w == pytest.approx(4000, abs=10)
    assert home.device.physics.solar_lost_wh[0] == pytest.approx(0, abs=0.01)
    assert home.device.forced == (name not in FIXED_PORT)


@every_hybrid
@virtual_time
async def test_a_full_discharge_in_the_sun_takes_the_room_that_is_left_and_holds_steady(name):
    home = await Household(name, solar_peak_w=1000).start()
    await home.holding(-5000)
    assert await watch(home, lambda: home.power_w) == pytest.approx([-3800] * 60, abs=20)
    assert home.reports[-1].available_discharge_w == pytest.approx(3800, abs=5)
    assert home.device.physics.solar_lost_wh[0] == pytest.approx(0, abs=0.01)


@every_hybrid
@pytest.mark.parametrize("power_w", [-2000, 0, 1500, 4000])
@virtual_time
async def test_a_setpoint_in_the_sun_is_the_battery_s_power_and_is_reported_so(name, power_w):
    home = await Household(name, solar_peak_w=2500).start()
    home.device.set_load(600)
    await home.holding(power_w)
    report = home.reports[-1]
    assert home.power_w == pytest.approx(power_w, abs=20)
    measured = (report.power_w, report.solar_w, report.load_w, report.grid_w)
    assert measured == pytest.approx((power_w, 2500, 600, 600 - 2500 + power_w), abs=70)


@virtual_time
async def test_a_hybrid_that_shows_only_its_ac_power_is_controlled_only_at_night():
    home = Household("sunspec:ac-only", solar_peak_w=3000)
    home.config = home.config.model_copy(update={"solar": SolarConfig(panels=True)})
    home.wanted_w = -2000
    await home.start()
    await asyncio.sleep(20)
    report = home.reports[-1]
    assert (home.wire.writes, report.power_w, report.unavailable) == ([], None, "solar cannot be measured")
    home.device.set_sun(0)
    home.local_time = home.local_time.replace(hour=23)
    await home.holding(-2000)
    assert home.power_w == pytest.approx(-2000, abs=5)


@pytest.mark.parametrize("sun_w", [1200, 3000])
@virtual_time
async def test_such_a_hybrid_s_panels_are_found_out_by_its_soc(sun_w):
    home = await Household("sunspec:ac-only", solar_peak_w=sun_w, capacity_wh=2000).start()
    await home.holding(-2000)
    await home.until(lambda: home.restored, timeout_s=600)
    await asyncio.sleep(4)
    assert (home.reports[-1].power_w, home.reports[-1].unavailable) == (None, "solar cannot be measured")


@virtual_time
async def test_a_hybrid_that_shows_its_battery_but_not_its_panels_is_found_out_within_three_polls():
    home = Household("sunspec", solar_peak_w=3000)
    models = home.device.hybrid_models
    home.device.hybrid_models = lambda: models() | {40417: 0xFFFF}  # the chain ends after model 802
    home.wanted_w = -2000
    await home.start()
    await asyncio.sleep(10)
    assert (home.restored, home.reports[-1].unavailable) == (True, "solar cannot be measured")


@pytest.mark.parametrize("name", FIXED_PORT)
@pytest.mark.parametrize("sun_w", [200, 3000])
@virtual_time
async def test_a_fixed_port_follows_the_sun_with_no_new_setpoint(name, sun_w):
    home = await Household(name, solar_peak_w=1500).start()
    await home.holding(-1000)
    reports = len(home.reports)
    await home.until(lambda: len(home.reports) > reports)
    home.wanted_w = ...
    home.device.set_sun(sun_w)
    await asyncio.sleep(7)
    assert (home.power_w, home.device.solar_w) == pytest.approx((-1000, sun_w), abs=100)


@virtual_time
async def test_with_no_failsafe_a_charge_never_leaves_a_setpoint_that_would_drain_the_battery_after_sunset():
    home = await Household("sunspec:percent", solar_peak_w=500, owner={"accept_no_failsafe": False}).start()
    await home.holding(1000)
    home.device.set_sun(4000)
    await asyncio.sleep(10)
    await home.kill()
    home.device.set_sun(0)
    await asyncio.sleep(10)
    assert home.power_w > -1


@every_hybrid
@virtual_time
async def test_a_limit_set_on_the_device_later_is_kept_without_losing_solar(name):
    home = await Household(name, solar_peak_w=1000).start()
    home.device.set_load(600)
    await home.holding(-5000)
    home.device.limit_output(max_export_w=2000)
    await asyncio.sleep(20)
    assert (home.power_w, home.device.solar_w) == pytest.approx((-(2600 - 1000 - 200), 1000), abs=20)


@every_hybrid
@virtual_time
async def test_the_owner_s_export_limit_is_held_by_the_meter(name):
    home = await Household(name, solar_peak_w=1000, owner={"max_export_kw": 1}).start()
    home.device.set_load(2000)
    await home.holding(-5000)
    home.device.set_load(500)
    await asyncio.sleep(6)
    assert await watch(home, lambda: home.device.grid_w) == pytest.approx([-950] * 60, abs=50)


@pytest.mark.parametrize(("backup_hz", "meter_answers"), [(53, True), (53, False), (50.5, True), (50.5, False)])
@virtual_time
async def test_a_fronius_in_backup_is_given_back_within_a_poll(backup_hz, meter_answers):
    home = await Household("sunspec:124").start()
    await home.holding(0)
    home.device.backup_hz, home.device.meter_answers = backup_hz, meter_answers
    home.device.set_grid(False)
    assert home.device.house_is_dark
    await asyncio.sleep(3)
    assert (home.device.house_is_dark, home.reports[-1].unavailable) == (False, "power cut")


@virtual_time
async def test_a_fronius_whose_meter_falls_silent_stays_in_the_fleet():
    home = await Household("sunspec:124").start()
    await home.holding(-1000)
    home.device.lose_meter()
    assert await watch(home, lambda: home.power_w) == pytest.approx([-1000] * 60, abs=10)
    assert (home.reports[-1].grid_w, home.reports[-1].unavailable) == (None, None)
