"""A deployed fleet's ports, and a Pi with a wrong clock."""

import asyncio
import json
import os
import random
import re
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support import command
from tests.support.application import fixed, plan
from tests.support.needs import missing
from tests.support.secured import Fleet
from tests.support.waiting import until
from wattflock_agent.network.identity import Identity
from wattflock_controller.services.programs import Plan
from wattflock_controller.store.credentials import add_user
from wattflock_protocols.enrolment import trusting
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.physics.homes import Home

PASSWORD = "correct horse"
FAKETIME = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)


@pytest.fixture
async def fleet(tmp_path):
    async with Fleet(tmp_path, dispatch={"cycle_s": 0.1, "lease_s": 3}).running() as fleet:
        fleet.controller.operator_state.add_program(Plan.model_validate(plan(fixed(1000))), "test", None)
        yield fleet


def https(fleet, url):
    return httpx.AsyncClient(
        base_url=url, verify=trusting(fleet.certificates.authority_pem), trust_env=False, timeout=30
    )


async def test_a_pi_with_a_wrong_clock_keeps_its_token_and_its_device_until_the_time_is_set(fleet, tmp_path):
    catalog = FAKETIME or missing("libfaketime is not installed")
    clock, log, config = tmp_path / "clock", tmp_path / "agent.log", tmp_path / "agent.toml"
    env = os.environ | {"LD_PRELOAD": str(catalog), "FAKETIME_TIMESTAMP_FILE": str(clock)}
    env |= {"FAKETIME_NO_CACHE": "1", "DONT_FAKE_MONOTONIC": "1"}

    def set_clock(offset):
        (draft := tmp_path / "draft").write_text(offset)
        draft.replace(clock)

    set_clock("-400d")
    token, joining = fleet.enroll("street/home"), ("join", "--identity", tmp_path / "another.pem")
    refused = await asyncio.to_thread(command.run, *joining, input=token.text(), env=env)
    assert (refused.returncode, "clock says" in refused.stderr) == (2, True), refused.stderr
    identity = await fleet.join("street/home", token)  # with another key, so the token was not spent

    device = DEVICES["sunspec"].alone(Home(lag_s=0.02))
    async with serve(device) as address:
        config.write_text(
            f'identity = "{identity.path}"\nbattery.capacity_kwh = 10\n'
            f'device = {{ profile = "sunspec", address = "{address}", poll_s = 0.1 }}'
        )
        with log.open("w") as output, command.running("agent", "--config", config, env=env, stderr=output):
            await until(lambda: "not yet valid" in log.read_text())
            assert (device.forced, fleet.controller.inbox.by_address) == (False, {})
            set_clock("+0")
            await until(lambda: device.forced)


async def test_a_new_token_works_after_a_join_whose_answer_was_lost(fleet, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Identity, "save", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            await fleet.join("street/home")
    identity = await fleet.join("street/home")
    assert list(identity.path.parent.iterdir()) == [identity.path]


async def test_the_control_room_is_served_over_tls_with_a_secure_cookie(tmp_path):
    add_user((fleet := Fleet(tmp_path)).engine, "admin", "operator", PASSWORD, "test")
    async with fleet.running(), https(fleet, fleet.url.replace("127.0.0.1", "localhost")) as browser:
        signed_in = await browser.post("api/v1/session", json={"name": "admin", "password": PASSWORD})
        assert {"Secure", "HttpOnly", "SameSite=strict"} <= set(signed_in.headers["set-cookie"].split("; "))
        assert (await browser.get("api/v1/status")).status_code == 200
        with pytest.raises(httpx.TransportError):
            await browser.get(fleet.url.replace("https", "http"))


async def test_arbitrary_bytes_get_no_certificate_and_no_server_error(fleet):
    rng, csr = random.Random(0), (await fleet.join("street/home")).csr
    fleet.revoke("street/home")
    bodies = [b"", b"[" * 10_000, b"x" * 20_000, b'{"csr": "\\ud800"}', *(rng.randbytes(n) for n in range(1, 400, 10))]
    secrets = ["", "\0", "\ud800", "é" * 64, "x" * 65, 1, [], None]
    bodies += [json.dumps({"csr": csr, "secret": secret}) for secret in secrets]
    bodies += [json.dumps({"csr": csr[:at] + rng.choice("Aw/9\0") + csr[at + 1 :]}) for at in range(0, len(csr), 2)]
    async with https(fleet, f"https://{fleet.host}:8884") as stranger:
        assert {(await stranger.post("v1/certificate", content=body)).status_code for body in bodies} == {403, 422}


async def test_the_alert_rules_name_only_metrics_and_labels_that_are_served(fleet):
    rules = (Path(__file__).parents[2] / "deploy/alerts.yml").read_text()
    await until(lambda: fleet.controller.snapshot.totals.target_w is not None)
    async with https(fleet, fleet.url.replace("127.0.0.1", "localhost")) as prometheus:
        families = text_string_to_metric_families((await prometheus.get("metrics")).text)
    samples = [sample for family in families for sample in family.samples]
    assert set(re.findall(r"wattflock_\w+", rules)) <= {sample.name for sample in samples}
    selectors = re.findall(r'(wattflock_\w+)\{(\w+)[=!~]+"(.*?)"', rules)
    named = {(name, label, value) for name, label, values in selectors for value in values.split("|")}
    assert set() < named <= {(sample.name, *label) for sample in samples for label in sample.labels.items()}
