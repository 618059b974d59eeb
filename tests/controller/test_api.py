"""The API over real HTTP, on a controller with hand-made units."""

import re
import time

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import command
from tests.support.application import client, fixed, opened, plan, token_for
from tests.support.fleet import info, telemetry
from wattflock_controller.store.credentials import add_user
from wattflock_controller.store.database import open_database
from wattflock_protocols.topics import Address

PASSWORD = "correct horse"


def hear(controller, group, unit, **report):
    """Units that poll seldom, so that they stay online however slow the test is."""
    controller.inbox.take_info(Address(group, unit), info(poll_s=600.0))
    controller.inbox.take_telemetry(Address(group, unit), telemetry(**report).encode(), time.monotonic())


@pytest.fixture
async def application(tmp_path):
    tokens = {role: token_for(tmp_path, role) for role in ("viewer", "operator")}
    async with opened(tmp_path) as application:
        for unit, soc in (("home-10", 0.3), ("home-9", 0.8), ("shop", None)):
            hear(application.controller, "street", unit, soc=soc)
        hear(application.controller, "lane", "home-1", grid_present=False, unavailable="power cut")
        application.controller.cycle(time.monotonic())
        application.controller.tokens = tokens
        yield application


@pytest.fixture
async def api(application):
    async with client(application.url, application.controller.tokens["operator"]) as api:
        yield api


@pytest.fixture
async def browser(application, tmp_path):
    """A client with cookies and no token, and a user for it to sign in as."""
    engine = open_database(None, tmp_path)
    add_user(engine, "shift", "operator", PASSWORD, "test")
    engine.dispose()
    async with client(application.url) as browser:
        while not application.access.has_users():
            await browser.get("../../healthz")
        yield browser


async def test_every_route_in_the_description_refuses_a_caller_without_its_role(tmp_path):
    tokens = {"stranger": None, "guesser": "wf_guess"} | {
        role: token_for(tmp_path, role) for role in ("viewer", "operator")
    }
    for_anybody, for_a_viewer = {("GET", "/healthz"), ("POST", "/api/v1/session")}, {("DELETE", "/api/v1/session")}
    async with (
        opened(tmp_path, web={"port": 0, "public_hosts": ["vpp.example"]}) as application,
        client(application.url) as api,
    ):
        paths = (await api.get(f"{application.url}openapi.json")).json()["paths"]
        routes = [(method.upper(), path) for path in paths for method in paths[path]]
        assert len(routes) > 30
        for method, path in routes:
            refusals = {}
            for caller, token in tokens.items():
                headers = {"Authorization": f"Bearer {token}"} if token else {}
                response = await api.request(method, application.url + re.sub(r"{\w+}", "1", path[1:]), headers=headers)
                refusals |= {caller: response.status_code} if response.status_code in (401, 403) else {}
            expected = {} if (method, path) in for_anybody else {"stranger": 401, "guesser": 401}
            if method != "GET" and (method, path) not in for_anybody | for_a_viewer:
                expected["viewer"] = 403
            assert refusals == expected, (method, path)


async def test_a_cookie_changes_nothing_without_its_csrf_token_or_from_another_site(browser):
    response = await browser.post("session", json={"name": "Shift", "password": PASSWORD})
    assert re.search("HttpOnly.*SameSite=strict", response.headers["set-cookie"])
    proof = {"X-CSRF-Token": response.json()["csrf_token"]}
    for headers, status in [
        ({}, 403),
        ({"X-CSRF-Token": "guess"}, 403),
        (proof | {"Origin": "http://elsewhere.example"}, 403),
        (proof | {"Host": "elsewhere.example"}, 400),
        (proof, 204),
    ]:
        assert (await browser.post("emergency-stop", headers=headers)).status_code == status
    cookies = dict(browser.cookies)
    await browser.delete("session", headers=proof)
    browser.cookies.update(cookies)
    assert (await browser.get("status")).status_code == 401


