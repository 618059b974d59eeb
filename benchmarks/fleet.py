"""One controller's cost with a large fleet that regulates on a 2 s cycle, through a real broker, with SQLite on.

The targets are no late cycle, half a core, 400 MB for up to 10,000 units, and at most twice the CPU of a bare paho loop
that then receives and publishes the same messages. The agents are light ones. It needs Linux.
"""

import argparse
import json
import multiprocessing
import resource
import shutil
import socket
import ssl
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import psutil
from light_agents import POLL_S, LightAgent, LightFleet
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from wattflock.output import print_result
from wattflock_agent.network.identity import Identity
from wattflock_controller.foundation.embedded_broker import nats_binary
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.registry import revoke
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.credentials import add_token
from wattflock_controller.store.database import open_database
from wattflock_protocols.broker import NO_DELAY
from wattflock_protocols.config import load_toml, toml_text
from wattflock_protocols.enrolment import trusting
from wattflock_simulator.cluster.local_cluster import ManagedProcess, enroll_and_join, own_address
from wattflock_simulator.fleet.live import address_of
from wattflock_simulator.physics.homes import assigned_w, random_homes
from wattflock_simulator.physics.signal import synthetic_signal

BARE_S = 60.0
SETTLING_S = 75.0  # a unit is asked to report slowly once it has been heard for a minute
TURNS_W = 20.0  # for each stepped unit
SPARE = "spare/unit"  # revoked half-way, which makes the broker read every permission again


def bare(host: str, port: int, pems: tuple[str, Path] | None, topics: list[str], setpoint: bytes) -> None:
    client = Client(CallbackAPIVersion.VERSION2)
    if pems:
        (tls := trusting(pems[0])).load_cert_chain(pems[1])
        client.tls_set_context(tls)
    client.on_message = lambda *_: None
    client.connect(host, port)
    connection: Any = client.socket()
    connection.setsockopt(*NO_DELAY)
    client.subscribe([(f"wattflock/v1/+/+/{kind}", 0) for kind in ("telemetry", "energy")])
    due = time.monotonic()
    while True:
        due += POLL_S
        while time.monotonic() < due:
            client.loop(0.1)
        for topic in topics:
            client.publish(topic, setpoint)


class Bench:
    """A broker, a controller and the agents, all connected."""

    def __init__(self, folder: Path, flags: argparse.Namespace, running: ExitStack) -> None:
        self.host, self.port, self.certificates = own_address(), 8883, None
        self.homes = random_homes(flags.units, 1, stepped=flags.stepped)
        agents, signal = [LightAgent(address_of(n), home) for n, home in enumerate(self.homes)], synthetic_signal(1)
        rows = np.column_stack((signal.time_s, signal.values))
        np.savetxt(folder / "signal.csv", rows, "%.5f", ",", header="time_s,signal", comments="")
        tables: dict[str, object] = {"data_dir": ".", "web": {"host": self.host}}
        tables["signal"] = {"recordings.synthetic": "signal.csv"}
        if flags.tls:
            tables["fleet"] = {"host": self.host, "listen": self.host, "broker": flags.broker}
        else:
            tables["broker"] = {"url": f"mqtt://{self.host}:{self.port}"}
        (config := folder / "controller.toml").write_text(toml_text(tables))

        engine, contexts = open_database(None, folder), None
        token = add_token(engine, "benchmark", "operator", "benchmark")
        if fleet := load_toml(config, ControllerConfig).fleet:
            self.certificates = CertificateService(engine, fleet, folder, found=True)
            paths = enroll_and_join(engine, self.certificates, {str(a.address): a.home for a in agents}, folder / "pis")
            contexts = [Identity.load(path).tls() for path in paths]
            enroll_and_join(engine, self.certificates, {SPARE: self.homes[0]}, folder / "pis")
            self.certificates.sync()
        running.callback(engine.dispose)
        self.engine = engine

        binary = nats_binary() if flags.broker == "nats" else shutil.which("mosquitto") or "/usr/sbin/mosquitto"
        broker_config = self.certificates.files.config if self.certificates else self._open_broker(flags.broker, folder)
        self.broker = ManagedProcess([binary, "-c", broker_config], folder / "broker.log")
        self.controller = ManagedProcess(
            [sys.executable, "-m", "wattflock", "controller", "--config", config], folder / "log"
        )
        for service, port in ((self.broker, self.port), (self.controller, 8080)):
            running.callback(service.kill)
            service.start()
            self._wait_for(service, port)
        verify: ssl.SSLContext | bool = self.certificates.client_tls if self.certificates else True
        url, headers = f"http{'s' * flags.tls}://{self.host}:8080/api/v1/", {"Authorization": f"Bearer {token}"}
        self.api = running.enter_context(httpx.Client(base_url=url, headers=headers, verify=verify, trust_env=False))
        while not self.api.get("../../healthz").json()["broker"]:
            time.sleep(0.1)
        self.fleet = LightFleet(agents, self.host, self.port, contexts, flags.together)

    def metric(self, name: str) -> float:
        lines = self.api.get("../../metrics").text.splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"wattflock_{name} "))

    def _open_broker(self, kind: str, folder: Path) -> Path:
        nats = {"server_name": "bench", "listen": "127.0.0.1:-1", "jetstream": {"store_dir": str(folder)}}
        mosquitto = f"listener {self.port} {self.host}\nallow_anonymous true\nset_tcp_nodelay true\n"
        (path := folder / "broker.conf").write_text(
            json.dumps(nats | {"mqtt": {"listen": f"{self.host}:{self.port}"}})
            if kind == "nats"
            else mosquitto + "max_queued_messages 1000000\nconnection_messages false\n"
        )
        return path

    def _wait_for(self, service: ManagedProcess, port: int) -> None:
        while service.process and service.process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex((self.host, port)) == 0:
                    return
            time.sleep(0.1)
        sys.exit(service.log.read_text())


