"""Parts of the API that several routes share."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated, Literal, Self, TypeAlias

from fastapi import Query
from pydantic import BaseModel, Field

from wattflock_controller.cluster.seats import COORDINATOR
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.operations.alarms import Alarm
from wattflock_controller.operations.conditions import LINK, PROGRAM, AlarmKind
from wattflock_controller.services.precedence import InForce, Standing, standing
from wattflock_controller.services.programs import Program, ProgramState

Limit: TypeAlias = Annotated[int, Query(ge=1, le=500)]
Offset: TypeAlias = Annotated[int, Query(ge=0, le=10**9)]
Role: TypeAlias = Literal["coordinator", "group controller", "standby"]


class ProgramOut(Program):
    status: ProgramState
    standing: Standing | None = Field(default=None, description="While it is running: whether it has its units")
    next_start: datetime | None = Field(default=None, description="Of the occurrence that is running, or else the next")
    next_end: datetime | None = None
    ended_at: datetime | None = Field(default=None, description="When it finished or was stopped")
    summary: str = Field(description="The service, in one line for people")
    regulates: bool = Field(description="Whether it follows a regulation signal")

    @classmethod
    def of(cls, program: Program, running: Sequence[InForce]) -> "ProgramOut":
        wall = utc_now()
        state, span = program.state(wall), program.next_span(wall)
        return cls.model_construct(
            **dict(program),
            status=state,
            standing=standing(program, running) if state == "running" else None,
            next_start=span and span[0],
            next_end=span and span[1],
            ended_at=None if span else program.over_at,
            summary=_summary(program),
            regulates=program.service.regulates,
        )


def _summary(program: Program) -> str:
    try:
        return program.service.describe()
    except Exception:  # the status page lists programs, and must outlast a fault in any kind
        return program.service.title


class AlarmOut(BaseModel):
    id: int
    kind: AlarmKind
    group: str | None
    program_id: int | None = None
    link: str | None = None
    message: str
    raised_at: datetime
    cleared_at: datetime | None
    acknowledged_at: datetime | None
    acknowledged_by: str | None

    @classmethod
    def of(cls, alarm: Alarm) -> Self:
        of_program = alarm.scope.startswith(PROGRAM)
        of_link = alarm.scope.startswith(LINK)
        return cls(
            id=alarm.id,
            kind=alarm.kind,
            group=None if of_program or of_link else alarm.scope or None,
            link=alarm.scope.removeprefix(LINK) if of_link else None,
            program_id=int(alarm.scope.removeprefix(PROGRAM)) if of_program else None,
            message=alarm.message,
            raised_at=moment(alarm.raised_ms),
            cleared_at=moment(alarm.cleared_ms) if alarm.cleared_ms else None,
            acknowledged_at=moment(alarm.acknowledged_ms) if alarm.acknowledged_ms else None,
            acknowledged_by=alarm.acknowledged_by,
        )


def role_of(seat: int | None) -> Role:
    return "standby" if seat is None else "coordinator" if seat == COORDINATOR else "group controller"


def moment(time_ms: float) -> datetime:
    return datetime.fromtimestamp(time_ms / 1000, UTC)


def known(value: float | None, digits: int = 1) -> float | None:
    """A column's value for JSON, where NaN and infinity mean unknown."""
    return round(float(value), digits) if value is not None and math.isfinite(value) else None
