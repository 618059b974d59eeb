"""Shows the unit in Home Assistant, by MQTT discovery on the home's own broker, and takes its commands."""

import asyncio
import json
import logging
from contextlib import suppress
from typing import Any

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from wattflock_agent.config import HomeAssistantConfig
from wattflock_agent.network.mqtt_client import MqttClient
from wattflock_protocols import InputError, __version__
from wattflock_protocols.broker import KEEPALIVE_S, Backoff
from wattflock_protocols.messages import OUTAGE

from .household import Household

_log = logging.getLogger(__name__)

_LOOK_EVERY_S = 1.0
_READINGS_EVERY_S = 10.0
_COMMANDS_APART_S = 1.0  # each is a write to the SD card
_PLATFORMS_APART_S = 1.5
_PATIENCE_S = 5.0


def _sensor(name: str, device_class: str, unit: str, state_class: str = "measurement") -> dict[str, Any]:
    return {
        "platform": "sensor",
        "name": name,
        "device_class": device_class,
        "unit_of_measurement": unit,
        "state_class": state_class,
    }


def _counter(name: str) -> dict[str, Any]:
    """It starts from zero with the agent, and Home Assistant takes that for a new meter."""
    return _sensor(name, "energy", "Wh", "total_increasing")


_READINGS = {
    "soc": _sensor("State of charge", "battery", "%"),
    "power_w": _sensor("Battery power", "power", "W"),
    "load_w": _sensor("Load", "power", "W"),
    "solar_w": _sensor("Solar power", "power", "W"),
    "grid_w": _sensor("Grid power", "power", "W"),
    "backup_h": _sensor("Backup time", "duration", "h"),
    "charged_wh": _counter("Energy charged"),
    "discharged_wh": _counter("Energy discharged"),
    "imported_wh": _counter("Energy imported"),
    "exported_wh": _counter("Energy exported"),
    "solar_wh": _counter("Solar energy"),
}
_NEWS: dict[str, dict[str, Any]] = {  # a change in these is published at once
    "grid_present": {"platform": "binary_sensor", "name": "Grid", "device_class": "power"},
    "fleet_has_control": {"platform": "binary_sensor", "name": "Fleet has control"},
    "reason": {"platform": "sensor", "name": "Reason"},
    "next_event": {"platform": "sensor", "name": "Next event"},
    "next_event_start": {"platform": "sensor", "name": "Next event start", "device_class": "timestamp"},
    "next_event_end": {"platform": "sensor", "name": "Next event end", "device_class": "timestamp"},
    "next_outage_start": {"platform": "sensor", "name": "Next outage start", "device_class": "timestamp"},
    "reserve": {"platform": "number", "name": "Reserve", "unit_of_measurement": "%", "min": 0, "max": 100},
    "opt_out": {"platform": "switch", "name": "Opt out"},
    "fill": {"platform": "switch", "name": "Fill the battery"},
}
_PLATFORMS = ("sensor", "binary_sensor", "number", "switch")
_COMMANDS = ("reserve", "opt_out", "fill")


