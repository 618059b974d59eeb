"""A web server, on a thread and an event loop of its own."""

import os
import socket
import ssl
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp

from wattflock_protocols import InputError
from wattflock_protocols.broker import authority

_MOST_CONNECTIONS = 500


class WebCertificate:
    """A public certificate is renewed in its files every few months, while the controller runs."""

    def __init__(self, tls: ssl.SSLContext, certificate: Path, key: Path | None) -> None:
        self._tls = tls
        self._files = certificate, key
        self._loaded = b""

    def follow_files(self) -> None:
        """A pair that is half replaced is tried on a spare context first, so it cannot spoil the one in use."""
        with suppress(OSError):
            if (content := self._files[0].read_bytes()) != self._loaded:
                for context in (ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), self._tls):
                    context.load_cert_chain(*self._files, password="")
                self._loaded = content


@contextmanager
def serving(what: str, app: ASGIApp, host: str, port: int, tls: ssl.SSLContext | None) -> Iterator[str]:
    """Yields its address."""
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        raise InputError(f"{what} cannot listen on {host}, port {port}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        access_log=False,
        limit_concurrency=_MOST_CONNECTIONS,
        timeout_graceful_shutdown=2,
    )
    config.load()
    config.ssl = tls  # the caller's own, so that it can renew the certificate in place
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), name=what, daemon=True)
    thread.start()
    try:
        yield f"{'https' if tls else 'http'}://{authority(host, listener.getsockname()[1])}/"
    finally:
        server.should_exit = True
        thread.join(5)
        listener.close()
