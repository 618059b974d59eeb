"""The shadow battery, in the real agent on a simulated device."""

import asyncio

import pytest

from tests.support.fleet import info
from tests.support.household import Household
from tests.support.waiting import virtual_time
from wattflock_agent.baseline.shadow import OFTEN_WRONG, ShadowBattery
from wattflock_agent.devices.driver import Reading


async def steady_home(name="solis", journal_path=None, owner=(), load_w=1000, **home):
    household = Household(name, journal_path, poll_s=10, owner=owner, **home)
    household.device.set_load(load_w)
    await asyncio.sleep(5)  # the battery was running before the agent
    return await household.start()


@pytest.mark.parametrize(("mode", "baseline_w"), [("self_consumption", -1000), ("backup", 0)])
@virtual_time
async def test_a_mode_that_is_not_configured_is_found_out_and_until_then_there_is_no_baseline(mode, baseline_w):
    home = await steady_home(mode=mode, owner={"mode": None})
    await asyncio.sleep(30)
    assert (home.reports[-1].baseline_w, "owner.mode" in home.reports[-1].advice) == (None, True)
    await asyncio.sleep(600)
    await home.holding(2000)
    assert home.reports[-1].baseline_w == pytest.approx(baseline_w, abs=60)


@virtual_time
async def test_a_unit_that_needs_the_load_and_cannot_measure_it_says_so():
    home = await steady_home("sunspec:ac-only", mode="self_consumption")
    await asyncio.sleep(600)
    assert (home.reports[-1].baseline_w, "neither the load nor a meter" in home.reports[-1].advice) == (None, True)


@virtual_time
async def test_a_battery_that_does_not_behave_as_its_mode_says_shows_the_error_and_then_gives_no_baseline():
    home = await steady_home(mode="self_consumption", owner={"mode": "idle"}, capacity_wh=30_000)
    await asyncio.sleep(600)
    assert home.reports[-1].baseline_error_w == pytest.approx(1000, abs=30)
    await asyncio.sleep(3600)
    assert (home.reports[-1].baseline_w, "does not behave" in home.reports[-1].advice) == (None, True)


@virtual_time
async def test_a_restart_does_not_forgive_the_fleet_a_recharge(tmp_path):
    home = await steady_home(journal_path=tmp_path / "journal.db", soc=0.8, backup_soc=0.8)
    await home.holding(-4000)
    await asyncio.sleep(1800)
    await home.stop()
    home.wanted_w = ...
    await home.start()
    await asyncio.sleep(600)
    report = home.reports[-1]
    assert (report.power_w, report.baseline_w) == pytest.approx((1500, 0), abs=60)
    assert report.baseline_soc == pytest.approx(0.8, abs=0.01)
    await asyncio.sleep(2 * 3600)
    assert home.reports[-1].baseline_w == home.reports[-1].power_w


@virtual_time
async def test_in_a_power_cut_the_fleet_changes_nothing_at_the_meter_and_the_shadow_drains_too():
    home = await steady_home(soc=0.8, backup_soc=0.8)
    await home.holding(-4000)
    await asyncio.sleep(900)
    home.device.set_grid(False)
    await asyncio.sleep(3600)
    report = home.reports[-1]
    assert report.baseline_w == report.power_w
    assert report.baseline_soc == pytest.approx(0.8 - 0.1 / 0.95, abs=0.01)


@pytest.mark.parametrize(("soc", "baseline_w"), [(0.6, 0), (0.93, 0), (0.1, 1500)])
@virtual_time
async def test_a_lease_straight_after_the_first_start_has_the_baseline_that_the_first_poll_showed(soc, baseline_w):
    home = await steady_home(soc=soc, load_w=100)
    await home.holding(500)
    assert home.reports[-1].baseline_w == pytest.approx(baseline_w, abs=60)


@pytest.mark.parametrize(("scheduled_w", "problem"), [(0, None), (-1000, OFTEN_WRONG)])
def test_a_shadow_that_never_meets_its_battery_again_still_finds_out_that_it_is_wrong(scheduled_w, problem):
    """The fleet leaves an idle battery emptier for good. A day later, its owner gives it a schedule."""
    shadow, soc = ShadowBattery(info(capacity_wh=30_000), "idle"), 0.9
    for minute in range(28 * 60):
        leased = 10 <= minute < 70
        power_w = -3000 if leased else scheduled_w * (minute > 24 * 60)
        soc += power_w / 60 / 30_000
        shadow.observe(Reading(soc, power_w, grid_present=True, load_w=500), leased, 60.0 * minute)
    assert shadow.problem == problem
