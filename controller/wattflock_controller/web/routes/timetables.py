"""Load shedding: timetables, announced stages, learnt hours, and the outages that come of them."""

import asyncio
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

from fastapi import APIRouter, Depends, Query, Request
from pydantic import BaseModel, Field, StrictBool

from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.models import Moment, Strict
from wattflock_controller.grid.stages import Stage, StagePeriod, stage_at
from wattflock_controller.grid.stages_file import read_stages
from wattflock_controller.grid.timetable import DAY_MIN, ExpectedOutage, Timetable
from wattflock_controller.grid.timetable_file import read_timetable
from wattflock_controller.operations.load_shedding import LoadShedding
from wattflock_controller.web.context import Context, Operator, WebContext, problem
from wattflock_controller.web.schemas import Limit, moment
from wattflock_protocols import InputError
from wattflock_protocols.topics import Id

from .fleet import group_ratings

router = APIRouter(tags=["Grid"])

_T = TypeVar("_T")
_FILE = {"requestBody": {"required": True, "content": {"application/octet-stream": {}}}}
_SLOTS_SHOWN = 10
_Zone = Annotated[str | None, Query(max_length=64, description="Of the times that name none. By default the fleet's")]


class TimetableOut(BaseModel):
    group: str
    timezone: str
    soc: float
    has_stages: bool
    area: str | None = Field(description="Whose stages it follows. null follows those that name no area")
    stage: int | None = Field(description="In force now. null if none is announced, or if the table has no stages")
    until: datetime | None = Field(description="When it runs out. null if it never does")
    warning: str | None
    next: list[ExpectedOutage] = Field(description="Its first outages in the coming week")


class LearntOut(BaseModel):
    group: str
    hours: list[str] = Field(description="On the fleet's clock. Empty if none has been learnt")
    days_cut: int | None = Field(description="The evidence from the last week, for the time that has the least")
    days_watched: int | None
    enabled: bool = Field(description="This group's own switch")
    in_use: bool = Field(description="Not if a switch is off, or if the group has a timetable")


class LoadSheddingOut(BaseModel):
    timetables: list[TimetableOut]
    stages: list[StagePeriod] = Field(description="Where two overlap, the later in this list holds")
    learning: bool = Field(description="The whole fleet's switch")
    learnt: list[LearntOut]


class StageIn(Strict):
    stage: Stage
    start: Moment | None = Field(default=None, description="null for now")
    end: Moment | None = Field(default=None, description="null until further notice")
    area: Id | None = Field(default=None, description="null for every area")


class LearningIn(Strict):
    enabled: StrictBool
    group: Id | None = Field(default=None, description="null for the whole fleet's switch")


@router.get("/outages/coming")
async def coming_outages(context: Context, group: Id | None = None, limit: Limit = 100) -> list[ExpectedOutage]:
    """All that the fleet prepares for, soonest first: entered outages, and a week of timetables and learnt hours."""
    wall, outages = utc_now(), context.controller.operator_state.outages
    wanted = (each for each in outages if each.end > wall and (group is None or each.group in (None, group)))
    return [each for each in wanted if isinstance(each, ExpectedOutage)][:limit]


@router.get("/load-shedding")
async def load_shedding(context: Context) -> LoadSheddingOut:
    """The timetables, the stages that are not over, and the hours that have been learnt."""
    shedding, wall_s = context.controller.operator_state.shedding, time.time()
    settings = shedding.settings
    by_group: dict[str | None, list[ExpectedOutage]] = {}
    for outage in shedding.outages:
        if isinstance(outage, ExpectedOutage) and outage.source == "timetable":
            by_group.setdefault(outage.group, []).append(outage)
    return LoadSheddingOut(
        timetables=[
            _shown(shedding, group, timetable, by_group.get(group, []))
            for group, timetable in sorted(shedding.timetables.items())
        ],
        stages=[period for period in settings.stages if period.span_s[1] > wall_s],
        learning=settings.learning,
        learnt=[_learnt(shedding, group) for group in sorted(shedding.usual_hours.keys() | settings.not_learning)],
    )