def cpu_s(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def measure(bench: Bench, duration_s: float) -> dict[str, float]:
    fleet, agents = bench.fleet, bench.fleet.agents
    for _ in range(60):
        fleet.run(2)
        if bench.api.get("status").json()["units"]["with_owner"] == len(agents):
            break
    # With stepped units, it is more than the continuous units can give, so that the stepped ones take turns.
    stepped = sum(agent.stepped for agent in agents)
    capacity_w = assigned_w(bench.homes, 1 if stepped else 0.7) + TURNS_W * stepped
    end = datetime.now(UTC) + timedelta(seconds=duration_s + 600)
    service = {"kind": "regulation", "up_w": capacity_w, "down_w": capacity_w, "signal": "synthetic"}
    bench.api.post("programs", json={"name": "bench", "service": service, "end": end.isoformat()}).raise_for_status()
    fleet.run(SETTLING_S if stepped else 6)

    assert bench.controller.process
    assert bench.broker.process
    controller, broker = (psutil.Process(s.pid) for s in (bench.controller.process, bench.broker.process))
    before = [cpu_s(controller), cpu_s(broker), sum(agent.setpoints for agent in agents), time.monotonic()]
    late, rss_mb, took_s = bench.metric("cycles_late_total"), [], []
    fleet.longest_silence_s, reports = 0.0, sum(agent.reports for agent in agents)
    for part in range(30):
        if part == 15 and bench.certificates:
            revoke(bench.engine, [SPARE], "benchmark")
        fleet.run(duration_s / 30)
        rss_mb.append(controller.memory_info().rss / 1e6)
        took_s.append(bench.metric("cycle_seconds"))
    after = [cpu_s(controller), cpu_s(broker), sum(agent.setpoints for agent in agents), time.monotonic()]
    ours_s, brokers_s, setpoints, elapsed_s = np.subtract(after, before)
    late, status = bench.metric("cycles_late_total") - late, bench.api.get("status").json()
    peak_kib = int(Path(f"/proc/{controller.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    stored, silence_s = sum(agent.confirmed for agent in agents), fleet.longest_silence_s
    reports = sum(agent.reports for agent in agents) - reports
    bench.controller.kill()

    per_cycle = round(setpoints / elapsed_s * POLL_S)
    bare_share = measure_bare(bench, per_cycle, min(duration_s, BARE_S))
    return {
        "units_online": len(agents) - status["units"]["offline"],
        "cycles_late": round(late),
        "cpu_share": round(ours_s / elapsed_s, 4),
        "rss_mb": round(peak_kib * 1024 / 1e6, 1),
        "cpu_vs_bare": round(ours_s / elapsed_s / bare_share, 2),
        "rss_growth_mb": round(rss_mb[-1] - rss_mb[-11], 1),  # over the last third, by when the recent past is full
        "us_per_unit_and_cycle": round(1e6 * ours_s / elapsed_s * POLL_S / len(agents), 1),
        "bare_us_per_unit_and_cycle": round(1e6 * bare_share * POLL_S / len(agents), 1),
        "median_cycle_s": round(float(np.median(took_s)), 3),
        "longest_silence_s": round(silence_s, 2),  # in which no agent heard anything
        "reports_per_cycle": round(reports / elapsed_s * POLL_S),
        "setpoints_per_cycle": per_cycle,
        "intervals_stored": stored,
        "score": status["score"] and round(status["score"], 3),
        "broker_cpu_share": round(brokers_s / elapsed_s, 3),
        "broker_rss_mb": round(broker.memory_info().rss / 1e6),
    }


def measure_bare(bench: Bench, setpoints: int, duration_s: float) -> float:
    agents, certificates = bench.fleet.agents, bench.certificates
    topics = [agent.address.topic("setpoint") for agent in agents[:setpoints]]
    pems = (certificates.authority_pem, certificates.files.controller) if certificates else None
    arguments = bench.host, bench.port, pems, topics, agents[0].last_setpoint
    (process := multiprocessing.get_context("spawn").Process(target=bare, args=arguments, daemon=True)).start()
    bench.fleet.run(8)
    before_s = cpu_s(watched := psutil.Process(process.pid))
    bench.fleet.run(duration_s)
    share = (cpu_s(watched) - before_s) / duration_s
    process.kill()
    return share


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=10_000)
    parser.add_argument("--stepped", type=float, default=0, help="the share of the units that are stepped")
    parser.add_argument("--together", type=int, default=1, help="agents on each connection; not with --tls")
    parser.add_argument("--duration", type=float, default=600, help="in seconds")
    parser.add_argument("--broker", choices=("nats", "mosquitto"), default="nats")
    parser.add_argument("--tls", action="store_true", help="with the registry, and a certificate for each unit")
    parser.add_argument("--json", action="store_true")
    given = parser.parse_args()
    if given.tls and given.together > 1:
        parser.error("with --tls, each agent needs a connection of its own")
    if (most := resource.getrlimit(resource.RLIMIT_NOFILE)[1]) < given.units / given.together + 200:
        sys.exit(f"{given.units} units need more open files than the hard limit of {most}. Try --together")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as processes:
        result = measure(Bench(Path(temporary), given, processes), given.duration)
    print_result(result, as_json=given.json)
    too_large = given.units <= 10_000 and result["rss_mb"] > 400
    sys.exit(bool(result["cycles_late"] or result["cpu_share"] > 0.5 or too_large or result["cpu_vs_bare"] > 2))
