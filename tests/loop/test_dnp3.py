"""The DNP3 outstation of a whole controller against opendnp3's master, over mutual TLS on loopback."""

import asyncio
import math
import socket
import subprocess
import sys
import tomllib
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

from benchmarks.dnp3_master import COMM_LOST, ONLINE, Master, issue, link_table
from tests.support.application import cycling, in_background, opened, plan
from tests.support.brokers import listening
from tests.support.waiting import eventually, until
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.links.settings import LinksSettings
from wattflock_controller.services.programs import Plan
from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker
from wattflock_protocols.config import checked
from wattflock_simulator.fleet.live import SimulatedFleet
from wattflock_simulator.physics.homes import Home

CYCLE_S = 0.1
BASE_POINT, POWER, RESPONSE, ASSIGNED, UP, DOWN, STORED = (("Analog", index) for index in range(7))
REGULATING, STOPPED, SIGNAL = ("Binary", 0), ("Binary", 1), ("AnalogOutputStatus", 0)
REGULATION = {"kind": "regulation", "up_w": 4000, "down_w": 2000}
HOME = Home(capacity_wh=10_000, max_charge_w=3000, max_discharge_w=4000, soc=0.5, lag_s=0.02)


@asynccontextmanager
async def linked(folder, link, **config):
    config |= {"dispatch": {"cycle_s": CYCLE_S, "lease_s": 2}, "links": {"dnp3": {"iso": link}}}
    async with cycling(folder / "data", **config) as application:
        await until(lambda: application.controller.links)
        yield application.controller


@asynccontextmanager
async def regulating(folder, link, **config):
    broker, fleet = Broker("127.0.0.1", free_port()), SimulatedFleet([HOME] * 2)
    async with (
        linked(folder, link, broker={"embedded_port": broker.port}, **config) as controller,
        fleet.running(broker, range(2), CYCLE_S),
    ):
        await until(lambda: controller.snapshot.totals.units_online == 2)
        controller.operator_state.add_program(Plan.model_validate(plan(REGULATION)), "test", None)
        yield controller, fleet.physics


def state(controller):
    return controller.links["iso"][1].state


def alarms(controller):
    return {alarm.kind: alarm.message for alarm in controller.operator_state.alarms() if alarm.cleared_ms is None}


async def reads(master, expected, margin=0.15):
    """Waits until these points are good and have these values. Returns all the points."""

    async def check():
        points = await master.read()
        assert {point: points[point].quality for point in expected} == dict.fromkeys(expected, ONLINE)
        assert {point: points[point].value for point in expected} == pytest.approx(expected, abs=margin)
        return points

    return await eventually(check)


def flagged(points):
    assert {point.quality for point in points.values()} <= {ONLINE, COMM_LOST}
    return {name for name, point in points.items() if point.quality == COMM_LOST}


@pytest.mark.parametrize(("mode", "positive", "sign"), [("listen", "discharge", 1), ("dial", "charge", -1)])
async def test_the_master_moves_the_fleet_and_reads_it_back_until_the_emergency_stop(tmp_path, mode, positive, sign):
    link = link_table(tmp_path, mode, free_port()) | {"positive": positive}
    with Master(link) as master:
        async with regulating(tmp_path, link, signal={"stale_after_s": 60}) as (controller, physics):
            await master.connected()
            assert await master.write(0.75) == "SUCCESS"
            points = await reads(master, {RESPONSE: sign * 3, ASSIGNED: 3, UP: 8, DOWN: 6, STORED: 10})
            assert points[SIGNAL] == (0.75, ONLINE)
            assert points[REGULATING] == (True, ONLINE)
            assert sign * points[BASE_POINT].value < -0.5  # the homes are under half-way, so the base point charges
            assert points[POWER].value == pytest.approx(-sign * physics.delivered_w() / 1000, abs=0.3)
            assert points[POWER].value - points[BASE_POINT].value == pytest.approx(points[RESPONSE].value, abs=1e-3)

            assert await master.write(-0.5, select=True) == "SUCCESS"
            await reads(master, {RESPONSE: -sign})

            controller.operator_state.emergency_stop("test")
            assert await master.write(1.0) == await master.write(1.0, select=True) == "LOCAL"
            points = await reads(master, {STOPPED: 1, REGULATING: 0, ASSIGNED: 0, UP: 0, DOWN: 0, SIGNAL: -0.5})
            assert {BASE_POINT, RESPONSE} <= flagged(points)
            await until(lambda: physics.units_forced() == 0)
            assert "emergency stop" in state(controller).notes[0]