async def _uploaded(
    group: Id,
    request: Request,
    context: Context,
    _: Operator,
    timezone: _Zone = None,
    area: Annotated[Id | None, Query(description="For a table of stages: whose stages it follows, as `coct`")] = None,
    soc: Annotated[float, Query(gt=0, le=1, description="The reserve with which each slot begins")] = 1.0,
) -> Timetable:
    await _require_group(context, group)
    zone = timezone or context.controller.operator_state.timezone
    timetable = await _in_worker(context, partial(_read_upload, await request.body(), group, zone, time.time()))
    if timetable.last_s is not None and timetable.last_s <= time.time():
        raise problem(422, "body", "The file has no slot that is still to come")
    if area and not timetable.has_stages:
        raise problem(422, "area", "An area is only for a table of stages, and the file has no column stage")
    return timetable.model_copy(update={"area": area, "soc": soc})


_Uploaded = Annotated[Timetable, Depends(_uploaded)]


@router.post("/timetables/{group}/preview", openapi_extra=_FILE)
async def preview_timetable(group: Id, timetable: _Uploaded, context: Context) -> TimetableOut:
    """Shows the next slots that a timetable would give. Nothing is stored."""
    shedding = context.controller.operator_state.shedding
    return _shown(shedding, group, timetable, shedding.outages_of(group, timetable, time.time(), "timetable"))


@router.put("/timetables/{group}", openapi_extra=_FILE)
async def upload_timetable(group: Id, timetable: _Uploaded, context: Context, operator: Operator) -> TimetableOut:
    """Gives a group its timetable: a plain table, a table of stages or an ICS calendar. It replaces any earlier one."""
    state = context.controller.operator_state
    await asyncio.to_thread(state.shedding.set_timetable, group, timetable)
    state.audit(operator, "uploaded a timetable", group)
    await context.stored()
    return await preview_timetable(group, timetable, context)


@router.delete("/timetables/{group}", status_code=204)
async def delete_timetable(group: Id, context: Context, operator: Operator) -> None:
    """Stops preparing for a group's timetable."""
    state = context.controller.operator_state
    if not await asyncio.to_thread(state.shedding.delete_timetable, group):
        raise problem(404, "group", "That group has no timetable")
    state.audit(operator, "deleted a timetable", group)
    await context.stored()


@router.put("/stages", openapi_extra=_FILE)
async def upload_stages(
    request: Request, context: Context, operator: Operator, timezone: _Zone = None
) -> LoadSheddingOut:
    """Uploads the announced stages, as YAML. They replace those of the last file."""
    state = context.controller.operator_state
    job = partial(read_stages, await request.body(), "The file", timezone or state.timezone)
    periods = await _in_worker(context, job)
    if periods and all(period.span_s[1] <= time.time() for period in periods):
        raise problem(422, "body", "Every stage in the file is already over")
    await asyncio.to_thread(state.shedding.announce_stages, periods)
    state.audit(operator, "uploaded stages", f"{len(periods)} changes")
    await context.stored()
    return await load_shedding(context)


@router.post("/stages", status_code=201)
async def set_stage(wanted: StageIn, context: Context, operator: Operator) -> LoadSheddingOut:
    """Sets a stage by hand. It goes before every stage that was given earlier."""
    state, wall = context.controller.operator_state, utc_now()
    start = wanted.start or wall.replace(microsecond=0)
    if wanted.end and wanted.end <= max(start, wall):
        raise problem(422, "end", "It should be after the start, and still to come")
    if wanted.area and all(timetable.area != wanted.area for timetable in state.shedding.timetables.values()):
        raise problem(409, "area", "No timetable follows that area")
    areas = (wanted.area,) if wanted.area else ()
    period = StagePeriod(stage=wanted.stage, start=start, end=wanted.end, include=areas, by_hand=True)
    await asyncio.to_thread(state.shedding.set_stage, period)
    state.audit(operator, f"set stage {wanted.stage}", f"for {wanted.area or 'every area'}, from {start.isoformat()}")
    await context.stored()
    return await load_shedding(context)


