"""The brokers' configs, as text. A member may use its own topics and no others."""

import hashlib
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from wattflock_protocols.broker import authority

from .authority import urn
from .members import Enrolment
from .settings import FleetSettings

CONTROLLER = "controller"  # its certificate's common name, which has no dot and so is no member's
PROBE = "probe"  # the controller's second name, with which it checks the broker
_LARGEST_PACKET = 2**20  # controllers send each other more than a unit may


class Files(NamedTuple):
    """In the data folder."""

    authority: Path  # the key and its certificate
    ca: Path  # the certificate alone
    server: Path
    controller: Path
    probe: Path
    config: Path
    permissions: Path
    revocations: Path
    pid: Path

    @classmethod
    def under(cls, data_dir: Path, broker: str) -> "Files":
        name, folder = "mosquitto" if broker == "mosquitto" else "nats", data_dir.resolve()
        own = "authority.pem", "ca.pem", "server.pem", "controller.pem", "probe.pem"
        brokers = f"{name}.conf", f"{name}.acl", "revoked.crl", f"{name}.pid"
        return cls(*(folder / file for file in own), *(folder / "broker" / file for file in brokers))


def probe_topic(members: Iterable[Enrolment], revoked_serials: Iterable[int], hosts: Iterable[str]) -> str:
    """It changes with them. So a broker that lets the probe use this topic has loaded the newest permissions."""
    facts = sorted(member.common_name for member in members), sorted(revoked_serials), sorted(hosts)
    return f"wattflock/probe/{hashlib.sha256(repr(facts).encode()).hexdigest()[:16]}"


def probe_topic_in(files: Files, broker: str) -> str:
    """As it was last written. Files from an earlier release have none, and then no topic is allowed."""
    written = (files.permissions if broker == "mosquitto" else files.config).read_bytes()
    found = re.search(rb"wattflock.probe.([0-9a-f]{16})", written)
    return f"wattflock/probe/{found[1].decode() if found else 'none'}"


def mosquitto_config(settings: FleetSettings, files: Files, user: str) -> str:
    return f"""\
# Written by wattflock from its config. Changes here are lost.
user {user}
pid_file {files.pid}
persistence false
connection_messages false
set_tcp_nodelay true
max_queued_messages 1000000
max_packet_size {_LARGEST_PACKET}
allow_anonymous false
acl_file {files.permissions}

listener {settings.mqtt_port} {settings.listen}
tls_version tlsv1.2
cafile {files.ca}
crlfile {files.revocations}
certfile {files.server}
keyfile {files.server}
require_certificate true
use_identity_as_username true
# Or one client could throw another off, by taking its id.
use_username_as_clientid true
"""


def mosquitto_permissions(members: Iterable[Enrolment], probe_topic: str) -> str:
    lines = [f"user {CONTROLLER}", "topic readwrite wattflock/#", f"user {PROBE}", f"topic readwrite {probe_topic}"]
    for member in members:
        writes, reads = member.topics()
        lines += [f"user {member.common_name}", *(f"topic write {topic}" for topic in writes)]
        lines += [f"topic read {topic}" for topic in reads]
    return "\n".join([*lines, ""])


def nats_config(
    settings: FleetSettings, files: Files, members: Iterable[Enrolment], route_secret: str, probe_topic: str
) -> str:
    tls = {"cert_file": str(files.server), "key_file": str(files.server), "ca_file": str(files.ca), "timeout": 10}
    mapped = tls | {"verify_and_map": True}
    users = [_nats_user(CONTROLLER, ["wattflock/>"], ["wattflock/>"]), _nats_user(PROBE, [probe_topic], [probe_topic])]
    users += [_nats_user(member.common_name, *member.topics()) for member in members]
    config: dict[str, Any] = {
        "server_name": settings.host.replace(".", "-").replace(":", "-"),
        "pid_file": str(files.pid),
        "listen": "127.0.0.1:-1",  # NATS's own protocol, which no user may speak
        "tls": mapped,
        "max_payload": _LARGEST_PACKET,
        "jetstream": {"store_dir": str(files.config.parent)},  # MQTT keeps its sessions and retained messages there
        "mqtt": {"listen": authority(settings.listen, settings.mqtt_port), "tls": mapped},
        "authorization": {"timeout": 10, "users": users},
    }
    if peers := [host for host in settings.hosts if host != settings.host]:
        config["mqtt"]["stream_replicas"] = min(len(settings.hosts), 3)  # it would take two, which survive nothing
        config["cluster"] = {
            "name": "wattflock",
            "listen": authority(settings.listen, settings.route_port),
            "tls": tls,
            "authorization": {"user": "route", "password": route_secret},  # a unit's certificate alone would pass TLS
            "routes": [f"nats://route:{route_secret}@{authority(host, settings.route_port)}" for host in peers],
            "no_advertise": True,
            "ping_interval": "1s",
            "ping_max": 3,
        }
    return json.dumps(config, ensure_ascii=False)


def _nats_user(common_name: str, writes: list[str], reads: list[str]) -> dict[str, Any]:
    def only(topics: list[str]) -> dict[str, list[str]]:
        return {"allow": [topic.replace("/", ".") for topic in topics]} if topics else {"deny": [">"]}

    permissions = {"publish": only(writes), "subscribe": only(reads)}
    return {"user": urn(common_name), "allowed_connection_types": ["MQTT"], "permissions": permissions}
