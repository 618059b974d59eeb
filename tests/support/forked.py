"""Runs in a process that is forked from one which has already done the slow imports."""

import os
import sys

from wattflock.main import main

PRELOADED = [
    __name__,
    "cyclopts",
    "rich.console",
    "matplotlib.figure",
    "wattflock.credentials",
    "wattflock_controller.planning.feeder",
    "wattflock_simulator.bench.run",
    "wattflock_simulator.faults.campaign",
    "wattflock_simulator.studies",
]


def command(arguments, streams, cwd):
    for number, path in enumerate(streams):
        os.dup2(os.open(path, os.O_WRONLY if number else os.O_RDONLY), number)
    sys.stdin, sys.argv = open(0), ["wattflock", *arguments]  # noqa: SIM115
    os.chdir(cwd)
    main()
