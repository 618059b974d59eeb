"""The checks of a Pi. While an agent runs, the device and the fleet are asked about only through that agent."""

import asyncio
import fcntl
import os
import re
import shutil
import socket
import sqlite3
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from wattflock_agent.config import AgentConfig
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.probe import probe
from wattflock_agent.household import local_socket
from wattflock_agent.installation import Installation
from wattflock_agent.network.broker_access import BrokerAccess
from wattflock_agent.network.enrolment import openssl
from wattflock_agent.network.identity import Identity
from wattflock_agent.storage.journal import JournalError, lock_file, owed_device
from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker
from wattflock_protocols.service_user import ServiceUser

from . import clock, serial_port
from .files import check_owners, is_there
from .findings import CannotCheckError, Finding, ok, problem, unchecked

_LEAST_FREE_MB = 100
_PATIENCE_S = 5.0
_LOG = "journalctl -u wattflock-agent"
_WIRING = "Check the wiring, the device's power, and the config's [device] table"
_SILENT = "device unreachable"


class Pi:
    """What the checks look at. Making one raises InputError if the config is wrong."""

    def __init__(self, path: Path) -> None:
        self.path = path
        installation = Installation(path)
        self.local = installation.local
        self.folder = self.local.journal.parent
        self.user = ServiceUser.owning(self.folder)
        self._config: AgentConfig | None = None
        self._no_config = "the agent is not set up yet"
        try:
            if installation.next_step() != "device":
                self._config = installation.config()
        except (InputError, PermissionError) as error:
            if not (isinstance(error, PermissionError) or isinstance(error.__context__, PermissionError)):
                raise
            self._no_config = f"the files in {self.folder} are closed to this user. Run this with sudo"
        self.status: dict[str, Any] | None = None  # as the running agent gives it
        self.why_no_status = ""
        try:
            self.status = local_socket.ask(self.local.beside_journal(local_socket.SUFFIX), {})
        except InputError as error:
            self.why_no_status = str(error)

    @property
    def config(self) -> AgentConfig:
        if self._config is None:
            raise CannotCheckError(self._no_config)
        return self._config

    @property
    def working_status(self) -> dict[str, Any] | None:
        """It is None too while the agent waits for an installer."""
        return None if self.status is None or "setup" in self.status else self.status

    @contextmanager
    def keeping_agents_out(self) -> Iterator[None]:
        """Holds the journal's lock, so that no agent starts to use the device meanwhile."""
        lock = lock_file(self.local.journal)
        if not is_there(lock):  # no agent has ever run
            yield
            return
        with lock.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise CannotCheckError("an agent has the device, and does not report on it yet") from None
            yield


def files(pi: Pi) -> Finding:
    return check_owners(pi.folder, pi.local.state_files(), [pi.path])


def disk(pi: Pi) -> Finding:
    folder = next(path for path in (pi.folder, *pi.folder.absolute().parents) if is_there(path))
    if os.statvfs(folder).f_flag & os.ST_RDONLY:
        return problem(f"the disk of {folder} is read-only", "A failing SD card does this. See `dmesg`, and replace it")
    free_mb = shutil.disk_usage(folder).free // 10**6
    if free_mb < _LEAST_FREE_MB:
        cure = "Make room, for example with: sudo journalctl --vacuum-size=20M && sudo apt-get clean"
        return problem(f"only {free_mb} MB are free in {folder}", cure)
    return ok(f"{free_mb:,} MB are free in {folder}")


def time_zone(pi: Pi) -> Finding:
    status = pi.working_status
    return clock.check_time_zone(datetime.fromisoformat(status["time"]) if status else None)


def agent(pi: Pi) -> Finding:
    if pi.working_status:
        return ok(f"it is running as the unit {pi.working_status['unit']}")
    if pi.status:
        return problem("the agent is not set up yet", "To set it up on its page, run: sudo wattflock pair")
    if is_there(pi.folder) and not os.access(pi.folder, os.R_OK | os.X_OK):
        return unchecked(pi.why_no_status)
    detail, _, cure = pi.why_no_status.partition(". ")
    return problem(detail, cure)


def device(pi: Pi) -> Finding:
    address = pi.config.device.address
    if status := pi.working_status:
        if status["reason"] == _SILENT:
            return problem(f"the agent gets no answer from {address}", f"{_WIRING}. The reason is in: {_LOG}")
        return ok(f"the agent is reading {address}")
    if is_there(pi.local.journal) and _owed_device(pi):
        return unchecked("it is owed its settings, and a probe could delay the agent that brings them")
    with pi.keeping_agents_out():
        try:
            found = asyncio.run(probe(pi.config.device))
        except DeviceError as error:
            return problem(str(error), _WIRING)
    return ok(f"{address} answers as {found['profile']}")


