"""The `wattflock` command, as its user runs it."""

import json
import multiprocessing
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support import forked

WATTFLOCK = [sys.executable, "-m", "wattflock"]


_forking = multiprocessing.get_context("forkserver")
_forking.set_forkserver_preload(forked.PRELOADED)


def run(*arguments, input="", cwd=None, env=None, check=False):
    """In a process of its own, which saves a second or two by not starting afresh. `running` does start afresh."""
    arguments = list(map(str, arguments))
    if env:  # which only a new process would heed in full
        options = {"input": input, "cwd": cwd, "env": env, "check": check}
        return subprocess.run([*WATTFLOCK, *arguments], capture_output=True, text=True, timeout=100, **options)
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, name) for name in ("in", "out", "err")]
        for path, text in zip(streams, (input, "", ""), strict=True):
            path.write_text(text)
        process = _forking.Process(target=forked.command, args=(arguments, streams, cwd or Path.cwd()))
        process.start()
        try:
            process.join(100)
        finally:
            process.kill()
        done = subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in streams[1:]))
    assert done.returncode is not None, f"it did not end: {done.stderr}"
    assert not (check and done.returncode), done.stderr
    return done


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
