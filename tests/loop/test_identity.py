"""Who may say what, on real brokers with the configs that the registry gives them."""

import asyncio
import json
import math
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import aiomqtt
import pytest

from tests.support.application import fixed, in_background, plan
from tests.support.fleet import info, telemetry
from tests.support.secured import Fleet
from tests.support.waiting import eventually, until
from wattflock_agent.network import broker_access
from wattflock_agent.network.enrolment import join, renew
from wattflock_agent.network.identity import Identity
from wattflock_agent.service import run_agent
from wattflock_controller.identity import certificate_service
from wattflock_controller.identity.authority import Authority
from wattflock_controller.services.programs import Plan
from wattflock_protocols import InForce, InputError
from wattflock_protocols.broker import Backoff
from wattflock_protocols.enrolment import trusting
from wattflock_protocols.topics import Address
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.physics.homes import Home

HONEST, ROGUE = Address("street", "honest"), Address("street", "rogue")
DISPATCH = {"cycle_s": 0.1, "lease_s": 3}


@pytest.fixture
async def fleet(request, tmp_path):
    async with Fleet(tmp_path, getattr(request, "param", "embedded"), dispatch=DISPATCH).running() as fleet:
        fleet.controller.operator_state.add_program(Plan.model_validate(plan(fixed(1000))), "test", None)
        yield fleet


every_broker = pytest.mark.parametrize("fleet", ["embedded", "mosquitto", "nats"], indirect=True)


class Unit:
    """A hand-made agent that keeps all that it is sent."""

    def __init__(self, client, address):
        self.client, self.address, self.heard, self.seq = client, address, [], 0

    async def run(self):
        await self.client.subscribe(self.address.topic("setpoint"))
        await self.client.publish(self.address.topic("info"), info().encode())
        async for message in self.client.messages:
            self.heard.append((message.topic.value, json.loads(message.payload)))

    async def exchange(self, **report):
        """Report until a setpoint answers."""
        first = self.seq + 1
        while not any(topic == self.address.topic("setpoint") and m["answers"] >= first for topic, m in self.heard):
            self.seq += 1
            await self.client.publish(self.address.topic("telemetry"), telemetry(seq=self.seq, **report).encode())
            await asyncio.sleep(0.05)


async def becomes(question, answer):
    async def answered():
        assert await question() == answer

    await eventually(answered)


@every_broker
async def test_only_a_current_certificate_of_this_fleet_gets_in_and_a_reload_drops_nobody(fleet, tmp_path):
    honest, rogue, stolen = [await fleet.join(name) for name in (str(HONEST), str(ROGUE), "street/replaced")]
    for identity in (rogue, stolen):
        await becomes(lambda identity=identity: fleet.admits(identity.tls()), True)

    stranger = Authority.create(tmp_path / "other.pem", datetime.now(UTC))
    foreign = trusting(honest.authority)
    (tmp_path / "foreign.pem").write_bytes(stranger.issue("controller", datetime.now(UTC), 1))
    foreign.load_cert_chain(tmp_path / "foreign.pem")
    assert [await fleet.admits(tls) for tls in (trusting(honest.authority), foreign)] == [False, False]

    async with fleet.connected(honest.tls()) as client, in_background((unit := Unit(client, HONEST)).run()):
        await unit.exchange()
        fleet.revoke(str(ROGUE))
        await becomes(lambda: fleet.admits(rogue.tls()), False)
        successor = await fleet.join("street/replaced", file="new-pi")
        await becomes(lambda: fleet.admits(stolen.tls()), False)
        await becomes(lambda: fleet.admits(successor.tls()), True)
        assert not await fleet.admits(rogue.tls())
        await unit.exchange()  # on the same connection


@every_broker
async def test_a_unit_can_neither_write_a_setpoint_nor_read_or_forge_another_s_messages(fleet):
    honest, rogue = await fleet.join(str(HONEST)), await fleet.join(str(ROGUE))
    forgeries = {
        HONEST.topic("setpoint"): b'{"forged": 1, "answers": 0}',
        ROGUE.topic("setpoint"): b'{"forged": 1, "answers": 0}',
        HONEST.topic("notice"): b'{"forged": 1, "answers": 0}',
        HONEST.topic("telemetry"): telemetry(boot_id="forged").encode(),
        HONEST.topic("info"): info(capacity_wh=1).encode(),
        "wattflock/v1/signal": b'{"value": 1}',
        "wattflock/v1/meter/site": b'{"power_w": 1}',
    }
    will = aiomqtt.Will(HONEST.topic("setpoint"), forgeries[HONEST.topic("setpoint")])
    async with (
        fleet.connected(honest.tls(), identifier=honest.client_id) as ours,
        in_background((victim := Unit(ours, HONEST)).run()),
    ):
        await victim.exchange()
        with suppress(aiomqtt.MqttError):
            async with aiomqtt.Client(fleet.host, 8883, tls_context=rogue.tls(), will=will, timeout=2) as doomed:
                doomed._client.socket().shutdown(2)
                await anext(doomed.messages)
        async with (
            fleet.connected(rogue.tls(), identifier="street:honest") as theirs,
            in_background((spy := Unit(theirs, ROGUE)).run()),
        ):
            for topic in ("#", "wattflock/v1/+/+/+", *map(HONEST.topic, ("setpoint", "telemetry", "info", "notice"))):
                await theirs.subscribe(topic)
            for topic, payload in forgeries.items():
                await theirs.publish(topic, payload, retain=topic.endswith("info"))
            fleet.controller.mqtt.publish(HONEST.topic("notice"), b'{"id": "private", "answers": 0}')
            for unit in (spy, victim, spy):  # each link keeps its order, so nothing is still on its way
                await unit.exchange()
    assert {topic for topic, _ in spy.heard} == {ROGUE.topic("setpoint")}
    assert not [message for _, message in spy.heard + victim.heard if "forged" in message]
    known, runner = fleet.controller.inbox.by_address[HONEST], fleet.controller.runner
    assert (known.info.capacity_wh, known.previous_boot_id) == (10_000, "")
    assert (runner.live.latest(time.monotonic()), runner.sites.meters_w(0)) == (None, {})


