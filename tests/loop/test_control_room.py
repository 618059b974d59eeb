"""The page in a real browser, on a live fleet."""

import asyncio
import re
import time
from datetime import UTC, datetime, timedelta

import pytest
from playwright.async_api import expect

from tests.support.application import cycling, fixed, plan
from tests.support.browser import browser_page, figure
from tests.support.fleet import AtOnce, info, telemetry
from tests.support.prices import prices_from
from tests.support.waiting import until
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.operations.fault_injection import FaultInjection
from wattflock_controller.services.programs import Plan
from wattflock_controller.store.credentials import add_user
from wattflock_controller.store.database import open_database
from wattflock_protocols import Interval, Metered
from wattflock_protocols.topics import Address
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

UNITS, PASSWORD = 4, "correct horse"
VIEWS = ["", "fleet", "unit/feeder-1/home-1", "programs", "alarms", "history", "money", "grid"]
MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def simulated():
    return SimulatedFleet([Home(lag_s=0.05)] * UNITS)


@pytest.fixture
async def application(tmp_path, simulated):
    engine = open_database(None, tmp_path)
    for role in ("viewer", "operator"):
        add_user(engine, role, role, PASSWORD, "test")
    engine.dispose()
    async with (
        cycling(tmp_path, FaultInjection(["feeder-1"], simulated.inject), dispatch={"cycle_s": 0.5}) as application,
        simulated.running(application.broker, range(UNITS), 0.5),
    ):
        await until(lambda: application.controller.snapshot.totals.units_online == UNITS)
        yield application


@pytest.fixture
async def page(application):
    async with browser_page(application.url) as page:
        yield page


async def sign_in(page, application, name, password=PASSWORD):
    """By keyboard alone."""
    await page.goto(application.url)
    await expect(page.get_by_label("Name")).to_be_focused()
    for text, key in ((name, "Tab"), (password, "Enter")):
        await page.keyboard.type(text)
        await page.keyboard.press(key)


async def shows_wear(page, application, unit):
    still = dict.fromkeys(("charged_wh", "discharged_wh", "leased_charged_wh", "leased_discharged_wh"), 0)
    intervals = [
        Interval(
            counter=hour,
            start=datetime.now(UTC) - timedelta(hours=5 - hour),
            duration_s=3600,
            clock_trusted=True,
            soc=soc,
            **still,
        )
        for hour, soc in enumerate((0.9, 0.4, 0.9))
    ]
    application.controller.writer.add_energy(unit, info(), Metered(journal_id="j", intervals=tuple(intervals)))
    await asyncio.wrap_future(application.controller.writer.flushed())
    await asyncio.wrap_future(application.controller.writer.flushed())  # energy is written after the first is done
    await page.goto(f"{application.url}#/unit/{unit}")
    await expect(page.get_by_text("1 cycle of 50% mean depth")).to_contain_text("A life is given once 6 days")


async def test_an_operator_starts_a_program_sees_it_followed_and_stops_everything(page, application, simulated):
    await sign_in(page, application, "operator", "a wrong guess")
    await expect(page.get_by_role("alert")).to_contain_text("password is wrong")
    await sign_in(page, application, "operator")
    await page.get_by_role("link", name="Programs").click()
    await page.locator("main").get_by_label("Name").fill("Evening")
    await page.get_by_label("Power (").fill("-25")
    await page.get_by_role("button", name="Add program").click()
    await expect(page.get_by_role("alert")).to_contain_text(
        re.compile(r"25\.0 kW of discharge, and the 4 units in service can give (19\.9|20\.[01])")
    )
    await page.get_by_label("Power (").fill("-12")
    await page.get_by_role("button", name="Add program").click()
    await expect(page.get_by_role("row", name="Evening")).to_contain_text("Running")

    await page.get_by_role("link", name="Overview").click()
    await expect(figure(page, "Target")).to_have_text("\N{MINUS SIGN}12.0 kW")
    await expect(figure(page, "Delivered")).to_have_text(re.compile("\N{MINUS SIGN}" + r"(11\.9|12\.[01])\skW"))
    assert simulated.physics.delivered_w() == pytest.approx(-12_000, abs=300)
    assert application.controller.snapshot.target.basis == "grid"
    for label in ("Change at the grid", "All batteries"):
        shown = page.locator(f"dt:has-text('{label}') + dd")
        await expect(shown).to_have_text(re.compile("\N{MINUS SIGN}" + r"(11\.9|12\.[01])\skW"))

    before, controller = [device.owner_settings() for device in simulated.devices], application.controller
    await page.get_by_role("button", name="Emergency stop").click()
    await until(lambda: controller.operator_state.stopped_by)
    pressed_at = controller.cycles
    await until(lambda: simulated.physics.units_forced() == 0)
    assert controller.cycles - pressed_at <= 2
    assert before != [device.owner_settings() for device in simulated.devices]
    await expect(page.get_by_role("alert")).to_contain_text("Emergency stop, by operator")
    await page.get_by_role("button", name="Reset").click()
    await until(lambda: simulated.physics.delivered_w() < -11_000)


