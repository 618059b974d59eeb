"""Agents with no Modbus, guard or journal, for fleets that two cores could not otherwise carry.

Each sends what a real agent sends, at the pace that the controller asks for, and gives at once what it is told.
"""

import json
import math
import random
import selectors
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from wattflock_controller.foundation.mqtt_packets import publish_packet, split_packets
from wattflock_protocols import Info
from wattflock_protocols.topics import Address
from wattflock_simulator.physics.homes import Home

POLL_S, INTERVAL_S = 2.0, 300
_STEPPED_POLL_S, _HOLD_S, _CHARGE_STEPS_W = 6.0, 900, [540, 1080, 1620]
_LOAD_CHANGES_EVERY_S = 180  # by enough for a report of its own
_AFTER_COMMAND_S = 20
_CONNECT, _SUBSCRIBE = 0x10, 0x82


def _packet(kind: int, body: bytes) -> bytes:
    size = len(body)  # under 16 kB
    return bytes((kind, size) if size < 128 else (kind, size & 127 | 128, size >> 7)) + body


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


class LightAgent:
    connection: "Connection"

    def __init__(self, address: Address, home: Home) -> None:
        self.address, self.home, self.soc = address, home, home.soc
        self.stepped = home.profile.device_class == "stepped"
        self.poll_s = _STEPPED_POLL_S if self.stepped else POLL_S
        self.power_w = 0.0
        self.reports = self.setpoints = self.intervals = self.confirmed = 0
        self.last_setpoint = b""
        self.due_at = 0.0
        self._setpoint: dict[str, Any] | None = None
        self._report_s: float | None = None
        self._until = self._changed_at = 0.0
        self._metered_at = self._reported_at = self._began = time.time()
        self._moved_wh = [0.0, 0.0]
        self._topic = address.topic("telemetry")

    def info(self) -> Info:
        ratings = {name: value for name, value in vars(self.home).items() if name in Info.model_fields}
        stepped: dict[str, Any] = {
            "device_class": "stepped",
            "max_lease_s": 3600,
            "command_spacing_s": _HOLD_S,
            "writes_per_day": 24,
        }
        return Info(**ratings, **(stepped if self.stepped else {}), poll_s=self.poll_s, max_report_s=300)

    def poll(self, now: float) -> None:
        elapsed_h, self._reported_at = (now - self._reported_at) / 3600, now
        self._moved_wh[self.power_w < 0] += abs(self.power_w) * elapsed_h
        self.soc = min(max(self.soc + self.power_w * elapsed_h / self.home.capacity_wh, 0), 1)
        if now > self._until:
            self.power_w, self._setpoint = 0.0, None
        self.reports += 1
        self.connection.send(publish_packet(self._topic, self._report(now).encode()))
        if now // INTERVAL_S > self._metered_at // INTERVAL_S:
            self._send_energy(now)
        wait_s = self.poll_s
        if self._report_s and now > self._changed_at + _AFTER_COMMAND_S:
            wait_s = min(self._report_s, random.expovariate(1 / _LOAD_CHANGES_EVERY_S))
        # A real fleet sends all its metered intervals within one poll.
        self.due_at = now + min(wait_s, max(INTERVAL_S - now % INTERVAL_S, self.poll_s)) - POLL_S / 2

    def _report(self, now: float) -> str:
        home, load_w, in_force = self.home, round(self.home.usual_load_w, 1), "null"
        if setpoint := self._setpoint:
            in_force = (
                f'{{"power_w":{self.power_w},"epoch":{setpoint["epoch"]},"seq":{setpoint["seq"]},'
                f'"remaining_s":{self._until - now:.2f}}}'
            )
        steps_w = _CHARGE_STEPS_W * self.stepped
        levels_w = [-load_w, 0, *steps_w] * self.stepped
        hold_s = math.ceil(max(self._changed_at + _HOLD_S - now, 0)) * self.stepped
        return (
            f'{{"boot_id":"9f2c41d07ab3","seq":{self.reports},"soc":{self.soc:.2f},'
            f'"power_w":{self.power_w + random.uniform(-5, 5):.1f},"available_charge_w":{home.max_charge_w},'
            f'"available_discharge_w":{home.max_discharge_w},"unavailable":null,"levels_w":{levels_w},'
            f'"hold_s":{hold_s},"load_w":{load_w},"solar_w":0.0,"grid_w":{load_w + self.power_w:.1f},'
            f'"frequency_hz":50.0,"baseline_w":0.0,"baseline_soc":{home.soc:.4f},"baseline_error_w":null,'
            f'"released_w":0.0,"grid_present":true,"faults":[],"charged_wh":{self._moved_wh[0]:.3f},'
            f'"discharged_wh":{self._moved_wh[1]:.3f},"setpoint":{in_force},"advice":null,'
            f'"clock_s":{now - self._began:.2f},"report_s":{self._report_s or "null"},'
            f'"writes_left":{23 if self.stepped else "null"},"charge_steps_w":{steps_w},"unreleased":null}}'
        )

    def take(self, payload: bytes, now: float) -> None:
        message = json.loads(payload)
        if "counter" in message:
            self.confirmed = message["counter"]
            return
        if message["boot_id"] == "?":
            self.due_at = now
            return
        self.setpoints, self.last_setpoint = self.setpoints + 1, payload
        before_w = self.power_w if self._setpoint else None
        if message["power_w"] != before_w or message["report_s"] != self._report_s:
            self.due_at = min(self.due_at, self._reported_at + self.poll_s - POLL_S / 2)
        if message["power_w"] != before_w:
            self._changed_at = now
        self._report_s, self.power_w = message["report_s"], message["power_w"] or 0.0
        self._setpoint = None if message["power_w"] is None else message
        self._until = self._reported_at + message["ttl_s"]

    def _send_energy(self, now: float) -> None:
        self.intervals += 1
        moved = dict(zip(("charged_wh", "discharged_wh"), self._moved_wh, strict=True))
        interval = {"counter": self.intervals, "start": datetime.fromtimestamp(self._metered_at, UTC).isoformat()}
        interval |= {"duration_s": now - self._metered_at, "clock_trusted": True, "soc": round(self.soc, 2)}
        interval |= moved | {f"leased_{name}": energy_wh for name, energy_wh in moved.items()}
        payload = json.dumps({"journal_id": "9f2c41d07ab3", "intervals": [interval]}).encode()
        self.connection.send(publish_packet(self.address.topic("energy"), payload))
        self._metered_at, self._moved_wh = now, [0.0, 0.0]


