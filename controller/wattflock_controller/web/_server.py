"""The web server, on a thread and an event loop of its own."""

import logging
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn
from fastapi import FastAPI

from wattflock_controller._config import WebConfig
from wattflock_protocols import InputError

from ._guards import LOOPBACK

_log = logging.getLogger(__name__)


@contextmanager
def serving(app: FastAPI, config: WebConfig) -> Iterator[str]:
    """Yields the address of the page."""
    six = ":" in config.host
    try:
        listener = socket.create_server((config.host, config.port), family=socket.AF_INET6 if six else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise InputError(f"the control room cannot listen on {config.host}, port {config.port}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    if config.host not in LOOPBACK:
        _log.warning("the control room speaks plain HTTP. Beyond this machine, put it behind a proxy with TLS")
    server = uvicorn.Server(
        uvicorn.Config(app, log_config=None, log_level="warning", access_log=False, timeout_graceful_shutdown=2)
    )
    stopping = threading.Event()
    thread = threading.Thread(target=server.run, args=([listener],), name="web", daemon=True)
    thread.start()
    threading.Thread(target=app.state.room.access.keep_fresh, args=(stopping,), name="access", daemon=True).start()
    try:
        yield f"http://{f'[{config.host}]' if six else config.host}:{listener.getsockname()[1]}/"
    finally:
        stopping.set()
        server.should_exit = True
        thread.join(5)
        listener.close()
