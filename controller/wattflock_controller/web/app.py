"""The application: its routes, and the page."""

from pathlib import Path

from fastapi import APIRouter, Depends, FastAPI
from fastapi.staticfiles import StaticFiles

from wattflock_protocols import __version__

from .context import WebContext
from .errors import Problems, explain_errors
from .middleware import RequestChecks
from .privacy import FilterAnswers, apply_rule
from .routes import (
    actions,
    fleet,
    grid,
    money,
    monitoring,
    overview,
    program_estimates,
    program_kinds,
    programs,
    records,
    sessions,
    timetables,
)


def create_app(context: WebContext) -> FastAPI:
    app = FastAPI(
        title="wattflock",
        version=__version__,
        description="Positive power charges the batteries. A viewer may read, and an operator may also act. "
        'A fleet-viewer gets the text "withheld" in place of any value that can show a single household.',
        docs_url=None,  # its page would load scripts from the internet
        redoc_url=None,
        responses={"4XX": {"model": Problems}},
    )
    app.state.context = context
    signed_in = APIRouter(dependencies=[Depends(apply_rule)])
    for module in (
        overview,
        fleet,
        grid,
        timetables,
        program_kinds,
        program_estimates,
        programs,
        actions,
        records,
        money,
    ):
        signed_in.include_router(module.router)
    app.include_router(sessions.router, prefix="/api/v1")
    app.include_router(signed_in, prefix="/api/v1")
    app.include_router(monitoring.router)
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    explain_errors(app)
    app.add_middleware(FilterAnswers)
    app.add_middleware(RequestChecks, context=context)
    return app
