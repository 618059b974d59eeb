"""Three machines on loopback, set up as docs/guides/cluster.md says: on each a NATS node and a controller, with TLS."""

import asyncio
import itertools
import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from sqlalchemy import Engine

from wattflock_agent.network.identity import Identity
from wattflock_controller.cluster.seats import rearrange
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.embedded_broker import nats_binary
from wattflock_controller.foundation.processes import start_child
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.members import USUAL_LOAD_KW, Ratings
from wattflock_controller.identity.registry import enrolling
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.credentials import add_token
from wattflock_controller.store.database import open_database
from wattflock_protocols.config import load_toml, toml_text
from wattflock_protocols.enrolment import Request
from wattflock_protocols.secret_files import write_private
from wattflock_simulator.physics.homes import Home

_WEB_PORT = 8443
_addresses = itertools.count(2)


def own_address() -> str:
    """A loopback address that no other run is likely to use, so that every port can be the default."""
    number = next(_addresses)
    return f"127.{1 + os.getpid() // 256 % 250}.{os.getpid() % 256}.{2 + number % 250}"


def machine_names(*, clustered: bool) -> str:
    """Each is also the name of the machine's data folder."""
    return "abc" if clustered else "a"


class ManagedProcess:
    """A process to be killed and frozen. Its output is kept in `log`."""

    def __init__(self, arguments: Sequence[str | Path], log: Path) -> None:
        self.log = log
        self._arguments = arguments
        self._log_from = 0
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self.log.open("ab") as output:
            self._log_from, self.process = output.tell(), start_child(self._arguments, output)

    def output(self) -> str:
        """Since its last start."""
        return self.log.read_bytes()[self._log_from :].decode(errors="replace")

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    def freeze(self) -> None:
        if self.process:
            self.process.send_signal(signal.SIGSTOP)

    def thaw(self) -> None:
        if self.process:
            self.process.send_signal(signal.SIGCONT)


class Machine:
    def __init__(self, folder: Path, tables: dict[str, Any], engine: Engine, program: Sequence[str]) -> None:
        self.name, self.host, self.config = folder.name, tables["fleet"]["host"], folder / "controller.toml"
        self.url = f"https://{self.host}:{_WEB_PORT}/"
        write_private(self.config, toml_text({"data_dir": str(folder), **tables}).encode())
        settings = load_toml(self.config, ControllerConfig)
        assert settings.fleet
        self.mqtt_port = settings.fleet.mqtt_port
        self.certificates = CertificateService(engine, settings.fleet, folder, found=True)
        logs = folder.parent  # so that they go on while the machine's disk is full
        broker = [nats_binary(), "--config", str(self.certificates.files.config)]
        controller = [*program, "controller", "--config", str(self.config)]
        self.broker = ManagedProcess(broker, logs / f"{self.name}-nats.log")
        self.controller = ManagedProcess(controller, logs / f"{self.name}-controller.log")
        self.second_controller = ManagedProcess(controller, logs / f"{self.name}-second-controller.log")


