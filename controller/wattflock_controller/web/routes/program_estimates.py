"""A program's preview before it is added, and its report afterwards. Their money is an estimate, and no settlement."""

import asyncio
from collections.abc import Mapping
from concurrent.futures import BrokenExecutor
from datetime import datetime
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.services.checks import NotGrantedError
from wattflock_controller.services.planning_inputs import OutagesAhead, usable_battery
from wattflock_controller.services.precedence import overlap
from wattflock_controller.services.preview import preview
from wattflock_controller.services.programs import Plan
from wattflock_controller.store.program_reports import program_rows, program_score, units_in_program
from wattflock_controller.web.context import Context, Operator, WebContext, problem
from wattflock_controller.web.schemas import known, moment
from wattflock_protocols import InputError

from .programs import TheProgram, fleet_facts

router = APIRouter(tags=["Programs"])

_MOST_UNITS_LISTED = 200
_Upload = Annotated[str | None, Query(max_length=64, description="An upload. Otherwise one that covers the time")]


class Earnings(BaseModel):
    """Before the owners are repaid. An amount is null if the prices for it are missing."""

    energy: float | None
    regulation: float | None = Field(description="For the capacity alone, without the pay for mileage")
    energy_prices: str | None = Field(description="The upload that was used")
    regulation_prices: str | None
    energy_currency: str | None
    regulation_currency: str | None


class PreviewOut(BaseModel):
    """Columns for the next occurrence, with times in seconds since 1970. A column is null if it cannot be known."""

    refusal: str | None = Field(description="Why it would be refused, if it would be")
    gives_way_to: list[str] = Field(description="The programs of a higher priority that overlap it")
    goes_before: list[str]
    regulates: bool
    outages: int = Field(default=0, description="How many expected outages of its groups it overlaps")
    time_s: list[float]
    planned_w: list[float | None] | None
    power_w: list[float | None] | None = Field(description="As far as the fleet's power and energy allow")
    soc: list[float | None] | None
    price_per_mwh: list[float | None]
    rebound_wh: float | None = Field(description="That the batteries take afterwards, to be back at their present SOC")
    rebound_w: float | None = Field(description="The same, spread over the hours of recovery")
    earnings: Earnings


class UnitShare(BaseModel):
    unit: str
    charged_wh: float
    discharged_wh: float


class ReportOut(BaseModel):
    """Of all the time in which the program has had a target. The energies are null if it has had none."""

    first: datetime | None
    last: datetime | None
    hours: float
    asked_wh: float | None
    delivered_wh: float | None
    missed_wh: float | None = Field(description="The difference at each moment, added up without its sign")
    score: float | None
    earnings: Earnings
    units_total: int
    units: list[UnitShare] = Field(description="The busiest, by their metered intervals that overlap the program")


@router.post("/programs/preview")
async def preview_program(
    plan: Plan,
    context: Context,
    _: Operator,
    prices: _Upload = None,
    regulation_prices: _Upload = None,
    replacing: Annotated[int | None, Query(description="The program that it is an edit of")] = None,
) -> PreviewOut:
    """What a program would do, for the fleet as one battery at its present SOC. Nothing is added."""
    controller, wall = context.controller, utc_now()
    state, snapshot = controller.operator_state, controller.snapshot
    plan, fleet, refusal = state.in_fleet_zone(plan), await fleet_facts(context, plan), None
    state.check_plan(plan, None)
    try:
        state.check_plan(plan, snapshot, fleet)
        state.program_list.check_room(plan, wall, replacing)
    except NotGrantedError as error:
        refusal = str(error)
    start, end = next(plan.spans(wall))
    span_s = start.timestamp(), end.timestamp()
    energy, capacity = _prices(context, plan, span_s, prices, regulation_prices)
    table = (snapshot.whole if fleet.table is None else fleet.table).on_basis(plan.service.target_basis)
    recovery_h = controller.runner.grid.recovery.hours
    try:
        battery = usable_battery(table, snapshot.now)
        outages = OutagesAhead.of(state.outlook(plan.groups), table, snapshot.now)
        job = partial(
            preview, plan.service, battery, span_s, wall.timestamp(), recovery_h, energy[1], capacity[1], outages
        )
        async with context.one_upload:
            found = await asyncio.wrap_future(controller.runner.workers.submit(job))
    except (InputError, BrokenExecutor) as error:
        raise problem(409, None, refusal or f"There is no preview: {error}") from None
    rivals = [
        other
        for other in state.program_list.ahead(wall)
        if other.id != replacing and other.shares_units_with(plan) and overlap(plan, other, wall)
    ]
    own_outages = (each for each in state.outages if not (plan.groups and each.group) or each.group in plan.groups)
    return PreviewOut(
        outages=sum(outage.start < end and outage.end > max(start, wall) for outage in own_outages),
        refusal=refusal,
        gives_way_to=[other.name for other in rivals if other.priority > plan.priority],
        goes_before=[other.name for other in rivals if other.priority < plan.priority],
        regulates=plan.service.regulates,
        time_s=(found.start_s + found.step_s / 2).round(1).tolist(),
        planned_w=_column(found.planned_w),
        power_w=_column(found.power_w),
        soc=_column(found.soc, 4),
        price_per_mwh=_column(found.price_per_mwh, 2),
        rebound_wh=known(found.rebound_wh),
        rebound_w=known(found.rebound_wh / recovery_h) if found.rebound_wh is not None and recovery_h else None,
        earnings=_earnings(found.energy_earnings, found.regulation_earnings, energy, capacity),
    )


