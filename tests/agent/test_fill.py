"""The guard's rules for a fill, and what a fill leaves in the meter and on the page."""

import asyncio
import math

import pytest

from tests.agent.test_choices import no_threads, started  # noqa: F401
from tests.support.household import wall_clock
from tests.support.waiting import virtual_time
from wattflock_agent.baseline.shadow import ShadowBattery
from wattflock_agent.devices.driver import Reading
from wattflock_agent.safety.guard import Drive, Guard, HomeLimits
from wattflock_protocols import Info, Setpoint

SUNLESS = HomeLimits()


def info(device_class):
    ratings = {"capacity_wh": 5000, "max_charge_w": 2000, "max_discharge_w": 2000, "soc_min": 0.2, "soc_max": 1.0}
    spacing_s = 900 if device_class == "stepped" else 0
    return Info(device_class=device_class, poll_s=10, command_spacing_s=spacing_s, **ratings)


def filling(device_class, *, consent=True):
    """A function that gives the guard one poll, and returns the commanded power, or None for a release."""
    guard = Guard(info(device_class), "boot", has_failsafe_or_consent=consent)
    guard.follow_owner(info(device_class), filling=True)

    def poll(minute, soc, power_w=0.0, home=SUNLESS, grid_present=True):
        reading = Reading(soc=soc, power_w=power_w, load_w=600, grid_present=grid_present, charge_steps_w=(500,))
        guard.observe(reading, 60 * minute, home)
        decision = guard.decide(60 * minute)
        return decision.power_w if isinstance(decision, Drive) else None

    return poll


@pytest.mark.parametrize(("device_class", "charge_w"), [("stepped", 500), ("continuous", 2000)])
def test_with_no_consent_a_battery_that_has_fallen_ten_points_is_filled_to_the_top_again(device_class, charge_w):
    poll = filling(device_class, consent=False)
    assert [poll(0, 0.5), poll(60, 1.0)] == [charge_w, None]
    assert [poll(90, 0.95, -600), poll(110, 0.89, -600)] == [None, charge_w]
    assert [poll(130, 0.92), poll(150, 0.97), poll(170, 1.0)] == [charge_w, charge_w, None]


def test_a_full_ups_is_held_still_only_if_its_own_settings_drain_it():
    poll = filling("stepped")
    assert [poll(0, 0.5), poll(60, 1.0), poll(80, 1.0)] == [500, None, None]
    assert [poll(90, 0.98, -600), poll(200, 0.98), poll(400, 0.89)] == [0, 0, 500]


def test_sun_that_comes_and_goes_cannot_use_up_the_write_budget():
    poll, takings, held = filling("stepped"), 0, False
    for minute in range(12 * 60):
        was_held = held
        held = poll(minute, 0.6, home=HomeLimits(most_w=-1 if held else math.inf)) is not None
        takings += held and not was_held
    assert 6 <= takings <= 10  # each costs two of the day's 24 writes


def test_a_charge_that_the_sun_took_over_goes_on_when_the_sun_has_gone():
    poll = filling("continuous", consent=False)
    assert [poll(0, 0.5), poll(20, 0.6, home=HomeLimits(counted_solar_w=2500)), poll(40, 0.65)] == [2000, None, 2000]


def test_a_lease_does_not_outlive_even_the_shortest_fill():
    guard = Guard(info("continuous"), "boot")
    guard.observe(Reading(soc=0.6, grid_present=True), 0)
    guard.accept(Setpoint(power_w=-500, ttl_s=10, epoch=1, seq=1, boot_id="boot", answers=guard.report(0)), 0)
    assert isinstance(guard.decide(0), Drive)
    for is_filling in (True, False):
        guard.follow_owner(info("continuous"), filling=is_filling)
    assert not isinstance(guard.decide(1), Drive)


def test_a_fill_goes_on_as_soon_as_a_power_cut_ends():
    poll = filling("continuous")
    assert [poll(0, 0.5), poll(1, 0.5, grid_present=False), poll(2, 0.5)] == [2000, None, 2000]


