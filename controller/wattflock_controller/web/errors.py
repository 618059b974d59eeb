"""Errors in one shape."""

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from sqlalchemy.exc import SQLAlchemyError
from starlette.exceptions import HTTPException

from wattflock_controller.services.checks import NotGrantedError
from wattflock_controller.services.programs import KINDS
from wattflock_controller.store.interval_blocks import UnreadableBlockError

_SERVICE_KINDS = {kind.kind_name() for kind in KINDS}


class Problem(BaseModel):
    field: str | None
    message: str
    numbers: dict[str, float] = {}


class Problems(BaseModel):
    errors: list[Problem]


def explain_errors(app: FastAPI) -> None:
    for kind in (HTTPException, RequestValidationError, NotGrantedError, UnreadableBlockError, SQLAlchemyError):
        app.add_exception_handler(kind, _explain)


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
    elif isinstance(error, NotGrantedError):
        status, problems = 409, [Problem(field=error.field, message=str(error), numbers=error.numbers)]
    elif isinstance(error, UnreadableBlockError):
        status, problems = 503, [Problem(field=None, message=str(error))]
    else:
        status, problems = 503, [Problem(field=None, message="The database is not answering")]
    return JSONResponse(Problems(errors=problems).model_dump(exclude_defaults=True), status, headers)


def _field(location: tuple[str | int, ...], kind: str) -> str:
    """As the caller wrote it: without "body", or the name of the union's member."""
    parts = () if kind == "json_invalid" else [part for part in location[1:] if part not in _SERVICE_KINDS]
    return _printable(".".join(map(str, parts))) or str(location[0])


def _printable(text: str) -> str:
    return text.removeprefix("Value error, ").encode(errors="replace").decode()[:200]