class LocalCluster:
    def __init__(
        self,
        folder: Path,
        database_url: str | None,
        tables: dict[str, dict[str, Any]],
        program: Sequence[str] = (sys.executable, "-m", "wattflock"),
    ) -> None:
        """`tables` are added to each config. There are two seats, so one controller stands by.

        With no URL there is one machine, on SQLite.
        """
        self.folder, self.machines = folder, list[Machine]()
        self.engine = open_database(database_url, folder if database_url else folder / "a")
        hosts = {name: own_address() for name in machine_names(clustered=bool(database_url))}
        for name, host in hosts.items():
            own: dict[str, dict[str, Any]] = {
                "fleet": {"host": host, "listen": host, "broker": "nats"},
                "web": {"host": host, "port": _WEB_PORT},
            }
            if database_url:
                own["fleet"]["peers"] = list(hosts.values())
                own |= {"cluster": {"name": name}, "database": {"url": database_url}}
            if self.machines:
                write_private(
                    folder / name / "authority.pem", self.machines[0].certificates.files.authority.read_bytes()
                )
            merged = {key: own.get(key, {}) | tables.get(key, {}) for key in own | tables}
            self.machines.append(Machine(folder / name, merged, self.engine, program))
        self._token = add_token(self.engine, "rack", "operator", "simulator")

    def enroll(self, homes: dict[str, Home]) -> list[Path]:
        """Returns each one's identity."""
        return enroll_and_join(self.engine, self.machines[0].certificates, homes, self.folder / "pis")

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        if len(self.machines) > 1:
            rearrange(self.engine, 2, [], "simulator")
        with ExitStack() as stack:
            stack.callback(self.engine.dispose)
            for machine in self.machines:
                machine.certificates.sync()
                for service in (machine.broker, machine.controller):
                    stack.callback(service.kill)
                    service.start()
            await self.until_whole()
            yield

    async def until_whole(self, timeout_s: float = 90) -> dict[str, Machine]:
        """Wait until both seats are held and a standby is ready. Returns the machine in each role."""
        deadline, by_name = time.monotonic() + timeout_s, {machine.name: machine for machine in self.machines}
        while time.monotonic() < deadline:
            with suppress(OSError):
                heard = [member for member in (await self.call("GET", "status"))["controllers"] if not member["silent"]]
                if len(by_name) == 1:
                    return {"coordinator": self.machines[0]}
                if len(roles := {member["role"]: by_name[member["name"]] for member in heard}) == len(by_name):
                    return roles
            await asyncio.sleep(0.2)
        ends = {m.name: m.controller.log.read_text(encoding="utf-8", errors="replace")[-1500:] for m in self.machines}
        logs = "\n".join(f"{name}: {end}" for name, end in ends.items())
        raise TimeoutError(f"the cluster was not whole within {timeout_s:g} s\n{logs}")

    async def roles(self) -> dict[str, Machine]:
        """What each controller that answers takes itself for, whether the cluster is whole or not."""

        async def ask(machine: Machine) -> None:
            with suppress(OSError):
                found[(await asyncio.to_thread(self._request, machine, "GET", "healthz", None))["role"]] = machine

        found: dict[str, Machine] = {}
        await asyncio.gather(*map(ask, self.machines))
        return found

    async def call(self, method: str, route: str, body: object = None) -> Any:
        """To whichever controller coordinates. Raises OSError if none does, or if it refuses."""
        return await asyncio.to_thread(self._call, method, route, body)

    def _call(self, method: str, route: str, body: object) -> Any:
        for machine in self.machines:
            with suppress(OSError):
                if self._request(machine, "GET", "healthz", None)["role"] == "coordinator":
                    break
        else:
            raise ConnectionError("no controller coordinates")
        return self._request(machine, method, f"api/v1/{route}", body)

    def _request(self, machine: Machine, method: str, path: str, body: object) -> Any:
        headers = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        data = None if body is None else json.dumps(body).encode()
        https = urllib.request.HTTPSHandler(context=machine.certificates.client_tls)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), https)
        request = urllib.request.Request(machine.url + path, data, headers, method=method)
        with opener.open(request, timeout=1 if path == "healthz" else 5) as response:
            return json.loads(response.read() or "null")


def enroll_and_join(
    engine: Engine, certificates: CertificateService, homes: dict[str, Home], folder: Path
) -> list[Path]:
    """What `wattflock enroll` and `wattflock join` do, without a process and a connection for each."""
    ratings = {
        name: Ratings(home.capacity_wh, home.max_charge_w, home.max_discharge_w, 1000 * USUAL_LOAD_KW)
        for name, home in homes.items()
    }
    with enrolling(engine, ratings, utc_now() + timedelta(hours=1), "simulator") as secrets:
        paths = [folder / f"{name.replace('/', '.')}.pem" for name in secrets]
    for path, secret in zip(paths, secrets.values(), strict=True):
        key, pem = ec.generate_private_key(ec.SECP256R1()), serialization.Encoding.PEM
        csr = x509.CertificateSigningRequestBuilder(x509.Name([])).sign(key, hashes.SHA256()).public_bytes(pem).decode()
        key_pem = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()).decode()
        Identity(
            path, key_pem, csr, certificates.authority_pem, certificates.grant(Request(csr=csr, secret=secret))
        ).save()
    return paths
