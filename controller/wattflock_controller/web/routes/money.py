"""Uploads, settlements and battery wear."""

import asyncio
import copy
import tempfile
import time
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi import Path as InPath
from pydantic import BaseModel
from sqlalchemy import select

from wattflock_controller.accounts import age
from wattflock_controller.accounts.ageing import LEAST_DAYS_FOR_A_YEAR, hours_with_soc, metered_life_years
from wattflock_controller.accounts.statements import Revision
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.catalog import LIVE, SeriesCatalog
from wattflock_controller.feeds.files import read_tables
from wattflock_controller.feeds.merging import check_size, merged
from wattflock_controller.feeds.options import ReadOptions, Stamps
from wattflock_controller.feeds.reader import series_of
from wattflock_controller.feeds.summary import Summary, summarise
from wattflock_controller.feeds.table import DecimalMark
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.services.checks import InputCheck, NotGrantedError
from wattflock_controller.services.programs import Program
from wattflock_controller.store import schema
from wattflock_controller.store.settlements import load_revision, unit_intervals
from wattflock_controller.store.uploads import check_storable, to_row
from wattflock_controller.web.context import Context, Operator, WebContext, problem
from wattflock_controller.web.middleware import MAX_UPLOAD_BYTES
from wattflock_controller.web.schemas import Limit, Offset, moment
from wattflock_protocols import InputError
from wattflock_protocols.topics import Id

from .fleet import TheUnit

router = APIRouter(tags=["Money"])

_AGEING_DAYS = 30
_Number = Annotated[int, InPath(ge=1, lt=2**31)]
_Format = Literal["html", "csv"]
_FILE = {"requestBody": {"required": True, "content": {"application/octet-stream": {}}}}


class SettlementRow(BaseModel):
    id: int
    start: datetime
    end: datetime
    revision: int
    created: datetime
    currency: str
    revenue_cents: int
    owners_cents: int


class UnitAgeing(BaseModel):
    over_hours: float
    cycles: float
    mean_depth: float
    capacity_lost: float
    life_years: float


@router.get("/series")
async def list_uploads(context: Context) -> dict[str, Summary]:
    """A summary of each uploaded file, under its name."""
    return context.controller.runner.catalog.uploads


@router.put("/series/{name}", openapi_extra=_FILE)
async def upload_series(
    name: Id,
    request: Request,
    context: Context,
    operator: Operator,
    pick: Annotated[str | None, Query(alias="select", max_length=200)] = None,
    timezone: Annotated[str | None, Query(max_length=64)] = None,
    day_first: bool | None = None,
    unit: Annotated[str | None, Query(max_length=64)] = None,
    stamps: Stamps | None = None,
    running_total: bool | None = None,
    decimal_mark: DecimalMark | None = None,
) -> Summary:
    """Uploads prices, a load or a signal, in any form that `wattflock inspect` reads.

    It replaces any upload of the same name, but it is merged into the prices of a feed. The parameters work as the
    flags of `wattflock inspect` do.
    """
    runner = context.controller.runner
    catalog = runner.catalog
    if name == LIVE or (name in catalog.recordings and name not in catalog.uploads):
        raise problem(409, "name", "A signal of the controller's own has that name")
    try:
        options = ReadOptions(pick, timezone, day_first, unit, stamps, running_total, decimal_mark)
        job = partial(_read_upload, name, await request.body(), options)
        async with context.one_upload:
            series, summary = await asyncio.wrap_future(runner.workers.submit(job))
        check_storable(series)
        if name in catalog.uploads and _use(catalog.uploads[name].kind) != _use(series.kind):
            raise problem(409, "name", f"That name is taken by a {catalog.uploads[name].kind}")
        with catalog.lock:
            if name in catalog.from_feeds and (stored := catalog.any_prices(name)):  # which settlement still needs
                series = merged(stored, replace(series, timezone=stored.timezone))
                check_size(series)
                summary = summarise(series)
            catalog.add(name, series, summary)
            context.controller.writer.put(schema.uploads, to_row(name, series))
    except InputError as error:
        raise problem(422, "body", str(error).replace("--", "")) from None
    except BrokenExecutor:
        raise problem(422, "body", "The process that read it died. Is it too large?") from None
    context.controller.operator_state.audit(operator, f"uploaded {name}", f"{summary.rows} rows of {summary.name}")
    await context.stored()
    return summary


