"""Units and groups, from the last cycle."""

import re
from collections import Counter
from functools import cache
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from wattflock_controller._inbox import Unit
from wattflock_controller._models import Strict
from wattflock_controller.operations._explain import explain
from wattflock_controller.operations._view import UNIT_STATES, UnitState, View
from wattflock_protocols import Info, Telemetry
from wattflock_protocols._messages import DeviceClass
from wattflock_protocols._topics import Address

from ._room import Operator, Room, TheRoom, problem
from ._shapes import Limit, Offset, known

router = APIRouter(tags=["Fleet"])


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


class UnitPage(BaseModel):
    total: int = Field(description="How many match")
    units: list[UnitRow]


class UnitDetail(UnitRow):
    why: str = Field(description="Why it has its present setpoint")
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
async def list_units(
    room: TheRoom,
    search: Annotated[str, Query(max_length=130, description="Part of group/id, or of the profile")] = "",
    state: UnitState | None = None,
    device_class: DeviceClass | None = None,
    group: Annotated[str | None, Query(max_length=64)] = None,
    sort: Literal["id", "state", "soc", "power_w", "setpoint_w", "heard_s_ago"] = "id",
    descending: bool = False,
    limit: Limit = 50,
    offset: Offset = 0,
) -> UnitPage:
    view, search = room.controller.view, search.strip().lower()
    table = view.table
    matching = [
        unit
        for unit in view.units
        if (group is None or unit.address.group == group)
        and (device_class is None or unit.info.device_class == device_class)
        and (not search or search in str(unit.address) or search in unit.info.profile)
    ]
    rows = np.array([unit.row for unit in sorted(matching, key=lambda unit: _in_natural_order(unit.address))], np.intp)
    if state:
        rows = rows[view.states[rows] == UNIT_STATES.index(state)]
    if sort == "id":
        rows = rows[::-1] if descending else rows
    else:
        online = table.online(view.now)
        column = {
            "state": view.states,
            "soc": np.where(online, table.soc, np.nan),
            "power_w": view.recent_units[-1].power_w,
            "setpoint_w": view.recent_units[-1].setpoint_w,
            "heard_s_ago": -table.heard_at,
        }[sort][rows]
        rows = rows[np.argsort(-column if descending else column, kind="stable")]  # the unknown come last
    return UnitPage(total=len(rows), units=[_row(view, view.units[row]) for row in rows[offset : offset + limit]])


@router.get("/units/{group}/{unit}")
async def unit_detail(group: str, unit: str, room: TheRoom) -> UnitDetail:
    controller = room.controller
    view, desk = controller.view, controller.desk
    found = find_unit(room, group, unit, view)
    recent = [cycle for cycle in view.recent_units if found.row < len(cycle.power_w)]
    return UnitDetail(
        **dict(_row(view, found)),
        why=explain(view, found.row, controller.settings.scheme, stopped=bool(desk.stopped_by)),
        in_service=str(found.address) not in desk.out_of_service,
        group_in_service=group not in desk.out_of_service,
        info=found.info,
        telemetry=found.report,
        recent_time_s=[round(cycle.time_s, 2) for cycle in recent],
        recent_setpoint_w=[known(cycle.setpoint_w[found.row]) for cycle in recent],
        recent_power_w=[known(cycle.power_w[found.row]) for cycle in recent],
    )


@router.put("/units/{group}/{unit}/service")
async def set_unit_service(group: str, unit: str, service: Service, room: TheRoom, operator: Operator) -> Service:
    address = find_unit(room, group, unit, room.controller.view).address
    room.controller.desk.set_in_service(str(address), service.in_service, operator)
    await room.stored()
    return service


@router.get("/groups")
async def list_groups(room: TheRoom) -> list[Group]:
    view, groups = room.controller.view, dict[str, dict[UnitState, int]]()
    for (name, state), count in Counter(
        zip((u.address.group for u in view.units), view.states.tolist(), strict=True)
    ).items():
        groups.setdefault(name, {})[UNIT_STATES[state]] = count
    out = room.controller.desk.out_of_service
    names = sorted(groups, key=lambda name: _in_natural_order(Address(name, "")))
    return [Group(name=name, in_service=name not in out, units=groups[name]) for name in names]


@router.put("/groups/{group}/service")
async def set_group_service(group: str, service: Service, room: TheRoom, operator: Operator) -> Service:
    if not any(unit.address.group == group for unit in room.controller.view.units):
        raise problem(404, "group", "There is no such group")
    room.controller.desk.set_in_service(group, service.in_service, operator)
    await room.stored()
    return service


def find_unit(room: Room, group: str, unit: str, view: View) -> Unit:
    found = room.controller.inbox.by_address.get(Address(group, unit))
    if found is None or found.row >= len(view.units):
        raise problem(404, "unit", "There is no such unit")
    return found


def _row(view: View, unit: Unit) -> UnitRow:
    """A silent unit has no SOC or power, so that an old number never passes for a live one."""
    table, row, latest = view.table, unit.row, view.recent_units[-1]
    return UnitRow(
        group=unit.address.group,
        id=unit.address.unit,
        state=UNIT_STATES[view.states[row]],
        device_class=unit.info.device_class,
        profile=unit.info.profile,
        soc=known(table.soc[row], 4) if table.online(view.now)[row] else None,
        power_w=known(latest.power_w[row]),
        setpoint_w=known(latest.setpoint_w[row]),
        heard_s_ago=known(max(view.now - table.heard_at[row], 0.0)),
    )


@cache
def _in_natural_order(address: Address) -> str:
    """So that home-9 comes before home-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), f"{address.group} {address.unit}")
