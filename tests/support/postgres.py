"""A real PostgreSQL server of the tests' own, on loopback."""

import itertools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.support.needs import find, missing
from wattflock_controller._broker import free_port


class Postgres:
    def __init__(self):
        found = find("pg_ctl") or max(Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None)
        self._pg_ctl = found or missing("PostgreSQL is not installed")
        self._folder = tempfile.mkdtemp(prefix="wattflock-postgres-")
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        self._port, self._numbers = free_port(), itertools.count()
        if self._user:
            shutil.chown(self._folder, self._user)
        self._control("initdb", "-o", "--auth=trust --username=test --no-sync --encoding=UTF8 --no-locale")
        self.start()

    def start(self):
        self._control("start", "-l", f"{self._folder}/log", "-o", f"-h 127.0.0.1 -p {self._port} -k '' -F")

    def stop(self):
        self._control("stop", "--mode=immediate")

    def remove(self):
        self.stop()
        shutil.rmtree(self._folder)

    def new_database(self):
        server, name = f"postgresql://test@127.0.0.1:{self._port}", f"db{next(self._numbers)}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"

    def _control(self, *arguments):
        command = [self._pg_ctl, "--silent", "-D", f"{self._folder}/data", *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL)
