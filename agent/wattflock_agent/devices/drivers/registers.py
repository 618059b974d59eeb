"""The driver for any Modbus device that a profile describes in full."""

import math
from collections.abc import Callable
from dataclasses import replace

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

from . import register_state as state
from .register_reads import Reader, Snapshot

# A reserve and a lease round up. Anything else rounds towards zero, so that rounding never passes a limit.
_ROUNDED_UP = {"reserve_soc", "lease_s"}
_CHECK_MODEL_EVERY_POLLS = 10


class RegisterDriver:
    def __init__(self, bus: Bus, profile: Profile, efficiency: Efficiency) -> None:
        in_use = {name: setting for name, setting in profile.settings.items() if not setting.retired}
        self.persistent = {name: setting.mask for name, setting in in_use.items() if setting.persistent}
        self._bus = bus
        self._profile = profile
        self._converter = efficiency
        self._efficiency = efficiency if profile.side == "dc" else Efficiency(1.0, 1.0)
        self._rated_w: float | None = None
        self._readable = {name: setting for name, setting in in_use.items() if setting.readable}
        self._changing = {reason: needed for reason, needed in profile.requires.items() if needed.can_change}
        self._lasting = {reason: needed for reason, needed in profile.requires.items() if not needed.can_change}
        self._wrong_model: str | None = None
        self._polls = 0
        self._telemetry = self._new_telemetry_reader()
        self._settings = Reader(bus, profile.link, self._readable.values())

    async def identify(self) -> Nameplate:
        profile, read = self._profile, self._profile.read
        wrong_model = await self._check_model()
        uncontrollable = wrong_model or await self._check_control()
        found = await Reader(self._bus, profile.link, [read.model, read.serial, read.type_code, *read.rated_w]).read()
        # Nothing above changes the driver, so a request that fails leaves it as it was.
        self._rated_w = found.total(read.rated_w) or None
        self._wrong_model = wrong_model
        self._telemetry = self._new_telemetry_reader()  # which asks again for the registers that were missing

        def text(span: Span | None) -> str | None:
            return (decode_string(found.words(span)) or None) if span else None

        fixes_ac_port = profile.command_point == "ac_port"
        return Nameplate(
            model=text(read.model),
            serial=text(read.serial),
            type_code=f"type {found.raw(read.type_code)}" if read.type_code else None,
            max_charge_w=self._rated_w,
            max_discharge_w=self._rated_w,
            has_watchdog=profile.timing.watchdog_s is not None,
            fixes_ac_port=fixes_ac_port,
            power_includes_solar=fixes_ac_port and not read.solar_w,
            uncontrollable=uncontrollable,
        )

    async def read(self) -> Reading:
        profile, read = self._profile, self._profile.read
        self._polls += 1
        if self._polls % _CHECK_MODEL_EVERY_POLLS == 0:
            self._wrong_model = await self._check_model()
        found = await self._telemetry.read()
        power_w, solar_w = self._battery_and_solar_w(found)
        battery_v = found.total(read.battery_v, self._rated_w)
        grid_present = state.grid_present(read, found)
        steps_a = profile.control.charge_steps_a if battery_v else ()
        return Reading(
            soc=found.total(read.soc),
            power_w=power_w,
            grid_present=grid_present,
            load_w=found.total(read.load_w, self._rated_w),
            solar_w=solar_w,
            grid_w=state.grid_w(read, found, self._rated_w),
            max_export_w=state.max_export_w(profile.export_limits, found, self._rated_w),
            uncontrollable=self._wrong_model or state.unmet(self._changing, found),
            battery_v=battery_v,
            voltage_v=found.total(read.voltage_v),
            # In a power cut, a device shows zero or its own inverter's frequency.
            frequency_hz=None if grid_present is False else found.total(read.frequency_hz),
            faults=tuple(name for name, condition in profile.faults.items() if found.holds(condition)),
            charge_steps_w=tuple(self._efficiency.to_ac_w(step * (battery_v or 0.0)) for step in steps_a),
        )

    async def settings(self) -> Settings:
        found = await self._settings.read()
        for name, setting in self._readable.items():
            if setting.unknown and setting.repeat == 1 and found.raw(setting) is None:
                raise DeviceError(f"the device has no value for {name}")
        return {name: found.words(setting) for name, setting in self._readable.items()}

    def plan(self, command: Command, reading: Reading, present: Settings, *, taking: bool) -> list[Write]:
        command = self._less_solar(command, reading)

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
        settings = self._profile.settings
        retired = {name for name, setting in settings.items() if setting.retired}
        if saved.keys() - retired != self._readable.keys():
            raise DeviceError("the profile's settings have changed since the owner's were saved")

        def words(name: str, value: float | Quantity) -> Words:
            return saved[name] if isinstance(value, str) else self._encode(name, value, saved)

        never_changed = retired - saved.keys()
        steps = [step for step in self._profile.control.give_back if never_changed.isdisjoint(step)]
        unchecked = retired | {name for name, setting in settings.items() if not setting.read_back}
        return [_write(step, words)._replace(read_back=unchecked.isdisjoint(step)) for step in steps]

    async def write(self, values: Settings) -> None:
        first = self._profile.settings[next(iter(values))]
        await self._bus.write(first.address, [word for words in values.values() for word in words], first.unit)

    def reset(self) -> None:
        self._bus.reset()

    def _new_telemetry_reader(self) -> Reader:
        profile = self._profile
        limits = [place for limit in profile.export_limits for place in (*limit.when, *limit.max_w)]
        places = [*profile.read.polled, *profile.faults.values(), *limits, *state.refusable(self._changing)]
        return Reader(self._bus, profile.link, places)

    async def _check_model(self) -> str | None:
        """Why this model or firmware cannot be controlled. Nothing is asked after the first requirement that fails."""
        if self._profile.device_class == "monitor":
            return None
        for reason, requirement in self._lasting.items():
            one = {reason: requirement}
            found = await Reader(self._bus, self._profile.link, state.refusable(one)).read()
            if why_not := state.unmet(one, found):
                return why_not
        return None

    async def _check_control(self) -> str | None:
        """Why the device has nothing to command."""
        if self._profile.device_class == "monitor":
            return "this family has no power setpoint"
        try:
            await self._settings.read()
        except RefusedError:
            return "its firmware lacks the control registers. Ask its maker for newer firmware."
        return None

    def _battery_and_solar_w(self, found: Snapshot) -> tuple[float | None, float | None]:
        """The battery's whole power and the panels' power, both as at the AC side."""
        read = self._profile.read
        power_w = found.total(read.power_w, self._rated_w)
        solar_w = found.total(read.solar_w, self._rated_w)
        if solar_w is not None:
            solar_w = max(solar_w, 0.0)  # where it is a difference, losses can take it below 0
        if power_w is None:
            return None, solar_w
        if found.holds(read.charging) or found.holds(read.discharging):
            power_w = abs(power_w) if found.holds(read.charging) else -abs(power_w)
        ac_w = self._efficiency.to_ac_w(power_w)
        if not solar_w:
            return ac_w, solar_w
        if read.power_excludes_solar:
            whole_w = self._converter.to_ac_w(self._converter.to_dc_w(ac_w) + solar_w)
            return whole_w, whole_w - ac_w
        return ac_w, self._efficiency.solar_to_ac_w(solar_w, power_w)

    def _less_solar(self, command: Command, reading: Reading) -> Command:
        """The command that gives the battery that whole power, on a device whose solar charges on top of it."""
        profile = self._profile
        if profile.device_class == "stepped" or profile.command_point == "battery" or not reading.solar_w:
            return command
        efficiency = self._converter if profile.read.power_excludes_solar else self._efficiency
        present_w = reading.power_w or 0.0
        solar_dc_w = efficiency.to_dc_w(present_w) - efficiency.to_dc_w(present_w - reading.solar_w)
        return replace(command, power_w=efficiency.to_ac_w(efficiency.to_dc_w(command.power_w) - solar_dc_w))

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