async def test_guessing_is_rate_limited(browser):
    attempts = [
        await browser.post("session", json={"name": "shift", "password": guess}) for guess in [*"abcde", PASSWORD]
    ]
    assert [attempt.status_code for attempt in attempts] == [401] * 5 + [429]
    assert 0 < int(attempts[-1].headers["Retry-After"]) <= 300


async def test_the_command_line_manages_users_and_tokens_of_a_running_controller(application, tmp_path):
    (config := tmp_path / "controller.toml").write_text("data_dir = '.'")
    assert (
        "10 to 256" in command.run("user", "add", "day", "--role", "viewer", "--config", config, input="short\n").stderr
    )
    command.run("user", "add", "day", "--role", "viewer", "--config", config, input=f"{PASSWORD}\n", check=True)
    token = command.run("token", "add", "feed", "--role", "viewer", "--config", config).stdout.strip()
    assert command.result("user", "list", "--config", config) == {"users": {"day": "viewer"}}
    stored = b"".join(path.read_bytes() for path in tmp_path.glob("wattflock.db*"))
    assert (b"$argon2id$" in stored, PASSWORD.encode() in stored, token.encode() in stored) == (True, False, False)
    async with client(application.url, token) as feed, client(application.url) as browser:
        while (await feed.get("status")).status_code != 200:
            pass
        assert (await browser.post("session", json={"name": "day", "password": PASSWORD})).status_code == 200
        command.run("user", "remove", "day", "--config", config, check=True)
        while (await browser.get("status")).status_code != 401:
            pass


async def test_bad_input_names_its_field(api):
    steps = [{"after_s": 5, "power_w": 0}, {"after_s": 5, "power_w": 0}]
    for method, path, options, status, field in [
        ("POST", "programs", {"json": plan(fixed("lots"))}, 422, "service.power_w"),
        ("POST", "programs", {"json": plan(fixed(0), lasts_s=-5)}, 422, "end"),
        ("POST", "programs", {"json": plan(fixed(0)) | {"end": "2030-01-01T00:00"}}, 422, "end"),
        ("POST", "programs", {"json": plan(fixed(0)) | {"start": "0001-01-01T00:00+14:00"}}, 422, "start"),
        ("POST", "programs", {"json": plan(fixed(0), name="a\nb")}, 422, "name"),
        ("POST", "programs", {"json": plan(fixed(0)) | {"nmae": "x"}}, 422, "nmae"),
        ("POST", "programs", {"json": plan({"kind": "schedule", "steps": steps})}, 422, "service.steps"),
        ("POST", "programs", {"json": plan({"kind": "gambling"})}, 422, "service"),
        ("POST", "programs", {"json": plan(fixed(0), after_s=-900)}, 409, "end"),
        (
            "POST",
            "programs",
            {"json": plan({"kind": "regulation", "up_w": 1, "down_w": 1, "signal": "x"})},
            409,
            "service.signal",
        ),
        ("POST", "programs", {"content": b"{"}, 422, "body"),
        ("POST", "programs", {"content": b" " * 300_000}, 413, "body"),
        ("POST", "signal", {"content": b'{"value": NaN}'}, 422, "value"),
        ("POST", "signal", {"json": {"value": 2}}, 422, "value"),
        ("POST", "programs/7/stop", {}, 404, "program_id"),
        ("POST", "alarms/77/acknowledge", {}, 404, "alarm_id"),
        ("PUT", "groups/nowhere/service", {"json": {"in_service": False}}, 404, "group"),
        ("GET", "units/street/nobody", {}, 404, "unit"),
        ("GET", "units?limit=501", {}, 422, "limit"),
        ("GET", "units?sort=colour", {}, 422, "sort"),
        ("GET", "history?start=2001-01-01T00:00Z", {}, 422, "start"),
        ("GET", "demo/faults", {}, 404, None),
    ]:
        response = await api.request(method, path, headers={"Content-Type": "application/json"}, **options)
        assert (response.status_code, response.json()["errors"][0]["field"]) == (status, field), response.text


