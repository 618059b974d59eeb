"""What some tests need from outside the repository: programs, and real data."""

import os
import shutil
from pathlib import Path

import pytest


def missing(reason):
    """Without an outside program, a test skips on a user's machine. It fails in CI, which installs them all."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def find(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")


def program(name):
    return find(name) or missing(f"{name} is not installed")


def real_data():
    """The folder that WATTFLOCK_DATA names. Without it a test skips, in CI too, since a clone does not have it.

    Only the folder is checked. So a file that is missing from it fails the test that reads the file.
    """
    name = os.environ.get("WATTFLOCK_DATA")
    if not name:
        pytest.skip("needs real data, and WATTFLOCK_DATA is not set. See docs/reference/real-data.md")
    if not Path(name).is_dir():
        pytest.skip(f"needs real data, and WATTFLOCK_DATA ({name}) is not a folder. See docs/reference/real-data.md")
    return Path(name).resolve()
