"""A fleet-viewer sees the fleet, and no single household."""

import asyncio
import itertools
import random
import re
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from playwright.async_api import expect

from tests.support import command
from tests.support.application import client, fixed, opened, plan, token_for
from tests.support.browser import browser_page, figure
from tests.support.fleet import info, telemetry
from tests.support.waiting import eventually
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.services.programs import Plan
from wattflock_controller.store import schema
from wattflock_controller.store.credentials import add_user
from wattflock_controller.store.database import open_database, upsert
from wattflock_controller.store.settlements import settle_stored
from wattflock_controller.web import privacy
from wattflock_controller.web.app import create_app
from wattflock_controller.web.routes.grid import NodeOut
from wattflock_controller.web.withholding import large_nodes
from wattflock_protocols.topics import Address

PASSWORD = "correct horse"
# One home is alone under its transformer, and one is the only home under its own that reports a load.
NODES = {
    "street": {"rating_kw": 100, "units": ["street/*"]},
    "farm": {"rating_kw": 10, "units": ["farm/*"]},
    "lane": {"rating_kw": 100, "units": ["lane/*"]},
}
FARM = {"soc": 0.6173, "power_w": -1357, "load_w": 7919, "solar_w": 2468, "grid_w": 4094, "baseline_w": -1163}
# As they are in any answer: those figures, the load less the solar, the metered energy, an upload, and an alarm.
SECRETS = {*(str(abs(value)) for value in FARM.values()), "5451", "3571", "3.571", "8191", "farm at 137%"}


def secrets_in(text):
    return {secret for secret in SECRETS if re.search(rf"(?<![\d.]){re.escape(secret)}(?!\d)", text)}


def hear(controller, group, unit, **report):
    controller.inbox.take_info(Address(group, unit), info(poll_s=600.0))
    controller.inbox.take_telemetry(Address(group, unit), telemetry(**report).encode(), time.monotonic())


def add_program(application, service, **fields):
    asked = Plan.model_validate(plan(service) | fields)
    return application.controller.operator_state.add_program(asked, "test", None)


async def store_records(application, engine):
    """Program 1 is for the farm alone, and program 2 is for the fleet. Both ran half an hour ago."""
    state, began_ms = application.controller.operator_state, schema.to_ms(time.time() - 1800)
    add_program(application, fixed(-1000), groups=["farm"], **later(1))
    add_program(application, fixed(-1000), **later(2))
    state.update_alarms({("overload", ""): "1 rating exceeded: farm at 137%", ("fault", "lane"): "1 unit with a fault"})
    state.acknowledge(1, "test")
    await asyncio.wrap_future(application.controller.writer.flushed())
    interval = {"unit": "farm/home", "journal_id": "j", "counter": 1, "start_ms": began_ms, "duration_s": 3000}
    interval |= {"clock_trusted": True, "received_ms": 0, "soc": 0.5, "charged_wh": 0, "leased_charged_wh": 0}
    ran = {"start_ms": began_ms, "span_s": 300, "asked_wh": -83, "missed_wh": 0, "assigned_wh": 0}
    with engine.begin() as connection:
        connection.execute(schema.intervals.insert(), interval | {"discharged_wh": 3571, "leased_discharged_wh": 3571})
        rows = [ran | {"program_id": 1, "delivered_wh": -3571}, ran | {"program_id": 2, "delivered_wh": -9000}]
        connection.execute(schema.program_history.insert(), rows)
        upsert(connection, schema.units, [{"unit": "farm/home", "info": info().model_dump()}])
    now = datetime.now(UTC)
    settle_stored(engine, Terms(now - timedelta(days=1), now, 0.5), "test")


def later(hours):
    return {key: value for key, value in plan(None, after_s=3600 * hours).items() if key in ("start", "end")}


@pytest.fixture
async def application(tmp_path):
    tokens = {role: token_for(tmp_path, role) for role in ("operator", "viewer", "fleet-viewer")}
    engine = open_database(None, tmp_path)
    add_user(engine, "guest", "fleet-viewer", PASSWORD, "test")
    engine.dispose()
    async with opened(tmp_path, grid={"nodes": NODES}) as application:
        controller, application.controller.tokens = application.controller, tokens
        hear(controller, "farm", "home", **FARM)
        for number in range(5):
            hear(controller, "street", f"home-{number}", load_w=400, power_w=10, baseline_w=10)
            hear(controller, "lane", f"home-{number}", load_w=None if number else 7919)
            hear(controller, "unplaced", f"home-{number}", load_w=300)
        controller.cycle(time.monotonic())
        yield application


