"""Device profiles: what a family of devices has in its registers, and how it is commanded.

docs/reference/profiles.md describes the format for those who write one.
"""

from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeAlias, get_args

from pydantic import BeforeValidator, Field, model_validator

from .config import Section, closest, load_toml
from .errors import InputError
from .messages import DeviceClass, Period, Seconds
from .registers import NumberType, RegisterError, WordOrder, encode_number, width
from .topics import Id

_BUILT_IN = Path(__file__).with_name("profiles")

Table: TypeAlias = Literal["holding", "input"]
Word: TypeAlias = Annotated[int, Field(ge=0, le=0xFFFF)]
Counts: TypeAlias = Annotated[int, Field(ge=-(2**63), lt=2**64)]
UnitId: TypeAlias = Annotated[int, Field(ge=0, le=255)]
Mode: TypeAlias = Literal["charge", "idle", "discharge"]
CommandPoint: TypeAlias = Literal["battery", "charger", "ac_port"]
Quantity: TypeAlias = Literal[
    "power_w", "input_w", "charge_a", "max_discharge_w", "lease_s", "reserve_soc", "max_soc", "saved"
]


class Place(Section):
    address: Word
    table: Table = "holding"
    unit: UnitId | None = None  # for a register that lives under a fixed unit id of its own
    optional: bool = False  # some firmware lacks it, and the agent then does without it

    @property
    def size(self) -> int:
        raise NotImplementedError

    @model_validator(mode="after")
    def _fits_one_request(self) -> Self:
        if self.size > 120 or self.address + self.size > 0x10000:
            raise ValueError("covers more than 120 registers, or runs past address 65535")
        return self


class Span(Place):
    """A run of registers: a text, or a block that may be read in one request, gaps and all."""

    count: Annotated[int, Field(ge=1)]

    @property
    def size(self) -> int:
        return self.count


class Register(Place):
    type: NumberType = "u16"
    unknown: tuple[int, ...] = ()  # raw values that mean "no value"

    @property
    def size(self) -> int:
        return width(self.type)


