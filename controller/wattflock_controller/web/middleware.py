"""Checks on every request, before any route sees it."""

import time
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wattflock_controller.cluster.seats import COORDINATOR

from .context import WebContext, problem

_MAX_BODY_BYTES = 256 * 2**10
MAX_UPLOAD_BYTES = 32 * 2**20  # read only once the caller is known to be an operator
_UPLOAD_PATHS = ("/api/v1/series/", "/api/v1/timetables/")
_LOOPBACK = ("localhost", "127.0.0.1", "::1")

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


class RequestChecks:
    def __init__(self, app: ASGIApp, context: WebContext) -> None:
        self._app = app
        self._context = context
        self._hosts = {*_LOOPBACK, *(host.lower() for host in (context.config.host, *context.config.public_hosts))}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        received, most = 0, MAX_UPLOAD_BYTES if scope["path"].startswith(_UPLOAD_PATHS) else _MAX_BODY_BYTES

        async def limited_receive() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > most:
                raise problem(413, "body", f"It is over {most // 1024:,} kB")
            return message

        async def marked_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        app = self._refusal(Headers(scope=scope)) or self._referral(scope) or self._app
        await app(scope, limited_receive, marked_send)

    def _refusal(self, headers: Headers) -> JSONResponse | None:
        host, origin = headers.get("host", ""), headers.get("origin")
        # A page elsewhere can point its own name at this address, but cannot make the browser send ours.
        if _hostname(f"//{host}") not in self._hosts:
            return _refuse(400, "Host", "This name is not in web.public_hosts")
        if origin is not None and origin.partition("://")[2] != host:
            return _refuse(403, "Origin", "Requests from other sites are refused")
        return None

    def _referral(self, scope: Scope) -> Response | None:
        """In a cluster, only the coordinator has a control room."""
        controller, now = self._context.controller, time.monotonic()
        if (
            not controller.cluster
            or controller.assignment.seat == COORDINATOR
            or scope["path"] in ("/healthz", "/metrics")
        ):
            return None
        peers = controller.cluster.peers
        if (heard := peers.holders.get(COORDINATOR)) and peers.fresh(heard, now) and heard.report.url != peers.url:
            return RedirectResponse(
                heard.report.url
                + (b"%s?%s" % (scope["raw_path"], scope["query_string"])).decode("latin-1").lstrip("/").rstrip("?")
            )
        return _refuse(503, None, "No controller coordinates just now. Try again in a few seconds")


def _hostname(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None


def _refuse(status: int, field: str | None, message: str) -> JSONResponse:
    return JSONResponse({"errors": [{"field": field, "message": message}]}, status)
