"""A small HTTP server on the agent's own event loop. It is bounded in every way, so it cannot hold up the guard."""

import asyncio
import logging
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from http import HTTPStatus
from typing import NamedTuple

import h11

_log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 32
_MOST_FROM_ONE_ADDRESS = 8  # a browser opens six
_MOST_BYTES = 16_384  # of a request
_ACCEPTS_APART_S = 0.005
_PATIENCE_S = 10.0  # for a request to arrive whole, and for its answer to leave
_BIND_AGAIN_S = 10.0


class Request(NamedTuple):
    method: str
    path: str
    headers: Mapping[str, str]  # with names in lower case
    body: bytes


class Response(NamedTuple):
    status: int
    body: bytes
    headers: Mapping[str, str]


Handler = Callable[[Request], Awaitable[Response]]


async def serve(host: str, port: int, handle: Handler) -> None:
    """Until cancelled. Each connection carries one request."""
    loop = asyncio.get_running_loop()
    open_from = Counter[str]()

    async def talk(connection: socket.socket, address: str) -> None:
        try:
            with connection, suppress(OSError):
                await _exchange(connection, handle)
        except Exception:  # a fault of the page must never stop the agent
            _log.exception("the page failed")
        finally:
            open_from.subtract([address])
            if not open_from[address]:
                del open_from[address]

    with await _listen(host, port) as listener:
        async with asyncio.TaskGroup() as tasks:
            while True:
                with suppress(OSError):
                    connection, (address, *_) = await loop.sock_accept(listener)
                    if open_from.total() < _MOST_CONNECTIONS and open_from[address] < _MOST_FROM_ONE_ADDRESS:
                        open_from[address] += 1
                        tasks.create_task(talk(connection, address))
                    else:
                        connection.close()
                await asyncio.sleep(_ACCEPTS_APART_S)


async def _listen(host: str, port: int) -> socket.socket:
    """The port may be in use, or the address not up yet. The agent works without its page in the meantime."""
    logged = None
    while True:
        try:
            listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
        except OSError as error:
            if str(error) != logged:
                _log.warning("the page cannot use page.host and page.port: %s; trying again", logged := str(error))
            await asyncio.sleep(_BIND_AGAIN_S)
        else:
            listener.setblocking(False)
            return listener


async def _exchange(connection: socket.socket, handle: Handler) -> None:
    protocol = h11.Connection(h11.SERVER, max_incomplete_event_size=_MOST_BYTES)
    try:
        async with asyncio.timeout(_PATIENCE_S):
            request = await _receive(connection, protocol)
    except h11.RemoteProtocolError as error:
        response = Response(error.error_status_hint, b"", {})
    else:
        if request is None:
            return
        response = await handle(request)
        if request.method == "HEAD":
            response = response._replace(body=b"")
    headers = [*response.headers.items(), ("Content-Length", str(len(response.body))), ("Connection", "close")]
    head = h11.Response(status_code=response.status, reason=HTTPStatus(response.status).phrase, headers=headers)
    async with asyncio.timeout(_PATIENCE_S):
        await asyncio.get_running_loop().sock_sendall(connection, protocol.send(head) + response.body)


async def _receive(connection: socket.socket, protocol: h11.Connection) -> Request | None:
    head: h11.Request | None = None
    body = bytearray()
    received = 0
    while True:
        match event := protocol.next_event():
            case h11.NEED_DATA:
                data = await asyncio.get_running_loop().sock_recv(connection, 1024)
                await asyncio.sleep(0)  # the call above does not yield while data waits
                received += len(data)
                if received > _MOST_BYTES:
                    raise h11.RemoteProtocolError("too large", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
                protocol.receive_data(data)
            case h11.Request():
                head = event
            case h11.Data():
                body += event.data
            case h11.EndOfMessage() if head:
                headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
                return Request(head.method.decode(), head.target.decode().partition("?")[0], headers, bytes(body))
            case _:
                return None