def identity(pi: Pi) -> Finding:
    if pi.config.unit:
        return ok("the config names the unit and its broker, so no identity is needed")
    path = pi.local.identity
    if not is_there(path):
        return problem(f"there is no identity at {path}", "Get a token from the operator, and run: sudo wattflock join")
    if not os.access(path, os.R_OK):
        return unchecked(f"{path} is closed to this user. Run this with sudo")
    try:
        held = Identity.load(path)
    except InputError as error:
        detail, _, cure = str(error).partition(". ")
        return problem(detail, cure)
    dates = dict(re.findall(r"(\w+)=(.*)", openssl("x509", "-noout", "-dates", "-in", str(path))))
    start_s = ssl.cert_time_to_seconds(dates["notBefore"])
    end_s = ssl.cert_time_to_seconds(dates["notAfter"])
    about = f"the certificate of {held.grant.name}"
    end = f"{datetime.fromtimestamp(end_s, UTC):%Y-%m-%d %H:%M} UTC"
    if time.time() < start_s:
        return problem(f"{about} is not valid yet, so this Pi's clock is behind", "Run: sudo timedatectl set-ntp true")
    # The agent renews it after a third of its life. After two thirds, renewing has failed for a long time.
    if time.time() > start_s + (end_s - start_s) * 2 / 3:
        verb = "ended" if time.time() > end_s else "was not renewed, and ends"
        cure = f"Run `sudo wattflock join --renew`, which needs the server's port {held.grant.enrolment_port}"
        return problem(f"{about} {verb} on {end}", f"{cure}. Then restart the agent")
    return ok(f"{about} lasts until {end}")


def broker(pi: Pi) -> Finding:
    status = pi.working_status
    if status and status["connected"]:
        return ok("the agent is connected")
    try:
        access = BrokerAccess(pi.config)
    except InputError:
        return unchecked("the identity, which names the broker, cannot be used")
    failures = {address: _why_unreachable(address, access.tls) for address in access.brokers}
    reached = [address for address, failure in failures.items() if failure is None]
    if not reached:
        detail = "; ".join(f"{address}: {failure}" for address, failure in failures.items())
        return problem(detail, "Check the home's internet and this Pi's clock. Then ask whether the server is up")
    if status and status["reason"] != _SILENT:  # an agent connects only once its device has answered
        cure = f"Ask the operator whether the unit is revoked. The broker's answer is in: {_LOG}"
        return problem(f"{reached[0]} can be reached, but the agent is not connected", cure)
    return ok(f"{reached[0]} can be reached. Only the agent can show that it lets this unit in")


def owed_settings(pi: Pi) -> Finding:
    try:
        owed = owed_device(pi.local.journal) if is_there(pi.local.journal) else None
    except JournalError as error:
        if not os.access(pi.local.journal, os.R_OK):
            return unchecked(f"{pi.local.journal} is closed to this user. Run this with sudo")
        if isinstance(error.__cause__, sqlite3.OperationalError):  # as when it is busy, or a write was cut short
            return unchecked(str(error))
        if error.__cause__ is None:
            return problem(str(error), "Upgrade the agent")
        return problem(str(error), "Check the device's settings by hand, then move the file away")
    if owed is None:
        return ok("the journal holds no settings that must be given back")
    status = pi.working_status
    if status is None:
        cure = f"Start the agent, or run: sudo wattflock agent --config {pi.path} --restore"
        return problem(f"{owed} has not got its owner's settings back", cure)
    if status["reason"] != _SILENT and (status["fleet_has_control"] or status["fill_until"]):
        return ok("the agent has the device, and the owner's settings are saved in the journal")
    cure = f"The agent keeps trying. If this lasts for a minute, check the device's link, and see: {_LOG}"
    return problem(f"{owed} has not got its owner's settings back", cure)


def _on_serial_port(check: Callable[[Pi, Path], Finding]) -> Callable[[Pi], Finding]:
    def check_if_serial(pi: Pi) -> Finding:
        address = pi.config.device.address
        return check(pi, Path(address.host)) if address.transport == "serial" else ok("the device is on the network")

    return check_if_serial


CHECKS: dict[str, Callable[[Pi], Finding]] = {
    "files": files,
    "disk": disk,
    "clock": lambda _: clock.check_clock(),
    "time_zone": time_zone,
    "serial_modules": _on_serial_port(lambda _, port: serial_port.check_modules(port)),
    "serial_port": _on_serial_port(lambda pi, port: serial_port.check_port(port, pi.user)),
    "serial_name": _on_serial_port(lambda _, port: serial_port.check_name(port)),
    "agent": agent,
    "device": device,
    "identity": identity,
    "broker": broker,
    "owed_settings": owed_settings,
}


def _owed_device(pi: Pi) -> str | None:
    try:
        return owed_device(pi.local.journal)
    except JournalError as error:
        raise CannotCheckError(str(error)) from None


def _why_unreachable(address: Broker, tls: ssl.SSLContext | None) -> str | None:
    """It sends no MQTT, because a second login would throw the agent off the broker."""
    try:
        with socket.create_connection((address.host, address.port), _PATIENCE_S) as connection:
            if address.tls and tls:
                tls.wrap_socket(connection, server_hostname=address.host).close()
    except ssl.SSLCertVerificationError as error:
        return f"its certificate cannot be trusted: {error.verify_message}"
    except OSError as error:
        return error.strerror or str(error)
    return None