@router.delete("/series/{name}", status_code=204)
async def delete_series(name: Id, context: Context, operator: Operator) -> None:
    """Deletes an upload. It is refused with 409 while a running or scheduled program uses the upload."""
    controller, wall = context.controller, utc_now()
    catalog = controller.runner.catalog
    if (summary := catalog.uploads.get(name)) is None:
        raise problem(404, "name", "There is no such upload")
    # Programs are added on this same event loop, so none can come between the check and the removal.
    for program in controller.operator_state.programs():
        if program.state(wall) in ("scheduled", "running") and _needs(program, name, catalog):
            raise problem(409, "name", f"Program {program.id}, “{program.name}”, uses it. Stop that program first")
    with catalog.lock:
        catalog.remove(name)
        controller.writer.delete(schema.uploads, name=name)
    controller.operator_state.audit(operator, f"deleted upload {name}", f"{summary.rows} rows of {summary.name}")
    await context.stored()


@router.get("/settlements")
def list_settlements(context: Context, limit: Limit = 100, offset: Offset = 0) -> list[SettlementRow]:
    """Every revision of every settlement: the latest period first, and its latest revision first."""
    table = schema.settlements
    query = select(*(column for column in table.c if column.name != "settlement"))
    rows = context.rows(query.order_by(table.c.start_ms.desc(), table.c.revision.desc()).limit(limit).offset(offset))
    return [
        SettlementRow(**row, **{key: moment(row[f"{key}_ms"]) for key in ("start", "end", "created")}) for row in rows
    ]


@router.get("/settlements/{settlement_id}/index.{form}", response_class=Response)
def settlement(settlement_id: _Number, form: _Format, context: Context) -> Response:
    """The index of a settlement, which lists every owner's pay."""
    revision = _revision(context, settlement_id)
    timezone = context.controller.operator_state.timezone
    return _document(revision.html(None, timezone) if form == "html" else revision.csv(), form)


@router.get("/settlements/{settlement_id}/statement-{number}.{form}", response_class=Response)
def statement(settlement_id: _Number, number: _Number, form: _Format, context: Context) -> Response:
    """One owner's statement. `number` is the owner's place in the index, counted from 1."""
    revision = _revision(context, settlement_id)
    if number > len(revision.statements):
        raise problem(404, "number", "There is no such statement")
    shown = revision.statements[number - 1]
    timezone = context.controller.operator_state.timezone
    return _document(revision.html(shown, timezone) if form == "html" else revision.csv(shown), form)


@router.get("/units/{group}/{unit}/ageing")
def unit_ageing(found: TheUnit, context: Context) -> UnitAgeing:
    """The wear of a unit's battery, estimated from the SOC in its metered intervals of the last 30 days.

    With less than 6 days of SOC there is no life to give. The status is then 409, and the error's `numbers` has the
    other fields.
    """
    now_ms = schema.to_ms(time.time())
    with context.engine.connect() as connection:
        intervals = unit_intervals(
            connection, f"{found.group}/{found.id}", found.info, now_ms - _AGEING_DAYS * 86_400_000, now_ms
        )
    ageing = age(intervals.soc)
    hours = hours_with_soc(intervals)
    life_years = metered_life_years(ageing, hours)
    if life_years is None:  # programs were promised a number in every answer with status 200
        reason = f"A life is given once {LEAST_DAYS_FOR_A_YEAR} days have been metered"
        raise NotGrantedError("life_years", reason, **vars(ageing), over_hours=hours)
    return UnitAgeing(**vars(ageing), over_hours=hours, life_years=life_years)


def _use(kind: str) -> str:
    return "price" if kind == "series" else kind


def _needs(program: Program, name: str, catalog: SeriesCatalog) -> bool:
    without = copy.copy(catalog)
    without.remove(name)
    if _has_inputs(program, catalog):
        return not _has_inputs(program, without)
    # The check fails either way, as when prices were replaced by those of another day. So any mention counts.
    return f':"{name}"' in program.service.model_dump_json()


def _has_inputs(program: Program, catalog: SeriesCatalog) -> bool:
    try:
        program.service.check_inputs(InputCheck(catalog, program.start, program.over_at))
    except NotGrantedError:
        return False
    return True


def _read_upload(name: str, data: bytes, options: ReadOptions) -> tuple[Series, Summary]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_bytes(data)
        try:
            series = series_of(read_tables(path, MAX_UPLOAD_BYTES), name, options)
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from None
    if series.kind != "signal" and not (series.dated and series.clock_known):
        raise InputError(f"{name} does not say what clock its times are on. Give a --timezone")
    return series, summarise(series)


def _revision(context: WebContext, settlement_id: int) -> Revision:
    with context.engine.connect() as connection:
        if (revision := load_revision(connection, settlement_id)) is None:
            raise problem(404, "settlement_id", "There is no such settlement")
    return revision


def _document(text: str, form: _Format) -> Response:
    if form == "csv":
        return Response(text, media_type="text/csv", headers={"Content-Disposition": "attachment"})
    policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'"  # a report carries its own style
    return Response(text, media_type="text/html", headers={"Content-Security-Policy": policy})
