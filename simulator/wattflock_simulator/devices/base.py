"""What every simulated device has: a battery in the physics, flash that wears, and faults to inject.

Devices spell out their own addresses and never read a profile, or they would share its mistakes.
"""

import math
import random
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Self, TypeAlias

from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 1, 2, 3
DEVICE_FAILURE, NO_ANSWER = 4, 11

_LEAST_CHARGE_W = 100.0  # a smaller command is not refused as a charge

# What a command fixes.
# - battery: the battery's own power. Solar leaves through the AC port, as far as there is room.
# - charger: what the battery takes from the AC side. Solar charges on top, and leaves by the port if it cannot.
# - ac_port: the inverter's whole AC power. Solar that the battery cannot take is lost.
CommandPoint: TypeAlias = Literal["battery", "charger", "ac_port"]


class RefusalError(Exception):
    def __init__(self, code: int) -> None:
        super().__init__(f"Modbus exception {code}")
        self.code = code


@dataclass
class Faults:
    silent: bool = False  # every request times out
    garbage: bool = False  # every reply is damaged
    stalled: bool = False  # writes are accepted and stored, and the battery does nothing
    asleep: bool = False  # it answers with its family's "no value": a sentinel, a zero or NAK
    gain: float = 1.0  # of commands: -1 is a flipped sign, and 10 a wrong scale
    dead_watchdog: bool = False
    stuck_soc: bool = False  # it goes on showing the last SOC that it showed
    clamps_writes: bool = False  # of a value outside `stored_values`, it stores the nearest one
    zeroes_writes: bool = False  # of a value outside `stored_values`, it stores 0
    zeroes_neighbour: bool = False  # a write to one setting zeroes another: see `neighbours`
    full_soc: float = math.inf  # from this SOC up, it refuses a command to charge
    rebooting: bool = False  # kept by `Device.reboot`
    stray_byte: bytes = b""  # noise before every reply, as when an RS-485 driver turns the line around
    echo: bool = False  # the adapter hands back each request before its reply
    lost_share: float = 0.0  # of requests, which never reach the device
    chance: random.Random = field(default_factory=lambda: random.Random(0), compare=False, repr=False)

    def loses_request(self) -> bool:
        """Whether the next request is lost. The same seed in `chance` loses the same requests."""
        return self.chance.random() < self.lost_share

    def on_the_wire(self, reply: bytes) -> bytes:
        if self.silent or self.rebooting:
            return b""
        return self.stray_byte + (reply[-2::-1] + reply[-1:] if self.garbage else reply)


