"""Adding, changing and stopping programs. Only a program that has left memory needs the database."""

import asyncio
from datetime import datetime, timedelta
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, Path, Query
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, ValidationError

from wattflock_controller.cluster.messages import PooledUnits
from wattflock_controller.dispatch.pools import Pools, pool, with_pools
from wattflock_controller.dispatch.scope import Scope
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.operations.operator_state import FleetFacts
from wattflock_controller.runtime.controller import Controller
from wattflock_controller.services.precedence import Standing, timeline
from wattflock_controller.services.programs import Plan, Program
from wattflock_controller.store.program_reports import load_program
from wattflock_controller.web.context import Context, Operator, WebContext, problem
from wattflock_controller.web.questions import for_every_seat
from wattflock_controller.web.schemas import Limit, Offset, ProgramOut

from .fleet import group_ratings

router = APIRouter(tags=["Programs"])


class StretchOut(BaseModel):
    program_id: int
    name: str
    start: datetime
    end: datetime
    standing: Standing


async def find_program(program_id: Annotated[int, Path()], context: Context) -> Program:
    def from_database() -> Program | None:
        with context.engine.connect() as connection:
            return load_program(connection, program_id)

    programs = context.controller.operator_state.program_list
    program = programs.get(program_id)
    if program is None and 0 < program_id < programs.last_id:
        program = await asyncio.to_thread(from_database)
    if program is None:
        raise problem(404, "program_id", "There is no such program")
    return program


TheProgram = Annotated[Program, Depends(find_program)]


@router.get("/programs")
async def list_programs(context: Context, limit: Limit = 100, offset: Offset = 0) -> list[ProgramOut]:
    """The running and scheduled programs, soonest first. Recent past programs follow, latest first."""
    programs, wall = context.controller.operator_state.program_list, utc_now()
    past = [program for program in reversed(programs.all()) if program.next_span(wall) is None]
    running = programs.in_force(wall)
    return [ProgramOut.of(program, running) for program in (programs.ahead(wall) + past)[offset : offset + limit]]


@router.post("/programs", status_code=201)
async def add_program(plan: Plan, context: Context, operator: Operator) -> ProgramOut:
    """Adds a program.

    It is refused with 409 if it overlaps a program of the same priority, or if the fleet cannot give its power.
    """
    controller, fleet = context.controller, await fleet_facts(context, plan)
    program = controller.operator_state.add_program(plan, operator, controller.snapshot, fleet)
    await context.stored()
    return _shown(context, program)


@router.get("/programs/{program_id}")
async def get_program(program: TheProgram, context: Context) -> ProgramOut:
    """One program, however old it is."""
    return _shown(context, program)


@router.patch("/programs/{program_id}")
async def edit_program(
    operator: Operator, before: TheProgram, changes: Annotated[dict[str, Any], Body()], context: Context
) -> ProgramOut:
    """Changes any of the fields with which a program is added.

    Within `service`, give only the fields that change, unless the `kind` changes. The result is checked as a new
    program is. If it is refused, the program goes on as it was.
    """
    fields = before.model_dump(mode="json", include=set(Plan.model_fields))
    service = changes.get("service")
    if isinstance(service, dict) and service.get("kind", before.service.kind) == before.service.kind:
        changes = changes | {"service": fields["service"] | service}
    try:
        plan = Plan.model_validate(fields | changes)
    except ValidationError as invalid:
        errors = [error | {"loc": ("body", *error["loc"])} for error in invalid.errors()]
        raise RequestValidationError(errors) from None
    controller, fleet = context.controller, await fleet_facts(context, plan)
    program = controller.operator_state.edit_program(before, plan, operator, controller.snapshot, fleet)
    await context.stored()
    return _shown(context, program)


@router.post("/programs/{program_id}/stop")
async def stop_program(operator: Operator, program: TheProgram, context: Context) -> ProgramOut:
    """Stops a running program, or cancels a scheduled one, with all its later occurrences."""
    if program.next_span(utc_now()):
        program = context.controller.operator_state.stop_program(program.id, operator)
        await context.stored()
    return _shown(context, program)


@router.get("/timeline")
async def get_timeline(context: Context, days: Annotated[float, Query(gt=0, le=31)] = 7) -> list[StretchOut]:
    """Each occurrence of the coming days, cut where a higher priority begins or ends."""
    programs, wall = context.controller.operator_state.program_list, utc_now()
    stretches = timeline(programs.ahead(wall), wall, wall + timedelta(days=days), programs.known_groups())
    return [
        StretchOut(program_id=program.id, name=program.name, start=start, end=end, standing=standing)
        for program, start, end, standing in stretches
    ]


async def fleet_facts(context: WebContext, plan: Plan) -> FleetFacts:
    groups = await group_ratings(context) if plan.groups or plan.service.checks_groups else {}
    if not plan.groups:
        return FleetFacts(groups)
    seats = [Pools(seat.rows, seat.newer) for seat in await _pooled.ask(context, plan.groups, with_scopes=True)]
    return FleetFacts(groups, with_pools(FleetTable(), seats, [], context.controller.snapshot.now))


@for_every_seat("_pooled")
def _pooled(controller: Controller, query: tuple[str, ...]) -> PooledUnits:
    snapshot = controller.snapshot
    rows, newer = pool(controller.within(Scope(frozenset(query)), snapshot.table), snapshot.now)
    return PooledUnits(rows=rows, newer=dict(newer))


def _shown(context: WebContext, program: Program) -> ProgramOut:
    return ProgramOut.of(program, context.controller.operator_state.program_list.in_force(utc_now()))