async def test_an_operator_starts_peak_shaving_and_sees_the_site(page, application):
    await sign_in(page, application, "operator")
    await page.get_by_role("link", name="Programs").click()
    await page.locator("main").get_by_label("Name").fill("Shave")
    await page.get_by_label("Service").select_option("peak")
    await page.get_by_label("Threshold").fill("40")
    await page.get_by_label("Meter").fill("mill")
    await page.get_by_role("button", name="Add program").click()
    await expect(page.get_by_role("row", name="Shave")).to_contain_text("Hold mill under 40.0")
    application.controller.runner.sites.hear("mill", 45_000, time.monotonic())
    await page.get_by_role("link", name="Overview").click()
    await expect(page.locator("dt:text-is('Threshold') + dd")).to_have_text(re.compile(r"40\.0\skW"))
    await expect(page.locator("dt:text-is('Peak shaving') + dd")).to_contain_text("\N{MINUS SIGN}")
    await expect(page.get_by_role("img", name="against its threshold")).to_be_visible()


async def test_an_operator_announces_load_shedding_and_the_fleet_fills(page, application, simulated):
    await sign_in(page, application, "operator")
    await page.get_by_role("link", name="Grid").click()
    await page.locator("main").get_by_label("Name").fill("Rota")
    await page.get_by_label("Start").fill(time.strftime("%Y-%m-%dT%H:%M", time.gmtime(time.time() + 900)))
    await page.get_by_role("button", name="Add outage").click()
    await expect(figure(page, "Under reserve")).to_have_text(str(UNITS))
    await until(lambda: simulated.physics.delivered_w() > 19_000)
    await page.get_by_role("button", name="Cancel Rota").click()
    await until(lambda: simulated.physics.units_forced() == 0)


async def test_an_operator_previews_a_timetable_saves_it_and_sets_a_stage(page, application, simulated):
    application.controller.runner.workers = AtOnce()
    await sign_in(page, application, "operator")
    await page.get_by_role("link", name="Grid").click()
    start, end = (f"{datetime.now(UTC) + timedelta(minutes=minutes):%H:%M}" for minutes in (20, 120))
    file = {"name": "rota.csv", "mimeType": "text/csv", "buffer": f"start,end,stage\n{start},{end},4".encode()}
    await page.get_by_label("Timetable (table or ICS)").set_input_files(file)
    await page.get_by_label("For the group").fill("feeder-1")
    await page.get_by_role("button", name="Preview slots").click()
    await expect(page.get_by_text("No stage is announced for now")).to_be_visible()
    await page.get_by_role("button", name="Save timetable").click()
    await page.get_by_label("Stage (0 for none)").fill("4")
    await page.get_by_role("button", name="Set stage").click()
    await expect(page.get_by_role("row").filter(has_text="Published timetable").first).to_contain_text(start)
    await until(lambda: simulated.physics.delivered_w() > 19_000)
    await page.get_by_role("button", name="Delete the timetable of feeder-1").click()
    await until(lambda: simulated.physics.units_forced() == 0)