@router.get("/programs/{program_id}/report")
def program_report(
    program: TheProgram, context: Context, prices: _Upload = None, regulation_prices: _Upload = None
) -> ReportOut:
    """What a program was asked for, what it delivered, who took part, and what it earned."""
    with context.engine.connect() as connection:
        rows = program_rows(connection, program.id)
        score = program_score(connection, program.id, rows)
        units = units_in_program(connection, program, rows)
    ran, end_s = bool(len(rows.start_s)), rows.start_s + rows.span_s
    span_s = (rows.start_s[0], end_s[-1]) if ran else (program.start.timestamp(), program.end.timestamp())
    energy, capacity = _prices(context, program, span_s, prices, regulation_prices)
    for_energy = for_regulation = None
    if ran and energy[1]:
        for_energy = (
            -float(rows.delivered_wh @ energy[1].mean_over(rows.start_s, end_s, price_per_mwh(energy[1]))) / 1e6
        )
    if capacity[1] and score is not None:
        for_regulation = score * float(rows.assigned_wh @ capacity[1].mean_over(rows.start_s, end_s)) / 1e6
    return ReportOut(
        first=moment(1000 * span_s[0]) if ran else None,
        last=moment(1000 * span_s[1]) if ran else None,
        hours=round(rows.span_s.sum() / 3600, 6),
        asked_wh=known(rows.asked_wh.sum(), 3) if ran else None,
        delivered_wh=known(rows.delivered_wh.sum(), 3) if ran else None,
        missed_wh=known(rows.missed_wh.sum(), 3) if ran else None,
        score=known(score, 4),
        earnings=_earnings(for_energy, for_regulation, energy, capacity),
        units_total=len(units),
        units=[UnitShare(**unit._asdict()) for unit in units[:_MOST_UNITS_LISTED]],
    )


_Named = tuple[str | None, Series | None]


def _prices(
    context: WebContext, plan: Plan, span_s: tuple[float, float], energy: str | None, regulation: str | None
) -> tuple[_Named, _Named]:
    catalog = context.controller.runner.catalog
    own = plan.service.energy_prices if plan.service.energy_prices in catalog.prices else None
    of_energy = _upload("prices", energy or own, catalog.prices, span_s)
    if not plan.service.regulates:
        return of_energy, (None, None)
    return of_energy, _upload("regulation_prices", regulation, catalog.regulation_prices, span_s)


def _upload(field: str, name: str | None, uploads: Mapping[str, Series], span_s: tuple[float, float]) -> _Named:
    if name is None:
        covering = (
            n for n, series in sorted(uploads.items()) if series.start_s[0] < span_s[1] and series.end_s[-1] > span_s[0]
        )
        name = next(covering, None)
    elif name not in uploads:
        raise problem(404, field, "No such prices have been uploaded")
    return name, uploads[name] if name else None


def _earnings(for_energy: float | None, for_regulation: float | None, energy: _Named, capacity: _Named) -> Earnings:
    return Earnings(
        energy=known(for_energy, 4),
        regulation=known(for_regulation, 4),
        energy_prices=energy[0],
        regulation_prices=capacity[0],
        energy_currency=energy[1].currency if energy[1] else None,
        regulation_currency=capacity[1].currency if capacity[1] else None,
    )


def _column(values: Floats | None, digits: int = 1) -> list[float | None] | None:
    return None if values is None else [known(value, digits) for value in values.tolist()]