async def test_a_program_is_refused_with_numbers_or_runs_until_it_is_stopped(application, api):
    (refusal,) = (await api.post("programs", json=plan(fixed(-12_000)))).json()["errors"]
    assert refusal["numbers"] == {"asked_w": 12_000, "available_w": 10_000}
    assert "12.0 kW of discharge, and the 2 units in service can give 10.0 kW" in refusal["message"]

    regulation = {"kind": "regulation", "up_w": 8000, "down_w": 2000}
    assert (await api.post("programs", json=plan(regulation, name="first"))).json()["status"] == "running"
    assert "overlaps program 1" in (await api.post("programs", json=plan(fixed(0), after_s=300))).text
    await api.post("programs", json=plan(fixed(0), after_s=700, name="second"))
    assert (await api.post("signal", json={"value": 0.5})).status_code == 204
    application.controller.cycle(time.monotonic())
    status = (await api.get("status")).json()
    assert status["target_w"] - status["base_w"] == pytest.approx(-4000)
    assert (status["running"]["name"], status["next"]["name"]) == ("first", "second")

    await api.post("programs/1/stop")
    assert application.controller.cycle(time.monotonic()).target.power_w is None
    assert [program["status"] for program in (await api.get("programs")).json()] == ["scheduled", "stopped"]
    entry = (await api.get("audit")).json()[0]
    assert (entry["actor"], entry["action"], entry["detail"]) == ("token operator", "stopped program 1", "first")


async def test_the_overview_and_the_metrics_add_the_fleet_up(api):
    status = (await api.get("status")).json()
    assert (status["up_w"], status["stored_wh"]) == (10_000, 16_000)
    assert status["soc_histogram"] == [0, 0, 0, 1, 0, 1, 0, 0, 1, 0]
    assert {state: count for state, count in status["units"].items() if count} == {"with_owner": 3, "power_cut": 1}
    families = text_string_to_metric_families((await api.get("../../metrics")).text)
    samples = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    assert samples.items() >= {("wattflock_up_watts",): 10_000, ("wattflock_alarms", "power_cut"): 1}.items()


async def test_metrics_need_a_token_once_the_control_room_has_a_public_name(tmp_path):
    async with (
        opened(tmp_path, web={"port": 0, "public_hosts": ["vpp.example"]}) as application,
        client(application.url) as api,
    ):
        assert (await api.get("../../metrics")).status_code == 401
        assert (await api.get("../../healthz", headers={"Host": "vpp.example"})).status_code == 200


async def test_units_are_searched_filtered_sorted_and_paged(api):
    for parameters, expected in [
        ({}, ["home-1", "home-9", "home-10", "shop"]),
        ({"search": "STREET/h"}, ["home-9", "home-10"]),
        ({"state": "power_cut"}, ["home-1"]),
        ({"device_class": "stepped"}, []),
        ({"sort": "soc"}, ["home-10", "home-1", "home-9", "shop"]),
        ({"sort": "soc", "descending": True, "offset": 1, "limit": 3}, ["home-1", "home-10", "shop"]),
    ]:
        assert [unit["id"] for unit in (await api.get("units", params=parameters)).json()["units"]] == expected


async def test_a_group_out_of_service_includes_units_that_join_it_later(application, api):
    await api.put("groups/street/service", json={"in_service": False})
    hear(application.controller, "street", "newcomer")
    application.controller.cycle(time.monotonic())
    unit = (await api.get("units/street/newcomer")).json()
    assert (unit["state"], unit["in_service"], unit["group_in_service"]) == ("out_of_service", True, False)
    assert (await api.get("groups")).json()[1] == {
        "name": "street",
        "in_service": False,
        "units": {"out_of_service": 4},
    }
