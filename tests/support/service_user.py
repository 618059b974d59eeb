"""The `wattflock` command on a machine whose state folder belongs to a service's user. That needs root."""

import os
import pwd
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest

NOBODY = pwd.getpwnam("nobody")
AS_NOBODY = {"user": NOBODY.pw_uid, "group": NOBODY.pw_gid, "extra_groups": []}


@contextmanager
def state_folder():
    """It is not under tmp_path, which only root can enter."""
    if os.geteuid() != 0:
        pytest.skip("only root can act as another user")
    with tempfile.TemporaryDirectory() as folder:
        os.chown(folder, NOBODY.pw_uid, NOBODY.pw_gid)
        yield Path(folder)


def not_nobodys(folder):
    return [path for path in folder.rglob("*") if path.lstat().st_uid != NOBODY.pw_uid]


def start(*arguments, **options):
    """With a Python that any user can run, as an installed machine has. Ours may be in root's home."""
    command = [_public_python(), "-m", "wattflock", *map(str, arguments)]
    return subprocess.Popen(command, env=_environment(), cwd="/", text=True, stderr=subprocess.PIPE, **options)


def _environment():
    libraries = [path for path in sys.path if "site-packages" in path or not path.startswith(sys.base_prefix)]
    return os.environ | {"PYTHONPATH": os.pathsep.join(libraries)}


@cache
def _public_python():
    for python in (sys.executable, f"/usr/bin/python3.{sys.version_info.minor}"):
        try:
            command = [python, "-c", "import wattflock.main"]
            subprocess.run(command, env=_environment(), cwd="/", check=True, capture_output=True, **AS_NOBODY)
        except (OSError, subprocess.CalledProcessError):
            continue
        return python
    pytest.skip("the user nobody cannot run this checkout")
