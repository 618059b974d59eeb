"""Programs: a service with a start and an end."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias

from pydantic import Field, ValidationInfo, field_validator

from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.models import Moment, Strict
from wattflock_protocols.messages import Label
from wattflock_protocols.topics import Id

from . import kinds
from .base import ServiceKind
from .repeat import Repeat, Span

_LONGEST = timedelta(days=366)
NEWER_DEFAULTS = {"priority": 0, "groups": None, "repeat": None, "best_effort": False}
_NEWER_IN_SERVICES = (("basis", "battery"), ("resting_soc", None))

KINDS: list[type[ServiceKind]] = [
    kind for kind in vars(kinds).values() if isinstance(kind, type) and issubclass(kind, ServiceKind)
]

if TYPE_CHECKING:  # so that code outside a kind's own file can use nothing but the interface
    Service: TypeAlias = ServiceKind
else:
    Service = Annotated[reduce(or_, KINDS), Field(discriminator="kind")]


Priority: TypeAlias = Annotated[int, Field(ge=-1000, le=1000, strict=True)]
Groups: TypeAlias = Annotated[tuple[Id, ...], Field(min_length=1, max_length=1000)]
ProgramState: TypeAlias = Literal["scheduled", "running", "finished", "stopped"]


class Plan(Strict):
    """A program as it is asked for."""

    name: Label
    service: Service
    start: Moment = Field(default_factory=utc_now, description="Now, if left out")
    end: Moment = Field(description="Of the first occurrence, if the program repeats")
    priority: Priority = Field(default=0, description="Where two programs want the same units, the higher wins")
    groups: Groups | None = Field(default=None, description="The groups whose units it uses, or null for all")
    repeat: Repeat | None = None
    best_effort: bool = Field(default=False, strict=True, description="Give what the fleet can, and do not refuse it")

    @field_validator("end")
    @classmethod
    def _after_start(cls, end: datetime, info: ValidationInfo) -> datetime:
        if "start" in info.data and not timedelta(0) < end - info.data["start"] <= _LONGEST:
            raise ValueError("should be after the start, by at most a year")
        return end

    @field_validator("groups")
    @classmethod
    def _fits_the_kind(cls, groups: tuple[str, ...] | None, info: ValidationInfo) -> tuple[str, ...] | None:
        if groups and "service" in info.data and info.data["service"].whole_fleet_only:
            raise ValueError("should be left out, since this kind of program is for the whole fleet")
        return groups

    @field_validator("repeat")
    @classmethod
    def _occurs(cls, repeat: Repeat | None, info: ValidationInfo) -> Repeat | None:
        if repeat and "start" in info.data and "end" in info.data:
            start, end = info.data["start"], info.data["end"]
            if end - start > timedelta(days=1):
                raise ValueError("a program that repeats should last at most a day")
            if not timedelta(0) < repeat.until - start <= _LONGEST:
                raise ValueError("until should be after the start, by at most a year")
        return repeat

    def spans(self, since: datetime) -> Iterator[Span]:
        """The start and end of each occurrence that ends after `since`, in order."""
        if self.repeat:
            return self.repeat.spans((self.start, self.end), since)
        return iter([(self.start, self.end)] if self.end > since else [])

    def during(self, span: Span) -> Self:
        """One occurrence, as a program that does not repeat."""
        return self.model_copy(update={"start": span[0], "end": span[1], "repeat": None}) if self.repeat else self

    def shares_units_with(self, other: "Plan") -> bool:
        return self.groups is None or other.groups is None or not set(self.groups).isdisjoint(other.groups)


class Program(Plan):
    id: int
    created_by: str
    stopped_at: Moment | None = None

    @property
    def over_at(self) -> datetime:
        end = self.end
        if self.repeat:
            end = max((end for _, end in self.spans(self.repeat.until - timedelta(days=8))), default=self.end)
        return min(end, self.stopped_at or end)

    def next_span(self, now: datetime) -> Span | None:
        """The occurrence that is running, or else the next."""
        return None if self.stopped_at else next(self.spans(now), None)

    def state(self, now: datetime) -> ProgramState:
        if self.stopped_at:
            return "stopped"
        span = self.next_span(now)
        return "finished" if span is None else "scheduled" if now < span[0] else "running"

    def as_stored(self) -> dict[str, Any]:
        """Version 0.1.0 refuses a field that it does not know, so a newer field at its default is left out."""
        fields = self.model_dump(mode="json")
        service = {name: value for name, value in fields["service"].items() if (name, value) not in _NEWER_IN_SERVICES}
        fields["service"] = service
        return {name: value for name, value in fields.items() if (name, value) not in list(NEWER_DEFAULTS.items())}

    def stopped(self, now: datetime) -> Self:
        return self.model_copy(update={"stopped_at": now})