async def test_a_viewer_sees_everything_and_can_change_nothing(page, application, simulated):
    operator_state = application.controller.operator_state
    operator_state.add_program(Plan.model_validate(plan(fixed(-4000))), "test", None)
    simulated.devices[3].set_grid(False)
    await sign_in(page, application, "viewer")
    for snapshot, name in [
        ("", "Cut power"),
        ("fleet", "Take out"),
        (VIEWS[2], "Take out"),
        ("programs", "Stop test"),
        ("programs", "Add program"),
        ("alarms", "Acknowledge"),
        ("history", "Emergency stop"),
    ]:
        await expect(page.locator("#who")).to_have_text("viewer (viewer)")
        await page.goto(f"{application.url}#/{snapshot}")
        await expect(page.get_by_role("button", name=name).first).to_be_disabled()
    await page.evaluate("document.getElementById('stop').disabled = false")
    await page.get_by_role("button", name="Emergency stop").click()
    await expect(page.get_by_role("alert")).to_contain_text("Only an operator")
    assert operator_state.stopped_by is None


async def test_a_drill_is_one_alarm_to_acknowledge_and_the_other_views_work(page, application, simulated):
    await page.goto(f"{application.url}#key={application.access.make_link_key('demo')}")
    await page.get_by_role("button", name="Cut power").click()
    await expect(page.get_by_role("row", name="Power cut")).to_contain_text("4 units without grid power")
    assert "key" not in page.url
    await page.get_by_role("row", name="Power cut").get_by_role("button", name="Acknowledge").click()
    await expect(page.get_by_role("row", name="Power cut")).to_contain_text("acknowledged by demo")
    await page.get_by_role("button", name="Cut power").click()
    await until(lambda: simulated.physics.grid_present.all())

    await page.get_by_role("link", name="Fleet").click()
    await page.get_by_label("Search").fill("home-2")
    await expect(page.get_by_text("1 to 1 of 1 unit")).to_be_visible()
    await page.get_by_role("link", name="home-2").click()
    await page.get_by_role("button", name="Take out of service: home-2").click()
    await expect(figure(page, "State")).to_have_text("Out of service")
    await expect(page.get_by_text("An operator took it")).to_be_visible()

    await page.get_by_role("link", name="Money").click()
    await page.get_by_label("Name (a-z").fill("tariff")
    prices = b"time,price (PKR/kWh)\n2030-01-01 00:00,20\n2030-01-01 01:00,45\n"
    await page.get_by_label("File", exact=True).set_input_files(
        {"name": "p.csv", "mimeType": "text/csv", "buffer": prices}
    )
    await page.get_by_role("button", name="Upload").click()
    await expect(page.get_by_role("alert")).to_contain_text("what clock its times are on")
    await page.get_by_label("Time zone").fill("Asia/Karachi")
    await page.get_by_role("button", name="Upload").click()
    await expect(page.get_by_role("row", name="tariff")).to_contain_text("20.00 to 45.00 PKR/kWh")

    await page.get_by_role("link", name="History").click()
    async with page.expect_download() as download:
        await page.get_by_role("link", name="Audit log").click()
    assert "demo,took out of service,feeder-1/home-2" in (await (await download.value).path()).read_text()


async def test_a_held_back_unit_shows_its_advice_and_an_unknown_power_is_not_zero(page, application):
    held, inbox = Address("feeder-1", "held"), application.controller.inbox
    inbox.take_info(held, info(poll_s=600.0))
    report = telemetry(unavailable="export cannot be measured", advice="Fit a meter.", solar_w=2400)
    inbox.take_telemetry(held, report.encode(), time.monotonic())
    await sign_in(page, application, "viewer")
    await expect(page.locator("#clock")).to_contain_text("Live")
    await page.goto(f"{application.url}#/unit/{held}")
    await expect(page.locator("main")).to_contain_text("does not report what the home exports")
    await expect(page.locator("main")).to_contain_text("Fit a meter.")
    await expect(figure(page, "Solar")).to_have_text("2.4 kW")
    await expect(figure(page, "Grid")).to_have_text("\N{EN DASH}")

    inbox.take_telemetry(held, telemetry(seq=2, solar_w=0, grid_w=-1500).encode(), time.monotonic())
    await expect(figure(page, "Grid")).to_have_text("\N{MINUS SIGN}1.5 kW")
    await expect(figure(page, "Solar")).to_have_text("0 W")
    await expect(page.locator("main")).not_to_contain_text("Fit a meter.")