@pytest.mark.parametrize(("fleet_w", "extra_wh"), [(-2000, 500), (2000, -500)])
def test_a_fill_is_the_fleet_s_doing_only_as_far_as_it_undoes_the_fleet_s_work(fleet_w, extra_wh):
    lossless = info("continuous").model_copy(update={"charge_efficiency": 1.0, "discharge_efficiency": 1.0})
    shadow, soc, change_wh = ShadowBattery(lossless, "idle"), 0.6, 0.0
    for step in range(-1, 720):  # the fleet has it for 15 minutes, and then the owner fills it
        leased, fills = 0 <= step < 90, step >= 90
        power_w = fleet_w if leased else 2000 if fills and soc < 0.999 else 0
        soc += power_w / 360 / 5000
        reading = Reading(soc=soc, power_w=power_w, load_w=600, grid_present=True)
        change_wh += fills * (power_w - shadow.observe(reading, leased, 10 * step, filling=fills).power_w) / 360
    assert change_wh == pytest.approx(extra_wh, abs=40)


@virtual_time
async def test_a_fill_that_runs_out_never_counts_as_the_fleet_s(monkeypatch):
    monkeypatch.setattr("wattflock_agent.household.household.FILL_S", 61)
    home, owner = await started("solis", soc=0.6, mode="idle", poll_s=10)
    await asyncio.sleep(5)
    await owner.choose({"fill": True})
    await asyncio.sleep(120)
    energy_wh = home.agent.state().energy_wh
    assert home.restored
    assert energy_wh["charged_wh"] > 50
    assert (energy_wh["leased_charged_wh"], energy_wh["baseline_charged_wh"]) == (0, energy_wh["charged_wh"])
    await home.holding(-500)
    await asyncio.sleep(30)
    assert home.agent.state().energy_wh["leased_discharged_wh"] > 0


@pytest.mark.parametrize("by_the_fleet", [True, False])
@virtual_time
async def test_the_page_says_so_while_a_silent_device_goes_on_with_its_last_command(by_the_fleet):
    home, owner = await started("growatt-spf", soc=0.7)
    await (home.holding(-800) if by_the_fleet else owner.choose({"fill": True}))
    await asyncio.sleep(30)
    home.device.faults.silent = True
    await owner.choose({"fill": False})
    await asyncio.sleep(180)
    assert home.device.forced
    assert (owner.status()["fleet_has_control"], owner.status()["reason"]) == (by_the_fleet, "not released")
    home.wanted_w = ...
    home.device.faults.silent = False
    await home.until(lambda: home.restored and owner.status()["reason"] == "not needed", 600)


@virtual_time
async def test_a_fill_goes_on_after_the_pi_is_killed_and_is_still_the_owner_s(tmp_path):
    home, owner = await started("growatt-spf", tmp_path, soc=0.5, mode="idle")
    await owner.choose({"fill": True})
    await home.until(lambda: home.power_w > 200)
    await home.kill()
    home.started = type(owner)(home.config, "street/home", wall_clock=wall_clock).attach
    await home.start()
    await home.until(lambda: home.restored)
    await home.until(lambda: home.device.forced and home.power_w > 200, 1000)
    await asyncio.sleep(60)
    energy_wh = home.agent.state().energy_wh
    assert (energy_wh["leased_charged_wh"], energy_wh["baseline_charged_wh"]) == (0, energy_wh["charged_wh"])


@virtual_time
async def test_the_fleet_does_not_pay_for_a_fill_that_follows_its_own_work():
    home, owner = await started("solis", soc=0.5, mode="idle", poll_s=10)
    await home.holding(-2000)
    await owner.choose({"fill": True})
    await asyncio.sleep(300)
    energy_wh = home.agent.state().energy_wh
    assert energy_wh["charged_wh"] > 300
    assert energy_wh["baseline_charged_wh"] == pytest.approx(energy_wh["charged_wh"], rel=0.02)


@virtual_time
async def test_a_device_that_is_slow_to_take_a_command_is_not_called_unreachable():
    home, owner = await started("solis", poll_s=0.2)
    await home.until(lambda: home.reports)
    await owner.choose({"fill": True})
    for _ in range(50):
        await asyncio.sleep(0.1)
        assert owner.status()["soc"] == 0.6
