"""How `wattflock status` and `wattflock pair` reach the running agent: one line of JSON each way, on a Unix socket.

Only the agent's own user and root can open the socket.
"""

import asyncio
import json
import logging
import os
import socket
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from wattflock_protocols import InputError

_log = logging.getLogger(__name__)

SUFFIX = "sock"

_PATIENCE_S = 20.0

Answering = Callable[[dict[str, Any]], Awaitable[dict[str, Any]]]


async def serve(path: Path, answer: Answering) -> None:
    """Until cancelled. The caller must hold the journal's lock, because an earlier socket is removed."""

    async def talk(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(OSError, ValueError):
            async with asyncio.timeout(_PATIENCE_S):
                request = json.loads(await reader.readline())
                try:
                    reply = await answer(request)
                except InputError as error:
                    reply = {"error": str(error)}
                writer.write(json.dumps(reply).encode() + b"\n")
                await writer.drain()

    try:
        with _listening(path) as listener, closing(await asyncio.start_unix_server(talk, sock=listener)):
            await asyncio.Future()
    except OSError as error:
        _log.warning("wattflock status will not work, because %s cannot be made: %s", path, error.strerror)


@contextmanager
def _listening(path: Path) -> Iterator[socket.socket]:
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with _short(path) as address:
            listener.bind(address)
        try:
            path.chmod(0o600)
            yield listener
        finally:
            path.unlink(missing_ok=True)


def ask(path: Path, request: dict[str, Any]) -> dict[str, Any]:
    try:
        with socket.socket(socket.AF_UNIX) as connection, _short(path) as address:
            connection.settimeout(_PATIENCE_S)
            connection.connect(address)
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as stream:
                reply: dict[str, Any] = json.loads(stream.readline())
    except PermissionError:
        raise InputError(f"{path} is open only to the agent's user. Run this with sudo") from None
    except (FileNotFoundError, ConnectionRefusedError):
        raise InputError("the agent is not running. Start it: sudo systemctl start wattflock-agent") from None
    except (OSError, ValueError):
        raise InputError("the agent does not answer. See its log: journalctl -u wattflock-agent") from None
    if "error" in reply:
        raise InputError(reply["error"])
    return reply


@contextmanager
def _short(path: Path) -> Iterator[str]:
    """A socket's address has room for about 100 bytes, so on Linux its folder is named by an open descriptor."""
    if sys.platform != "linux":
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
