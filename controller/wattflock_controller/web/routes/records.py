"""What is in the database, as JSON and as CSV. These routes run on worker threads."""

from datetime import datetime, timedelta
from typing import Annotated, Literal, NamedTuple

from fastapi import APIRouter, Depends, Query
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, Field
from sqlalchemy import select

from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.models import Moment
from wattflock_controller.operations.alarms import Alarm
from wattflock_controller.store import schema
from wattflock_controller.store.metered_energy import read_latest
from wattflock_controller.store.program_reports import scores_in_steps
from wattflock_controller.store.queries import averaged_history
from wattflock_controller.web.context import Context, problem
from wattflock_controller.web.csv_export import energy_csv, table_csv
from wattflock_controller.web.schemas import AlarmOut, Limit, Offset, known, moment

from .fleet import TheUnit

router = APIRouter(tags=["Records"])

_LONGEST_RANGE = timedelta(days=400)
_EXPORTS = {
    "history": schema.history.c.time_ms,
    "demand": schema.windows.c.start_ms,
    "alarms": schema.alarms.c.raised_ms,
    "audit": schema.audit.c.time_ms,
}


class Range(NamedTuple):
    start_ms: int
    end_ms: int


class History(BaseModel):
    """Columns of averages, with times in seconds since 1970. A step in which nothing was recorded is left out."""

    step_s: float
    time_s: list[float]
    target_w: list[float | None]
    delivered_w: list[float | None]
    base_w: list[float | None]
    up_w: list[float | None]
    down_w: list[float | None]
    stored_wh: list[float | None]
    units_online: list[float | None]
    grid_change_w: list[float | None]
    unconfirmed_units: list[float | None]
    score: list[float | None] = Field(description="Of each step, if the fleet regulated and the step is not thinned")


class MeteredInterval(BaseModel):
    start: datetime
    duration_s: float
    clock_trusted: bool = Field(description="If not, `start` may be far out")
    charged_wh: float
    discharged_wh: float
    leased_charged_wh: float
    leased_discharged_wh: float
    soc: float | None
    baseline_charged_wh: float | None
    baseline_discharged_wh: float | None
    imported_wh: float | None
    exported_wh: float | None
    baseline_imported_wh: float | None
    baseline_exported_wh: float | None
    baseline_error_wh: float | None
    baseline_soc: float | None


class AuditEntry(BaseModel):
    time: datetime
    actor: str
    action: str
    detail: str


async def _range(
    start: Annotated[Moment | None, Query(description="An hour before the end, if left out")] = None,
    end: Annotated[Moment | None, Query(description="Now, if left out")] = None,
) -> Range:
    end = end or utc_now()
    start = start or end - timedelta(hours=1)
    if not timedelta(0) < end - start <= _LONGEST_RANGE:
        raise problem(422, "start", f"It should be before the end, by at most {_LONGEST_RANGE.days} days")
    return Range(schema.to_ms(start.timestamp()), schema.to_ms(end.timestamp()))


@router.get("/history")
def history(
    context: Context, span: Annotated[Range, Depends(_range)], points: Annotated[int, Query(ge=1, le=2000)] = 900
) -> History:
    """The fleet's stored history in a range of time, averaged into about `points` steps."""
    step_ms = max(-((span.start_ms - span.end_ms) // points), schema.to_ms(context.controller.settings.cycle_s))
    rows = context.rows(averaged_history(*span, step_ms))
    names = History.model_fields.keys() - {"step_s", "time_s", "score"}
    columns = {name: [known(row[name]) for row in rows] for name in names}
    scores = {row["time_ms"]: max(row["score"], 0.0) for row in context.rows(scores_in_steps(*span, step_ms))}
    columns["score"] = [known(scores.get(row["time_ms"]), 3) for row in rows]
    return History(step_s=step_ms / 1000, time_s=[row["time_ms"] / 1000 for row in rows], **columns)


@router.get("/units/{group}/{unit}/intervals")
def unit_intervals(found: TheUnit, context: Context, limit: Limit = 288, offset: Offset = 0) -> list[MeteredInterval]:
    """The metered intervals of one unit, latest first."""
    with context.engine.connect() as connection:
        rows = read_latest(connection, f"{found.group}/{found.id}", limit, offset)
    return [MeteredInterval(start=moment(row["start_ms"]), **row) for row in rows]


@router.get("/alarms")
def past_alarms(context: Context, limit: Limit = 100, offset: Offset = 0) -> list[AlarmOut]:
    """Every stored alarm, latest first. The open ones are also in /status."""
    query = select(schema.alarms).order_by(schema.alarms.c.id.desc()).limit(limit).offset(offset)
    return [AlarmOut.of(Alarm(**row)) for row in context.rows(query)]


@router.get("/audit")
def audit_log(context: Context, limit: Limit = 100, offset: Offset = 0) -> list[AuditEntry]:
    """The audit log, which says who did what. The latest entry comes first."""
    query = select(schema.audit).order_by(schema.audit.c.id.desc()).limit(limit).offset(offset)
    return [AuditEntry(time=moment(row["time_ms"]), **row) for row in context.rows(query)]


@router.get("/exports/{record}.csv", response_class=StreamingResponse, responses={200: {"content": {"text/csv": {}}}})
def export(
    record: Literal["history", "energy", "demand", "alarms", "audit"],
    context: Context,
    span: Annotated[Range, Depends(_range)],
) -> StreamingResponse:
    """Every stored row in the range, with times in UTC.

    The rows are in order of time. Energy that is old enough to be rolled up is in order of day, unit and time.
    """
    chunks = energy_csv(context, *span) if record == "energy" else table_csv(context, _EXPORTS[record], *span)
    headers = {"Content-Disposition": f'attachment; filename="wattflock-{record}.csv"'}
    return StreamingResponse(chunks, media_type="text/csv", headers=headers)