@every_broker
async def test_a_revoked_unit_is_cut_off_in_mid_connection(fleet):
    rogue, meter = await fleet.join(str(ROGUE)), await fleet.join("meter:site")
    async with fleet.connected(meter.tls()) as other:
        with suppress(aiomqtt.MqttError):
            async with fleet.connected(rogue.tls()) as client:
                await client.publish(ROGUE.topic("info"), info().encode())
                await until(lambda: ROGUE in fleet.controller.inbox.by_address)
                fleet.revoke(str(ROGUE))
                await becomes(lambda: fleet.admits(rogue.tls()), False)
                await client.publish(ROGUE.topic("telemetry"), telemetry().encode())
        await other.publish("wattflock/v1/meter/site", '{"power_w": 7}')
        await until(lambda: fleet.controller.runner.sites.meters_w(0) == {"site": 7})
    await until(lambda: fleet.controller.snapshot.count_states()["out_of_service"] == 1)
    assert (fleet.controller.inbox.by_address[ROGUE].report, fleet.controller.dropped.total()) == (None, 0)


@pytest.mark.parametrize("fleet", ["embedded", "mosquitto"], indirect=True)
async def test_a_flood_is_stopped_at_the_broker_for_a_while_and_the_rest_go_on(fleet, monkeypatch):
    honest, rogue = await fleet.join(str(HONEST)), await fleet.join(str(ROGUE))
    async with fleet.connected(honest.tls()) as ours, in_background((unit := Unit(ours, HONEST)).run()):
        with suppress(aiomqtt.MqttError):
            async with fleet.connected(rogue.tls()) as theirs:
                for _ in range(1500):
                    await theirs.publish(ROGUE.topic("info"), info().encode())
        await until(lambda: "street.rogue" not in fleet._permissions())
        await unit.exchange()
    await until(lambda: [a.message for a in fleet.controller.operator_state.alarms() if a.kind == "flood"])
    assert fleet.controller.dropped["flood"] > 1000
    monkeypatch.setattr(certificate_service, "utc_now", lambda: datetime.now(UTC) + timedelta(minutes=11))
    await until(lambda: "street.rogue" in fleet._permissions())


async def test_claims_are_capped_at_the_enrolled_ratings_and_unexplained_energy_is_flagged(fleet):
    rogue, table = await fleet.join(str(ROGUE)), fleet.controller.table
    boast = {"available_charge_w": 1e6, "power_w": -9000, "load_w": 5e7}
    interval = {"counter": 1, "start": "2026-01-01T00:00:00Z", "duration_s": 360, "clock_trusted": True}
    interval |= {"charged_wh": 0, "leased_charged_wh": 0, "discharged_wh": 600, "leased_discharged_wh": 600}
    async with fleet.connected(rogue.tls()) as client, in_background((unit := Unit(client, ROGUE)).run()):
        await unit.exchange()
        await client.publish(ROGUE.topic("info"), info(capacity_wh=1e6, max_charge_w=1e6, max_discharge_w=1e6).encode())
        await unit.exchange(**boast, setpoint=InForce(power_w=0, epoch=0, seq=0, remaining_s=1))
        assert (table.capacity_wh[0], table.max_charge_w[0], table.load_w[0]) == (10_000, 5000, 30_000)
        assert table.power_w[0] == pytest.approx(-5500)
        await client.publish(ROGUE.topic("energy"), json.dumps({"journal_id": "j", "intervals": [interval]}))
        alarms = await until(
            lambda: [a for a in fleet.controller.operator_state.alarms() if a.kind == "unexplained_energy"]
        )
    assert alarms[0].message.endswith("street/rogue")
    fleet.enroll(str(ROGUE), fleet._current(str(ROGUE)).ratings._replace(capacity_wh=20_000))
    await until(lambda: table.capacity_wh[0] == 20_000)
    fleet.revoke(str(ROGUE))
    await until(lambda: math.isnan(table.load_w[0]))


