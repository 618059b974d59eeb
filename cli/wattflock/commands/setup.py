from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from wattflock.credentials import actor, ask_password, database
from wattflock.flags.options import Json
from wattflock.output import print_result
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.settings import BrokerKind
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.credentials import add_user, load_credentials
from wattflock_protocols import InputError
from wattflock_protocols.broker import authority, is_loopback
from wattflock_protocols.config import checked, toml_text
from wattflock_protocols.secret_files import write_private

_HEADING = "# The controller's settings. docs/reference/config.md explains each one.\n\n"


def setup(
    *,
    host: str,
    operator: str | None = None,
    config: Path = Path("/etc/wattflock/controller.toml"),
    data_dir: Path = Path("/var/lib/wattflock"),
    broker: BrokerKind | None = None,
    peer: tuple[str, ...] = (),
    listen: str | None = None,
    port: int = 8443,
    database_url: Annotated[str | None, Parameter(env_var="WATTFLOCK_DATABASE_URL")] = None,
    as_json: Json = False,
) -> None:
    """Set up a server: its config, the fleet's certificate authority, the broker's files and the first operator.

    Example: `wattflock setup --host vpp.example.org --operator admin`

    Parameters
    ----------
    host
        The name or address by which units and browsers reach this machine.
    operator
        The first user. The password is asked for, or read from a pipe.
    config
        The config to write. One that exists is never replaced.
    data_dir
        The folder for the keys, the broker's files and SQLite.
    broker
        The embedded one, which is the default, runs inside the controller. The others are services of their own.
    peer
        For a cluster: each of the other machines. The broker is then NATS.
    listen
        The address to listen on. Every one, unless the host is on loopback.
    port
        The control room's port.
    database_url
        The URL of a PostgreSQL database. Give it in the environment if it holds a password.
    """
    if config.exists():
        raise InputError(f"{config} exists, so this server is set up. Edit it, or give --config another name")
    listen = listen or (host.replace("localhost", "127.0.0.1") if is_loopback(host) else "0.0.0.0")
    fleet = {"host": host, "listen": listen, "broker": broker or ("nats" if peer else "embedded")}
    tables: dict[str, object] = {
        "data_dir": str(data_dir.resolve()),
        "fleet": fleet | ({"peers": list(peer)} if peer else {}),
        **({"cluster": {"name": host[:64]}} if peer else {}),
        "web": {"host": listen, "port": port, "public_hosts": [host]},
        "database": {"url": database_url} if database_url else {},
    }
    settings = checked(tables, ControllerConfig, "the flags", Path())
    assert settings.fleet
    with database(settings) as engine:
        if operator:
            add_user(engine, operator, "operator", ask_password(), actor())
        elif not load_credentials(engine):
            raise InputError("nobody could sign in. Give --operator NAME")
        certificates = CertificateService(engine, settings.fleet, settings.data_dir, found=True)
    write_private(config, (_HEADING + toml_text(tables)).encode())  # last, so that a failed run can be repeated
    result = {
        "config": str(config),
        "control_room": f"https://{authority(host, port)}/",
        "ca": str(certificates.files.ca),
        "broker_config": str(certificates.files.config),
        "open_ports": [settings.fleet.mqtt_port, settings.fleet.enrolment_port],
    }
    print_result(result, as_json=as_json)