@router.delete("/stages", status_code=204)
async def clear_stages(context: Context, operator: Operator) -> None:
    """Removes every stage, whether it came from a file or was set by hand."""
    state = context.controller.operator_state
    await asyncio.to_thread(state.shedding.clear_stages)
    state.audit(operator, "cleared the stages")
    await context.stored()


@router.put("/load-shedding/learning")
async def set_learning(wanted: LearningIn, context: Context, operator: Operator) -> LoadSheddingOut:
    """Turns the use of learnt outage hours on or off, for one group or for the whole fleet."""
    state = context.controller.operator_state
    if wanted.group and wanted.group not in state.shedding.usual_hours.keys() | state.shedding.settings.not_learning:
        await _require_group(context, wanted.group)
    await asyncio.to_thread(state.shedding.set_learning, wanted.group, wanted.enabled)
    state.audit(operator, f"turned learnt outages {'on' if wanted.enabled else 'off'}", wanted.group or "")
    await context.stored()
    return await load_shedding(context)


async def _require_group(context: WebContext, group: str) -> None:
    if group not in await group_ratings(context):
        raise problem(409, "group", "There is no such group")


async def _in_worker(context: WebContext, job: Callable[[], _T]) -> _T:
    try:
        async with context.one_upload:
            return await asyncio.wrap_future(context.controller.runner.workers.submit(job))
    except InputError as error:
        raise problem(422, "body", str(error).replace("--timezone", "it")) from None
    except BrokenExecutor:
        raise problem(422, "body", "The process that read it died. Is it too large?") from None


def _read_upload(data: bytes, group: str, timezone: str, now_s: float) -> Timetable:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "timetable")
        path.write_bytes(data)
        try:
            return read_timetable(path, group, timezone, now_s)
        except InputError as error:
            raise InputError(str(error).replace(str(path), "The file")) from None


def _shown(shedding: LoadShedding, group: str, timetable: Timetable, outages: list[ExpectedOutage]) -> TimetableOut:
    wall, stages = utc_now(), shedding.settings.stages
    stage = stage_at(stages, timetable.area, wall.timestamp()) if timetable.has_stages else None
    named_areas = {area for period in stages if not period.by_hand for area in (*period.include, *period.exclude)}
    warning = None
    if timetable.last_s is not None and timetable.last_s <= wall.timestamp():
        warning = "It has run out. Upload a newer one"
    elif timetable.has_stages and stage is None:
        warning = "No stage is announced for now, and slots count only while one is"
    elif timetable.area and named_areas and timetable.area not in named_areas:
        warning = f"The stages name {', '.join(sorted(named_areas))}, and never {timetable.area}"
    return TimetableOut(
        group=group,
        timezone=timetable.timezone,
        soc=timetable.soc,
        has_stages=timetable.has_stages,
        area=timetable.area,
        stage=stage,
        until=None if timetable.last_s is None else moment(1000 * timetable.last_s),
        warning=warning,
        next=[outage for outage in outages if outage.end > wall][:_SLOTS_SHOWN],
    )


def _learnt(shedding: LoadShedding, group: str) -> LearntOut:
    usual = shedding.usual_hours.get(group)
    return LearntOut(
        group=group,
        hours=[f"{_clock(slot.start_min)}-{_clock(slot.end_min)}" for slot in usual.slots] if usual else [],
        days_cut=usual.days_cut if usual else None,
        days_watched=usual.days_watched if usual else None,
        enabled=group not in shedding.settings.not_learning,
        in_use=shedding.source_for(group, time.time()) == "learnt",
    )


def _clock(minutes: int) -> str:
    return f"{minutes % DAY_MIN // 60:02}:{minutes % 60:02}"
