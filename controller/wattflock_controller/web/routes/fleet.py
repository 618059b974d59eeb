"""Units and groups, from the last cycle."""

import re
from collections import Counter
from functools import cache
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
from fastapi import APIRouter, Depends, Query
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from wattflock_controller.foundation.arrays import Rows
from wattflock_controller.foundation.models import Strict
from wattflock_controller.operations.explain import explain
from wattflock_controller.operations.faults import describe_fault
from wattflock_controller.operations.snapshot import UNIT_STATES, FleetSnapshot, UnitState
from wattflock_controller.runtime.controller import Controller
from wattflock_controller.services.checks import GroupRating, rate_groups
from wattflock_controller.telemetry.inbox import Unit
from wattflock_controller.web.context import Context, Operator, problem
from wattflock_controller.web.questions import for_every_seat, other_seats
from wattflock_controller.web.schemas import known
from wattflock_protocols import Info, Telemetry
from wattflock_protocols.messages import DeviceClass
from wattflock_protocols.topics import Address

router = APIRouter(tags=["Fleet"])

_DEEPEST_IN_A_CLUSTER = 2500  # each seat sends all its rows up to the page, in one message


class UnitQuery(BaseModel):
    search: str = Field(default="", max_length=130, description="Part of group/id, or of the profile")
    state: UnitState | None = None
    device_class: DeviceClass | None = None
    group: str | None = Field(default=None, max_length=64)
    sort: Literal["id", "state", "soc", "power_w", "setpoint_w", "heard_s_ago"] = "id"
    descending: bool = False
    limit: int = Field(default=50, ge=1, le=500)
    offset: int = Field(default=0, ge=0, le=10**9)


class UnitRow(BaseModel):
    group: str
    id: str
    state: UnitState
    device_class: DeviceClass
    profile: str
    soc: float | None
    power_w: float | None
    setpoint_w: float | None
    heard_s_ago: float | None
    unconfirmed_for_s: float | None = Field(default=None, description="For how long it may still run an unseen command")
    unconfirmed_w: float | None = None


class UnitPage(BaseModel):
    total: int = Field(description="How many match")
    units: list[UnitRow]


class FaultOut(BaseModel):
    name: str
    meaning: str
    remedy: str


class UnitDetail(UnitRow):
    why: str = Field(description="Why it has its present setpoint")
    advice: str | None = Field(default=None, description="Why its agent holds it back, and what its owner can do")
    solar_w: float | None = Field(default=None, description="Null if it is not measured, or the unit is offline")
    grid_w: float | None = Field(default=None, description="Positive imports. Null as for solar_w")
    faults: list[FaultOut] = Field(default=[], description="In its last report")
    dead_time_s: float | None = Field(default=None, description="As learnt in regulation. Null until then")
    lag_s: float | None = Field(default=None, description="The time constant with which its power then moves")
    in_service: bool = Field(description="Its own switch, whatever its group's is")
    group_in_service: bool
    info: Info
    telemetry: Telemetry | None
    recent_time_s: list[float]
    recent_setpoint_w: list[float | None]
    recent_power_w: list[float | None]


class Group(BaseModel):
    name: str
    in_service: bool
    units: dict[UnitState, int]


class Service(Strict):
    in_service: Annotated[bool, Field(strict=True)]


@router.get("/units")
async def list_units(context: Context, query: Annotated[UnitQuery, Query()]) -> UnitPage:
    """One page of the units that match the filters."""
    if not other_seats(context):
        return (await _units.ask(context, (query, query.offset)))[0]
    if query.offset + query.limit > _DEEPEST_IN_A_CLUSTER:
        raise problem(422, "offset", f"A cluster lists the first {_DEEPEST_IN_A_CLUSTER:,}. Search, or name a group")
    pages = await _units.ask(context, (query, 0))
    rows = sorted((row for page in pages for row in page.units), key=lambda row: _in_natural_order(row.group, row.id))
    values = [UNIT_STATES.index(row.state) if query.sort == "state" else getattr(row, query.sort) for row in rows]
    order = _order(np.arange(len(rows)) if query.sort == "id" else np.array(values, float), query.descending)
    return UnitPage(
        total=sum(page.total for page in pages), units=[rows[at] for at in order[query.offset :][: query.limit]]
    )


@router.get("/units/{group}/{unit}")
async def unit_detail(group: str, unit: str, context: Context) -> UnitDetail:
    """All that is known of one unit, with the reason for its setpoint."""
    if (found := next(filter(None, await _unit.ask(context, Address(group, unit))), None)) is None:
        raise problem(404, "unit", "There is no such unit")
    out = context.controller.operator_state.out_of_service  # a seat hears of a change only at the next cycle
    return found.model_copy(update={"in_service": f"{group}/{unit}" not in out, "group_in_service": group not in out})


TheUnit: TypeAlias = Annotated[UnitDetail, Depends(unit_detail)]


@router.put("/units/{group}/{unit}/service")
async def set_unit_service(operator: Operator, found: TheUnit, service: Service, context: Context) -> Service:
    """Takes one unit out of service, or puts it back in service."""
    context.controller.operator_state.set_in_service(f"{found.group}/{found.id}", service.in_service, operator)
    await context.stored()
    return service


@router.get("/groups")
async def list_groups(context: Context) -> list[Group]:
    """Every group, with the number of its units in each state."""
    groups = {name: states for seat in await _groups.ask(context, None) for name, states in seat.items()}
    out, names = context.controller.operator_state.out_of_service, sorted(groups, key=_in_natural_order)
    return [Group(name=name, in_service=name not in out, units=groups[name]) for name in names]


