"""What an operator can do. None of it waits for a worker thread, so none of it can queue behind a slow database."""

import time

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict

from wattflock_controller.foundation.models import Strict
from wattflock_controller.operations.fault_injection import Drills, Fault
from wattflock_controller.services.programs import GroupsService, Plan
from wattflock_controller.web.context import Operator, Room, TheRoom, problem
from wattflock_controller.web.schemas import AlarmOut, Limit, Offset, ProgramOut
from wattflock_protocols import BadMessageError, Signal

from .fleet import group_ratings

router = APIRouter(tags=["Actions"])


class Drill(Strict):
    active: bool


class PushedSignal(Signal):
    model_config = ConfigDict(defer_build=False)  # FastAPI needs its schema at once


class DrillGroup(BaseModel):
    group: str
    faults: list[Fault]


@router.get("/programs")
async def list_programs(room: TheRoom, limit: Limit = 100, offset: Offset = 0) -> list[ProgramOut]:
    """Those that run or are to come, soonest first. Then recent past ones, latest first."""
    programs = list(map(ProgramOut.of, room.controller.desk.programs()))
    ahead = [program for program in programs if program.status in ("running", "scheduled")]
    past = [program for program in reversed(programs) if program.status in ("finished", "stopped")]
    return (ahead + past)[offset : offset + limit]


@router.post("/programs", status_code=201)
async def add_program(plan: Plan, room: TheRoom, operator: Operator) -> ProgramOut:
    """Refused with 409, and the numbers, if it overlaps another or the fleet cannot give it."""
    groups = await group_ratings(room) if isinstance(plan.service, GroupsService) else {}
    program = room.controller.desk.add_program(plan, operator, room.controller.view, groups)
    await room.stored()
    return ProgramOut.of(program)


@router.post("/programs/{program_id}/stop")
async def stop_program(program_id: int, room: TheRoom, operator: Operator) -> ProgramOut:
    """Stops a running program, or cancels a scheduled one."""
    try:
        program = room.controller.desk.stop_program(program_id, operator)
    except KeyError:
        raise problem(404, "program_id", "There is no such program") from None
    await room.stored()
    return ProgramOut.of(program)


@router.post("/emergency-stop", status_code=204)
async def emergency_stop(room: TheRoom, operator: Operator) -> None:
    """Gives every unit back to its owner at once, and keeps it so until it is reset, even through a restart."""
    room.controller.desk.emergency_stop(operator)
    await room.stored()


@router.delete("/emergency-stop", status_code=204)
async def reset_emergency_stop(room: TheRoom, operator: Operator) -> None:
    """A program that is within its time then goes on."""
    room.controller.desk.resume(operator)
    await room.stored()


@router.post("/signal", status_code=204)
async def push_signal(signal: PushedSignal, room: TheRoom, _: Operator) -> None:
    """The live regulation signal, as on the MQTT topic."""
    try:
        room.controller.runner.live.hear(signal, time.monotonic())
    except BadMessageError as error:
        raise problem(409, "seq", str(error)) from None


@router.post("/alarms/{alarm_id}/acknowledge")
async def acknowledge_alarm(alarm_id: int, room: TheRoom, operator: Operator) -> AlarmOut:
    try:
        alarm = room.controller.desk.acknowledge(alarm_id, operator)
    except KeyError:
        raise problem(404, "alarm_id", "There is no such open alarm") from None
    await room.stored()
    return AlarmOut.of(alarm)


@router.get("/demo/faults")
async def list_drills(room: TheRoom) -> list[DrillGroup]:
    drills = _drills(room)
    return [DrillGroup(group=name, faults=[f for group, f in drills.active if group == name]) for name in drills.groups]


@router.put("/demo/faults/{group}/{fault}")
async def set_drill(group: str, fault: Fault, drill: Drill, room: TheRoom, operator: Operator) -> Drill:
    """Begins or ends a fault in a group of simulated homes."""
    drills = _drills(room)
    if group not in drills.groups:
        raise problem(404, "group", "There is no such simulated group")
    drills.inject(fault, group, drill.active)
    (drills.active.add if drill.active else drills.active.discard)((group, fault))
    room.controller.desk.audit(operator, f"{'began' if drill.active else 'ended'} a drill", f"{fault} in {group}")
    return drill


def _drills(room: Room) -> Drills:
    if room.drills is None:
        raise problem(404, None, "Only the demo has faults to inject")
    return room.drills
