"""The unit on the home's own broker."""

import asyncio
import json
import os
import subprocess
from pathlib import Path

import aiomqtt
import pytest

from tests.support.application import cycling, fixed, plan
from tests.support.brokers import Mosquitto
from tests.support.homes_page import home_with_page
from tests.support.waiting import until
from wattflock_agent.config import HomeAssistantConfig
from wattflock_agent.household import local_socket
from wattflock_agent.service import run_agent
from wattflock_controller.services.programs import Plan
from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.physics.homes import Home

ROOT = "wattflock-home/street/home-1"
NO_FLEET = Broker("127.0.0.1", 1)


async def heard(client, topic, wanted=lambda payload: True):
    async with asyncio.timeout(30):
        async for message in client.messages:
            if message.topic.matches(topic) and wanted(message.payload):
                return message.payload
    raise AssertionError(topic)


async def test_commands_are_obeyed_unless_retained_or_wrong(broker, tmp_path, monkeypatch):
    """The embedded broker has no MQTT 5, which alone marks a command that is retained while the agent listens."""
    monkeypatch.setattr("wattflock_agent.household.home_assistant._COMMANDS_APART_S", 0)
    monkeypatch.setattr("wattflock_agent.household.home_assistant._PLATFORMS_APART_S", 0)
    monkeypatch.setattr("wattflock_agent.household.home_assistant._PATIENCE_S", 1)
    async with aiomqtt.Client(broker.address.host, broker.address.port) as home_assistant:
        await home_assistant.publish(f"{ROOT}/set/opt_out", "ON", retain=True)
        await home_assistant.subscribe(
            [(f"{ROOT}/state", 0), (f"{ROOT}/availability", 0), ("homeassistant/device/#", 0)]
        )
        async with home_with_page(tmp_path, NO_FLEET, 0.05, broker.address):
            await heard(home_assistant, f"{ROOT}/availability", lambda payload: payload == b"online")
            if isinstance(broker, Mosquitto):
                await home_assistant.publish(f"{ROOT}/set/fill", "ON", retain=True)
            for name, payload in (("reserve", b"\xff"), ("reserve", "nan"), ("opt_out", "yes"), ("mode", "ON")):
                await home_assistant.publish(f"{ROOT}/set/{name}", payload)
            await home_assistant.publish(f"{ROOT}/set/reserve", "70")
            state = await heard(home_assistant, f"{ROOT}/state", lambda payload: json.loads(payload)["reserve"] == 70)
            expected = {"soc": 60, "opt_out": "OFF", "fill": "OFF", "fleet_has_control": "OFF", "next_event": None}
            assert json.loads(state).items() >= expected.items()
            await home_assistant.publish("homeassistant/status", "online")
            assert "reserve" in json.loads(await heard(home_assistant, "homeassistant/device/+/config"))["components"]
        await heard(home_assistant, f"{ROOT}/availability", lambda payload: payload == b"offline")


async def test_the_fleet_s_broker_cannot_be_the_home_s():
    config = agent_config(Home(), "street", "home", NO_FLEET, "/dev/null", None)
    with pytest.raises(InputError, match="the fleet could change the owner's limits"):
        await run_agent(config.model_copy(update={"home_assistant": HomeAssistantConfig(url=NO_FLEET)}), durable=False)


@pytest.mark.skipif("HOME_ASSISTANT_PYTHON" not in os.environ, reason="needs Home Assistant. See docs/developing.md")
async def test_a_real_home_assistant_finds_the_entities_with_no_warning_and_changes_the_reserve(tmp_path):
    script = Path(__file__).parents[1] / "support/real_home_assistant.py"
    await (own := Mosquitto(tmp_path)).start()
    arguments = os.environ["HOME_ASSISTANT_PYTHON"], "-I", script, str(own.address.port), tmp_path
    home_assistant = await asyncio.create_subprocess_exec(*arguments, stdout=subprocess.PIPE)
    try:
        async with aiomqtt.Client(own.address.host, own.address.port) as listener:
            await listener.subscribe("homeassistant/status")
            await heard(listener, "homeassistant/status")
        async with (
            cycling(tmp_path / "fleet", dispatch={"cycle_s": 0.2}) as fleet,
            home_with_page(tmp_path, fleet.broker, 0.2, own.address) as home,
        ):
            fleet.controller.operator_state.add_program(Plan(**plan(fixed(-1000), name="Evening")), "test", None)
            found = json.loads((await home_assistant.communicate())[0])
            await until(lambda: not home.device.forced)
            settings = (await asyncio.to_thread(local_socket.ask, tmp_path / "journal.sock", {}))["settings"]
    finally:
        if home_assistant.returncode is None:
            home_assistant.kill()
        await own.stop()
    assert (found["warnings"], settings["reserve_soc"], settings["opt_out"]) == ([], 0.7, True)
    states = {name.replace("wattflock_home_1_", ""): state for name, state in found["states"].items()}
    assert len(states) == 21
    assert float(states["sensor.state_of_charge"]["state"]) == pytest.approx(60, abs=1)
    assert (states["sensor.next_event"]["state"], states["sensor.next_outage_start"]["state"]) == ("Evening", "unknown")
    assert states["binary_sensor.grid"]["state"] == "on"
    for_the_dashboard = {"device_class": "energy", "state_class": "total_increasing", "unit_of_measurement": "Wh"}
    for name in ("energy_charged", "energy_discharged", "energy_imported", "energy_exported", "solar_energy"):
        assert states[f"sensor.{name}"].items() >= for_the_dashboard.items()
    assert float(states["sensor.energy_discharged"]["state"]) > 0