@router.put("/groups/{group}/service")
async def set_group_service(group: str, service: Service, context: Context, operator: Operator) -> Service:
    """Takes a whole group out of service, or puts it back in service."""
    if group not in await group_ratings(context):
        raise problem(404, "group", "There is no such group")
    context.controller.operator_state.set_in_service(group, service.in_service, operator)
    await context.stored()
    return service


async def group_ratings(context: Context) -> dict[str, GroupRating]:
    return {name: rating for seat in await _ratings.ask(context, None) for name, rating in seat.items()}


@for_every_seat("_units")
def _units(controller: Controller, query: tuple[UnitQuery, int]) -> UnitPage:
    """From the row that is given, to the end of the page."""
    (wanted, first), snapshot = query, controller.snapshot
    table, search = snapshot.table, wanted.search.strip().lower()
    matching = [
        unit
        for unit in snapshot.units
        if (wanted.group is None or unit.address.group == wanted.group)
        and (wanted.device_class is None or unit.info.device_class == wanted.device_class)
        and (not search or search in str(unit.address) or search in unit.info.profile)
    ]
    rows = np.array([unit.row for unit in sorted(matching, key=lambda unit: _in_natural_order(*unit.address))], np.intp)
    if wanted.state:
        rows = rows[snapshot.states[rows] == UNIT_STATES.index(wanted.state)]
    columns = {
        "state": snapshot.states,
        "soc": np.where(snapshot.online, table.soc, np.nan),
        "power_w": snapshot.recent_units[-1].power_w,
        "setpoint_w": snapshot.recent_units[-1].setpoint_w,
        "heard_s_ago": -table.heard_at,
    }
    rows = rows[_order(np.arange(len(rows)) if wanted.sort == "id" else columns[wanted.sort][rows], wanted.descending)]
    page = rows[first : wanted.offset + wanted.limit]
    return UnitPage(total=len(rows), units=[_row(snapshot, snapshot.units[row]) for row in page])


@for_every_seat("_unit")
def _unit(controller: Controller, query: Address) -> UnitDetail | None:
    snapshot, found = controller.snapshot, controller.inbox.by_address.get(query)
    if found is None or found.row >= len(snapshot.units):
        return None
    recent = [cycle for cycle in snapshot.recent_units if found.row < len(cycle.power_w)]
    report = found.report
    current = report if snapshot.online[found.row] else None
    learnt = snapshot.table.response_learnt[found.row]
    return UnitDetail(
        **dict(_row(snapshot, found)),
        why=explain(
            snapshot, found.row, controller.settings.scheme, stopped=bool(controller.operator_state.stopped_by)
        ),
        advice=current.advice if current else None,
        solar_w=current.solar_w if current else None,
        grid_w=current.grid_w if current else None,
        faults=[FaultOut(name=name, **describe_fault(name)._asdict()) for name in _faults(report)],
        dead_time_s=snapshot.table.dead_time_s[found.row] if learnt else None,
        lag_s=snapshot.table.lag_s[found.row] if learnt else None,
        in_service=True,
        group_in_service=True,
        info=found.info,
        telemetry=report,
        recent_time_s=[round(cycle.time_s, 2) for cycle in recent],
        recent_setpoint_w=[known(cycle.setpoint_w[found.row]) for cycle in recent],
        recent_power_w=[known(cycle.power_w[found.row]) for cycle in recent],
    )


@for_every_seat("_groups")
def _groups(controller: Controller, query: None) -> dict[str, dict[UnitState, int]]:
    snapshot, groups = controller.snapshot, dict[str, dict[UnitState, int]]()
    counts = Counter(zip((unit.address.group for unit in snapshot.units), snapshot.states.tolist(), strict=True))
    for (name, state), count in counts.items():
        groups.setdefault(name, {})[UNIT_STATES[state]] = count
    return groups


@for_every_seat("_ratings")
def _ratings(controller: Controller, query: None) -> dict[str, GroupRating]:
    snapshot = controller.snapshot
    return rate_groups(snapshot.table, snapshot.now, dict(controller.runner.grid.groups))


def _order(values: NDArray[Any], descending: bool) -> Rows:
    """The unknown come last."""
    return np.argsort(-values if descending else values, kind="stable")


def _row(snapshot: FleetSnapshot, unit: Unit) -> UnitRow:
    """A silent unit has no SOC or power, so that an old number never passes for a live one."""
    table, row, latest = snapshot.table, unit.row, snapshot.recent_units[-1]
    return UnitRow(
        group=unit.address.group,
        id=unit.address.unit,
        state=UNIT_STATES[snapshot.states[row]],
        device_class=unit.info.device_class,
        profile=unit.info.profile,
        soc=known(table.soc[row], 4) if snapshot.online[row] else None,
        power_w=known(latest.power_w[row]),
        setpoint_w=known(latest.setpoint_w[row]),
        heard_s_ago=known(max(snapshot.now - table.heard_at[row], 0.0)),
        unconfirmed_for_s=known(table.unconfirmed_for_s[row]),
        unconfirmed_w=known(table.unconfirmed_w[row]),
    )


def _faults(report: Telemetry | None) -> list[str]:
    if report is None:
        return []
    return [*report.faults, *["device_unreachable"] * (report.unavailable == "device unreachable")]


@cache
def _in_natural_order(*names: str) -> str:
    """So that home-9 comes before home-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), " ".join(names))
