"""Finds the subcommand, imports only that one, and turns errors into exit codes."""

import logging
import os
import sys
from importlib.util import find_spec

from wattflock_protocols import InputError, __version__

from .encoding import accept_any_text

# Name: (the package that it needs, its help). The Pi's wheel has only the agent's package.
_COMMANDS = {
    "demo": ("wattflock_simulator", "Run a broker, the controller and a simulated fleet, live."),
    "simulate": ("wattflock_simulator", "Run the same fleet on a virtual clock, with no sockets."),
    "samples": ("wattflock_simulator", "Write small synthetic files, for the examples of the other commands."),
    "allocate": ("wattflock_controller", "Split one amount of energy among a fleet."),
    "inspect": ("wattflock_controller", "Show what is understood of a file of prices, loads or signals."),
    "score": ("wattflock_controller", "Score a regulation trace."),
    "credits": ("wattflock_controller", "Work out what regulation would earn at a file's prices."),
    "ace": ("wattflock_controller", "Scale an area control error into a signal."),
    "plan": ("wattflock_controller", "Plan arbitrage, a bid, peak shaving, a feeder or a network."),
    "forecast": ("wattflock_controller", "Forecast a site's load a day ahead, and measure the error."),
    "owners": ("wattflock_controller", "Work out whether a battery pays its owner."),
    "settle": ("wattflock_controller", "Turn stored measurements into revenue and owners' statements."),
    "study": ("wattflock_simulator", "Run the papers' experiments again, and write a report."),
    "setup": ("wattflock_controller", "Set up a server: its config, the fleet's authority and the first operator."),
    "controller": ("wattflock_controller", "Run the controller and its control room."),
    "enroll": ("wattflock_controller", "Register units, and make the tokens that they join with."),
    "revoke": ("wattflock_controller", "Cut units off at once."),
    "seats": ("wattflock_controller", "Say how many controllers of a cluster share the fleet."),
    "user": ("wattflock_controller", "Say who may sign in to the control room."),
    "token": ("wattflock_controller", "Say which programs may call the API."),
    "backup": ("wattflock_controller", "Copy the controller's database and keys to one file, while it runs."),
    "restore": ("wattflock_controller", "Load a backup into an empty database."),
    "doctor": ("wattflock_agent", "Check this server or this Pi, and give the cure for each problem."),
    "join": ("wattflock_agent", "Join a fleet, with a token from its operator."),
    "agent": ("wattflock_agent", "Run the agent beside one device."),
    "status": ("wattflock_agent", "Show what this home's battery is doing, and change the owner's settings."),
    "pair": ("wattflock_agent", "Make a one-time link that lets a phone into this home's page."),
    "probe": ("wattflock_agent", "Show what a device is and what it is doing. It only reads."),
    "bench": ("wattflock_simulator", "Test one device, real or simulated, and write a report."),
    "device": ("wattflock_simulator", "Serve one simulated device."),
}


def main() -> None:
    accept_any_text()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for chatty in ("alembic", "matplotlib"):
        logging.getLogger(chatty).setLevel(logging.WARNING)
    try:
        if sys.argv[1:2] == ["agent"]:
            from .commands.agent import agent

            agent()
        else:
            _run_subcommand()
    except InputError as error:
        print(f"wattflock: {error}", file=sys.stderr)
        sys.exit(2)
    except PermissionError as error:
        cure = "Run this with sudo. On an installed machine, `sudo wattflock doctor` checks the files' owners"
        print(f"wattflock: {error.filename or 'the system refuses'}: {error.strerror}. {cure}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)


def _run_subcommand() -> None:
    from cyclopts import App, CycloptsError, Parameter

    app = App(
        name="wattflock",
        help="An open virtual power plant for household batteries.\n\nExample: `wattflock demo`",
        version=__version__,
        default_parameter=Parameter(negative=()),
    )
    for order, (name, (package, summary)) in enumerate(_COMMANDS.items()):
        if find_spec(package):
            asked_for = name in sys.argv[1:2]  # then its own docstring is the help
            app.command(f"wattflock.commands.{name}:{name}", name, sort_key=order, help=None if asked_for else summary)
    try:
        app(exit_on_error=False, print_error=False)
    except CycloptsError as error:
        raise InputError(str(error)) from None
