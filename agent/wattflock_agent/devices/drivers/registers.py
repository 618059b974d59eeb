"""The driver for any Modbus device that a profile describes in full."""

import math
from collections.abc import Callable

from wattflock_agent.devices.driver import (
    Command,
    DeviceError,
    Efficiency,
    Nameplate,
    Reading,
    RefusedError,
    Settings,
    Words,
    Write,
)
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_protocols.profile import PAUSE, Profile, Quantity, Setting, Span, Step
from wattflock_protocols.registers import RegisterError, decode_string, encode_number

from .register_reads import Reader

# A reserve and a lease round up. Anything else rounds towards zero, so that rounding never passes a limit.
_ROUNDED_UP = {"reserve_soc", "lease_s"}


class RegisterDriver:
    def __init__(self, bus: Bus, profile: Profile, efficiency: Efficiency) -> None:
        self.persistent = {name: setting.mask for name, setting in profile.settings.items() if setting.persistent}
        self._bus = bus
        self._profile = profile
        self._efficiency = efficiency if profile.side == "dc" else Efficiency(1.0, 1.0)
        self._rated_w: float | None = None
        self._readable = {name: setting for name, setting in profile.settings.items() if setting.readable}
        read = profile.read
        sums = read.soc, read.power_w, read.load_w, read.solar_w, read.battery_v, read.voltage_v, read.frequency_hz
        conditions = read.grid_present, read.charging, read.discharging, *profile.faults.values()
        self._telemetry = Reader(bus, profile.link, [*(term for terms in sums for term in terms), *conditions])
        self._settings = Reader(bus, profile.link, self._readable.values())

    async def identify(self) -> Nameplate:
        profile, read = self._profile, self._profile.read
        uncontrollable = await self._why_not()
        found = await Reader(self._bus, profile.link, [read.model, read.serial, read.type_code, *read.rated_w]).read()
        self._rated_w = found.total(read.rated_w) or None

        def text(span: Span | None) -> str | None:
            return (decode_string(found.words(span)) or None) if span else None

        return Nameplate(
            model=text(read.model),
            serial=text(read.serial),
            type_code=f"type {found.raw(read.type_code)}" if read.type_code else None,
            max_charge_w=self._rated_w,
            max_discharge_w=self._rated_w,
            has_watchdog=profile.timing.watchdog_s is not None,
            uncontrollable=uncontrollable,
        )

    async def read(self) -> Reading:
        read, found = self._profile.read, await self._telemetry.read()
        power_w, solar_w, battery_v = (
            found.total(terms, self._rated_w) for terms in (read.power_w, read.solar_w, read.battery_v)
        )
        solar_w = None if solar_w is None else max(solar_w, 0.0)  # where it is a difference, losses can take it below 0
        if power_w is not None:
            if found.holds(read.charging) or found.holds(read.discharging):
                power_w = abs(power_w) if found.holds(read.charging) else -abs(power_w)
            solar_w = solar_w and self._efficiency.solar_to_ac_w(solar_w, power_w)
            power_w = self._efficiency.to_ac_w(power_w)
        grid_present = found.holds(read.grid_present)
        steps_a = self._profile.control.charge_steps_a if battery_v else ()
        return Reading(
            soc=found.total(read.soc),
            power_w=power_w,
            grid_present=grid_present,
            load_w=found.total(read.load_w, self._rated_w),
            solar_w=solar_w,
            battery_v=battery_v,
            voltage_v=found.total(read.voltage_v),
            # In a power cut, a device shows zero or its own inverter's frequency.
            frequency_hz=None if grid_present is False else found.total(read.frequency_hz),
            faults=tuple(name for name, condition in self._profile.faults.items() if found.holds(condition)),
            charge_steps_w=tuple(self._efficiency.to_ac_w(step * (battery_v or 0.0)) for step in steps_a),
        )

    async def settings(self) -> Settings:
        found = await self._settings.read()
        for name, setting in self._readable.items():
            if setting.unknown and setting.repeat == 1 and found.raw(setting) is None:
                raise DeviceError(f"the device has no value for {name}")
        return {name: found.words(setting) for name, setting in self._readable.items()}

    def plan(self, command: Command, reading: Reading, present: Settings, *, taking: bool) -> list[Write]:
        def words(name: str, value: float | Quantity) -> Words:
            setting = self._profile.settings[name]
            counts = self._counts(setting, value, command, reading) if isinstance(value, str) else value
            return self._encode(name, counts, present)

        control = self._profile.control
        steps = control.sequence(command.mode)
        powers = [words(name, value) for step in steps for name, value in step.items() if value == "power_w"]
        if powers and not any(map(any, powers)):  # too small to write, and a device may need more than a 0 to stop
            steps = control.sequence("idle")
        return [_write(step, words) for step in (*(control.take if taking else ()), *steps)]

    def plan_restore(self, saved: Settings) -> list[Write]:
        if saved.keys() != self._readable.keys():
            raise DeviceError("the profile's settings have changed since the owner's were saved")

        def words(name: str, value: float | Quantity) -> Words:
            return saved[name] if isinstance(value, str) else self._encode(name, value, saved)

        return [_write(step, words) for step in self._profile.control.give_back]

    async def write(self, values: Settings) -> None:
        first = self._profile.settings[next(iter(values))]
        await self._bus.write(first.address, [word for words in values.values() for word in words], first.unit)

    def reset(self) -> None:
        self._bus.reset()

    async def _why_not(self) -> str | None:
        profile = self._profile
        if profile.device_class == "monitor":
            return "this family has no power setpoint"
        for reason, condition in profile.requires.items():
            try:
                if not (await Reader(self._bus, profile.link, [condition]).read()).holds(condition):
                    return reason
            except RefusedError:
                return reason
        try:
            await self._settings.read()
        except RefusedError:
            return "its firmware lacks the control registers"
        return None

    def _counts(self, setting: Setting, quantity: Quantity, command: Command, reading: Reading) -> int:
        power_w = self._efficiency.to_dc_w(command.power_w)
        value = {
            "power_w": power_w,
            "input_w": None if reading.load_w is None else reading.load_w + command.power_w,
            "charge_a": self._charge_a(power_w, reading.battery_v),
            "max_discharge_w": command.max_discharge_w,
            "lease_s": command.lease_s,
            "reserve_soc": command.reserve_soc,
            "max_soc": command.max_soc,
        }[quantity]
        whole = self._rated_w if setting.of_rating else 1.0
        if value is None or whole is None:
            raise DeviceError(f"{quantity} cannot be worked out from what the device reports")
        exact = round(value / (setting.scale * whole), 6)
        counts = math.ceil(exact) if quantity in _ROUNDED_UP else math.trunc(exact)
        return min(max(counts, setting.limits[0]), setting.limits[1]) if setting.limits else counts

    def _charge_a(self, power_w: float, battery_v: float | None) -> float | None:
        if not battery_v:
            return None
        wanted_a = max(power_w, 0.0) / battery_v
        return min(self._profile.control.charge_steps_a, key=lambda step: abs(step - wanted_a), default=wanted_a)

    def _encode(self, name: str, counts: float, present: Settings) -> Words:
        setting = self._profile.settings[name]
        try:
            words = encode_number(counts, setting.type, self._profile.link.word_order) * setting.repeat
        except RegisterError as error:
            raise DeviceError(f"{name} cannot be written: {error}") from None
        if setting.mask == 0xFFFF:
            return tuple(words)
        return tuple(old & ~setting.mask | new & setting.mask for old, new in zip(present[name], words, strict=True))


def _write(step: Step, words: Callable[[str, float | Quantity], Words]) -> Write:
    return Write({name: words(name, value) for name, value in step.items() if name != PAUSE}, float(step.get(PAUSE, 0)))
