"""The household's page in a real browser, with a real controller, broker and agent."""

import asyncio
import json

from playwright.async_api import expect

from tests.support import command
from tests.support.application import client, cycling, fixed, in_background, plan, token_for, until_accepted
from tests.support.brokers import listening
from tests.support.browser import browser_page
from tests.support.homes_page import CODE, home_with_page
from tests.support.secured import Fleet
from tests.support.waiting import until
from wattflock_agent.installation import Installation
from wattflock_agent.service import install_and_run
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_protocols.topics import Address
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.physics.homes import Home

PHONE = {"viewport": {"width": 360, "height": 740}}


async def fits(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def test_an_owner_pairs_raises_the_reserve_and_skips_an_event(tmp_path):
    token = token_for(tmp_path / "fleet")
    async with (
        cycling(tmp_path / "fleet", dispatch={"cycle_s": 0.2}) as application,
        client(application.url, token) as api,
        home_with_page(tmp_path, application.broker, poll_s=0.5) as home,
        browser_page(home.url, **PHONE) as page,
    ):
        await until_accepted(api, plan(fixed(-1000), name="Evening <b>peak</b>"))
        await page.goto(f"{home.url}#code=WRONG")
        await expect(page.get_by_text("The code is wrong")).to_be_visible()
        await expect(page.get_by_text("Fill my battery now")).to_be_hidden()
        assert (await page.request.get(f"{home.url}api/status")).status == 401

        await page.goto(f"{home.url}#code={CODE}")
        await expect(page.locator("#why")).to_contain_text("Evening <b>peak</b>")
        await expect(page.get_by_text("The fleet has your battery")).to_be_visible()
        assert page.url == home.url
        await until(lambda: home.device.sync() or home.device.physics.power_w[0] < -900)

        await page.get_by_role("spinbutton", name="Reserve (%)").fill("80")
        async with page.expect_response("**/api/choose"):
            await page.get_by_role("button", name="Save", exact=True).click()
        polls = len(home.polls)
        await until(lambda: len(home.polls) >= polls + 2)
        assert not home.polls[polls + 1]
        assert home.device.physics.power_w[0] > -50
        unit = application.controller.inbox.by_address[Address("street", "home-1")]
        await until(lambda: unit.info.soc_min == 0.8)
        await expect(page.get_by_text("Your battery is with you")).to_be_visible()

        await page.get_by_role("spinbutton", name="Reserve (%)").fill("30")
        await page.get_by_role("button", name="Save", exact=True).click()
        await until(lambda: home.device.forced)
        await page.get_by_role("button", name="Skip").click()
        await until(lambda: unit.report.unavailable == "event skipped" and not home.device.forced)
        await expect(page.get_by_text("You are skipping this event.")).to_be_visible()

        await page.get_by_role("button", name="Add hours").click()
        await page.get_by_role("button", name="Save", exact=True).click()
        await expect(page.get_by_text("Saved.")).to_be_visible()
        await page.get_by_role("button", name="Fill my battery now").click()
        await until(lambda: home.device.sync() or home.device.physics.power_w[0] > 2000)
        assert await fits(page)
        await page.get_by_role("button", name="اردو").click()
        await expect(page.locator("html")).to_have_attribute("dir", "rtl")
        await expect(page.locator("footer")).to_contain_text("ماڈل")
        assert await fits(page)

        config = tmp_path / "agent.toml"
        config.write_text("[page]")
        shown = await asyncio.to_thread(command.run, "status", "--config", config, "--stop-filling", "--opt-out")
        lines = {line[:14].strip(): line[14:].strip() for line in shown.stdout.splitlines()}
        assert (lines["reserve"], lines["quiet hours"], lines["why"]) == ("30%", "22:00-06:00", "You have opted out.")
        assert lines["next event"].startswith("Evening <b>peak</b> (fixed)")
    assert "not running" in command.refusal("status", "--config", config)


async def test_an_installer_goes_from_an_empty_config_to_a_unit_in_the_fleet(tmp_path):
    config, port = tmp_path / "agent.toml", free_port()
    config.write_text(f"[page]\nhost = '127.0.0.1'\nport = {port}")
    url, device = f"http://127.0.0.1:{port}/", DEVICES["victron-ess"].alone(Home(device="victron-ess", soc=0.63))
    async with (
        Fleet(tmp_path / "fleet").running() as fleet,
        serve(device) as address,
        in_background(install_and_run(Installation(config), lambda: None)),
        browser_page(url, **PHONE) as page,
    ):
        await until(lambda: listening(port))
        await page.goto((await asyncio.to_thread(command.result, "pair", "--config", config))["links"][0])
        await page.get_by_label("Make and model").select_option("victron-ess")
        await page.get_by_label("Port or address").fill("/etc/hostname")
        await page.get_by_role("button", name="Probe").click()
        await expect(page.get_by_text("a serial port is in /dev")).to_be_visible()
        await page.get_by_label("Port or address").fill(address)
        await page.get_by_role("button", name="Probe").click()
        await expect(page.locator("#probed")).to_contain_text("63%")
        for label, value in {"Capacity": "9.6", "Most power in": "3", "Most power out": "3"}.items():
            await page.get_by_label(label).fill(value)
        await page.get_by_role("button", name="Save the battery").click()
        await page.get_by_label("The token").fill("wf1_half")
        await page.get_by_role("button", name="Join", exact=True).click()
        await expect(page.get_by_text("not a whole enrolment token")).to_be_visible()
        assert await fits(page)
        await page.get_by_label("The token").fill(fleet.enroll("street/new").text())
        await page.get_by_role("button", name="Join", exact=True).click()
        await expect(page.get_by_text("Your battery is with you")).to_be_visible()
        unit = await until(lambda: fleet.controller.inbox.by_address.get(Address("street", "new")))
    assert (unit.info.capacity_wh, unit.info.soc_min) == (9600, 0.5)
    assert json.loads((tmp_path / "journal.setup.json").read_text())["owner"]["accept_no_failsafe"] is False
    config.write_text("")
    assert (Installation(config).next_step(), Installation(config).config().page.port) == (None, 8080)
    config.write_text("battery.capacity_kwh = 5")
    assert Installation(config).config().battery.model_dump(exclude_defaults=True) == {
        "capacity_kwh": 5,
        "max_charge_kw": 3,
        "max_discharge_kw": 3,
    }