async def test_a_token_works_once_for_a_time_and_only_with_its_own_fleet(fleet, tmp_path):
    token = fleet.enroll(str(HONEST))
    first = await fleet.join(str(HONEST), token)
    for refused, message in [
        (token, "has been used"),
        (fleet.enroll("street/late", hours=-1), "has expired"),
        (type(token)(token.pin, "0" * 32, token.port, token.host), "is unknown"),
        (type(token)("0" * 40, fleet.enroll(str(ROGUE)).secret, token.port, token.host), "was not sent"),
    ]:
        with pytest.raises(InputError, match=message):
            await fleet.join(str(HONEST), refused)
    assert Identity.load(first.path) == first
    assert fleet._current(str(ROGUE)).key_id is None

    stored = b"".join(path.read_bytes() for path in tmp_path.glob("wattflock.db*"))
    assert (token.secret.encode() in stored, first.key.splitlines()[1].encode() in stored) == (False, False)
    assert {path.stat().st_mode & 0o777 for path in (first.path, *fleet.certificates.files[:5])} == {0o600}


async def test_a_join_neither_overwrites_another_file_nor_spends_its_token_on_one(fleet, tmp_path):
    token, notes = fleet.enroll(str(HONEST)), tmp_path / "agent.toml"
    notes.write_text("mine")
    for path, message in ((notes, "is not an identity"), (tmp_path, "Is a directory")):
        with pytest.raises(InputError, match=message):
            await asyncio.to_thread(join, token, path)
    assert ((await fleet.join(str(HONEST), token)).grant.name, notes.read_text()) == ("street/honest", "mine")


async def test_a_join_whose_answer_was_lost_can_be_run_again(fleet, monkeypatch):
    token = fleet.enroll(str(HONEST))
    with monkeypatch.context() as patch:
        patch.setattr(Identity, "save", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            await fleet.join(str(HONEST), token)
    assert (await fleet.join(str(HONEST), token)).grant.name == "street/honest"


@pytest.fixture
async def home(fleet, monkeypatch):
    """A device, and a way to run the real agent beside it."""
    monkeypatch.setattr("wattflock_agent.network.uplink.Backoff", lambda *_: Backoff(0.05, 0.1))
    monkeypatch.setattr("wattflock_agent.network.uplink._PATIENCE_S", 1)
    device = DEVICES["sunspec"].alone(Home(lag_s=0.02))
    async with serve(device) as address:
        yield device, lambda path: run_agent(agent_config(device.home, "", "", path, address, 0.1), durable=False)


async def test_an_agent_that_was_off_until_its_certificate_expired_renews_it_and_comes_back(fleet, home, monkeypatch):
    (device, agent), token = home, fleet.enroll(str(HONEST))
    now = datetime.now(UTC)
    with monkeypatch.context() as past:
        past.setattr(
            certificate_service.CertificateService, "sync", lambda _: None
        )  # so that only the unit's certificate is of that time
        past.setattr(certificate_service, "utc_now", lambda: now - timedelta(days=91))
        expired = await asyncio.to_thread(join, token, fleet.folder / "identity.pem")
    await until(lambda: "street.honest" in fleet._permissions())
    assert not await fleet.admits(expired.tls())
    monkeypatch.setattr(broker_access, "_FIRST_RENEWAL_S", (0, 0))
    async with in_background(agent(expired.path)):
        await until(lambda: device.forced)
    renewed = Identity.load(expired.path)
    assert (renewed.key, renewed.grant.certificate != expired.grant.certificate) == (expired.key, True)
    assert await asyncio.to_thread(renew, renewed) == renewed
    fleet.revoke(str(HONEST))
    with pytest.raises(InputError, match="revoked"):
        await asyncio.to_thread(renew, renewed)


@pytest.mark.parametrize("fleet", ["mosquitto"], indirect=True)
async def test_a_unit_that_gets_in_before_its_permissions_do_is_soon_heard(fleet, home, monkeypatch, caplog):
    (device, agent), token = home, fleet.enroll(str(HONEST))
    caplog.set_level("INFO")
    monkeypatch.setattr("wattflock_agent.network.uplink._REPEAT_INFO_S", (0.2, 60))
    with monkeypatch.context() as lagging:
        lagging.setattr(certificate_service.CertificateService, "sync", lambda _: None)
        async with in_background(agent((await asyncio.to_thread(join, token, fleet.folder / "identity.pem")).path)):
            await until(lambda: "honest: connected" in caplog.text)
            lagging.undo()
            await until(lambda: device.forced)


async def test_the_server_renews_its_own_certificate_while_it_runs(fleet, monkeypatch):
    identity = await fleet.join(str(HONEST))

    async def served_until(port):
        _, writer = await asyncio.open_connection(fleet.host, port, ssl=identity.tls())
        writer.transport.abort()
        return writer.get_extra_info("peercert")["notAfter"]

    before = [await served_until(port) for port in (8883, 8884)]
    monkeypatch.setattr(certificate_service, "utc_now", lambda: datetime.now(UTC) - timedelta(hours=13))
    for port, until_then in zip((8883, 8884), before, strict=True):
        while await served_until(port) == until_then:
            await asyncio.sleep(0.05)