class Device:
    own_faults: ClassVar[Mapping[str, str]] = {}  # of this family alone: each one's name, and the method that causes it

    # A setting's key is its register's address, or its command's name.
    settings: dict[Any, int]  # all that can be written
    in_flash: ClassVar[frozenset[Any]] = frozenset()
    front_panel: ClassVar[Mapping[Any, Sequence[int]]] = {}  # what the owner may choose for a setting
    stored_values: ClassVar[Mapping[Any, Sequence[int]]] = {}  # what a strict firmware stores unchanged, besides 0
    neighbours: ClassVar[Mapping[Any, Any]] = {}  # a setting, and the one that a write to it may zero

    def __init__(self, physics: Physics, row: int, sync: Callable[[], None]) -> None:
        """`sync` brings the physics up to date. It is called around each request."""
        self.physics = physics
        self.row = row
        self.home = physics.homes[row]
        self.faults = Faults()
        self.flash_writes = Counter[int | str]()
        self.sync = sync
        self._shown_soc_percent = round(100 * self.home.soc)
        self._overwritten: dict[Any, int] = {}  # the owner's value of each setting that a request has changed
        self._back_at = -math.inf
        self._refusal: tuple[int, int] | None = None  # a code, and the number of requests that pass before it
        self.power_on()

    @classmethod
    def alone(cls, home: Home, clock: Callable[[], float] = time.monotonic) -> Self:
        """A device with physics of its own, which runs only when somebody looks."""
        physics = Physics([home], clock())

        def sync() -> None:
            physics.advance(clock())
            physics.obey()

        return cls(physics, 0, sync)

    def power_on(self) -> None:
        """Take the settings that the owner chose."""
        raise NotImplementedError

    def owner_settings(self) -> Mapping[int | str, int]:
        """Everything that a controller may change, and must put back."""
        raise NotImplementedError

    def meddle(self) -> None:
        """Act as a second controller: the maker's cloud, or somebody at the front panel."""
        raise NotImplementedError

    def act(self, written: set[Any]) -> None:
        """Tell the battery what the settings now ask."""

    def hear(self) -> None:
        """Begin any request. It raises RefusalError if a fault keeps the request from being served."""
        self.sync()
        self.faults.rebooting = self.physics.now < self._back_at
        if self.faults.rebooting:
            raise RefusalError(NO_ANSWER)  # which never reaches the wire
        if self._refusal:
            code, passing = self._refusal
            self._refusal = (code, passing - 1) if passing else None
            if not passing:
                raise RefusalError(code)

    def store(self, values: Mapping[Any, int]) -> None:
        """Keep written values as the firmware's faults allow, and act on them."""
        stored = {key: self._stored_value(key, value) for key, value in values.items()}
        if self.faults.zeroes_neighbour:
            stored |= {self.neighbours[key]: 0 for key in values if key in self.neighbours}
        before = {key: self.settings[key] for key in stored}
        self._overwritten = before | self._overwritten
        gives_back = all(self._overwritten[key] == value for key, value in values.items())
        charge_before_w = self._commanded_charge_w()
        self.settings |= stored
        self.act(set(stored))
        charges_more = self._commanded_charge_w() > max(charge_before_w, _LEAST_CHARGE_W)
        if charges_more and not gives_back and self.physics.soc[self.row] >= self.faults.full_soc:
            self.settings |= before
            self.act(set(stored))
            raise RefusalError(ILLEGAL_VALUE)

    def reboot(self, for_s: float = 3.0) -> None:
        """Hear nothing for a while, and lose whatever was written to RAM. Flash is kept."""
        self.sync()
        self._back_at = self.physics.now + for_s
        self.settings |= {key: value for key, value in self._overwritten.items() if key not in self.in_flash}
        self.release()
        self.act(set())
        self.sync()

    def refuse_once(self, code: int = DEVICE_FAILURE, after: int = 0) -> None:
        """Answer one request with a Modbus exception, or with NAK, once `after` others have been served."""
        self._refusal = code, after

    def owner_edits(self, rng: random.Random) -> dict[Any, int]:
        """Change one persistent setting at the front panel. Returns it with its new value, or {} if there is none."""
        if not self.front_panel:
            return {}
        key = rng.choice(list(self.front_panel))
        edit = {key: rng.choice([value for value in self.front_panel[key] if value != self.settings[key]])}
        self.owner_sets(edit)
        return edit

    def owner_sets(self, values: Mapping[Any, int]) -> None:
        """Change settings at the front panel. The owner's wear of the flash is not counted."""
        self.sync()
        self.settings |= values
        self._overwritten = {key: value for key, value in self._overwritten.items() if key not in values}
        self.act(set(values))
        self.sync()

    @property
    def as_the_owner_left_it(self) -> bool:
        return all(self.settings[key] == value for key, value in self._overwritten.items())

    def set_grid(self, present: bool) -> None:
        self.sync()
        self.physics.grid_present[self.row] = present
        self.sync()

    def set_sun(self, sun_w: float) -> None:
        """What the panels could give from now on."""
        self.sync()
        self.physics.sun_w[self.row] = sun_w
        self.sync()

    def set_load(self, load_w: float) -> None:
        self.sync()
        self.physics.hold_load(self.row, load_w)
        self.sync()

    def ban_export(self) -> None:
        """The owner switches export off on the device."""
        self.sync()
        self.physics.max_export_w[self.row] = 0.0
        self.sync()

    @property
    def max_export_w(self) -> float:
        """The limit that the owner has set on the device. It is infinite if there is none."""
        return float(self.physics.max_export_w[self.row])

    @property
    def forced(self) -> bool:
        return bool(self.physics.forced_until[self.row] > self.physics.now)

    @property
    def grid_present(self) -> bool:
        return bool(self.physics.grid_present[self.row])

    @property
    def load_w(self) -> float:
        return float(self.physics.load_w[self.row])

    @property
    def solar_w(self) -> float:
        """What the panels give, at the AC side. It does not show what the inverter throws away."""
        return float(self.physics.solar_w[self.row])

    @property
    def grid_w(self) -> float:
        """What the home's meter shows. Positive imports."""
        physics, row = self.physics, self.row
        unseen_w = (physics.power_w[row] - physics.shown_power_w[row]) * physics.grid_present[row]
        return float(physics.grid_w[row] - unseen_w)

    @property
    def battery_v(self) -> float:
        return 50.5 + float(self.physics.soc[self.row])  # as flat as lithium iron phosphate

    def soc_percent(self) -> int:
        if not self.faults.stuck_soc:
            self._shown_soc_percent = round(100 * float(self.physics.read_soc(self.row)))
        return self._shown_soc_percent

    def ac_w(self) -> float:
        """A reading of the battery's power at the AC side. Positive charges."""
        return float(self.physics.read_power_w(self.row))

    def dc_w(self) -> float:
        return self.to_dc_w(self.ac_w())

    def solar_dc_w(self) -> float:
        """What the panels put on the DC bus: the battery's power, less what passes the converter."""
        power_w = float(self.physics.power_w[self.row])
        return self.to_dc_w(power_w) - self.to_dc_w(power_w - self.solar_w)

    def to_dc_w(self, ac_w: float) -> float:
        return ac_w * self.home.charge_efficiency if ac_w > 0 else ac_w / self.home.discharge_efficiency

    def from_dc_w(self, dc_w: float) -> float:
        return dc_w / self.home.charge_efficiency if dc_w > 0 else dc_w * self.home.discharge_efficiency

    def force(
        self, ac_w: float, *, for_s: float = math.inf, carry_load: bool = False, at: CommandPoint = "battery"
    ) -> None:
        """Takes a command: `ac_w`, less the load with `carry_load`."""
        physics, row, faults = self.physics, self.row, self.faults
        load_w = self.load_w * carry_load
        # A wrong gain acts on what the battery is asked for, which includes any load that it carries.
        physics.command_w[row] = 0.0 if faults.stalled else faults.gain * (ac_w - load_w) + load_w
        physics.carries_load[row] = carry_load and not faults.stalled
        physics.takes_solar[row] = at != "battery" and not faults.stalled
        physics.fixes_port[row] = at == "ac_port" and not faults.stalled
        physics.forced_until[row] = math.inf if faults.dead_watchdog else physics.now + for_s

    def charge_at(self, amperes: float, at: CommandPoint = "ac_port") -> None:
        self.force(self.from_dc_w(amperes * self.battery_v), at=at)

    def rests_full(self, amperes: float) -> None:
        """A UPS in backup mode keeps its battery full."""
        if self.home.mode == "backup":
            self.physics.backup_soc[self.row] = 1.0
        self.physics.backup_charge_w[self.row] = self.from_dc_w(amperes * self.battery_v)

    def release(self) -> None:
        self.physics.forced_until[self.row] = -math.inf

    def _commanded_charge_w(self) -> float:
        carried_w = self.load_w * self.physics.carries_load[self.row]
        return float(self.physics.command_w[self.row] - carried_w) if self.forced else 0.0

    def _stored_value(self, key: Any, value: int) -> int:
        allowed = self.stored_values.get(key)
        if allowed is None or value == 0 or value in allowed:
            return value
        if self.faults.zeroes_writes:
            return 0
        return min(allowed, key=lambda stored: abs(stored - value)) if self.faults.clamps_writes else value


