"""The checks that a running controller also makes by itself, made once."""

import ssl
import time
from typing import TYPE_CHECKING

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from wattflock_controller.foundation.broker_process import find_broker
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.health import certificates as expiry
from wattflock_controller.health import storage
from wattflock_controller.health.broker_probe import unloaded
from wattflock_controller.health.brokers import describe, refusals_of
from wattflock_controller.identity.broker_configs import Files, probe_topic_in
from wattflock_controller.store.archive import LAST_BACKUP
from wattflock_controller.store.rejected_rows import RejectedRows
from wattflock_protocols.enrolment import trusting

from .files import is_there
from .findings import CannotCheckError, Finding, ok, problem, unchecked

if TYPE_CHECKING:
    from .server import Server

_NO_FLEET = "the config has no [fleet] table"


def disk(server: "Server") -> Finding:
    folder = server.config.data_dir
    return _found(
        storage.disk_problem(folder, server.config.health.least_free_mb), f"{storage.free_mb(folder):,.0f} MB free"
    )


def backup(server: "Server") -> Finding:
    folder, most_hours = server.config.data_dir, server.config.health.backup_hours
    if not (server.config.fleet and most_hours):
        return unchecked("backups are not watched on this machine")
    if too_old := storage.backup_problem(folder, most_hours, time.time()):
        return _found(too_old, "")
    if not is_there(mark := folder / LAST_BACKUP) or not mark.stat().st_size:
        return unchecked("no backup has been taken yet. Take one with: sudo systemctl start wattflock-backup")
    return ok(f"the last is {(time.time() - mark.stat().st_mtime) / 3600:.0f} hours old")


def certificates(server: "Server") -> Finding:
    config = server.config
    problems = expiry.own_problems(config.fleet, config.data_dir, config.web.certificate, utc_now())
    if config.fleet and not problems:
        with server.database() as connection:
            names = expiry.members_near_their_end(connection, config.fleet.certificate_days, utc_now())
        problems += filter(None, [expiry.members_problem(names, config.fleet.enrolment_port)])
    return _found(next(iter(problems), None), "none is near its end")


def broker(server: "Server") -> Finding:
    """Of all its nodes."""
    config = server.config
    brokers = config.fleet.brokers if config.fleet else config.broker.url
    if not brokers:
        return unchecked(f"{_NO_FLEET}, so its embedded broker is only for trials")
    tls = None
    if config.fleet:
        files = Files.under(config.data_dir, config.fleet.broker)
        tls = _tls(files, as_probe=config.fleet.broker == "mosquitto")
    refusing, lost_nodes, _ = describe(brokers, refusals_of(brokers, tls))
    if refusing:
        return problem(f"no new connection is taken: {refusing}", f"If the disk has room, run: {_restart(server)}")
    if lost_nodes:
        return problem(f"some nodes take no connection: {lost_nodes}", "Start wattflock-nats on those machines")
    return ok(f"{', '.join(map(str, brokers))} takes a new connection")


def broker_reload(server: "Server") -> Finding:
    if (fleet := server.config.fleet) is None:
        return unchecked(_NO_FLEET)
    files = Files.under(server.config.data_dir, fleet.broker)
    if not find_broker(files.config):
        return unchecked("the broker is not running on this machine")
    certificate = x509.load_pem_x509_certificate(files.server.read_bytes()).public_bytes(Encoding.DER)
    topic, tls = probe_topic_in(files, fleet.broker), _tls(files, as_probe=True)
    # Twice, because Mosquitto drops one of two clients with the same name, and the controller has that name too.
    if why := unloaded(fleet.brokers[0], tls, topic, certificate) and unloaded(
        fleet.brokers[0], tls, topic, certificate
    ):
        return problem(f"the broker has not loaded its newest files: {why}", f"Run: {_restart(server)}")
    return ok("the broker has the newest permissions and certificate")


def rejected_rows(server: "Server") -> Finding:
    return _found(RejectedRows(server.config.data_dir).problem, "the database has taken every row")


def _found(alarm: str | None, otherwise: str) -> Finding:
    """An alarm's text is a sentence that says what is wrong, and then the cure."""
    if alarm is None:
        return ok(otherwise)
    detail, _, cure = alarm.partition(". ")
    return problem(detail, cure or "Restore the file from a backup")


def _tls(files: Files, *, as_probe: bool) -> ssl.SSLContext:
    path = files.probe if as_probe else files.controller
    try:
        tls = trusting(files.ca.read_text(encoding="ascii"))
        tls.load_cert_chain(path)
    except OSError as error:
        raise CannotCheckError(f"cannot read {path}: {error.strerror}") from None
    return tls


def _restart(server: "Server") -> str:
    kind = server.config.fleet.broker if server.config.fleet else "embedded"
    return f"sudo systemctl restart wattflock-{'controller' if kind == 'embedded' else kind}"
