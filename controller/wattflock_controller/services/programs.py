"""Programs: a service with a start and an end."""

from datetime import datetime, timedelta
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Literal, Self, TypeAlias

from pydantic import Field, ValidationInfo, field_validator

from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.models import Moment, Strict
from wattflock_protocols.messages import Label

from . import kinds
from .base import ServiceKind

_LONGEST = timedelta(days=366)

KINDS: list[type[ServiceKind]] = [
    kind for kind in vars(kinds).values() if isinstance(kind, type) and issubclass(kind, ServiceKind)
]

if TYPE_CHECKING:  # so that code outside a kind's own file can use nothing but the interface
    Service: TypeAlias = ServiceKind
else:
    Service = Annotated[reduce(or_, KINDS), Field(discriminator="kind")]


class Plan(Strict):
    """A program as it is asked for."""

    name: Label
    service: Service
    start: Moment = Field(default_factory=utc_now, description="Now, if left out")
    end: Moment

    @field_validator("end")
    @classmethod
    def _after_start(cls, end: datetime, info: ValidationInfo) -> datetime:
        if "start" in info.data and not timedelta(0) < end - info.data["start"] <= _LONGEST:
            raise ValueError("should be after the start, by at most a year")
        return end


class Program(Plan):
    id: int
    created_by: str
    stopped_at: Moment | None = None

    @property
    def over_at(self) -> datetime:
        return min(self.end, self.stopped_at or self.end)

    def state(self, now: datetime) -> Literal["scheduled", "running", "finished", "stopped"]:
        if self.stopped_at:
            return "stopped"
        return "scheduled" if now < self.start else "running" if now < self.end else "finished"

    def stopped(self, now: datetime) -> Self:
        return self.model_copy(update={"stopped_at": now})