@pytest.fixture
async def with_records(application, tmp_path):
    engine = open_database(None, tmp_path)
    await store_records(application, engine)
    engine.dispose()
    async with as_role(application, "operator") as api:
        load = b"time,load (W)\n2024-01-01T00:00Z,8191\n2024-01-01T01:00Z,2"
        assert (await api.put("series/a-home", content=load)).json()["kind"] == "load"
    return application


def as_role(application, role):
    return client(application.url, application.controller.tokens[role])


def readable_routes():
    return [path for path, methods in create_app(None).openapi()["paths"].items() if "get" in methods]


def every_address():
    values = {
        "group": ["farm"],
        "unit": ["home"],
        "program_id": [1, 2],
        "record": ["history", "energy", "demand", "alarms", "audit"],
        "form": ["html", "csv"],
    }
    for path in readable_routes():
        names = re.findall(r"{(\w+)}", path)
        for chosen in itertools.product(*(values.get(name, [1]) for name in names)):
            yield path[1:].format(**dict(zip(names, chosen, strict=True)))


def test_every_route_that_a_viewer_can_read_is_classed():
    """Add a new route to RULES in web/privacy.py, and say there what a fleet-viewer gets from it."""
    assert {path.removeprefix("/api/v1") for path in readable_routes()} == privacy.RULES.keys()


async def test_a_route_that_is_not_classed_refuses_only_a_fleet_viewer(application, monkeypatch):
    monkeypatch.delitem(privacy.RULES, "/groups")
    for role, status in (("viewer", 200), ("fleet-viewer", 403)):
        async with as_role(application, role) as api:
            assert (await api.get("groups")).status_code == status


async def test_no_route_gives_a_fleet_viewer_what_a_viewer_reads_of_one_home(with_records):
    found = {"viewer": {}, "fleet-viewer": {}}
    for role, by_address in found.items():
        async with as_role(with_records, role) as api:
            for address in every_address():
                response = await api.get(with_records.url + address)
                assert response.status_code < 500, address
                if secrets := secrets_in(response.text):
                    by_address[address] = secrets
    assert set().union(*found["viewer"].values()) == SECRETS
    assert found["fleet-viewer"] == {}


async def test_totals_stay_and_what_is_withheld_is_neither_null_nor_zero(with_records):
    async with as_role(with_records, "fleet-viewer") as api:
        status, unit, grid, report, settlements = [
            (await api.get(path)).json()
            for path in ("status", "units/farm/home", "grid", "programs/2/report", "settlements")
        ]
    assert (status["batteries_w"], report["delivered_wh"], len(settlements)) == (5 * 10 - 1357, -9000, 1)
    assert [alarm["message"] for alarm in status["alarms"]] == ["withheld", "1 unit with a fault"]
    assert {unit[name] for name in ("soc", "power_w", "setpoint_w", "solar_w", "why", "telemetry")} == {"withheld"}
    assert {node["name"]: node["load_w"] for node in grid["nodes"]} == {
        "street": 2000,
        "farm": "withheld",
        "lane": "withheld",
    }
    assert {node["least_backup_h"] for node in grid["nodes"]} == {"withheld"}


async def test_neither_an_order_nor_a_filter_nor_a_document_shows_a_household(with_records):
    asked = ["units?sort=soc", "units?sort=id&sort=power_w", "units?sort=setpoint_w", "grid?above=0.5"]
    asked += ["exports/demand.csv", "units/farm/home/ageing", "settlements/1/statement-1.html"]
    async with as_role(with_records, "fleet-viewer") as api:
        for path in asked:
            response = await api.get(path)
            assert (response.status_code, "withheld" in response.text) == (403, True), path
        assert (await api.post("emergency-stop")).status_code == 403
        assert (await api.get("programs/x/report")).status_code == 422
        assert (await api.get("units/farm/nobody")).status_code == 404


