"""SunSpec, by discovery: telemetry from whichever models a device has, and control through 704 or 124."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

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
from .sunspec_points import (
    AlarmBit,
    Model1,
    Model101,
    Model102,
    Model103,
    Model111,
    Model112,
    Model113,
    Model124,
    Model160,
    Model701,
    Model702,
    Model704,
    Model713,
    Model802,
)

_InverterPoints: TypeAlias = type[Model701 | Model101 | Model111]

# In order of preference.
_INVERTER_MODELS: tuple[_InverterPoints, ...] = (Model701, Model103, Model102, Model101, Model113, Model112, Model111)
_STORAGE_IDS = (Model713.id, Model802.id, Model124.id)
_FAULT_BITS = {
    AlarmBit.GROUND_FAULT: "ground_fault",
    AlarmBit.DC_OVER_VOLT: "dc_overvoltage",
    AlarmBit.OVER_TEMP: "over_temperature",
    AlarmBit.HW_TEST_FAILURE: "self_test_failed",
}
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
        common = await self._read(Model1.id)
        ratings = await self._read(Model702.id)
        storage = await self._read(Model713.id)
        battery = await self._read(Model802.id)
        fixed = await self._read(Model704.id)
        window = await self._read(Model124.id)

        manufacturer = common.text(Model1.Mn)
        capacity_wh = storage.value(Model713.WHRtg) or battery.value(Model802.WHRtg) or None
        max_rate_w = window.value(Model124.WChaMax)
        # A model proves nothing by being listed: inverters with no battery list 124 and 713 too.
        has_battery = bool(capacity_wh or _soc(storage, battery, window) or max_rate_w)
        max_w = ratings.value(Model702.WMax) or ratings.value(Model702.WMaxRtg)
        controls = (FixedPower(fixed, max_w), RateWindow(window, self._watchdog_s, self._efficiency))
        self._control = next((control for control in controls if control.usable and has_battery), None)

        self._polled = [points.id for points in _INVERTER_MODELS if points.id in self._found][:1]
        if has_battery:
            self._polled += [model_id for model_id in _STORAGE_IDS if model_id in self._found]
            if manufacturer.lower().startswith("fronius") and Model160.id in self._found:
                self._polled.append(Model160.id)
        if isinstance(self._control, FixedPower):
            self._polled.append(Model704.id)

        def limit(*stated: float | None) -> float | None:
            return min(filter(None, (*stated, max_w, max_rate_w)), default=None) if has_battery else None

        return Nameplate(
            model=f"{manufacturer} {common.text(Model1.Md)}".strip() or None,
            serial=common.text(Model1.SN) or None,
            capacity_wh=capacity_wh,
            max_charge_w=limit(
                ratings.value(Model702.WChaRteMaxRtg),
                ratings.value(Model702.WChaRteMax),
                battery.value(Model802.WChaRteMax),
            ),
            max_discharge_w=limit(
                ratings.value(Model702.WDisChaRteMaxRtg),
                ratings.value(Model702.WDisChaRteMax),
                battery.value(Model802.WDisChaRteMax),
            ),
            has_watchdog=bool(self._control and self._control.has_watchdog),
            uncontrollable=None
            if self._control
            else ("neither model 704 nor 124 has a setpoint" if has_battery else "it has no battery"),
        )

    async def read(self) -> Reading:
        models = {model_id: await self._read(model_id) for model_id in self._polled}
        storage = models.get(Model713.id, _NOTHING)
        battery = models.get(Model802.id, _NOTHING)
        window = models.get(Model124.id, _NOTHING)
        strings = models.get(Model160.id, _NOTHING)
        if self._control:
            self._control_model = models[self._control.model_id]
        inverter = _inverter(models)

        power_w = solar_w = None
        if (dc_w := _battery_dc_w(battery, strings)) is not None:
            power_w = self._efficiency.to_ac_w(dc_w)
            # The two models are read a moment apart, so a small difference is not solar.
            if inverter.output_w is not None and inverter.output_w + power_w > 100 + 0.2 * abs(power_w):
                solar_w = inverter.output_w + power_w
        elif inverter.output_w is not None and models.keys() & _STORAGE_IDS:
            power_w = -inverter.output_w
        failed = (
            storage.value(Model713.Sta) == Model713.Sta_ERROR or battery.value(Model802.State) == Model802.State_FAULT
        )
        return Reading(
            soc=_soc(storage, battery, window),
            power_w=power_w,
            grid_present=inverter.connected,
            solar_w=solar_w,
            ac_output_w=inverter.output_w,
            battery_v=battery.value(Model802.V) or window.value(Model124.InBatV),
            voltage_v=inverter.voltage_v,
            frequency_hz=inverter.frequency_hz,
            faults=(*inverter.faults, *["battery_fault"] * failed),
        )

    async def settings(self) -> Settings:
        if self._control is None:
            return {}
        model = self._control_model = await self._read(self._control.model_id)
        return {name: model.slice(point) for name, point in self._control.points.items()}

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


def _inverter(models: Mapping[int, Model]) -> _Inverter:
    """The AC side of the device, from whichever inverter model was polled."""
    points = next((points for points in _INVERTER_MODELS if points.id in models), None)
    if points is None:
        return _Inverter(None, None, None, None, [])
    model = models[points.id]
    if issubclass(points, Model701):
        voltage_v = model.value(points.LNV)
        failed = model.value(points.InvSt) == points.InvSt_FAULT
        alarms = model.value(points.Alrm)
        connection = model.value(points.ConnSt)
    else:
        voltage_v = model.value(points.PhVphA)
        failed = model.value(points.St) == points.St_FAULT
        alarms = model.value(points.Evt1)
        connection = None

    bits = int(alarms or 0)
    known = alarms is not None or connection is not None
    disconnected = connection == Model701.ConnSt_DISCONNECTED or bits >> AlarmBit.GRID_DISCONNECT & 1
    connected = not disconnected if known else None
    faults = ["inverter_fault"] * failed + [name for bit, name in _FAULT_BITS.items() if bits >> bit & 1]
    return _Inverter(model.value(points.W), model.value(points.Hz), voltage_v, connected, faults)


def _soc(storage: Model, battery: Model, window: Model) -> float | None:
    stated = (storage.value(Model713.SoC), battery.value(Model802.SoC), window.value(Model124.ChaState))
    return next((percent / 100 for percent in stated if percent is not None), None)


def _battery_dc_w(battery: Model, strings: Model) -> float | None:
    if (discharge_w := battery.value(Model802.W)) is not None:
        return -discharge_w
    # Fronius reports charge and discharge as the third and fourth of its DC inputs.
    charge_w = strings.value(Model160.Module3_DCW)
    discharge_w = strings.value(Model160.Module4_DCW)
    return None if charge_w is None or discharge_w is None else charge_w - discharge_w
