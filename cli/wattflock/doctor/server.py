"""The checks of a server. To add one, write a function from a `Server` to a `Finding`, and name it in `CHECKS`."""

import os
import sqlite3
import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import URL, Connection, Engine, NullPool, create_engine
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store import postgresql
from wattflock_controller.store.backup import revision_of
from wattflock_controller.store.database import SQLITE_FILE, make_engine, reason, shown, state_files
from wattflock_protocols.broker import is_loopback
from wattflock_protocols.config import Section, load_toml

from . import server_health
from .files import check_owners, is_there
from .findings import CannotCheckError, Finding, ok, problem, unchecked

_SQLITE = "the database is SQLite"
_NO_DATA_CURE = "Correct data_dir or database.url, restore a backup, or run: wattflock setup"


class Server:
    """What the checks look at. Making one raises InputError if the config is wrong."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = load_toml(path, ControllerConfig)
        self.sqlite_file = None if self.config.database.url else self.config.data_dir / SQLITE_FILE
        self.unreachable: str | None = None  # why the database could not be opened
        if self.sqlite_file:
            self.engine = _read_only_sqlite(self.sqlite_file)
        else:
            self.engine = make_engine(self.config.database.url, self.config.data_dir)

    @contextmanager
    def database(self) -> Iterator[Connection]:
        """A connection that cannot write, and that runs no migration. Without one, the check counts as not checked."""
        if self.sqlite_file and not is_there(self.sqlite_file):
            self.unreachable = f"there is no {self.sqlite_file}"
        try:
            connection = None if self.unreachable else self.engine.connect()
        except SQLAlchemyError as error:
            self.unreachable = reason(error)  # kept, so that each later check does not wait for it again
            connection = None
        if connection is None:
            raise CannotCheckError("the database cannot be opened")
        try:
            with connection:
                yield connection if self.sqlite_file else connection.execution_options(postgresql_readonly=True)
        finally:
            self.engine.dispose()


def files(server: Server) -> Finding:
    folder = server.config.data_dir
    inputs = [server.path, *_paths_in(server.config)]
    if not server.sqlite_file and (named := server.engine.url.query.get("sslrootcert", "system")) != "system":
        inputs.append(Path(str(named)))
    return check_owners(folder, state_files(folder), inputs)


def database(server: Server) -> Finding:
    name = server.sqlite_file or shown(server.engine)
    if server.sqlite_file and is_there(server.sqlite_file) and not os.access(server.sqlite_file, os.R_OK):
        return unchecked(f"{name} is closed to this user. Run this with sudo")
    try:
        with server.database() as connection:
            revision = revision_of(connection)
    except CannotCheckError:
        return _why_unreachable(server, str(server.unreachable))
    except SQLAlchemyError as error:
        return problem(f"cannot read {name}: {reason(error)}", "If it is damaged, restore a backup into a new database")
    if revision is None:
        return problem(f"no controller has used {name}", _NO_DATA_CURE)
    return ok(f"{name} answers")


def database_encoding(server: Server) -> Finding:
    if server.sqlite_file:
        return ok(f"{_SQLITE}, which holds any text")
    with server.database() as connection:
        encoding = postgresql.encoding_of(connection)
    if postgresql.holds_any_text(encoding):
        return ok(f"{encoding}, which holds any text that wattflock stores")
    return problem(
        f"the database has the encoding {encoding}, which cannot hold every name",
        f"Stop the controller, and take a backup. Make a new database with `{postgresql.CREATE_DATABASE}`, "
        "name it in database.url, and restore the backup",
    )


def database_tls(server: Server) -> Finding:
    if server.sqlite_file:
        return ok(f"{_SQLITE}, which uses no network")
    url = server.engine.url
    mode = postgresql.tls_mode(url)
    if mode not in ("verify-ca", "verify-full"):
        if _is_local(url):
            return ok("the database is on this machine")
        return problem(f"with sslmode={mode}, nothing proves who the server is", postgresql.ROOT_CERTIFICATE_CURE)
    authorities = postgresql.root_certificate(url)
    if authorities is None:
        return problem(f"sslmode={mode} needs sslrootcert", postgresql.ROOT_CERTIFICATE_CURE)
    try:
        ssl.create_default_context(cafile=authorities)
    except PermissionError:
        return unchecked(f"{authorities} is closed to this user. Run this with sudo")
    except OSError:
        return problem(f"{authorities} is missing, or holds no PEM certificate", postgresql.ROOT_CERTIFICATE_CURE)
    with server.database():
        return ok(f"an authority in {authorities} has signed the server's certificate")


CHECKS: dict[str, Callable[[Server], Finding]] = {
    "files": files,
    "database": database,
    "database_encoding": database_encoding,
    "database_tls": database_tls,
    "rejected_rows": server_health.rejected_rows,
    "disk": server_health.disk,
    "backup": server_health.backup,
    "certificates": server_health.certificates,
    "broker": server_health.broker,
    "broker_reload": server_health.broker_reload,
}


def _why_unreachable(server: Server, why: str) -> Finding:
    if server.sqlite_file:
        return problem(why, _NO_DATA_CURE)
    cure = postgresql.connection_cure(server.engine.url, why)
    if cure == postgresql.SERVICE_USER_CURE and os.geteuid() == 0:
        return unchecked(cure)
    cure = cure or "Start PostgreSQL, or correct database.url"
    return problem(f"cannot open {shown(server.engine)}: {why}", cure)


def _read_only_sqlite(path: Path) -> Engine:
    def connect() -> sqlite3.Connection:
        # With no -wal file, nobody has the database open. Even a reader would then make that file, and leave it.
        mode = "mode=ro" if is_there(path.with_name(f"{path.name}-wal")) else "immutable=1"
        return sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)

    return create_engine("sqlite://", creator=connect, poolclass=NullPool)


def _is_local(url: URL) -> bool:
    host = str(url.query.get("host") or url.host or os.environ.get("PGHOST") or "/")
    return host.startswith("/") or is_loopback(host)


def _paths_in(value: object) -> Iterator[Path]:
    """Every file that a config names."""
    if isinstance(value, Path):
        yield value
    elif isinstance(value, Section):
        yield from _paths_in(vars(value))
    elif isinstance(value, dict | tuple):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _paths_in(inner)
