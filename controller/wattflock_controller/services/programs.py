"""Programs: a service with a start and an end."""

from bisect import bisect_right
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import AfterValidator, Field, ValidationInfo, field_validator

from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.foundation.models import Moment, Strict
from wattflock_protocols import InputError
from wattflock_protocols.messages import Label
from wattflock_protocols.topics import Id

LIVE = "live"
_LONGEST = timedelta(days=366)


_Power: TypeAlias = Annotated[float, Field(ge=-1e12, le=1e12, strict=True, description="Positive charges")]
_Capacity: TypeAlias = Annotated[float, Field(ge=0, le=1e12, strict=True)]
_Price: TypeAlias = Annotated[float, Field(ge=0, le=1e9, strict=True)]


class RegulationService(Strict):
    """Follow a signal about a base point that the controller declares."""

    kind: Literal["regulation"]
    up_w: _Capacity = Field(description="The discharge at a signal of +1")
    down_w: _Capacity = Field(description="The charge at a signal of -1")
    signal: Label = Field(default=LIVE, description="`live`, a recording named in the config, or an upload")


class FixedService(Strict):
    """Hold one power."""

    kind: Literal["fixed"]
    power_w: _Power


def _in_order(steps: tuple[Any, ...]) -> tuple[Any, ...]:
    if any(first.after_s >= second.after_s for first, second in pairwise(steps)):
        raise ValueError("each step should come after the one before")
    return steps


class ScheduleStep(Strict):
    after_s: Annotated[float, Field(ge=0, description="From the program's start")]
    power_w: _Power


class ScheduleService(Strict):
    """Hold each step's power until the next. Before the first, hold 0."""

    kind: Literal["schedule"]
    steps: Annotated[tuple[ScheduleStep, ...], Field(min_length=1, max_length=2000), AfterValidator(_in_order)]

    def power_at_w(self, elapsed_s: float) -> float:
        begun = bisect_right(self.steps, elapsed_s, key=lambda step: step.after_s)
        return self.steps[begun - 1].power_w if begun else 0.0


class ArbitrageService(Strict):
    """Buy low and sell high, planning again and again from measured SOC."""

    kind: Literal["arbitrage"]
    prices: Label = Field(description="The name of an upload")
    wear_cost_per_mwh: _Price = 0.0
    end_soc: Annotated[float | None, Field(ge=0, le=1, description="Where to leave the fleet")] = None
    horizon_h: Annotated[float, Field(gt=0, le=168)] = 24.0
    replan_s: Annotated[float, Field(ge=1, le=86_400)] = 300.0


class FeederService(Strict):
    """Give the continuous units under each transformer a schedule of their own, for the next 24 hours' prices."""

    kind: Literal["feeder"]
    prices: Label = Field(description="The name of an upload")
    min_profit_per_mwh: _Price = 0.0
    replan_s: Annotated[float, Field(ge=1, le=86_400)] = 300.0


class GroupsStep(Strict):
    after_s: Annotated[float, Field(ge=0, description="From the program's start")]
    power_w: dict[Id, _Power] = Field(description="By group. One that is left out stays with its owners")


class GroupsService(Strict):
    """A schedule for the continuous units of each group, as `wattflock plan network --program` writes it."""

    kind: Literal["groups"]
    steps: Annotated[tuple[GroupsStep, ...], Field(min_length=1, max_length=2000), AfterValidator(_in_order)]

    def power_at_w(self, elapsed_s: float) -> dict[str, float]:
        begun = bisect_right(self.steps, elapsed_s, key=lambda step: step.after_s)
        return self.steps[begun - 1].power_w if begun else {}


def _known_zone(name: str) -> str:
    try:
        find_zone(name)
    except InputError:
        raise ValueError("should be a time zone, such as Asia/Karachi or UTC+05:00") from None
    return name


class DailyPlan(Strict):
    """Plan the threshold and the capacity anew for each day, as `wattflock plan joint` does."""

    load: Label | None = Field(default=None, description="An upload of past load. What is measured later is added")
    signals: Label | None = Field(default=None, description="Past days of signal. Needed if there is a capacity")
    demand_charge_per_kw: _Price
    energy_price_per_mwh: _Price = 0.0
    wear_cost_per_mwh: _Price = 0.0
    capacity_price_per_mwh: _Price = 0.0
    mismatch_penalty_per_mwh: _Price = 0.0


class PeakService(Strict):
    """Hold each demand window of a site under a threshold, and regulate as well if there is a capacity."""

    kind: Literal["peak"]
    threshold_w: _Capacity
    site: Id | None = Field(
        default=None, description="A meter with the whole fleet behind it, or null for the agents' sum"
    )
    window_s: Annotated[int, Field(ge=5, le=3600, strict=True)] = 900
    timezone: Annotated[Label, AfterValidator(_known_zone)] = "UTC"
    billing_day: Annotated[
        int, Field(ge=1, le=28, strict=True, description="Of the month, on which a period begins")
    ] = 1
    peak_since: Moment | None = Field(default=None, description="Forget peaks before this, as after a meter's fault")
    capacity_w: _Capacity = Field(default=0.0, description="For regulation, each way")
    signal: Label = LIVE
    daily_plan: DailyPlan | None = None

    @field_validator("window_s")
    @classmethod
    def _fits_the_clock(cls, window_s: int) -> int:
        if 3600 % window_s:
            raise ValueError("should divide an hour, as 900 and 1800 do")
        return window_s


Service: TypeAlias = Annotated[
    RegulationService | FixedService | ScheduleService | ArbitrageService | PeakService | FeederService | GroupsService,
    Field(discriminator="kind"),
]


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


def runs_in_parts(program: Program | None) -> bool:
    """Whether it has a target for each group or transformer, so that each seat of a cluster can run it by itself."""
    return program is not None and isinstance(program.service, FeederService | GroupsService)
