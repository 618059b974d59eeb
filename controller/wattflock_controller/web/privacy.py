"""What each route gives to a caller who may not see single households. A route that is not classed here is refused."""

import json
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Annotated, TypeAlias

from fastapi import Depends, HTTPException, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from wattflock_controller.store.credentials import Credential

from . import withholding
from .context import Context, WebContext, problem, viewer
from .routes.grid import grid
from .routes.programs import find_program
from .withholding import FEWEST_HOMES, Json

_Filter: TypeAlias = Callable[[Json], Json]
# A rule raises a refusal, or gives the filter for the route's answer, or gives None to leave the answer whole.
_Rule: TypeAlias = Callable[[Request, WebContext], Awaitable[_Filter | None]]

_FILTER_KEY = "wattflock.filter"  # in the request's scope


def _refusal(field: str | None = None) -> HTTPException:
    return problem(403, field, "This is withheld from a fleet-viewer, because it can show a single household")


async def _whole(_request: Request, _context: WebContext) -> None:
    return None


async def _refused(_request: Request, _context: WebContext) -> None:
    raise _refusal()


def _filtered(by: _Filter) -> _Rule:
    async def rule(_request: Request, _context: WebContext) -> _Filter:
        return by

    return rule


async def _unit_page(request: Request, _context: WebContext) -> _Filter:
    """The order of the rows would show what their values do not."""
    if set(request.query_params.getlist("sort")) - {"id", "state", "heard_s_ago"}:
        raise _refusal("sort")
    return withholding.unit_page


async def _grid(request: Request, context: WebContext) -> _Filter:
    """Trying several values of `above` would find a node's flow."""
    if set(request.query_params.getlist("above")) - {"0", "0.0"}:
        raise _refusal("above")
    unpaged = await grid(context, limit=sys.maxsize, offset=0, above=0.0)
    return partial(withholding.grid, large=withholding.large_nodes(unpaged.nodes, unpaged.fleet.units_with_load))


async def _recent(_request: Request, context: WebContext) -> _Filter | None:
    sites = context.controller.snapshot.recent_site
    has_few_homes = any(site and site.coverage and site.coverage.homes_counted < FEWEST_HOMES for site in sites)
    return withholding.recent_site if has_few_homes else None


async def _report(request: Request, context: WebContext) -> _Filter:
    try:
        program_id = int(request.path_params["program_id"])
    except ValueError:
        raise problem(422, "program_id", "It should be a whole number") from None
    program = await find_program(program_id, context)
    return partial(withholding.report, of_some_groups=program.groups is not None)


async def _export(request: Request, _context: WebContext) -> None:
    if request.path_params["record"] != "history":
        raise _refusal("record")


# Every GET route. The other methods need an operator.
RULES: dict[str, _Rule] = {
    "/healthz": _whole,
    "/metrics": _whole,
    "/session": _whole,
    "/status": _filtered(withholding.status),
    "/recent": _recent,
    "/history": _whole,
    "/groups": _whole,
    "/units": _unit_page,
    "/units/{group}/{unit}": _filtered(withholding.unit),
    "/units/{group}/{unit}/intervals": _refused,
    "/units/{group}/{unit}/ageing": _refused,
    "/grid": _grid,
    "/outages": _whole,
    "/outages/coming": _whole,
    "/load-shedding": _whole,
    "/programs": _whole,
    "/programs/{program_id}": _whole,
    "/programs/{program_id}/report": _report,
    "/program-kinds": _whole,
    "/timeline": _whole,
    "/demo/faults": _whole,
    "/alarms": _filtered(withholding.alarms),
    "/audit": _filtered(withholding.audit_log),
    "/exports/{record}.csv": _export,
    "/series": _filtered(withholding.uploads),
    "/settlements": _whole,
    "/settlements/{settlement_id}/index.{form}": _refused,
    "/settlements/{settlement_id}/statement-{number}.{form}": _refused,
}


async def apply_rule(request: Request, context: Context, caller: Annotated[Credential, Depends(viewer)]) -> None:
    if caller.sees_households:
        return
    if request.method != "GET":
        raise problem(403, None, "Only an operator may do this")
    rule = RULES.get(request.scope["route"].path.removeprefix("/api/v1"), _refused)
    request.scope[_FILTER_KEY] = await rule(request, context)


class FilterAnswers:
    """Runs the filter that `apply_rule` chose. If the filter fails, nothing of the answer is sent."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        held: bytearray | None = None

        async def filtered_send(message: Message) -> None:
            nonlocal held
            if message["type"] == "http.response.start" and message["status"] < 300 and scope.get(_FILTER_KEY):
                held = bytearray()
            elif held is None:
                await send(message)
            else:
                held += message.get("body", b"")
                if not message.get("more_body"):
                    await JSONResponse(scope[_FILTER_KEY](json.loads(held)))(scope, receive, send)

        await self._app(scope, receive, filtered_send)
