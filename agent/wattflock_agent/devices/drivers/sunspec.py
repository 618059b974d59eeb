"""SunSpec, by discovery: telemetry from whichever models a device has, and control through 704 or 124."""

from collections.abc import Mapping
from typing import NamedTuple

from wattflock_agent.devices.driver import (
    WHOLE_WORD,
    Command,
    DeviceError,
    Efficiency,
    Nameplate,
    Reading,
    Settings,
    Write,
)
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_protocols.profile import Profile

from .sunspec_control import FixedPower, RateWindow
from .sunspec_models import Location, Model, discover, read_model

_INVERTER_MODELS = (701, 103, 102, 101, 113, 112, 111)
_GRID_DISCONNECT_BIT = 4
_FAULT_BITS = {0: "ground_fault", 1: "dc_overvoltage", 7: "over_temperature", 15: "self_test_failed"}
_NOTHING = Model([])


class _Inverter(NamedTuple):
    output_w: float | None
    frequency_hz: float | None
    voltage_v: float | None
    connected: bool | None
    faults: list[str]


class SunSpecDriver:
    def __init__(self, bus: Bus, profile: Profile, efficiency: Efficiency) -> None:
        self._bus = bus
        self._watchdog_s = profile.timing.watchdog_s or 15.0
        self._efficiency = efficiency
        self._found: dict[int, Location] = {}
        self._polled: list[int] = []
        self._control: FixedPower | RateWindow | None = None
        self._control_model = _NOTHING  # read at each poll, because scale factors can change

    @property
    def persistent(self) -> Mapping[str, int]:
        return dict.fromkeys(self._control.persistent if self._control else (), WHOLE_WORD)

    async def identify(self) -> Nameplate:
        self._found = await discover(self._bus)
        common, ratings, storage, battery, fixed, window = [
            await self._read(model_id) for model_id in (1, 702, 713, 802, 704, 124)
        ]
        capacity_wh = storage.scaled(2, 7) or battery.scaled(3, 53) or None
        # A model proves nothing by being listed: inverters with no battery list 124 and 713 too.
        has_battery = bool(capacity_wh or _soc(storage, battery, window) or window.scaled(2, 18))
        max_w = ratings.scaled(26, 45) or ratings.scaled(2, 45)
        controls = (FixedPower(fixed, max_w), RateWindow(window, self._watchdog_s, self._efficiency))
        self._control = next((control for control in controls if control.usable and has_battery), None)

        self._polled = [m for m in _INVERTER_MODELS if m in self._found][:1]
        if has_battery:
            fronius = common.text(2, 16).lower().startswith("fronius")
            self._polled += [m for m in (713, 802, 124, *[160] * fronius) if m in self._found]
        if isinstance(self._control, FixedPower):
            self._polled.append(704)

        def limit(*stated: float | None) -> float | None:
            return min(filter(None, (*stated, max_w, window.scaled(2, 18))), default=None) if has_battery else None

        return Nameplate(
            model=f"{common.text(2, 16)} {common.text(18, 16)}".strip() or None,
            serial=common.text(50, 16) or None,
            capacity_wh=capacity_wh,
            max_charge_w=limit(ratings.scaled(10, 45), ratings.scaled(34, 45), battery.scaled(4, 54)),
            max_discharge_w=limit(ratings.scaled(11, 45), ratings.scaled(35, 45), battery.scaled(5, 54)),
            has_watchdog=bool(self._control and self._control.has_watchdog),
            uncontrollable=None
            if self._control
            else ("neither model 704 nor 124 has a setpoint" if has_battery else "it has no battery"),
        )

    async def read(self) -> Reading:
        models = {model_id: await self._read(model_id) for model_id in self._polled}
        storage, battery, window, strings = (models.get(m, _NOTHING) for m in (713, 802, 124, 160))
        if self._control:
            self._control_model = models[self._control.model_id]
        inverter = _inverter(next((models[m] for m in _INVERTER_MODELS if m in models), _NOTHING))

        power_w = solar_w = None
        if (dc_w := _battery_dc_w(battery, strings)) is not None:
            power_w = self._efficiency.to_ac_w(dc_w)
            # The two models are read a moment apart, so a small difference is not solar.
            if inverter.output_w is not None and inverter.output_w + power_w > 100 + 0.2 * abs(power_w):
                solar_w = inverter.output_w + power_w
        elif inverter.output_w is not None and models.keys() & {713, 802, 124}:
            power_w = -inverter.output_w
        failed = storage.raw(6) == 2 or battery.raw(22) == 99
        return Reading(
            soc=_soc(storage, battery, window),
            power_w=power_w,
            grid_present=inverter.connected,
            solar_w=solar_w,
            ac_output_w=inverter.output_w,
            battery_v=battery.scaled(34, 59) or window.scaled(10, 24),
            voltage_v=inverter.voltage_v,
            frequency_hz=inverter.frequency_hz,
            faults=(*inverter.faults, *["battery_fault"] * failed),
        )

    async def settings(self) -> Settings:
        if self._control is None:
            return {}
        model = self._control_model = await self._read(self._control.model_id)
        return {name: model.slice(*point) for name, point in self._control.points.items()}

    def plan(self, command: Command, reading: Reading, present: Settings, *, taking: bool) -> list[Write]:
        return self._controlled().plan(command, reading, self._control_model, present, taking)

    def plan_restore(self, saved: Settings) -> list[Write]:
        control = self._controlled()
        if saved.keys() != control.points.keys():
            raise DeviceError("the saved settings belong to another SunSpec control model")
        return control.plan_restore(saved)

    async def write(self, values: Settings) -> None:
        control = self._controlled()
        address = self._found[control.model_id].address + control.points[next(iter(values))].offset
        await self._bus.write(address, [word for words in values.values() for word in words])

    def reset(self) -> None:
        self._bus.reset()

    def _controlled(self) -> FixedPower | RateWindow:
        if self._control is None:
            raise DeviceError("this SunSpec device cannot be controlled")
        return self._control

    async def _read(self, model_id: int) -> Model:
        return await read_model(self._bus, self._found[model_id]) if model_id in self._found else _NOTHING


