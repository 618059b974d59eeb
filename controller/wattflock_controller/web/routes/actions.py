"""What an operator can do. None of it waits for a worker thread, so none of it can queue behind a slow database."""

import time

from fastapi import APIRouter
from pydantic import BaseModel, ConfigDict

from wattflock_controller.foundation.models import Strict
from wattflock_controller.operations.fault_injection import Fault, FaultInjection
from wattflock_controller.web.context import Context, Operator, WebContext, problem
from wattflock_controller.web.schemas import AlarmOut
from wattflock_protocols import BadMessageError, Signal

router = APIRouter(tags=["Actions"])


class Drill(Strict):
    active: bool


class PushedSignal(Signal):
    model_config = ConfigDict(defer_build=False)  # FastAPI needs its schema at once


class DrillGroup(BaseModel):
    group: str
    faults: list[Fault]


@router.post("/emergency-stop", status_code=204)
async def emergency_stop(context: Context, operator: Operator) -> None:
    """Gives every unit back to its owner at once. The stop holds until it is reset, even through a restart."""
    context.controller.operator_state.emergency_stop(operator)
    await context.stored()


@router.delete("/emergency-stop", status_code=204)
async def reset_emergency_stop(context: Context, operator: Operator) -> None:
    """Resets the emergency stop. A program that has not reached its end then continues."""
    context.controller.operator_state.resume(operator)
    await context.stored()


@router.post("/signal", status_code=204)
async def push_signal(signal: PushedSignal, context: Context, _: Operator) -> None:
    """Sends one value of the live regulation signal, as the MQTT topic does. +1 asks for full discharge."""
    try:
        context.controller.runner.live.hear(signal, time.monotonic())
    except BadMessageError as error:
        raise problem(409, "seq", str(error)) from None


@router.post("/alarms/{alarm_id}/acknowledge")
async def acknowledge_alarm(alarm_id: int, context: Context, operator: Operator) -> AlarmOut:
    """Records that an operator has seen an open alarm."""
    try:
        alarm = context.controller.operator_state.acknowledge(alarm_id, operator)
    except KeyError:
        raise problem(404, "alarm_id", "There is no such open alarm") from None
    await context.stored()
    return AlarmOut.of(alarm)


@router.get("/demo/faults")
async def list_drills(context: Context) -> list[DrillGroup]:
    """The groups of simulated homes, with the faults that are active in each. Only the demo has this route."""
    drills = _drills(context)
    return [DrillGroup(group=name, faults=[f for group, f in drills.active if group == name]) for name in drills.groups]


@router.put("/demo/faults/{group}/{fault}")
async def set_drill(group: str, fault: Fault, drill: Drill, context: Context, operator: Operator) -> Drill:
    """Begins or ends a fault in a group of simulated homes."""
    drills = _drills(context)
    if group not in drills.groups:
        raise problem(404, "group", "There is no such simulated group")
    drills.inject(fault, group, drill.active)
    (drills.active.add if drill.active else drills.active.discard)((group, fault))
    context.controller.operator_state.audit(
        operator, f"{'began' if drill.active else 'ended'} a drill", f"{fault} in {group}"
    )
    return drill


def _drills(context: WebContext) -> FaultInjection:
    if context.drills is None:
        raise problem(404, None, "Only the demo has faults to inject")
    return context.drills