class HomeAssistantLink:
    def __init__(self, config: HomeAssistantConfig, household: Household) -> None:
        self._config = config
        self._household = household
        self._id = f"wattflock_{household.unit.replace('/', '__')}"
        self._root = f"wattflock-home/{household.unit}"
        self._discovery_topic = f"{config.discovery_prefix}/device/{self._id}/config"
        self._commands: dict[str, Any] = {}  # the newest of each kind, waiting to be carried out
        self._command_came = asyncio.Event()
        self._published: dict[str, Any] = {}

    async def run(self) -> None:
        """Stay connected until cancelled. MQTT 5 is tried first, since only it marks every retained command."""
        backoff, logged = Backoff(longest_s=60), None
        while True:
            for version in (aiomqtt.ProtocolVersion.V5, aiomqtt.ProtocolVersion.V311):
                self._published = {}
                try:
                    await self._session(version)
                except* (aiomqtt.MqttError, OSError) as errors:
                    problem = str(errors.exceptions[0])
                if self._published:
                    backoff.reset()
                    break
            if problem != logged:
                _log.warning("Home Assistant's broker, %s: %s; trying again", self._config.url, logged := problem)
            await asyncio.sleep(backoff.next_delay_s())

    async def _session(self, version: aiomqtt.ProtocolVersion) -> None:
        broker, availability = self._config.url, f"{self._root}/availability"
        client = MqttClient(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=self._id,
            protocol=version,
            will=aiomqtt.Will(availability, "offline", retain=True),
            tls_params=aiomqtt.TLSParameters() if broker.tls else None,
            timeout=_PATIENCE_S,
            keepalive=KEEPALIVE_S,
            max_queued_incoming_messages=100,
        )
        options = SubscribeOptions(retainAsPublished=True) if version == aiomqtt.ProtocolVersion.V5 else None
        async with client, asyncio.TaskGroup() as tasks:
            try:
                await client.subscribe(f"{self._root}/set/+", options=options)
                await client.subscribe(f"{self._config.discovery_prefix}/status")
                await self._introduce_platforms(client)
                await self._announce(client)
                _log.info("connected to Home Assistant's broker, %s", broker)
                tasks.create_task(self._publish_states(client))
                tasks.create_task(self._obey())
                async for message in client.messages:
                    await self._hear(client, message)
            except asyncio.CancelledError:  # a broker sends no will after an orderly goodbye
                with suppress(aiomqtt.MqttError):
                    await client.publish(availability, "offline", retain=True, timeout=0.05)
                raise

    async def _introduce_platforms(self, client: aiomqtt.Client) -> None:
        """One at a time, because Home Assistant logs a warning if it has to load two platforms at once."""
        for count in range(1, len(_PLATFORMS)):
            await client.publish(self._discovery_topic, json.dumps(self._discovery(_PLATFORMS[:count])))
            await asyncio.sleep(_PLATFORMS_APART_S)

    async def _announce(self, client: aiomqtt.Client) -> None:
        await client.publish(self._discovery_topic, json.dumps(self._discovery(_PLATFORMS)), retain=True)
        await self._publish_state(client, _state(self._household.status()))
        await client.publish(f"{self._root}/availability", "online", retain=True)

    def _discovery(self, platforms: tuple[str, ...]) -> dict[str, Any]:
        components = {}
        for key, entity in (_READINGS | _NEWS).items():
            if entity["platform"] not in platforms:
                continue
            components[key] = entity | {"unique_id": f"{self._id}_{key}", "value_template": f"{{{{value_json.{key}}}}}"}
            if key in _COMMANDS:
                components[key]["command_topic"] = f"{self._root}/set/{key}"
        if "reserve" in components:  # a higher reserve would be refused, and Home Assistant would not say so
            components["reserve"]["max"] = _percent(self._household.status()["settings"]["max_soc"])
        name = f"wattflock {self._household.unit.partition('/')[2]}"
        return {
            "device": {"identifiers": [self._id], "name": name, "sw_version": __version__},
            "origin": {"name": "wattflock", "sw_version": __version__},
            "state_topic": f"{self._root}/state",
            "availability_topic": f"{self._root}/availability",
            "components": components,
        }

    async def _publish_states(self, client: aiomqtt.Client) -> None:
        now = asyncio.get_running_loop().time
        due = now() + _READINGS_EVERY_S
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._household.changed.wait(), _LOOK_EVERY_S)
            self._household.changed.clear()
            state = _state(self._household.status())
            if now() >= due or any(state[key] != self._published[key] for key in _NEWS):
                await self._publish_state(client, state)
                due = now() + _READINGS_EVERY_S

    async def _publish_state(self, client: aiomqtt.Client, state: dict[str, Any]) -> None:
        await client.publish(f"{self._root}/state", json.dumps(state), retain=True)
        self._published = state

    async def _hear(self, client: aiomqtt.Client, message: aiomqtt.Message) -> None:
        if message.retain:  # it would be obeyed again at each connection, and undo later choices
            return
        if not message.topic.matches(f"{self._root}/set/+"):
            if message.payload == b"online":  # Home Assistant has started
                await self._announce(client)
            return
        try:
            self._commands |= _change(message.topic.value.rpartition("/")[2], message.payload)
        except ValueError:
            _log.warning("ignored %r on %s", message.payload[:40], message.topic)
        self._command_came.set()

    async def _obey(self) -> None:
        while await self._command_came.wait():
            self._command_came.clear()
            commands, self._commands = self._commands, {}
            for name, value in commands.items():
                try:
                    await self._household.choose({name: value})
                except InputError as error:
                    _log.warning("a command from Home Assistant: %s", error)
            await asyncio.sleep(_COMMANDS_APART_S)


def _change(command: str, payload: bytes) -> dict[str, Any]:
    if command == "reserve":
        return {"reserve_soc": round(float(payload) / 100, 4)}
    if command not in _COMMANDS or payload not in (b"ON", b"OFF"):
        raise ValueError
    return {command: payload == b"ON"}


def _state(status: dict[str, Any]) -> dict[str, Any]:
    """Home Assistant shows null as unknown."""
    events = status["events"] or []
    event: dict[str, Any] = next((e for e in events if e["kind"] != OUTAGE and not e["skipped_until"]), {})
    outage: dict[str, Any] = next((e for e in events if e["kind"] == OUTAGE), {})
    return {key: status[key] for key in _READINGS} | {
        "soc": _percent(status["soc"]),
        "grid_present": _on_or_off(status["grid_present"]),
        "fleet_has_control": _on_or_off(status["fleet_has_control"]),
        "reason": status["reason"],
        "next_event": event.get("name"),
        "next_event_start": event.get("start"),
        "next_event_end": event.get("end"),
        "next_outage_start": outage.get("start"),
        "reserve": _percent(status["settings"]["reserve_soc"]),
        "opt_out": _on_or_off(status["settings"]["opt_out"]),
        "fill": _on_or_off(status["fill_until"] is not None),
    }


def _percent(fraction: float | None) -> float | None:
    return None if fraction is None else round(100 * fraction, 1)


def _on_or_off(value: bool | None) -> str | None:
    return None if value is None else "ON" if value else "OFF"