def _inverter(model: Model) -> _Inverter:
    model_id = model.raw(0) or 0
    if model_id == 701:
        values = model.scaled(10, 116, "s16"), model.scaled(17, 115, "u32"), model.scaled(16, 114)
        failed, alarms, connection = model.raw(4) == 6, model.raw(6, "u32"), model.raw(5)
    elif model_id > 110:
        values = model.raw(22, "f32"), model.raw(24, "f32"), model.raw(16, "f32")
        failed, alarms, connection = model.raw(48) == 7, model.raw(50, "u32"), None
    else:
        values = model.scaled(14, 15, "s16"), model.scaled(16, 17), model.scaled(10, 13)
        failed, alarms, connection = model.raw(38) == 7, model.raw(40, "u32"), None
    bits = int(alarms or 0)
    known = alarms is not None or connection is not None
    connected = connection != 0 and not bits >> _GRID_DISCONNECT_BIT & 1 if known else None
    faults = ["inverter_fault"] * failed + [name for bit, name in _FAULT_BITS.items() if bits >> bit & 1]
    return _Inverter(*values, connected, faults)


def _soc(storage: Model, battery: Model, window: Model) -> float | None:
    stated = (storage.scaled(4, 8), battery.scaled(11, 56), window.scaled(8, 22))
    return next((percent / 100 for percent in stated if percent is not None), None)


def _battery_dc_w(battery: Model, strings: Model) -> float | None:
    if (discharge_w := battery.scaled(47, 63, "s16")) is not None:
        return -discharge_w
    # Fronius reports charge and discharge as the third and fourth of its DC inputs.
    charge_w, discharge_w = strings.scaled(61, 4), strings.scaled(81, 4)
    return None if charge_w is None or discharge_w is None else charge_w - discharge_w
