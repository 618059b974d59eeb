"""The JSON messages. Positive power charges the battery, and None means unknown."""

from datetime import datetime
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from .errors import BadMessageError

MAX_MESSAGE_BYTES = 16_384
MAX_INTERVALS = 48
MAX_EVENTS = 32
MAX_STATEMENTS = 36
NO_NOTICE = "-"  # as a report's `notice`, it says that the agent takes notices and has none yet
OUTAGE = "outage"  # an event's kind
REPORT_NOW = "?"  # as a setpoint's `boot_id`, it asks for a report and commands nothing

DeviceClass: TypeAlias = Literal["continuous", "stepped", "monitor"]
OwnerMode: TypeAlias = Literal["backup", "self_consumption", "idle"]
Fraction: TypeAlias = Annotated[float, Field(ge=0, le=1)]
Efficiency: TypeAlias = Annotated[float, Field(ge=0.1, le=1)]
Watts: TypeAlias = Annotated[float, Field(ge=-1e8, le=1e8)]
Rating: TypeAlias = Annotated[float, Field(ge=0, le=1e8)]
Capacity: TypeAlias = Annotated[float, Field(ge=1, le=1e9)]
Energy: TypeAlias = Annotated[float, Field(ge=0, le=1e15)]
Seconds: TypeAlias = Annotated[float, Field(ge=0, le=86_400)]
Period: TypeAlias = Annotated[float, Field(gt=0, le=3600)]
Count: TypeAlias = Annotated[int, Field(ge=0, lt=2**53)]  # exact in every JSON parser
Label: TypeAlias = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
Sentence: TypeAlias = Annotated[str, Field(min_length=1, max_length=400, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]

_RANGE_ERRORS = {"finite_number", "greater_than", "greater_than_equal", "less_than", "less_than_equal"}


class _Wire(BaseModel):
    # Unknown fields are ignored, so that old agents and new controllers mix.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False, extra="ignore", defer_build=True)

    def encode(self) -> bytes:
        """The payload to publish."""
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        """Parse and check a payload, or raise BadMessageError."""
        if len(payload) > MAX_MESSAGE_BYTES:
            raise BadMessageError("oversized", f"{len(payload)} bytes, and the limit is {MAX_MESSAGE_BYTES}")
        try:
            return cls.model_validate_json(payload)
        except ValidationError as invalid:
            error = invalid.errors()[0]
            where = ".".join(map(str, error["loc"])) or cls.__name__.lower()
            raise BadMessageError(
                "out_of_range" if error["type"] in _RANGE_ERRORS else "malformed", f"{where}: {error['msg']}"
            ) from None


class Info(_Wire):
    """What a unit is. Retained, so that a controller that starts later learns it too."""

    capacity_wh: Capacity
    max_charge_w: Rating
    max_discharge_w: Rating
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    device_class: DeviceClass = "continuous"
    profile: Label = "unknown"
    version: Label = "unknown"
    poll_s: Period = 2.0
    max_lease_s: Period = 60.0
    command_spacing_s: Seconds = 0.0
    failsafe: Literal["watchdog", "agent"] = "agent"
    mode: OwnerMode | None = None
    writes_per_day: Count | None = None  # to each setting, if commands wear the device's flash
    max_report_s: Period | None = None  # None: the agent reports every poll, whatever it is asked

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError("soc_min is above soc_max")
        return self


class InForce(_Wire):
    """The setpoint that a unit was obeying when it measured."""

    power_w: Watts
    epoch: Count
    seq: Count
    remaining_s: Seconds


class Unreleased(_Wire):
    """The last command to a device that no longer answers, and for how long the device may go on with it."""

    power_w: Watts
    remaining_s: Seconds


class Telemetry(_Wire):
    """One poll of a unit."""

    boot_id: Label
    seq: Count
    soc: Fraction | None
    power_w: Watts | None
    available_charge_w: Rating
    available_discharge_w: Rating
    unavailable: Label | None = None
    levels_w: Annotated[tuple[Watts, ...], Field(max_length=32)] = ()
    hold_s: Seconds = 0.0
    load_w: Watts | None = None
    solar_w: Watts | None = None
    grid_w: Watts | None = None
    frequency_hz: Annotated[float, Field(ge=0, le=70)] | None = None
    baseline_w: Watts | None = None
    baseline_soc: Fraction | None = None
    baseline_error_w: Watts | None = None
    released_w: Watts | None = None
    grid_present: bool | None = None
    faults: Annotated[tuple[Label, ...], Field(max_length=32)] = ()
    charged_wh: Energy | None = None
    discharged_wh: Energy | None = None
    setpoint: InForce | None = None
    advice: Sentence | None = None
    clock_s: Annotated[float, Field(ge=0, le=1e10)] | None = None
    report_s: Period | None = None
    writes_left: Count | None = None
    charge_steps_w: Annotated[tuple[Rating, ...], Field(max_length=32)] = ()
    unreleased: Unreleased | None = None
    notice: Label | None = None  # the id of the notice that the agent holds. None: it takes none


class Setpoint(_Wire):
    """A lease on a unit, counted from when it sent the telemetry `answers` of `boot_id`."""

    power_w: Watts | None
    ttl_s: Period
    reserve_soc: Fraction | None = None
    epoch: Count
    seq: Count
    boot_id: Label
    answers: Count
    report_s: Period | None = None


class Interval(_Wire):
    """Energy at the AC side, measured between two moments. The leased part is what the fleet may pay for."""

    counter: Count
    start: AwareDatetime
    duration_s: Seconds
    clock_trusted: bool
    charged_wh: Energy
    discharged_wh: Energy
    leased_charged_wh: Energy
    leased_discharged_wh: Energy
    soc: Fraction | None = None
    baseline_charged_wh: Energy | None = None
    baseline_discharged_wh: Energy | None = None
    imported_wh: Energy | None = None
    exported_wh: Energy | None = None
    baseline_imported_wh: Energy | None = None
    baseline_exported_wh: Energy | None = None
    baseline_error_wh: Annotated[float, Field(ge=-1e15, le=1e15)] | None = None
    baseline_soc: Fraction | None = None

    @model_validator(mode="after")
    def _start_in_range(self) -> Self:
        if not 1969 <= self.start.year < 3000:
            raise ValueError("start is not a believable date")
        return self


class Metered(_Wire):
    """A unit's oldest intervals that the controller has not yet confirmed, in order."""

    journal_id: Label
    intervals: Annotated[tuple[Interval, ...], Field(min_length=1, max_length=MAX_INTERVALS)]


class Ack(_Wire):
    """All of a journal's intervals up to `counter` are stored."""

    journal_id: Label
    counter: Count


def _believable(moment: datetime) -> datetime:
    if not 1969 <= moment.year < 3000:
        raise ValueError("is not a believable date")
    return moment


Moment: TypeAlias = Annotated[AwareDatetime, AfterValidator(_believable)]
Cents: TypeAlias = Annotated[int, Field(gt=-(2**53), lt=2**53)]


class Event(_Wire):
    """A time in which a program may use the unit, or in which the grid is expected to be off."""

    id: Label  # it stays the same when the event is moved
    kind: Label  # the program's kind, or OUTAGE
    name: Label
    start: Moment
    end: Moment


class UnitStatement(_Wire):
    """One unit's part of its owner's statement."""

    start: Moment
    end: Moment
    revision: Count
    currency: Annotated[str, Field(max_length=16)]
    repayment_cents: Cents
    wear_cents: Cents
    share_cents: Cents
    net_gain_cents: Cents | None


class Notice(_Wire):
    """What a household is told. It replaces the notice before it, and commands nothing."""

    id: Label
    events: Annotated[tuple[Event, ...], Field(max_length=4 * MAX_EVENTS)] = ()  # soonest first
    statements: Annotated[tuple[UnitStatement, ...], Field(max_length=4 * MAX_STATEMENTS)] = ()  # newest first


class Signal(_Wire):
    """A market's regulation signal, in the market's own sign: +1 asks for full discharge."""

    # PJM's own values stray slightly past ±1.
    value: Annotated[float, Field(ge=-1.05, le=1.05)]
    seq: Count | None = None


class SiteMeter(_Wire):
    """What a site draws from the grid, with its batteries."""

    power_w: Annotated[float, Field(ge=-2e9, le=2e9)]  # which leaves out a 32-bit register's "no value"


class BasePoint(_Wire):
    """The power that the fleet will regulate about, declared before its interval begins."""

    power_w: float
    up_w: float
    down_w: float
    start: AwareDatetime
    duration_s: Period
