"""The `wattflock` command, as its user runs it."""

import json
import subprocess
import sys
from contextlib import contextmanager

WATTFLOCK = [sys.executable, "-m", "wattflock"]


def run(*arguments, **options):
    return subprocess.run([*WATTFLOCK, *map(str, arguments)], capture_output=True, text=True, timeout=100, **options)


def result(*arguments):
    done = run(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def refusal(*arguments):
    """The one message of a command that was given bad input."""
    done = run(*arguments)
    assert (done.returncode, done.stdout) == (2, ""), done.stderr
    assert "Traceback" not in done.stderr
    return done.stderr


@contextmanager
def running(*arguments, **options):
    with subprocess.Popen([*WATTFLOCK, *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()
