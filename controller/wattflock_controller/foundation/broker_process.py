"""The broker that runs on this machine with a config of ours. Finding it needs Linux."""

import os
import signal
from contextlib import suppress
from pathlib import Path

_PROGRAMS = ("nats-server", "mosquitto")
_SERVICES = ("wattflock-nats.service", "wattflock-mosquitto.service")


def find_broker(config: Path) -> list[int]:
    """By its command line. A pid file cannot be trusted, since a second broker overwrites it before it fails."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, IndexError):
            program, *arguments = os.fsdecode((process / "cmdline").read_bytes()).split("\0")
            if Path(program).name in _PROGRAMS and any(_names(process, word, config) for word in arguments):
                found.append(int(process.name))
    return found


def reload_broker(config: Path) -> None:
    """If it runs. Both brokers keep their clients through a reload."""
    for pid in filter(_has_started, find_broker(config)):
        _signal(pid, signal.SIGHUP)


def restart_broker(config: Path) -> bool:
    """Ends it, but only if we or systemd will start it again. Returns whether it did."""
    supervised = [pid for pid in find_broker(config) if _is_supervised(pid)]
    for pid in supervised:
        _signal(pid, signal.SIGKILL)  # it may be hanging
    return bool(supervised)


def _names(process: Path, argument: str, config: Path) -> bool:
    path = Path(argument.removeprefix("--config=").removeprefix("-c="))
    return path.name == config.name and (process / "cwd" / path).resolve() == config.resolve()


def _has_started(pid: int) -> bool:
    """Until it has opened a socket, the signal to reload would end it."""
    with suppress(OSError):
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with suppress(OSError):
                if int(descriptor.name) > 2 and str(descriptor.readlink()).startswith("socket:"):
                    return True
    return False


def _is_supervised(pid: int) -> bool:
    with suppress(OSError):
        return any(service in Path(f"/proc/{pid}/cgroup").read_text(encoding="latin-1") for service in _SERVICES)
    return False


def _signal(pid: int, number: int) -> None:
    with suppress(ProcessLookupError):
        os.kill(pid, number)
