"""The page at the worst moments, against what the simulated devices really do."""

import re
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import pytest
from playwright.async_api import expect

from tests.support.application import cycling, fixed, plan
from tests.support.browser import browser_page, figure
from tests.support.prices import prices_from
from tests.support.waiting import until
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.operations import operator_state
from wattflock_controller.services.programs import Plan
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

MINUS = "\N{MINUS SIGN}"


@asynccontextmanager
async def room(folder, simulated):
    """The fleet is in Karachi, and the browser is not. Its leases are long enough to outlast any test."""
    units = len(simulated.devices)
    async with (
        cycling(folder, timezone="Asia/Karachi", dispatch={"cycle_s": 0.25, "lease_s": 60}) as application,
        simulated.running(application.broker, range(units), 0.5),
        browser_page(application.url, timezone_id="America/New_York") as page,
    ):
        await page.goto(f"{application.url}#key={application.access.make_link_key('operator')}")
        await until(lambda: application.controller.snapshot.totals.units_online == units, timeout_s=60)
        yield page, application


def start(application, service, **fields):
    asked = Plan.model_validate(plan(service) | fields)
    return application.controller.operator_state.add_program(asked, "test", application.controller.snapshot)


async def test_a_shortfall_a_standing_alarm_and_units_that_run_on_after_the_stop_are_all_shown(tmp_path, monkeypatch):
    simulated = SimulatedFleet([Home(lag_s=0.05)] * 3)
    async with room(tmp_path, simulated) as (page, application):
        start(application, fixed(-9000), name="Evening")
        state = application.controller.operator_state
        later = Plan.model_validate(plan(fixed(-8000), after_s=700, lasts_s=60, name="Later"))
        state.add_program(later, "test", application.controller.snapshot)
        await until(lambda: simulated.physics.units_forced() == 3)
        for device in simulated.devices[:2]:
            device.set_grid(False)
        await expect(page.get_by_role("row", name="“Evening”")).to_contain_text(
            re.compile(rf"delivers {MINUS}5\.0\skW of {MINUS}9\.0\skW\. It has 2 units in a power cut")
        )
        assert simulated.physics.delivered_w() == pytest.approx(-5000, abs=100)
        await expect(page.get_by_role("row", name="“Later”")).to_contain_text(re.compile("starts in 1[12] min.*5.0 kW"))

        for alarm in state.alarms():
            state.acknowledge(alarm.id, "test")
        await expect(page.locator("#alarm-count")).to_contain_text("△")

        simulated.devices[0].set_grid(True)
        await expect(page.get_by_role("row", name="1 unit without grid power")).to_be_visible()
        # A time server sets the wall clock back by an hour, and the alarm must still clear.
        monkeypatch.setattr(operator_state, "_now_ms", lambda: round(1000 * (time.time() - 3600)))
        simulated.devices[1].set_grid(True)
        await until(lambda: simulated.physics.power_w == pytest.approx([-3000] * 3, abs=300))
        await page.get_by_role("link", name="Alarms").click()
        await expect(page.get_by_role("row", name="2 units without grid power")).to_contain_text("cleared")

        await page.get_by_role("link", name="Overview").click()
        simulated.inject("dropped_agents", "feeder-1", True)
        await page.get_by_role("button", name="Emergency stop").click()
        banner = page.locator("#unconfirmed")
        await expect(banner).to_contain_text(re.compile(rf"3 units, which may still give {MINUS}9\.0\skW until "))
        await expect(figure(page, "Delivered")).to_have_text("Unknown")
        await expect(figure(page, "Stored")).to_have_text("Unknown")
        await page.goto(f"{application.url}#/unit/feeder-1/home-1")
        await expect(page.locator("main")).to_contain_text("has not confirmed that it is with its owner")
        assert simulated.physics.delivered_w() == pytest.approx(-9000, abs=100)

        simulated.inject("dropped_agents", "feeder-1", False)
        await expect(page.locator("main")).to_contain_text("so it is with its owner")
        await expect(banner).to_be_hidden()
        assert simulated.physics.units_forced() == 0


