"""probe, bench and agent as commands, over real sockets and pseudo-terminals."""

import asyncio
import json
import os
import re
import socket
import subprocess
from unittest.mock import Mock

import aiomqtt
import pytest

from tests.support import command
from tests.support.brokers import Nats
from tests.support.needs import program
from tests.support.waiting import until
from wattflock_agent.config import BatteryConfig, DeviceConfig
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.drivers import open_driver
from wattflock_agent.devices.probe import probe
from wattflock_protocols.profile import built_in_profiles
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.physics.homes import Home

CONFIG = """
unit = {{ group = "street", id = "home" }}
broker.url = "{broker}"
device = {{ profile = "{profile}", address = "{address}", poll_s = 0.5 }}
battery.capacity_kwh = 10
owner = {{ reserve_soc = 0.2, accept_no_failsafe = true }}
"""


def simulated(name):
    return DEVICES[name].alone(Home(device=name))


def hurried(device, address):
    """The device's profile without its pacing, which other tests cover."""
    profile = device.home.profile
    link = profile.link.model_copy(update={"spacing_s": 0.0, "timeout_s": 1.0})
    return DeviceConfig(profile=profile.model_copy(update={"link": link}), address=address)


@pytest.fixture
async def nats(tmp_path):
    await (server := Nats(tmp_path)).start()
    yield server.address
    await server.stop()


def test_every_profile_has_a_simulated_device():
    assert {name.partition(":")[0] for name in DEVICES} == set(built_in_profiles())


@pytest.mark.parametrize("transport", ["tcp", "rtu+tcp", "serial"])
@pytest.mark.parametrize("name", DEVICES)
async def test_every_device_is_probed_over_every_transport_and_nothing_is_written(name, transport):
    device = simulated(name)
    device.write = None
    async with serve(device, transport) as address:
        found = await probe(hurried(device, address))
    assert (found["soc"], found["frequency_hz"], found["grid_present"]) == (0.6, 50, True)
    assert (found["controllable"], device.flash_writes) == (name != "apc-smart-ups", {})


@pytest.mark.parametrize(
    ("name", "transport", "fault"),
    [("solis", "tcp", "silent"), ("solis", "serial", "garbage"), ("voltronic-pi30", "serial", "garbage")],
)
async def test_a_bad_line_is_an_error_and_the_same_driver_then_recovers(name, transport, fault):
    device = simulated(name)
    async with serve(device, transport) as address:
        driver = open_driver(hurried(device, address), BatteryConfig())
        setattr(device.faults, fault, True)
        with pytest.raises(DeviceError, match="reply"):
            await driver.read()
        setattr(device.faults, fault, False)
        assert (await driver.read()).soc == 0.6
        driver.reset()


@pytest.mark.parametrize("transport", ["tcp", "serial"])
def test_mbpoll_and_probe_read_the_served_device(transport):
    with command.running("device", "--port", 0, "--transport", transport, stdout=subprocess.PIPE) as device:
        address = device.stdout.readline().strip()
        where = (
            ["-m", "rtu", "-P", "none", address]
            if transport == "serial"
            else ["-p", address.split(":")[2], "127.0.0.1"]
        )
        polled = subprocess.check_output([program("mbpoll"), "-1", "-0", "-r", "40000", "-c", "4", *where], text=True)
        found = command.result("probe", "--profile", "sunspec", "--device", address)
    assert re.findall(r"\[\d+\]:\s+(\d+)", polled) == ["21365", "28243", "1", "66"]  # "SunS", and model 1
    assert found.items() >= {"soc": 0.6, "frequency_hz": 50, "controllable": True}.items()


def test_probe_names_a_device_that_is_not_there():
    assert "cannot connect to /dev/nowhere" in command.refusal(
        "probe", "--profile", "solis", "--device", "/dev/nowhere"
    )


def test_bench_does_not_write_without_a_yes():
    done = command.run("bench", "--profile", "solis", "--device", "/dev/nowhere")
    assert (done.returncode, "Add --yes" in done.stderr) == (2, True)


