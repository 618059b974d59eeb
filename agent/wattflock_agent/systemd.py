"""systemd's watchdog, which restarts an agent whose loop has hung. See sd_notify(3)."""

import os
import socket
from contextlib import suppress

SERIAL_GROUP = "dialout"  # the unit file adds it to the groups of the agent's user


def notify_alive() -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.setblocking(False)
            systemd.sendto(b"READY=1\nWATCHDOG=1", address.replace("@", "\0", 1) if address[0] == "@" else address)
