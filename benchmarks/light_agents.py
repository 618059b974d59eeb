"""Agents with no Modbus, guard or journal, for fleets that two cores could not otherwise carry.

Each has a connection of its own, sends what a real agent sends, and gives at once what it is told.
"""

import json
import random
import selectors
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime

from wattflock_protocols import Info
from wattflock_protocols.topics import Address
from wattflock_simulator.physics.homes import Home

POLL_S, INTERVAL_S = 2.0, 300
_CONNECT, _PUBLISH, _SUBSCRIBE = 0x10, 0x30, 0x82


def _packet(kind: int, body: bytes) -> bytes:
    size = len(body)  # under 16 kB
    return bytes((kind, size) if size < 128 else (kind, size & 127 | 128, size >> 7)) + body


def _text(text: str) -> bytes:
    return len(text).to_bytes(2) + text.encode()


class LightAgent:
    def __init__(self, address: Address, home: Home) -> None:
        self.address, self.home, self.soc = address, home, home.soc
        self.power_w = 0.0
        self.setpoints = self.intervals = self.confirmed = self._seq = 0
        self.last_setpoint = b""
        self._in_force, self._until, self._metered_at = "null", 0.0, time.time()
        self._moved_wh = [0.0, 0.0]
        self._unread = b""
        self._telemetry = _text(address.topic("telemetry"))

    def connect(self, host: str, port: int, tls: ssl.SSLContext | None) -> None:
        self.socket = socket.create_connection((host, port), timeout=60)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = tls.wrap_socket(self.socket, server_hostname=host) if tls else self.socket
        self.socket.sendall(_packet(_CONNECT, _text("MQTT") + b"\4\2\0\0" + _text(":".join(self.address))))
        if self.socket.recv(4) != b"\x20\2\0\0":
            raise ConnectionError(f"the broker refused {self.address}")
        topics = b"".join(_text(self.address.topic(kind)) + b"\0" for kind in ("setpoint", "ack"))
        info = Info(**{name: value for name, value in vars(self.home).items() if name in Info.model_fields})
        retained_info = _packet(_PUBLISH | 1, _text(self.address.topic("info")) + info.encode())
        self.socket.sendall(_packet(_SUBSCRIBE, b"\0\1" + topics) + retained_info)
        self.socket.setblocking(False)

    def poll(self, now: float) -> None:
        home, self._seq = self.home, self._seq + 1
        if now > self._until:
            self.power_w, self._in_force = 0.0, "null"
        self._moved_wh[self.power_w < 0] += abs(self.power_w) * POLL_S / 3600
        self.soc += self.power_w * POLL_S / 3600 / home.capacity_wh
        report = (
            f'{{"boot_id":"9f2c41d07ab3","seq":{self._seq},"soc":{self.soc:.2f},'
            f'"power_w":{self.power_w + random.uniform(-5, 5):.1f},"available_charge_w":{home.max_charge_w},'
            f'"available_discharge_w":{home.max_discharge_w},"unavailable":null,"levels_w":[],"hold_s":0.0,'
            f'"load_w":{home.usual_load_w:.1f},"grid_present":true,"faults":[],"charged_wh":{self._moved_wh[0]:.3f},'
            f'"discharged_wh":{self._moved_wh[1]:.3f},"setpoint":{self._in_force}}}'
        )
        self.socket.send(_packet(_PUBLISH, self._telemetry + report.encode()))
        if now // INTERVAL_S > self._metered_at // INTERVAL_S:  # the whole fleet within one poll, as a real one does
            self._send_energy(now)

    def read(self, now: float) -> None:
        with suppress(BlockingIOError, ssl.SSLWantReadError):
            if not (more := self.socket.recv(2**16)):
                raise ConnectionError(f"the broker dropped {self.address}")
            self._unread += more
        while len(data := self._unread) > 2:
            start, size = (2, data[1]) if data[1] < 128 else (3, data[1] & 127 | data[2] << 7)
            if len(data) < start + size:
                return
            body, self._unread = data[start : start + size], data[start + size :]
            if data[0] == _PUBLISH:
                self._take(body[2 + body[1] :], now)

    def _take(self, payload: bytes, now: float) -> None:
        message = json.loads(payload)
        if "counter" in message:
            self.confirmed = message["counter"]
        elif message["power_w"] is not None:
            self.setpoints, self.last_setpoint = self.setpoints + 1, payload
            self.power_w, self._until = message["power_w"], now + message["ttl_s"] - POLL_S
            self._in_force = (
                f'{{"power_w":{self.power_w},"epoch":{message["epoch"]},"seq":{message["seq"]},"remaining_s":8.0}}'
            )

    def _send_energy(self, now: float) -> None:
        self.intervals += 1
        moved = dict(zip(("charged_wh", "discharged_wh"), self._moved_wh, strict=True))
        interval = {"counter": self.intervals, "start": datetime.fromtimestamp(self._metered_at, UTC).isoformat()}
        interval |= {"duration_s": now - self._metered_at, "clock_trusted": True, "soc": round(self.soc, 2)}
        interval |= moved | {f"leased_{name}": energy_wh for name, energy_wh in moved.items()}
        payload = json.dumps({"journal_id": "9f2c41d07ab3", "intervals": [interval]}).encode()
        self.socket.send(_packet(_PUBLISH, _text(self.address.topic("energy")) + payload))
        self._metered_at, self._moved_wh = now, [0.0, 0.0]


class LightFleet:
    def __init__(self, agents: list[LightAgent], host: str, port: int, tls: list[ssl.SSLContext] | None) -> None:
        self.agents, self._selector = agents, selectors.DefaultSelector()
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda at: agents[at].connect(host, port, tls[at] if tls else None), range(len(agents))))
        for agent in agents:
            self._selector.register(agent.socket, selectors.EVENT_READ, agent)
        self._began = self._heard_at = time.monotonic()
        self._polls, self.longest_silence_s = 0, 0.0

    def run(self, for_s: float) -> None:
        """Their polls are spread evenly over the cycle."""
        until, count = time.monotonic() + for_s, len(self.agents)
        while (now := time.monotonic()) < until:
            wall_s, due = time.time(), int((now - self._began) / POLL_S * count)
            for turn in range(max(self._polls, due - count), due):
                self.agents[turn % count].poll(wall_s)
            self._polls = due
            for key, _ in self._selector.select(0):
                key.data.read(wall_s)
                self.longest_silence_s, self._heard_at = max(self.longest_silence_s, now - self._heard_at), now
            time.sleep(0.002)