@pytest.mark.parametrize(("homes", "load_w"), [(4, "withheld"), (5, 2000)])
async def test_a_site_s_load_is_withheld_while_it_is_the_sum_of_few_homes(tmp_path, homes, load_w):
    token = token_for(tmp_path, "fleet-viewer")
    async with opened(tmp_path) as application, client(application.url, token) as api:
        for number in range(8):
            hear(application.controller, "street", f"home-{number}", load_w=400 if number < homes else None)
        add_program(application, {"kind": "peak", "threshold_w": 9000})
        application.controller.cycle(time.monotonic())
        assert (await api.get("status")).json()["site"]["load_w"] == load_w
        assert (await api.get("recent?cycles=1")).json()["load_w"] == (load_w if homes < 5 else [load_w])


def test_no_subtraction_of_shown_nodes_and_the_fleet_s_total_leaves_a_few_homes():
    chance, shown_in_all = random.Random(1), 0
    for _ in range(200):
        paths = [[0]]  # from the fleet down to each node, with each parent before its children
        for number in range(1, 7):
            paths.append([*paths[-1][: chance.randint(1, len(paths[-1]))], number])
        own_homes = np.array([chance.choice([0, 0, 1, 2, 5, 9]) for _ in paths])
        beneath = np.array([[number in path for path in paths] for number in range(len(paths))], int)
        homes = beneath @ own_homes
        nodes = [
            NodeOut.model_construct(name=str(n), parent=str(path[-2]) if path[-2] else None, units_with_load=homes[n])
            for n, path in enumerate(paths)
            if n
        ]
        shown = [0, *map(int, large_nodes(nodes, homes[0]))]
        shown_in_all += len(shown) - 1
        sums = np.array(list(itertools.product((-1, 0, 1), repeat=len(shown)))) @ beneath[shown]
        homes_in_sums = (sums != 0) @ own_homes
        assert homes[0] < 5 or not ((homes_in_sums > 0) & (homes_in_sums < 5)).any()
    assert shown_in_all > 200


async def test_the_command_line_denies_a_viewer_s_token_without_replacing_it(application, tmp_path):
    (config := tmp_path / "controller.toml").write_text("data_dir = '.'")
    flags = "--role", "fleet-viewer", "--config", config
    assert "there is no user 'viewer'" in command.refusal("user", "set", "viewer", *flags)
    command.run("token", "set", "viewer", *flags, check=True)
    assert command.result("token", "list", "--config", config)["tokens"]["viewer"] == "fleet-viewer"
    async with as_role(application, "viewer") as api:

        async def denied():
            assert (await api.get("units/farm/home")).json()["solar_w"] == "withheld"

        await eventually(denied)


async def test_every_view_works_for_a_fleet_viewer_and_says_what_is_withheld(with_records):
    views = {
        "": "1 unit with a fault",
        "fleet?sort=soc": "withheld",
        "grid": "withheld",
        "programs": "Fixed at",
        "report/1": "The earnings of so few homes are withheld",
        "report/2": "Each unit's energy is withheld",
        "alarms": "withheld",
        "history": "Metered energy: withheld",
        "money": "Statements: withheld",
        "unit/farm/home": "metered energy and wear are withheld",
    }
    async with browser_page(with_records.url) as page:
        await page.request.post(f"{with_records.url}api/v1/session", data={"name": "guest", "password": PASSWORD})
        refused = []
        page.on("response", lambda response: response.status >= 400 and refused.append(response.url))
        for view, words in views.items():
            with_records.controller.cycle(time.monotonic())
            await page.goto(f"{with_records.url}#/{view}")
            await expect(page.locator("#view")).to_contain_text(words)
            assert not re.search("NaN|undefined", await page.locator("#view").inner_text()), view
            assert await page.locator("#lost").is_hidden(), view
        await expect(figure(page, "Solar")).to_have_text("withheld")
        assert "\N{EN DASH}" not in await page.locator("#view").inner_text()  # the sign for unknown

        for number in range(5):  # which leaves two homes that report their load
            hear(with_records.controller, "street", f"home-{number}", seq=2)
            hear(with_records.controller, "unplaced", f"home-{number}", seq=2)
        add_program(with_records, {"kind": "peak", "threshold_w": 9000})
        with_records.controller.cycle(time.monotonic())
        await page.goto(f"{with_records.url}#/")
        await expect(page.get_by_text("The load of so few homes is withheld")).to_be_visible()
    assert refused == []
