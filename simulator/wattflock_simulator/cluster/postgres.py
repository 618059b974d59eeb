"""A PostgreSQL server of our own, on loopback, to be crashed and frozen."""

import itertools
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from sqlalchemy import text

from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.store.database import make_engine
from wattflock_protocols import InputError


def pg_ctl() -> str | None:
    """None if the server or its driver is not installed."""
    found = shutil.which("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
    return str(found) if found and find_spec("psycopg") else None


class Postgres:
    def __init__(self, host: str = "127.0.0.1") -> None:
        if (found := pg_ctl()) is None:
            raise InputError('this needs PostgreSQL: sudo apt-get install postgresql, and pip install ".[postgres]"')
        self._pg_ctl = found
        self._host = host
        self._folder = Path(tempfile.mkdtemp(prefix="wattflock-postgres-"))
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        self._port, self._numbers = free_port(), itertools.count()
        self._busy = threading.RLock()  # or `close` could miss a server that another thread is starting
        try:
            if self._user:
                shutil.chown(self._folder, self._user)
            self._control("initdb", "-o", "--auth=trust --username=test --no-sync --encoding=UTF8 --no-locale")
            self.start()
        except BaseException:
            self.close()
            raise

    def start(self) -> None:
        self._control("start", "-l", f"{self._folder}/log", "-o", f"-h {self._host} -p {self._port} -k '' -F")

    def kill(self) -> None:
        """With no checkpoint, so that the next start recovers from the log."""
        with self._busy:
            if self._pid_file.exists():
                self.thaw()
                self._control("stop", "--mode=immediate")

    def freeze(self) -> None:
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal(signal.SIGCONT)

    def close(self) -> None:
        self.kill()
        shutil.rmtree(self._folder)

    def new_database(self, encoding: str = "UTF8") -> str:
        """Returns its URL."""
        server, name = f"postgresql://test@{self._host}:{self._port}", f"db{next(self._numbers)}"
        engine = make_engine(f"{server}/postgres", self._folder)
        with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            connection.execute(text(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0"))
        engine.dispose()
        return f"{server}/{name}"

    @property
    def _pid_file(self) -> Path:
        return self._folder / "data/postmaster.pid"

    def _signal(self, number: signal.Signals) -> None:
        """Each of its children has a process group of its own."""
        os.kill(server := int(self._pid_file.read_bytes().split()[0]), number)
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == server:
                    os.kill(int(stat.parent.name), number)

    def _control(self, *arguments: str) -> None:
        command = [self._pg_ctl, "--silent", "-D", f"{self._folder}/data", *arguments]
        with self._busy:  # in a session of its own, so that Ctrl-C does not leave the job half done
            subprocess.run(
                command,
                user=self._user,
                cwd=self._folder,
                check=True,
                stdout=subprocess.DEVNULL,
                start_new_session=True,
            )