class Connection:
    """To the broker, for one agent or for a few. The controller cannot tell which."""

    def __init__(self, agents: list[LightAgent], host: str, port: int, tls: ssl.SSLContext | None) -> None:
        self._agents = {agent.address.topic(kind): agent for agent in agents for kind in ("setpoint", "ack")}
        self._unread = b""
        self.socket = socket.create_connection((host, port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = tls.wrap_socket(self.socket, server_hostname=host) if tls else self.socket
        self.socket.sendall(_packet(_CONNECT, _text("MQTT") + b"\4\2\0\0" + _text(":".join(agents[0].address))))
        if self.socket.recv(4) != b"\x20\2\0\0":
            raise ConnectionError(f"the broker refused {agents[0].address}")
        self.socket.sendall(_packet(_SUBSCRIBE, b"\0\1" + b"".join(_text(topic) + b"\0" for topic in self._agents)))
        for agent in agents:
            agent.connection = self
            self.socket.sendall(publish_packet(agent.address.topic("info"), agent.info().encode(), retain=True))
        self.socket.setblocking(False)
        self.send = self.socket.send

    def read(self, now: float) -> None:
        with suppress(BlockingIOError, ssl.SSLWantReadError):
            if not (more := self.socket.recv(2**16)):
                raise ConnectionError("the broker dropped a light agent")
            self._unread = split_packets(
                self._unread + more, lambda topic, payload, _: self._agents[topic].take(payload, now), lambda _: None
            )


class LightFleet:
    def __init__(
        self, agents: list[LightAgent], host: str, port: int, tls: list[ssl.SSLContext] | None, together: int = 1
    ) -> None:
        """`together` agents share each connection, where the limit on open files allows no more connections."""
        self.agents, self._selector = agents, selectors.DefaultSelector()

        def connect(first: int) -> Connection:
            return Connection(agents[first : first + together], host, port, tls[first] if tls else None)

        with ThreadPoolExecutor(8) as pool:
            for connection in pool.map(connect, range(0, len(agents), together)):
                self._selector.register(connection.socket, selectors.EVENT_READ, connection)
        self._began = self._heard_at = time.monotonic()
        self._polls, self.longest_silence_s = 0, 0.0

    def run(self, for_s: float) -> None:
        """Their polls are spread evenly over the cycle."""
        until, count = time.monotonic() + for_s, len(self.agents)
        while (now := time.monotonic()) < until:
            wall_s, due = time.time(), int((now - self._began) / POLL_S * count)
            for turn in range(max(self._polls, due - count), due):
                if (agent := self.agents[turn % count]).due_at <= wall_s:
                    agent.poll(wall_s)
            self._polls = due
            for key, _ in self._selector.select(0):
                key.data.read(wall_s)
                self.longest_silence_s, self._heard_at = max(self.longest_silence_s, now - self._heard_at), now
            time.sleep(0.002)