def test_bench_fails_on_a_flipped_sign_and_writes_its_reports(tmp_path):
    with command.running("device", "--port", 0, "--fault", "flipped-sign", stdout=subprocess.PIPE) as device:
        flags = ["--profile", "sunspec", "--device", device.stdout.readline().strip(), "--yes", "--json"]
        done = command.run("bench", *flags, cwd=tmp_path, env=os.environ | {"XDG_STATE_HOME": str(tmp_path)})
    result = json.loads(done.stdout)
    assert (done.returncode, result["passed"]) == (1, False)
    assert [(c["name"], c["passed"]) for c in result["checks"]] == [("readings", 1), ("sign", 0), ("restoration", 1)]
    assert "flipped" in (tmp_path / "bench-report/junit.xml").read_text()


async def answer_with(broker, power_w):
    async with aiomqtt.Client(broker.host, broker.port) as controller:
        await controller.subscribe("wattflock/v1/street/home/telemetry")
        async for message in controller.messages:
            report = json.loads(message.payload)
            setpoint = {"power_w": power_w, "ttl_s": 60, "epoch": 1, "seq": report["seq"], "answers": report["seq"]}
            await controller.publish(
                "wattflock/v1/street/home/setpoint", json.dumps(setpoint | {"boot_id": report["boot_id"]})
            )


@pytest.mark.parametrize(("writes", "restart"), [(1, ["--restore"]), (3, []), (5, ["--restore"])])
async def test_after_kill_9_in_a_write_sequence_the_owner_s_settings_come_back(nats, tmp_path, writes, restart):
    device, config = simulated("deye-1p"), tmp_path / "agent.toml"
    before, act, acted = dict(device.owner_settings()), device.write, []
    async with serve(device) as address:
        config.write_text(CONFIG.format(broker=nats, profile="deye-1p", address=address))
        with command.running("agent", "--config", config) as agent:

            def write_then_kill(*request):
                act(*request)
                acted.append(request)
                if len(acted) == writes:
                    agent.kill()

            device.write = write_then_kill
            controller = asyncio.create_task(answer_with(nats, 1000))
            await until(lambda: agent.poll() is not None)
        await until(lambda: not controller.cancel())
        assert device.owner_settings() != before
        with command.running("agent", "--config", config, *restart):
            await until(lambda: device.owner_settings() == before)


async def test_the_agent_feeds_systemd_s_watchdog_and_restores_on_sigterm(nats, tmp_path):
    device, config = simulated("sunspec:percent"), tmp_path / "agent.toml"
    before = dict(device.owner_settings())
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "n"))
        async with serve(device) as address:
            config.write_text(CONFIG.format(broker=nats, profile="sunspec", address=address))
            with command.running(
                "agent", "--config", config, env=os.environ | {"NOTIFY_SOCKET": str(tmp_path / "n")}
            ) as agent:
                controller = asyncio.create_task(answer_with(nats, -1000))
                await until(lambda: device.forced)
                agent.terminate()
                await until(lambda: agent.poll() is not None)
                await until(lambda: not controller.cancel())
        assert (agent.returncode, device.owner_settings()) == (0, before)
        assert [systemd.recv(99), systemd.recv(99)] == [b"READY=1\nWATCHDOG=1"] * 2


async def test_a_real_unit_joins_the_demo_and_is_given_back(tmp_path):
    device, config = simulated("sunspec:percent"), tmp_path / "agent.toml"
    before = dict(device.owner_settings())
    device.force = Mock(wraps=device.force)  # in so short a run, levelling may give it a setpoint of 0
    async with serve(device) as address:
        config.write_text(CONFIG.format(broker="mqtt://127.0.0.1:1", profile="sunspec", address=address))
        flags = ["--units", 2, "--stepped", 0, "--cycle", 0.5, "--duration", 3, "--join", config]
        result = await asyncio.to_thread(command.result, "demo", *flags)
    assert (result["units_online"], device.owner_settings()) == (3, before)
    assert device.force.called