async def test_a_silent_master_is_a_stale_signal_and_may_come_back(tmp_path):
    link = link_table(tmp_path, "dial", free_port()) | {"silent_after_s": 1}
    with Master(link) as master:
        async with regulating(tmp_path, link, signal={"stale_after_s": 0.5, "ramp_s": 0.1}) as (controller, physics):

            async def moves_the_fleet():
                assert await master.write(1.0) == "SUCCESS"
                assert physics.units_forced() == 2

            await eventually(moves_the_fleet)
            await until(lambda: state(controller).problem == "The master has been silent for 1 s")
            await until(lambda: physics.units_forced() == 0 and "stale_signal" in alarms(controller))
            await eventually(moves_the_fleet)  # on the connection that the outstation has dialled anew
            assert state(controller).problem is None


async def test_what_is_unknown_is_flagged(tmp_path):
    link = link_table(tmp_path, "listen", free_port()) | {"old_after_s": 0.5}
    config = {"dispatch": {"cycle_s": CYCLE_S}, "links": {"dnp3": {"iso": link}}, "signal": {"stale_after_s": 0.5}}
    with Master(link) as master:
        async with opened(tmp_path / "data", **config) as application:
            controller = application.controller
            controller.operator_state.add_program(Plan.model_validate(plan(REGULATION)), "test", None)
            async with in_background(controller.run(after_s=0)):  # with no unit
                await master.connected()
                points = await reads(master, {REGULATING: 0})
                assert flagged(points) == {BASE_POINT, POWER, RESPONSE, UP, DOWN, STORED, SIGNAL}
                assert await master.write(0.5) == "SUCCESS"

            async def all_is_old():  # now that the cycles and the signal have stopped
                points = await master.read()
                assert points.keys() - flagged(points) == {STOPPED}

            await eventually(all_is_old)
            assert await master.read(30, 1, 1, 1) == {POWER: (0, COMM_LOST)}
            assert await master.read(30, 3, 1, 1) == {}  # this variation has no flags
            assert await master.read(30, 5, 50, 60) == {}


async def test_a_refused_value_changes_nothing_and_raises_the_alarm(tmp_path):
    link = link_table(tmp_path, "listen", free_port())
    link |= {"signal_output": 300, "signal_full_scale": -100, "analog_inputs": {"assigned": 700, "power": 9}}
    with Master(link) as master:
        async with linked(tmp_path, link) as controller:
            await master.connected()
            assert await master.write(37, 300) == "SUCCESS"
            assert await master.write(50, 0) == "NOT_SUPPORTED"
            for value in (math.nan, math.inf, -106.0, 250):
                assert await master.write(value, 300) == await master.write(value, 300, select=True) == "OUT_OF_RANGE"
            assert controller.runner.live.latest(0).value == -0.37
            points = await master.read()
            assert points["AnalogOutputStatus", 300] == (37, ONLINE)
            assert {index for kind, index in points if kind == "Analog"} == {9, 700}
            assert "A signal of 250 was refused" in await until(lambda: alarms(controller).get("link"))
            assert await master.write(0, 300) == "SUCCESS"
            assert state(controller).problem is None


@pytest.mark.parametrize("mode", ["listen", "dial"])
async def test_only_the_master_s_certificate_is_answered(tmp_path, mode):
    link = link_table(tmp_path, mode, free_port())
    issue(tmp_path, "other-ca", "other.example")
    issue(tmp_path, "other-authority", "master.example", "other-ca")
    issue(tmp_path, "other-customer", "customer.example", "ca")
    wrong_name = "not issued to master.example" if mode == "listen" else "not valid for 'master.example'"
    async with linked(tmp_path, link) as controller:
        for stem, reason in [("other-authority", "not trusted"), ("other-customer", wrong_name)]:
            with Master(link, stem) as wrong:
                await until(lambda reason=reason: reason in (state(controller).problem or ""))
                assert await wrong.write(1.0) != "SUCCESS"
        assert controller.runner.live.latest(0) is None
        assert state(controller).worked_at_s is None


