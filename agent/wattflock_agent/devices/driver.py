"""What the agent needs of any device, whatever protocol it speaks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from wattflock_protocols.profile import Mode

WHOLE_WORD = 0xFFFF

Words: TypeAlias = tuple[int, ...]
Settings: TypeAlias = Mapping[str, Words]  # raw, so that they go back exactly as they were found


class DeviceError(Exception):
    """The device cannot be reached, or its answer cannot be believed."""


class RefusedError(DeviceError):
    """The device understood the request, and said no."""


class ImplausibleError(DeviceError):
    """The device answered with a value that cannot be true."""


@dataclass(frozen=True)
class Nameplate:
    """What a device says of itself. None is unknown."""

    model: str | None = None
    serial: str | None = None
    type_code: str | None = None
    firmware: str | None = None
    sunspec_models: tuple[int, ...] = ()  # those that the driver uses, of all that the device has
    capacity_wh: float | None = None
    max_charge_w: float | None = None
    max_discharge_w: float | None = None
    ac_port_w: float | None = None  # the most that solar and battery can give together
    has_watchdog: bool = False
    fixes_ac_port: bool = False  # a command fixes the whole AC power, so more sun can go only into the battery
    power_includes_solar: bool = False  # its only power is the AC port's, so the battery cannot be told from solar
    uncontrollable: str | None = None  # why, if it is, and what its owner can do


@dataclass(frozen=True)
class Reading:
    """One poll. None is unknown.

    All powers are given as at the AC side, so the home draws `load_w - solar_w + power_w` from the grid. `power_w` is
    the battery's whole power, positive when it charges, whether from the grid or from solar.
    """

    soc: float | None = None
    power_w: float | None = None
    grid_present: bool | None = None
    load_w: float | None = None
    solar_w: float | None = None  # of the panels on this inverter, from their own registers
    grid_w: float | None = None  # by a meter. Positive imports
    max_export_w: float | None = None  # a limit that is set on the device. 0 is a ban
    port_limit_w: float | None = None  # a limit that is now set on the device's whole AC output
    unmeasured_solar: bool = False  # it does not report solar, but gives more power than its battery explains
    uncontrollable: str | None = None  # a precondition that does not hold now, and what the owner can do
    ac_output_w: float | None = None
    battery_v: float | None = None
    voltage_v: float | None = None
    frequency_hz: float | None = None
    faults: tuple[str, ...] = ()
    charge_steps_w: tuple[float, ...] = ()

    @property
    def demand_w(self) -> float | None:
        """What the home would draw with its battery at rest. A meter also sees other inverters' solar."""
        if self.grid_w is not None and self.power_w is not None and self.grid_present is not False:
            return self.grid_w - self.power_w
        return None if self.load_w is None else self.load_w - (self.solar_w or 0.0)

    @property
    def net_load_w(self) -> float:
        """What the battery gives if it carries the house."""
        return max((self.load_w or 0.0) - (self.solar_w or 0.0), 0.0)


def check_plausible(reading: Reading, rating_w: float = 0.0) -> Reading:
    """A gateway can replay an old reply of the right length, and so make megawatts of a serial number."""
    largest_w = min(3 * rating_w + 10_000, 1e8) if rating_w else 1e7  # a message holds no more than 1e8
    bounds = {
        "soc": (0, 1),
        "power_w": (-largest_w, largest_w),
        "load_w": (-1e5, 1e5),
        "solar_w": (-1e3, 1e6),
        "grid_w": (-1e6, 1e6),
        "battery_v": (0, 1500),
        "frequency_hz": (0, 70),
    }
    for name, (low, high) in bounds.items():
        if (value := getattr(reading, name)) is not None and not low <= value <= high:
            raise ImplausibleError(f"{name} was read as {value:g}, which cannot be true")
    return reading


@dataclass(frozen=True)
class Command:
    """A power, and the bounds to hand to a device that can keep them by itself."""

    power_w: float
    lease_s: float
    reserve_soc: float
    max_soc: float
    max_discharge_w: float

    @property
    def mode(self) -> Mode:
        return "charge" if self.power_w > 0 else "discharge" if self.power_w < 0 else "idle"


class Write(NamedTuple):
    """One request."""

    values: Settings
    pause_s: float = 0.0  # after it
    read_back: bool = True  # False if the device changes these values by itself once it is given back


class Efficiency(NamedTuple):
    """Converts for devices that measure at the battery's terminals."""

    charge: float
    discharge: float

    def to_ac_w(self, dc_w: float) -> float:
        return dc_w / self.charge if dc_w > 0 else dc_w * self.discharge

    def solar_to_ac_w(self, solar_dc_w: float, battery_dc_w: float) -> float:
        """What the panels are worth at the AC side. Their power passes the converter only if the battery leaves it."""
        return self.to_ac_w(battery_dc_w) - self.to_ac_w(battery_dc_w - solar_dc_w)

    def to_dc_w(self, ac_w: float) -> float:
        return ac_w * self.charge if ac_w > 0 else ac_w / self.discharge


class Driver(Protocol):
    """A driver says what to write. Whether it is written, and that it is undone, is up to SettingsBackup."""

    @property
    def persistent(self) -> Mapping[str, int]:
        """The settings that wear the device's flash, each with the bits of its words that we may change."""

    async def identify(self) -> Nameplate:
        """Called before anything else, and again from time to time, even under control. It writes nothing."""

    async def read(self) -> Reading: ...

    async def settings(self) -> Settings:
        """The present value of every readable setting that a plan may change."""

    def plan(self, command: Command, reading: Reading, present: Settings, *, taking: bool) -> list[Write]:
        """The writes that carry out a command. With `taking`, they also take control from the owner."""

    def plan_restore(self, saved: Settings) -> list[Write]: ...

    async def write(self, values: Settings) -> None: ...

    def reset(self) -> None:
        """Drop the connection and anything still on its way. The next request connects again."""