async def test_on_a_phone_text_stays_text_and_a_lost_connection_is_unmistakable(page, application):
    odd = Address("feeder-1", "x" * 64)
    application.controller.inbox.take_info(odd, info(profile=MARKUP, poll_s=600.0))
    application.controller.inbox.take_telemetry(
        odd, telemetry(faults=(MARKUP,), unavailable=MARKUP).encode(), time.monotonic()
    )
    application.controller.operator_state.add_program(Plan.model_validate(plan(fixed(0), name=MARKUP)), "test", None)
    await page.set_viewport_size({"width": 360, "height": 740})
    await sign_in(page, application, "operator")
    await shows_wear(page, application, odd)
    for snapshot in ["", "fleet", f"unit/{odd}", "programs", "history"]:
        await expect(page.locator("#clock")).to_contain_text("Live")
        await page.goto(f"{application.url}#/{snapshot}")
        await expect(page.locator("main")).to_contain_text(MARKUP)
        assert await page.evaluate("[document.images.length, document.documentElement.scrollWidth]") == [0, 360], (
            snapshot
        )
        await page.mouse.wheel(0, 5000)
        await expect(page.get_by_role("button", name="Emergency stop")).to_be_in_viewport()

    await page.goto(f"{application.url}#/")
    await expect(figure(page, "Stored")).to_contain_text("kWh")
    await page.route("**/api/**", lambda _: None)  # no answer at all, which is harder to notice than a refusal
    await expect(page.get_by_role("alert")).to_contain_text("Connection lost")
    await expect(figure(page, "Stored")).to_have_css("text-decoration-line", "line-through")
    await page.unroute("**/api/**")
    await expect(page.locator("#clock")).to_contain_text("Live")


async def test_the_form_sends_each_kind_s_fields_in_the_api_s_units(page, application):
    start = datetime.now(UTC)
    prices = prices_from(start, 3600, [10, 90])
    application.controller.runner.catalog.add("tomorrow", prices, summarise(prices))
    typed = {
        "arbitrage": {"Wear cost": "12.5", "End SOC": "7"},
        "regulation": {"Up": "1.5", "Down": "0"},
        "schedule": {"Steps": "0 -1\n1.5 2"},
    }
    await sign_in(page, application, "operator")
    await page.get_by_role("link", name="Programs").click()
    for kind, inputs in typed.items():
        await page.locator("main").get_by_label("Name").fill(f"my {kind}")
        await page.get_by_label("Service").select_option(kind)
        for label, text in inputs.items():
            await page.locator(f"fieldset[name={kind}]").get_by_label(label).fill(text)
        await page.get_by_role("button", name="Add program").click()
        await page.get_by_role("button", name=f"Stop my {kind}").click()
        await expect(page.get_by_role("row", name=f"my {kind}")).to_contain_text("Stopped")
    programs, grid = application.controller.operator_state.programs(), {"basis": "grid"}
    assert [program.service.model_dump(mode="json", exclude_defaults=True) for program in programs] == [
        {"kind": "arbitrage", "prices": "tomorrow", "wear_cost_per_mwh": 12.5, "end_soc": 0.07} | grid,
        {"kind": "regulation", "up_w": 1500, "down_w": 0} | grid,
        {"kind": "schedule", "steps": [{"after_s": 0, "power_w": -1000}, {"after_s": 90, "power_w": 2000}]} | grid,
    ]
