"""Not parsed by Cyclopts, which would take a tenth of the agent's memory for as long as it runs."""

import asyncio
import ctypes
import gc
import logging
import sys
from pathlib import Path
from typing import NamedTuple

from wattflock.running import run_until_stopped
from wattflock_agent import service
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.installation import Installation
from wattflock_agent.storage.journal import JournalError
from wattflock_agent.systemd import SERIAL_GROUP, notify_alive
from wattflock_protocols.broker import Broker
from wattflock_protocols.service_user import become_owner_of, require_usable

_M_ARENA_MAX = -8  # mallopt(3)


class _Flags(NamedTuple):
    config: Path
    broker: str | None = None
    restore: bool = False


def agent() -> None:
    flags = _parse(sys.argv[2:])
    installation = Installation(flags.config)
    become_owner_of(installation.local.journal.parent, SERIAL_GROUP)
    if not flags.restore:  # the owner's settings can be given back from a journal that can only be read
        require_usable(installation.local.state_files())
    step = installation.next_step()
    config = None if step == "device" and not flags.broker else installation.config()
    _spare_memory()
    try:
        if flags.restore:
            if config and asyncio.run(service.restore(config)):
                logging.info("the owner's settings are back")
        elif config and flags.broker:
            run_until_stopped(service.run_agent(config.on_broker(Broker.from_url(flags.broker)), alive=notify_alive))
        else:
            run_until_stopped(service.install_and_run(installation, notify_alive))
    except (DeviceError, JournalError) as error:
        sys.exit(f"wattflock: the owner's settings may not be back yet: {error}. The next start tries again")


def _parse(arguments: list[str]) -> _Flags:
    match arguments:
        case ["--config", path] if not path.startswith("-"):  # as the service runs it, which spares even argparse
            return _Flags(Path(path))
    from argparse import ArgumentParser

    parser = ArgumentParser(
        "wattflock agent",
        description="Run the agent beside one device until it is stopped, which gives the device back to its owner.",
        epilog="Example: wattflock agent --config /etc/wattflock/agent.toml",
        allow_abbrev=False,
    )
    parser.add_argument("--config", type=Path, required=True, help="a TOML file, described in docs/reference/config.md")
    parser.add_argument(
        "--broker", metavar="mqtt://HOST:PORT", help="use this broker, in place of the config's or the fleet's"
    )
    parser.add_argument(
        "--restore", action="store_true", help="only put back any settings that a killed agent left changed, and exit"
    )
    return _Flags(**vars(parser.parse_args(arguments)))


def _spare_memory() -> None:
    """TLS runs on other threads. Let it use what the start has left over, and not a new heap for each."""
    gc.collect()
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