class ModbusDevice(Device):
    units: ClassVar[tuple[int, ...]] = (1,)
    span: ClassVar[range]  # no request outside it reaches the device
    functions: ClassVar[tuple[int, ...]] = (3, 4, 6, 16)

    settings: dict[int, int]  # the writable registers

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        self.hear()
        self._begin(function)
        registers = self.registers(unit, function, address)
        try:
            return [registers[at] for at in range(address, address + count)]
        except KeyError:
            raise RefusalError(ILLEGAL_ADDRESS) from None

    def write(self, unit: int, function: int, address: int, words: Sequence[int]) -> None:
        self.hear()
        self._begin(function)
        values = dict(enumerate(words, address))
        if not values.keys() <= self.writable(unit):
            raise RefusalError(ILLEGAL_ADDRESS)
        self.store(self.accept(values))
        self.flash_writes.update(values.keys() & self.in_flash)
        self.sync()

    def owner_settings(self) -> Mapping[int | str, int]:
        self.sync()
        self._begin(self.functions[0])
        return dict(self.settings.items())

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        """Present values: at least all that a read from `address` could reach."""
        raise NotImplementedError

    def writable(self, unit: int) -> set[int]:
        return set(self.settings)

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        """Those of the written values that are stored."""
        return values

    def watchdog_fired(self) -> None:
        """Make the settings show that the battery is no longer forced."""

    def _begin(self, function: int) -> None:
        if function not in self.functions:
            raise RefusalError(ILLEGAL_FUNCTION)
        if -math.inf < self.physics.forced_until[self.row] <= self.physics.now:
            self.release()
            self.watchdog_fired()


def word(value: float) -> int:
    """A number as one register, in two's complement."""
    return round(value) & 0xFFFF


def signed(raw: int, bits: int = 16) -> int:
    return raw - (1 << bits) if raw >> (bits - 1) else raw


def pair(address: int, value: float) -> dict[int, int]:
    """A 32-bit number, high word first."""
    return {address: round(value) >> 16 & 0xFFFF, address + 1: word(value)}


def long_at(registers: Mapping[int, int], address: int) -> int:
    """A signed 32-bit number, high word first."""
    return signed(registers[address] << 16 | registers[address + 1], 32)


def text(address: int, value: str, count: int) -> dict[int, int]:
    raw = value.encode().ljust(2 * count, b"\0")
    return {address + i: raw[2 * i] << 8 | raw[2 * i + 1] for i in range(count)}
