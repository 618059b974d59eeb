"""What the commands that work on a controller's database share."""

import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cyclopts import App
from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.credentials import Kind, Role, load_credentials, remove, set_role
from wattflock_controller.store.database import open_database, reason, shown
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml

from .flags.options import ConfigFile, Json
from .output import print_result


@contextmanager
def database(config: Path | ControllerConfig) -> Iterator[Engine]:
    settings = load_toml(config, ControllerConfig) if isinstance(config, Path) else config
    engine = open_database(settings.database.url, settings.data_dir)
    try:
        yield engine
    except SQLAlchemyError as error:
        raise InputError(f"the database {shown(engine)} fails: {reason(error)}") from None
    finally:
        engine.dispose()


@contextmanager
def open_registry(config: Path) -> Iterator[tuple[Engine, CertificateService]]:
    """On the way out, the broker on this machine is brought up to date, whether or not a controller runs."""
    settings = load_toml(config, ControllerConfig)
    if settings.fleet is None:
        raise InputError(f"{config} has no [fleet] table, so there is no registry. `wattflock setup` writes one")
    with database(settings) as engine:
        yield engine, (certificates := CertificateService(engine, settings.fleet, settings.data_dir))
        certificates.sync()


def ask_password() -> str:
    """From the terminal, or from a pipe."""
    try:
        password = _read_password()
        password.encode()  # which fails for bytes that were not text
    except UnicodeError:
        raise InputError(f"the password is not valid {sys.stdin.encoding}. Set the terminal to that encoding") from None
    return password


def _read_password() -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    if (password := getpass.getpass()) != getpass.getpass("Again: "):
        raise InputError("the two passwords differ")
    return password


def actor() -> str:
    return f"{os.environ.get('SUDO_USER') or getpass.getuser()} (command line)"


def add_shared_commands(app: App, kind: Kind) -> None:
    @app.command(
        name="list", help=f"Show each {kind}'s role.\n\nExample: `wattflock {kind} list --config controller.toml`"
    )
    def _list(*, config: ConfigFile, as_json: Json = False) -> None:
        with database(config) as engine:
            roles = {
                credential.name: credential.role for credential in load_credentials(engine) if credential.kind == kind
            }
        print_result({f"{kind}s": roles}, as_json=as_json)

    @app.command(
        name="set",
        help=f"Change a {kind}'s role, and nothing else. A fleet-viewer cannot see households' pay and loads.\n\n"
        f"Example: `wattflock {kind} set NAME --role fleet-viewer --config controller.toml`",
    )
    def _set(name: str, /, *, role: Role, config: ConfigFile) -> None:
        with database(config) as engine:
            set_role(engine, kind, name, role, actor())

    @app.command(
        name="remove",
        help=f"Remove a {kind}. A running controller notices within a second or two.\n\n"
        f"Example: `wattflock {kind} remove NAME --config controller.toml`",
    )
    def _remove(name: str, /, *, config: ConfigFile) -> None:
        with database(config) as engine:
            remove(engine, kind, name, actor())