async def test_another_connection_does_not_disturb_the_master_which_may_reconnect(tmp_path):
    link = link_table(tmp_path, "listen", free_port())
    async with linked(tmp_path, link) as controller:
        await until(lambda: listening(link["port"]))
        with socket.create_connection(("127.0.0.1", link["port"])):  # it never begins its handshake
            for value in (0.25, 0.5):
                with Master(link) as master:
                    await master.connected()
                    reader, writer = await asyncio.open_connection("127.0.0.1", link["port"])
                    writer.write(bytes.fromhex("056405c900040100") * 4)  # DNP3 with no TLS
                    assert not (await reader.read()).startswith(b"\x05\x64")
                    writer.close()
                    assert await master.write(value) == "SUCCESS"
                    assert controller.runner.live.latest(0).value == value
                    assert state(controller).problem is None
                await until(lambda: state(controller).problem)


@pytest.mark.parametrize("mode", ["listen", "dial"])
async def test_after_a_restart_the_master_is_told_and_no_old_signal_is_followed(tmp_path, mode):
    link = link_table(tmp_path, mode, free_port())
    with Master(link) as master:
        for _ in range(2):
            async with linked(tmp_path, link):
                await master.connected()
                assert SIGNAL in flagged(await master.read())
                await until(lambda: master.application.saw_restart)
                assert await master.write(1.0) == "SUCCESS"
            await until(lambda: not master.application.is_open)
            master.application.saw_restart = False


async def test_a_wrong_link_address_and_a_port_in_use_are_named(tmp_path):
    link = link_table(tmp_path, "listen", free_port()) | {"silent_after_s": 0.3}
    with Master(link, outstation_address=10):
        async with linked(tmp_path, link) as controller:
            await until(lambda: "from address 1 to address 1024" in (state(controller).problem or ""))
    with socket.create_server(("127.0.0.1", link["port"])):
        async with linked(tmp_path, link) as controller:
            assert "already in use" in await until(lambda: state(controller).problem)


def check(folder, link):
    checked({"dnp3": {"iso": link}}, LinksSettings, "config", folder).dnp3["iso"].check()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"analog_inputs": {"power": 3, "response": 3}}, "power and response both have the index 3"),
        ({"analog_inputs": {"powr": 3}}, "powr.* should be 'base_point', 'power'"),
        ({"signal_full_scale": 0}, "cannot be 0"),
        ({"host": "master.example:20000"}, "The port has a key of its own"),
        ({"host": "master..example"}, "should be a name or an IP address"),
        ({"master_address": 1024}, "must differ"),
        ({"key": "master.key"}, "master.key is not the private key of .*outstation.pem"),
        ({"key": "outstation.pem"}, "chmod 600"),
        ({"ca": "absent.pem"}, "cannot read .*absent.pem"),
        ({"certificate": "ca.key"}, "ca.key is not a certificate"),
        ({"key": "locked.key"}, "locked.key has a password"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, change, message):
    link = link_table(tmp_path, "dial", 20000)
    (tmp_path / "outstation.pem").chmod(0o644)
    key = serialization.load_pem_private_key((tmp_path / "outstation.key").read_bytes(), None)
    locked = serialization.BestAvailableEncryption(b"password")
    (tmp_path / "locked.key").touch(0o600)
    (tmp_path / "locked.key").write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, locked)
    )
    with pytest.raises(InputError, match=message):
        check(tmp_path, link | change)


def test_without_the_extra_the_controller_loads_and_a_link_says_what_to_install(tmp_path):
    program = f"""
import sys
sys.modules["py1815"] = None
import wattflock_controller.app
from wattflock_controller.runtime.config import ControllerConfig
table = {link_table(tmp_path, "dial", 20000)!r}
ControllerConfig.model_validate({{"links": {{"dnp3": {{"iso": table}}}}}}).links.dnp3["iso"].check()
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.stderr.strip().endswith('Install it with: pip install ".[dnp3]"')


def test_the_guide_s_table_is_valid(tmp_path):
    guide = (Path(__file__).parents[2] / "docs/guides/dnp3.md").read_text()
    links = tomllib.loads(guide.split("```toml")[1].split("```")[0])["links"]
    assert checked(links, LinksSettings, "guide", tmp_path).dnp3["operator"].key == tmp_path / "dnp3/outstation.key"