async def test_each_unit_s_reason_is_true_and_every_time_is_the_fleet_s(tmp_path):
    simulated = SimulatedFleet([*[Home(device="deye-1p", soc=0.9)] * 2, Home(lag_s=0.05), Home(lag_s=0.05)])
    simulated.owners = {0: {"accept_no_failsafe": False}, 2: {"opt_out": True}}
    simulated.devices[1].faults.stalled = True
    async with room(tmp_path, simulated) as (page, application):
        start(application, fixed(-3000), name="Evening")

        year = datetime.now(UTC).year + 1
        prices = prices_from(datetime(year, 2, 28, 19, tzinfo=UTC), 3600, [50] * 24)  # 1 March, in Karachi
        application.controller.runner.catalog.add("march", prices, summarise(prices))
        await page.get_by_role("link", name="Money").click()
        await expect(page.get_by_role("row", name="march")).to_contain_text(f"24 rows, 1 Mar {year}")
        await expect(page.get_by_role("row", name="march")).not_to_contain_text("2 Mar")
        await page.get_by_role("button", name="Delete march").click()
        await expect(page.get_by_text("Nothing has been uploaded")).to_be_visible()

        await page.get_by_role("link", name="Programs").click()
        await page.locator("main").get_by_label("Name").fill("Shave")
        await page.get_by_label("Service").select_option("peak")
        await expect(page.get_by_label("Time zone")).to_have_value("Asia/Karachi")
        await page.get_by_label("Threshold").fill("40")
        await page.get_by_label("Start (").fill(f"{year}-03-01T18:00")
        await page.get_by_role("button", name="Add program").click()
        await expect(page.get_by_role("row", name="Shave")).to_contain_text(f"1 Mar {year} 18:00:00")
        assert application.controller.operator_state.programs()[-1].start == datetime(year, 3, 1, 13, tzinfo=UTC)

        await page.goto(f"{application.url}#/fleet?state=opted_out")
        await expect(page.get_by_role("row", name="home-3")).to_contain_text("Opted out")
        await page.goto(f"{application.url}#/unit/feeder-1/home-1")
        await expect(page.locator("main")).to_contain_text("cannot carry its house now, because its agent allows no")
        await expect(page.locator("main")).to_contain_text("set owner.accept_no_failsafe")
        await page.goto(f"{application.url}#/unit/feeder-1/home-2")
        await expect(page.locator("main")).to_contain_text(re.compile("told to carry its house.* But it measures"))
        assert (simulated.devices[0].forced, abs(simulated.physics.power_w[1]) < 1) == (False, True)
        simulated.devices[3].faults.silent = True
        await page.goto(f"{application.url}#/unit/feeder-1/home-4")
        await expect(page.locator("main")).to_contain_text("gets no answer from the device. Check that")
        simulated.devices[3].faults.silent = False

        await page.get_by_role("link", name="Programs").click()
        await page.get_by_role("button", name="Stop Evening").click()
        await expect(page.get_by_role("row", name="Evening")).to_contain_text("Stopped")
        stopped_at = application.controller.operator_state.programs()[0].stopped_at + timedelta(hours=5)
        await expect(page.get_by_role("row", name="Evening")).to_contain_text(f"to {stopped_at:%H:%M:%S}")


async def test_an_operator_previews_repeats_edits_and_copies_a_program_and_reads_its_report(tmp_path):
    simulated = SimulatedFleet([Home(lag_s=0.05)] * 2)
    simulated.meter_interval_s = 1.0
    async with room(tmp_path, simulated) as (page, application):
        prices = prices_from(datetime.now(UTC) - timedelta(hours=1), 3600, [1000] * 12)
        application.controller.runner.catalog.add("flat", prices, summarise(prices))
        await page.get_by_role("link", name="Programs").click()
        await page.locator("main").get_by_label("Name").fill("Daily")
        await page.get_by_label("Power (").fill("-4")
        for day in ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"):
            await page.get_by_label(day, exact=True).check()
        await page.get_by_label("Repeat until").fill(f"{datetime.now(UTC) + timedelta(days=30):%Y-%m-%d}")
        await page.get_by_role("button", name="Preview").click()
        # By hand: 2 kWh given takes 2 / 0.95 / 0.95 kWh to put back, and the difference is lost at 1 a kWh.
        await expect(page.locator("dt:has-text('Rebound') + dd")).to_have_text(re.compile(r"2\.2\skWh, or 554\sW"))
        await expect(page.locator("dt:has-text('From energy') + dd")).to_contain_text(f"{MINUS}0.22")
        await page.get_by_role("button", name="Add program").click()
        await expect(page.locator(".bars i").nth(5)).to_be_visible()
        await until(lambda: simulated.physics.delivered_w() == pytest.approx(-4000, abs=100))

        await page.get_by_role("button", name="Edit Daily").click()
        await page.get_by_label("Power (").fill("-12")
        await page.get_by_role("button", name="Save changes").click()
        await expect(page.get_by_role("alert")).to_contain_text("Not changed. It asks for 12.0 kW")
        assert simulated.physics.delivered_w() == pytest.approx(-4000, abs=100)
        await page.get_by_label("Power (").fill("-6")
        await page.get_by_role("button", name="Save changes").click()
        await until(lambda: simulated.physics.delivered_w() == pytest.approx(-6000, abs=100))
        await until(lambda: sum(cycle.delivered_w for cycle in application.controller.snapshot.recent) < -40_000)

        await page.get_by_role("button", name="Copy Daily").click()
        await page.locator("main").get_by_label("Name").fill("Emergency")
        await page.get_by_label("Service").select_option("groups")
        await page.get_by_label("group=kW").fill("0 feeder-1=2")
        await page.get_by_label("Priority").fill("5")
        await page.get_by_role("button", name="Add program").click()
        await expect(page.get_by_role("row", name="Daily")).to_contain_text("Running (displaced)")
        await until(lambda: simulated.physics.delivered_w() == pytest.approx(2000, abs=100))

        await page.get_by_role("link", name="Report of Daily").click()
        await expect(figure(page, "Delivered")).to_have_text(re.compile(rf"{MINUS}\d+\sWh"))
        await expect(page.get_by_text("2 units took part")).to_be_visible()
