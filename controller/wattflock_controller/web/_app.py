"""The application: routes, errors in one shape, and the page."""

from pathlib import Path

from fastapi import APIRouter, Depends, FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException

from wattflock_controller.services._commitment import RefusedError
from wattflock_protocols import __version__

from . import _actions, _fleet, _money, _monitoring, _overview, _records, _sessions
from ._guards import Guards
from ._room import Room, viewer

_SERVICE_KINDS = ("regulation", "fixed", "schedule", "arbitrage", "peak")


class Problem(BaseModel):
    field: str | None
    message: str
    numbers: dict[str, float] = {}


class Problems(BaseModel):
    errors: list[Problem]


def create_app(room: Room) -> FastAPI:
    app = FastAPI(
        title="wattflock",
        version=__version__,
        description="Positive power charges the batteries. A viewer may read, and an operator may also act.",
        docs_url=None,  # its page would load scripts from the internet
        redoc_url=None,
        responses={"4XX": {"model": Problems}},
    )
    app.state.room = room
    signed_in = APIRouter(dependencies=[Depends(viewer)])
    for module in (_overview, _fleet, _actions, _records, _money):
        signed_in.include_router(module.router)
    app.include_router(_sessions.router, prefix="/api/v1")
    app.include_router(signed_in, prefix="/api/v1")
    app.include_router(_monitoring.router)
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    for kind in (HTTPException, RequestValidationError, RefusedError, SQLAlchemyError):
        app.add_exception_handler(kind, _explain)
    app.add_middleware(Guards, public_hosts=room.config.public_hosts)
    return app


async def _explain(_request: Request, error: Exception) -> JSONResponse:
    headers = None
    if isinstance(error, HTTPException):
        status, headers = error.status_code, error.headers
        problems = [
            Problem(**error.detail) if isinstance(error.detail, dict) else Problem(field=None, message=error.detail)
        ]
    elif isinstance(error, RequestValidationError):
        status = 422
        problems = [
            Problem(field=_field(e["loc"], e["type"]), message=_printable(e["msg"])) for e in error.errors()[:20]
        ]
    elif isinstance(error, RefusedError):
        status, problems = 409, [Problem(field=error.field, message=str(error), numbers=error.numbers)]
    else:
        status, problems = 503, [Problem(field=None, message="The database is not answering")]
    return JSONResponse(Problems(errors=problems).model_dump(exclude_defaults=True), status, headers)


def _field(location: tuple[str | int, ...], kind: str) -> str:
    """As the caller wrote it: without "body", or the name of the union's member."""
    parts = () if kind == "json_invalid" else [part for part in location[1:] if part not in _SERVICE_KINDS]
    return _printable(".".join(map(str, parts))) or str(location[0])


def _printable(text: str) -> str:
    return text.removeprefix("Value error, ").encode(errors="replace").decode()[:200]
