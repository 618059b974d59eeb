"""Keeps this machine's certificates, and its broker's permissions, in step with the registry."""

import fcntl
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.foundation.broker_process import reload_broker
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.store import schema
from wattflock_controller.store.database import read_state, upsert
from wattflock_protocols import InputError
from wattflock_protocols.enrolment import Grant, Request, Token, pin_of, trusting
from wattflock_protocols.secret_files import write_private

from . import registry
from .authority import BACKDATED, Authority, due_for_renewal, pem, requested_key
from .broker_configs import CONTROLLER, PROBE, Files, mosquitto_config, mosquitto_permissions, nats_config, probe_topic
from .members import Enrolment, Members
from .settings import FleetSettings

_MUTED_S = 600
_LOOK_EVERY_S = 0.5


class CertificateService:
    def __init__(self, engine: Engine, settings: FleetSettings, data_dir: Path, *, found: bool = False) -> None:
        """With `found`, a fleet that has no authority yet gets one."""
        self.settings = settings
        self.files = Files.under(data_dir, settings.broker)
        self.enrolled = Members()
        self.problem: str | None = None
        self._engine = engine
        self._authority = _open_authority(engine, self.files.authority, found)
        self.authority_pem = pem(self._authority.certificate)
        self.client_tls, self.server_tls = trusting(self.authority_pem), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.probe_tls = trusting(self.authority_pem)
        self.written_for_broker = "", b""  # the probe's topic, and the server's certificate
        self._revision: object = self
        self._muted_until_ms: dict[str, int] = {}  # here too, so that muting works without the database
        self._certificate: x509.Certificate | None = None
        self._written: tuple[Members, list[Enrolment], x509.Certificate] | None = None
        self.sync()

    def token(self, secret: str) -> Token:
        return Token(pin_of(self.authority_pem), secret, self.settings.enrolment_port, self.settings.host)

    def grant(self, request: Request) -> Grant:
        key, now, settings = requested_key(request.csr), utc_now(), self.settings
        if request.secret is not None:
            registry.redeem(self._engine, request.secret, key, now)
        name, text = registry.current_certificate(self._engine, self._authority, key, now, settings.certificate_days)
        ports = settings.model_dump(include={"mqtt_port", "enrolment_port"})
        return Grant(name=name, certificate=text, hosts=settings.hosts, **ports)

    def mute(self, name: str) -> None:
        """The broker shuts it out for a while. This does not block."""
        now_ms = schema.to_ms(utc_now().timestamp())
        if name in self.enrolled.members and self._muted_until_ms.get(name, 0) <= now_ms:
            self._muted_until_ms = self._muted_until_ms | {name: now_ms + 1000 * _MUTED_S}

    def muted(self) -> set[str]:
        now_ms = schema.to_ms(utc_now().timestamp())
        return {name for name, until_ms in self._muted_until_ms.items() if now_ms < until_ms}

    def keep_up(self, stopping: threading.Event) -> None:
        """Runs on a thread of its own."""
        while not stopping.wait(_LOOK_EVERY_S):
            try:
                with suppress(SQLAlchemyError):  # which has an alarm of its own
                    self.sync()
                self.problem = None
            except Exception as error:  # whatever it is, revoking must not stop unnoticed
                self.problem = str(error) or type(error).__name__

    def sync(self) -> None:
        """Under a lock, so that of a controller and a command, the one that read last also writes last."""
        with _locked(self.files.authority):
            now = utc_now()
            try:
                self._read(now)
            except SQLAlchemyError:
                if self._written:
                    self._write(now)
                raise
            self._write(now)

    def _read(self, now: datetime) -> None:
        members, muted = self.enrolled.members, self.muted()
        unstored = {
            name: until_ms
            for name, until_ms in self._muted_until_ms.items()
            if name in muted and name in members and members[name].muted_until_ms < until_ms
        }
        if unstored:
            registry.mute(self._engine, unstored)
        with self._engine.connect() as connection:
            if (revision := registry.revision(connection)) != self._revision:
                self.enrolled, self._revision = registry.load_members(connection, now), revision

    def _write(self, now: datetime) -> None:
        files, settings, enrolled = self.files, self.settings, self.enrolled
        now_ms, muted = schema.to_ms(now.timestamp()), self.muted()
        admitted = [m for m in enrolled.members.values() if m.muted_until_ms <= now_ms and m.name not in muted]
        if self._written == (wanted := (enrolled, admitted, self._own_certificate(now))):
            return
        topic = probe_topic(admitted, enrolled.revoked_serials, settings.hosts)
        if settings.broker == "mosquitto":
            changed = [
                self._write_revocations(now),
                _update(files.permissions, mosquitto_permissions(admitted, topic)),
                _update(files.config, mosquitto_config(settings, files, files.authority.owner())),
            ]
        else:
            secret = self._authority.shared_secret("route")
            changed = [_update(files.config, nats_config(settings, files, admitted, secret, topic))]
        if any(changed) or not self._written or self._written[2] != wanted[2]:
            reload_broker(files.config)
        self._written = wanted
        self.written_for_broker = topic, wanted[2].public_bytes(Encoding.DER)

    def _own_certificate(self, now: datetime) -> x509.Certificate:
        if self._certificate and not due_for_renewal(self._certificate, now):
            return self._certificate
        files, days = self.files, self.settings.certificate_days
        hosts = list(dict.fromkeys((*self.settings.hosts, self.settings.brokers[0].host, "localhost")))
        _update(files.ca, self.authority_pem)
        if not (files.controller.exists() and self._still_good(files.server, hosts, now)):
            write_private(files.controller, self._authority.issue(CONTROLLER, now, days))
            write_private(files.server, self._authority.issue("server", now, days, hosts))
            files.probe.unlink(missing_ok=True)
        if not files.probe.exists():
            write_private(files.probe, self._authority.issue(PROBE, now, days))
        self.client_tls.load_cert_chain(files.controller)
        self.probe_tls.load_cert_chain(files.probe)
        self.server_tls.load_cert_chain(files.server)
        self._certificate = x509.load_pem_x509_certificate(files.server.read_bytes())
        return self._certificate

    def _still_good(self, path: Path, hosts: list[str], now: datetime) -> bool:
        try:
            certificate = x509.load_pem_x509_certificate(path.read_bytes())
        except (OSError, ValueError):
            return False
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        same = [str(name.value) for name in names] == hosts and self._authority.signed(certificate)
        return same and not due_for_renewal(certificate, now)

    def _write_revocations(self, now: datetime) -> bool:
        path, serials, at = self.files.revocations, self.enrolled.revoked_serials, now - BACKDATED
        with suppress(OSError, ValueError):
            last = x509.load_pem_x509_crl(path.read_bytes())
            if self._authority.signed(last) and last.last_update_utc < now:
                if {revoked.serial_number for revoked in last} == serials:
                    return False
                # Mosquitto keeps every list that it has loaded, and goes by the newest, to the second.
                at = max(at, last.last_update_utc + timedelta(seconds=1))
        write_private(path, self._authority.revocations(sorted(serials), at))
        return True


def _open_authority(engine: Engine, path: Path, found: bool) -> Authority:
    """The database remembers which it is, because a new one would orphan every unit."""
    with engine.connect() as connection:
        known = read_state(connection, "authority")
    if not path.exists():
        if known or not found:
            cure = "Copy it from another machine of the fleet, or a backup" if known else "Run: wattflock setup"
            raise InputError(f"the fleet's key, {path}, is missing. {cure}")
        Authority.create(path, utc_now())
    authority = Authority.load(path)
    if known is None:
        with engine.begin() as connection:
            upsert(connection, schema.state, [{"key": "authority", "value": pem(authority.certificate)}])
    elif known != pem(authority.certificate):
        raise InputError(f"{path} is another fleet's key than the database's. Put the right one there")
    return authority


def _update(path: Path, text: str) -> bool:
    if path.exists() and path.read_bytes() == text.encode():
        return False
    write_private(path, text.encode())
    return True


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    with path.open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
