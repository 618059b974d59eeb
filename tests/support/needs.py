"""Outside programs and data: without them a test skips on a user's machine, and fails in CI."""

import os
import shutil

import pytest


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def find(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin:/opt/homebrew/sbin")


def program(name):
    return find(name) or missing(f"{name} is not installed")
