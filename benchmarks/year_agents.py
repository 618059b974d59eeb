"""The clock, the link and the agents of the virtual year. Everything in this file stands in for a real part."""

import json
import random
import time
from datetime import UTC, datetime
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding
from light_agents import LightAgent

from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.mqtt_client import MqttClient
from wattflock_controller.foundation.mqtt_packets import publish_packet, split_packets
from wattflock_controller.identity.authority import due_for_renewal
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_protocols.broker import Broker
from wattflock_protocols.enrolment import Request
from wattflock_protocols.messages import MAX_INTERVALS
from wattflock_protocols.topics import Address
from wattflock_simulator.physics.homes import Home

HOUR_S = 3600
_INTERVALS_A_MESSAGE = MAX_INTERVALS // 2  # so that they fit


class VirtualClock:
    """Replaces both clocks in every thread of this process. They run at their usual speed between two jumps."""

    def __init__(self, start: datetime) -> None:
        real = time.monotonic
        self._skipped_s = 0.0
        wall_offset_s = start.timestamp() - real()
        time.monotonic = lambda: real() + self._skipped_s
        time.time = lambda: time.monotonic() + wall_offset_s

    def jump_to(self, wall_s: float) -> None:
        self._skipped_s += max(wall_s - time.time(), 0.0)


class MemoryLink(MqttClient):
    """In place of the broker. Messages wait until they are delivered, so that the controller can be timed alone."""

    def __init__(self) -> None:
        super().__init__([Broker("localhost", 1883)])  # it never connects
        self.subscribed.set()
        self.agents: dict[str, YearAgent] = {}  # by the beginning of their topics
        self._waiting: list[tuple[str, bytes]] = []
        self._sent: list[bytes] = []

    def publish(self, topic: str, payload: bytes, *, retain: bool = False) -> bool:
        self._waiting.append((topic, payload))
        return True

    def send(self, packet: bytes) -> None:
        """From an agent."""
        self._sent.append(packet)

    def deliver_to_controller(self) -> None:
        split_packets(b"".join(self._sent), self.receive, lambda _: None)
        self._sent.clear()

    def deliver_to_agents(self) -> None:
        waiting, self._waiting = self._waiting, []
        for topic, payload in waiting:
            prefix, _, kind = topic.rpartition("/")
            if (agent := self.agents.get(prefix)) and kind == "notice":
                agent.notice = json.loads(payload)["id"]
            elif agent:
                agent.take(payload, time.time())


def made_up_interval(counter: int, start_s: float, duration_s: float, leased_w: float, soc: float) -> dict[str, Any]:
    """With every field that a real meter gives, to its decimals. The random digits make it hard to compress."""
    baseline_w = random.uniform(-400, 400)
    demand_w = random.uniform(-1000, 1500)
    power_w = (leased_w or baseline_w) + random.uniform(-5, 5)
    interval = {
        "counter": counter,
        "start": datetime.fromtimestamp(round(start_s, 3), UTC).isoformat(),
        "duration_s": round(duration_s, 3),
        "clock_trusted": True,
        "soc": round(soc, 2),
        "baseline_soc": round(random.random(), 4),
        "baseline_error_wh": round(random.uniform(-5, 5) * duration_s / HOUR_S, 3),
    }
    for positive, negative, value_w in (
        ("charged_wh", "discharged_wh", power_w),
        ("leased_charged_wh", "leased_discharged_wh", power_w if leased_w else 0.0),
        ("baseline_charged_wh", "baseline_discharged_wh", baseline_w),
        ("imported_wh", "exported_wh", demand_w + power_w),
        ("baseline_imported_wh", "baseline_exported_wh", demand_w + baseline_w),
    ):
        energy_wh = round(value_w * duration_s / HOUR_S, 3)
        interval[positive] = max(0.0, energy_wh)
        interval[negative] = max(0.0, -energy_wh)
    return interval


class YearAgent(LightAgent):
    """A light agent that renews its certificate, takes notices, and keeps each hour's interval until it is confirmed.

    It holds its last power through the time that the clock skips.
    """

    connection: Any

    def __init__(self, address: Address, home: Home, link: MemoryLink) -> None:
        super().__init__(address, home)
        self.connection = link
        self.notice = "none"
        self.certificates = 0
        self._certificate: x509.Certificate | None = None
        self._unconfirmed: list[dict[str, Any]] = []
        request = x509.CertificateSigningRequestBuilder(x509.Name([]))
        signed = request.sign(ec.generate_private_key(ec.SECP256R1()), hashes.SHA256())
        self._csr = signed.public_bytes(Encoding.PEM).decode()
        link.agents[address.topic("info").rpartition("/")[0]] = self

    def renew(self, service: CertificateService, secret: str | None = None) -> None:
        if self._certificate is None or due_for_renewal(self._certificate, utc_now()):
            grant = service.grant(Request(csr=self._csr, secret=secret))
            self._certificate = x509.load_pem_x509_certificate(grant.certificate.encode())
            self.certificates += 1

    def _report(self, now: float) -> str:
        return f'{super()._report(now)[:-1]},"notice":"{self.notice}"}}'

    def _send_energy(self, now: float) -> None:
        self._unconfirmed = [interval for interval in self._unconfirmed if interval["counter"] > self.confirmed]
        leased_w = (self._moved_wh[0] - self._moved_wh[1]) * HOUR_S / (now - self._metered_at)
        self._moved_wh = [0.0, 0.0]
        for hour in range(int(self._metered_at // HOUR_S), int(now // HOUR_S)):
            self.intervals += 1
            self._unconfirmed.append(made_up_interval(self.intervals, hour * HOUR_S, HOUR_S, leased_w, self.soc))
        self._metered_at = now
        if batch := self._unconfirmed[:_INTERVALS_A_MESSAGE]:
            payload = json.dumps({"journal_id": "9f2c41d07ab3", "intervals": batch}).encode()
            self.connection.send(publish_packet(self.address.topic("energy"), payload))
