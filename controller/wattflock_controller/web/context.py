"""What every route is given: the controller, and a caller whose role has been checked."""

import asyncio
import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeAlias

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from sqlalchemy import Engine, Select

from wattflock_controller.operations.fault_injection import FaultInjection
from wattflock_controller.runtime.config import WebConfig
from wattflock_controller.runtime.controller import Controller
from wattflock_controller.store.credentials import Credential

from .auth import Access

_STORE_WAIT_S = 2


@dataclass
class WebContext:
    controller: Controller  # in a cluster, a new one with each change of seat
    engine: Engine
    access: Access
    config: WebConfig
    drills: FaultInjection | None
    one_upload: asyncio.Lock = field(default_factory=asyncio.Lock)  # so that a worker is always free to plan

    async def stored(self) -> None:
        """Wait for the database to take what was just decided. If it is down, the decision stands and waits."""
        if not self.controller.writer.problem:
            with suppress(TimeoutError):
                async with asyncio.timeout(_STORE_WAIT_S):
                    await asyncio.wrap_future(self.controller.writer.flushed())

    def rows(self, query: Select[Any]) -> list[dict[str, Any]]:
        """Blocks, so it is only for routes that run on a worker thread."""
        with self.engine.connect() as connection:
            return [dict(row) for row in connection.execute(query).mappings()]


def problem(status: int, field: str | None, message: str, **headers: str) -> HTTPException:
    return HTTPException(
        status, {"field": field, "message": message}, {k.replace("_", "-"): v for k, v in headers.items()}
    )


def cookie_name(request: Request) -> str:
    """Browsers share cookies between the ports of a host."""
    return f"wattflock-{(request.scope.get('server') or ('', 0))[1]}"


async def _context(request: Request) -> WebContext:
    context: WebContext = request.app.state.context
    return context


Context: TypeAlias = Annotated[WebContext, Depends(_context)]
_bearer = HTTPBearer(auto_error=False, description="From `wattflock token add`")
Bearer: TypeAlias = Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]


async def viewer(request: Request, context: Context, bearer: Bearer) -> Credential:
    if bearer and (token := context.access.by_token(bearer.credentials)):
        return token
    session = None if bearer else context.access.session(request.cookies.get(cookie_name(request), ""))
    if session is None:
        raise problem(401, None, "Sign in, or send an API token", WWW_Authenticate="Bearer")
    sent = request.headers.get("X-CSRF-Token", "")
    if request.method not in ("GET", "HEAD") and not secrets.compare_digest(sent.encode(), session.csrf_token.encode()):
        raise problem(403, "X-CSRF-Token", "It is missing or wrong. Reload the page")
    return session.credential


async def _operator(caller: Annotated[Credential, Depends(viewer)]) -> str:
    if caller.role != "operator":
        raise problem(403, None, "Only an operator may do this")
    return caller.name if caller.kind == "user" else f"token {caller.name}"


Operator: TypeAlias = Annotated[str, Depends(_operator)]  # as the audit log names them