class Scaled(Register):
    scale: float = 1.0  # the worth of one count; negative where the device's sign is the opposite of ours
    of_rating: bool = False  # the scaled value is a fraction of `rated_w`

    @model_validator(mode="after")
    def _has_worth(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0")
        if not 1e-12 <= abs(self.scale) <= 1e12:  # so that no product or quotient overflows
            raise ValueError("scale must be 1e-12 to 1e12, of either sign")
        return self


class Condition(Register):
    is_in: tuple[int, ...] | None = None
    not_in: tuple[int, ...] | None = None
    above: float | None = None
    below: float | None = None
    bit: Annotated[int, Field(ge=0, le=63)] | None = None
    else_unknown: bool = False  # a number that fails the test proves nothing

    @model_validator(mode="after")
    def _one_test(self) -> Self:
        if sum(test is not None for test in (self.is_in, self.not_in, self.above, self.below, self.bit)) != 1:
            raise ValueError("give exactly one of is_in, not_in, above, below and bit")
        return self

    def holds(self, raw: float) -> bool:
        if self.bit is not None:
            return bool(int(raw) >> self.bit & 1)
        if self.above is not None:
            return raw > self.above
        if self.below is not None:
            return raw < self.below
        return raw in self.is_in if self.is_in is not None else raw not in (self.not_in or ())


class Requirement(Condition):
    """A condition without which the device is not controlled."""

    can_change: bool = False  # it is a setting or a state, and not a fact about the model
    remedy: str | None = None  # what the owner can do


class Setting(Scaled):
    table: Literal["holding"] = "holding"
    persistent: bool = True  # until it is known to be held in RAM
    readable: bool = True
    read_back: bool = True  # False if the device changes it by itself once it is given back
    retired: bool = False  # only an earlier profile wrote it, so it goes back only if that profile saved it
    limits: tuple[Counts, Counts] | None = None  # a worked-out value is kept within these counts
    repeat: Annotated[int, Field(ge=1)] = 1  # neighbouring registers that all get the same value
    mask: Word = 0xFFFF  # the bits that are ours; the others are kept as found

    @property
    def size(self) -> int:
        return width(self.type) * self.repeat

    @model_validator(mode="after")
    def _can_be_put_back(self) -> Self:
        if not self.readable and (self.persistent or self.mask != 0xFFFF):
            raise ValueError("a setting that cannot be read can be neither persistent nor masked")
        if self.optional:
            raise ValueError("a setting cannot be optional")
        return self


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


Sum: TypeAlias = Annotated[tuple[Scaled, ...], BeforeValidator(_listed)]
Conditions: TypeAlias = Annotated[tuple[Condition, ...], BeforeValidator(_listed)]
Step: TypeAlias = dict[str, int | float | Quantity]
PAUSE = "pause_s"


class ExportLimit(Section):
    """A limit on export that is set on the device. It applies while all of `when` hold."""

    when: Conditions = ()
    max_w: Sum = ()  # without it, export is banned

    @model_validator(mode="after")
    def _reads_something(self) -> Self:
        if not self.when and not self.max_w:
            raise ValueError("give when, max_w or both")
        return self


class Link(Section):
    unit: UnitId = 1
    baud: Annotated[int, Field(ge=300, le=921_600)] = 9600
    spacing_s: Annotated[float, Field(ge=0, le=60)] = 0.0
    timeout_s: Annotated[float, Field(gt=0, le=60)] = 2.0
    word_order: WordOrder = "high-first"
    single_write_function: Literal[6, 16] = 16
    blocks: tuple[Span, ...] = ()


class Timing(Section):
    poll_s: Annotated[float, Field(ge=0.05, le=3600)] = 2.0
    settle_s: Period = 3.0  # until readings show a command in full
    command_spacing_s: Seconds = 0.0
    refresh_s: Period | None = None  # an unchanged command is written again this often
    watchdog_s: Period | None = None  # the longest that the device then obeys a dead agent; None: for ever
    watchdog_restores: bool = True  # False if it stops the battery, and leaves the owner's own mode switched off


class Reads(Section):
    model: Span | None = None
    serial: Span | None = None
    type_code: Register | None = None  # tells models apart, so that one never gets the saved settings of another
    rated_w: Sum = ()
    soc: Sum = ()
    power_w: Sum = ()
    load_w: Sum = ()
    power_excludes_solar: bool = False  # `power_w` is what passes the converter, and solar feeds the battery behind it
    solar_w: Sum = ()
    grid_w: Sum = ()
    meter_present: Condition | None = None  # for a device that shows a missing meter as 0 W
    battery_v: Sum = ()
    voltage_v: Sum = ()
    frequency_hz: Sum = ()
    grid_present: Condition | None = None
    power_cut: Conditions = ()  # any one of these overrules `grid_present`
    charging: Condition | None = None  # these two overrule the sign of `power_w`
    discharging: Condition | None = None

    @property
    def polled(self) -> list[Register | None]:
        """The registers that make up a reading."""
        powers = *self.power_w, *self.load_w, *self.solar_w, *self.grid_w
        levels = *self.soc, *self.battery_v, *self.voltage_v, *self.frequency_hz
        conditions = self.meter_present, self.grid_present, *self.power_cut, self.charging, self.discharging
        return [*powers, *levels, *conditions]


class Control(Section):
    fixes: CommandPoint | None = None
    take: tuple[Step, ...] = ()
    follow: tuple[Step, ...] = ()  # for any mode without a sequence of its own
    charge: tuple[Step, ...] = ()
    idle: tuple[Step, ...] = ()
    discharge: tuple[Step, ...] = ()
    give_back: tuple[Step, ...] = ()
    charge_steps_a: Annotated[tuple[Annotated[int, Field(gt=0, le=10_000)], ...], Field(max_length=30)] = ()

    def sequence(self, mode: Mode) -> tuple[Step, ...]:
        return getattr(self, mode) or self.follow

    def uses(self, quantity: Quantity) -> bool:
        steps = *self.take, *self.follow, *self.charge, *self.idle, *self.discharge, *self.give_back
        return any(quantity in step.values() for step in steps)


class Profile(Section):
    format: Literal[1]
    name: Id
    title: str
    device_class: DeviceClass
    driver: Literal["registers", "sunspec", "pi30"] = "registers"
    side: Literal["ac", "dc"] = "ac"  # where the device measures and commands battery power
    notes: tuple[str, ...] = ()
    one_source: tuple[str, ...] = ()
    link: Link = Link()
    timing: Timing = Timing()
    read: Reads = Reads()
    faults: dict[Id, Condition] = Field(default={}, max_length=24)
    requires: dict[str, Requirement] = Field(default={})
    export_limits: tuple[ExportLimit, ...] = ()
    settings: dict[str, Setting] = Field(default={})
    control: Control = Control()

    @property
    def command_point(self) -> CommandPoint:
        """What a command fixes. A profile that reads solar, and does not say, has solar that charges on top."""
        if self.control.fixes:
            return self.control.fixes
        if self.control.uses("input_w"):
            return "ac_port"
        return "charger" if self.read.solar_w else "battery"

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.driver != "registers":
            return self
        limits = [term for limit in self.export_limits for term in limit.max_w]
        scaled = [term for term in (*self.settings.values(), *self.read.polled, *limits) if isinstance(term, Scaled)]
        if any(term.of_rating for term in self.read.rated_w) or (
            any(term.of_rating for term in scaled) and not self.read.rated_w
        ):
            raise ValueError("of_rating needs read.rated_w, in watts")
        if self.device_class == "monitor":
            if self.settings or self.control != Control():
                raise ValueError("a monitor has no settings and no control")
        else:
            _check_reads(self)
            _check_control(self)
        return self


def _check_reads(profile: Profile) -> None:
    stepped = profile.device_class == "stepped"
    needs = {
        "soc": True,
        "power_w": True,
        "grid_present": True,
        "load_w": stepped or profile.control.uses("input_w"),
        "battery_v": stepped or profile.control.uses("charge_a"),
    }
    for name, needed in needs.items():
        if needed and not getattr(profile.read, name):
            raise ValueError(f"read.{name} is missing, and this device cannot be controlled safely without it")


def _check_control(profile: Profile) -> None:
    control, written = profile.control, set[str]()
    for name in ("take", "follow", "charge", "idle", "discharge", "give_back"):
        for index, step in enumerate(getattr(control, name)):
            try:
                _check_step(profile, step, restoring=name == "give_back")
            except (ValueError, RegisterError) as problem:
                raise ValueError(f"control.{name}.{index}: {problem}") from None
            written |= step.keys() - {PAUSE}
            for setting in (key for key, value in step.items() if value in ("power_w", "input_w", "lease_s")):
                if profile.settings[setting].persistent and profile.device_class == "continuous" and name != "take":
                    raise ValueError(
                        f"{setting} is persistent, and follows the setpoint: that would wear it out in days"
                    )
    if not all(map(control.sequence, get_args(Mode))) or not control.give_back:
        raise ValueError("control needs give_back, and follow or all of charge, idle and discharge")
    last_given = {name: value for step in control.give_back for name, value in step.items()}
    for name in sorted(written):
        if profile.settings[name].persistent and last_given.get(name) != "saved":
            raise ValueError(f'control.give_back must end with the persistent setting {name} = "saved"')


def _check_step(profile: Profile, step: Step, *, restoring: bool) -> None:
    if not isinstance(pause := step.get(PAUSE, 0), int | float) or not 0 <= pause <= 10:
        raise ValueError(f"{PAUSE} must be 0 to 10")
    settings = []
    for name, value in step.items():
        if name == PAUSE:
            continue
        if (setting := profile.settings.get(name)) is None:
            raise ValueError(f"{name} is not in [settings]")
        if value == "saved" and not (restoring and setting.readable):
            raise ValueError(f'{name} can be "saved" only in give_back, and only if it is readable')
        if isinstance(value, str) and value != "saved" and restoring:
            raise ValueError(f'{name} must be a number or "saved": giving back cannot depend on a reading')
        if setting.retired and (value != "saved" or len(step.keys() - {PAUSE}) > 1):
            raise ValueError(f'{name} is retired, so it can only be "saved", in a step of its own')
        if not isinstance(value, str):
            encode_number(value, setting.type)
        settings.append(setting)
    if not settings:
        raise ValueError("a step writes at least one setting")
    for first, second in pairwise(settings):
        joined = (first.unit, first.address + first.size) == (second.unit, second.address)
        if not joined or first.persistent != second.persistent:
            raise ValueError("one step is one request: neighbours in address order, all persistent or none")


def built_in_profiles() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_profile(name_or_path: str | Path) -> Profile:
    """A built-in profile by name, or the user's own by the path of its .toml file."""
    text = str(name_or_path)
    if text.lower().endswith(".toml") or "/" in text:
        return load_toml(Path(text), Profile)
    return _built_in(text)


@cache
def _built_in(name: str) -> Profile:
    known = built_in_profiles()
    if name not in known:
        hint = f" Did you mean {close}?" if (close := closest(name, known)) else ""
        raise InputError(f"there is no profile {name!r}.{hint} Give a .toml file or one of: {', '.join(known)}")
    return load_toml(_BUILT_IN / f"{name}.toml", Profile)
