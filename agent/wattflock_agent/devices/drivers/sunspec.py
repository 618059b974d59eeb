"""SunSpec, by discovery: telemetry from whichever models a device has, and control through 704 or 124."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple, TypeAlias

from wattflock_agent.devices.driver import (
    WHOLE_WORD,
    Command,
    DeviceError,
    Efficiency,
    Nameplate,
    Reading,
    RefusedError,
    Settings,
    Write,
)
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_protocols.profile import Profile
from wattflock_protocols.registers import width

from .sunspec_ac import (
    INVERTER_MODELS,
    METER_MODELS,
    GridMeter,
    grid_present,
    max_output_w,
    port_limit_w,
    read_inverter,
)
from .sunspec_control import FixedPower, RateWindow
from .sunspec_dc import DcPowers, Powers, at_ac_side, dc_powers, solar_ports, sort_inputs
from .sunspec_models import Location, Models, MovedError, discover, read_model
from .sunspec_points import (
    Model1,
    Model121,
    Model123,
    Model124,
    Model160,
    Model702,
    Model704,
    Model713,
    Model714,
    Model715,
    Model802,
)

_Control: TypeAlias = FixedPower | RateWindow

_STORAGE_IDS = (Model713.id, Model802.id, Model124.id)
_NEEDED_IDS = (Model1.id, Model702.id, Model704.id, *_STORAGE_IDS)
_OPTIONAL_IDS = (Model121.id, Model123.id, Model160.id, Model714.id, Model715.id)
_REPEATING_IDS = (Model160.id, Model714.id)
_FRONIUS_METER_UNIT = 200
_READ_SETTINGS_EVERY_POLLS = 15
_UNEXPLAINED_BELOW_W = -100.0  # a load that comes out lower than this shows another generator behind the meter

_LOCAL_CONTROL = "The inverter is set to local control. Switch it to remote control."
_NO_SETPOINT = "The inverter no longer states the scale of its setpoint. Check that its battery is on and connected."


class _Layout(NamedTuple):
    """What `identify` learns of a device."""

    found: Mapping[int, Location] = {}
    polled: tuple[int, ...] = ()  # the models that are read at each poll
    watched: tuple[int, ...] = ()  # models of settings, which are read less often in a home with no panels
    serial: str | None = None
    fronius: bool = False
    has_battery: bool = False
    tells_battery_from_solar: bool = False
    control: _Control | None = None
    meter: GridMeter | None = None


class SunSpecDriver:
    def __init__(self, bus: Bus, profile: Profile, efficiency: Efficiency) -> None:
        self._bus = bus
        self._watchdog_s = profile.timing.watchdog_s or 15.0
        self._efficiency = efficiency
        self._layout = _Layout()
        self._models = Models()  # as last read. Each value is used with its own read's scale factor
        self._moved = False  # a model was not at its address, so nothing may be written until it is found again
        self._polls = 0
        self._solar_seen = False

    @property
    def persistent(self) -> Mapping[str, int]:
        control = self._layout.control
        return dict.fromkeys(control.persistent if control else (), WHOLE_WORD)

    async def identify(self) -> Nameplate:
        self._layout, self._models = await self._survey()
        self._moved = False
        return _nameplate(self._layout, self._models)

    async def read(self) -> Reading:
        await self._refresh(self._layout.polled)
        layout, models = self._layout, self._models
        inverter = read_inverter(models)
        dc = _dc_powers(layout, models)
        if layout.has_battery:
            powers = at_ac_side(dc, inverter.output_w, self._efficiency)
        else:
            powers = Powers(None, None if dc.solar_w is None else self._efficiency.solar_to_ac_w(dc.solar_w, 0.0))

        self._polls += 1
        self._solar_seen = self._solar_seen or bool(dc.solar_w)  # a new limit may cut the reading to nothing
        if self._solar_seen or port_limit_w(models) is not None or self._polls % _READ_SETTINGS_EVERY_POLLS == 0:
            await self._refresh(layout.watched)
        metered = await layout.meter.read(inverter) if layout.meter else None
        grid_w = metered.grid_w if metered else None

        battery = models[Model802.id]
        storage_failed = models[Model713.id].value(Model713.Sta) == Model713.Sta_ERROR
        battery_failed = storage_failed or battery.value(Model802.State) == Model802.State_FAULT
        return Reading(
            soc=_soc(models) if layout.has_battery else None,
            power_w=powers.power_w,
            grid_present=grid_present(inverter, metered),
            load_w=_load_w(grid_w, inverter.output_w),
            solar_w=powers.solar_w,
            grid_w=grid_w,
            port_limit_w=port_limit_w(models),
            unmeasured_solar=powers.unmeasured_solar,
            uncontrollable=_failed_precondition(layout.control, models),
            ac_output_w=inverter.output_w,
            battery_v=battery.value(Model802.V) or models[Model124.id].value(Model124.InBatV),
            voltage_v=inverter.voltage_v,
            frequency_hz=inverter.frequency_hz,
            faults=(*inverter.faults, *["battery_fault"] * (layout.has_battery and battery_failed)),
        )

    async def settings(self) -> Settings:
        if self._layout.control is None:
            return {}
        await self._refresh([self._layout.control.model_id])
        control = self._controlled()
        return {name: self._models[control.model_id].slice(point) for name, point in control.points.items()}

    def plan(self, command: Command, reading: Reading, present: Settings, *, taking: bool) -> list[Write]:
        return self._controlled().plan(command, reading, self._models, present, taking)

    def plan_restore(self, saved: Settings) -> list[Write]:
        control = self._controlled()
        sizes = {name: width(point.kind) for name, point in control.points.items()}
        if {name: len(words) for name, words in saved.items()} != sizes:
            raise DeviceError("the saved settings belong to another SunSpec control model")
        return control.plan_restore(saved)

    async def write(self, values: Settings) -> None:
        control = self._controlled()
        if self._moved:
            raise MovedError("the SunSpec models have moved, and nothing is written until they are found again")
        address = self._layout.found[control.model_id].address + control.points[next(iter(values))].offset
        await self._bus.write(address, [word for words in values.values() for word in words])

    def reset(self) -> None:
        self._bus.reset()

    def _controlled(self) -> _Control:
        if self._layout.control is None:
            raise DeviceError("this SunSpec device cannot be controlled")
        return self._layout.control

    async def _refresh(self, model_ids: Iterable[int]) -> None:
        """Reads these models again. If the last read found that the models had moved, it reads them all."""
        if self._moved:
            layout, models = await self._survey()
            if layout.serial != self._layout.serial:
                raise DeviceError(f"another device answers now, with the serial number {layout.serial}")
            self._layout, self._models = layout, models
            self._moved = False
            return
        for model_id in model_ids:
            at = self._layout.found[model_id]
            try:
                self._models[model_id] = await read_model(self._bus, at, whole=model_id in _REPEATING_IDS)
            except MovedError:
                self._moved = True
                raise
            except RefusedError:  # which is either passing trouble, or a chain that has become shorter
                self._moved = True  # in case the header is refused too
                self._moved = await self._bus.read("holding", at.address, 2) != [at.id, at.length]
                raise

    async def _survey(self) -> tuple[_Layout, Models]:
        """Finds and reads every model that the driver uses. It changes nothing in the driver."""
        found = await discover(self._bus)
        inverter_ids = [points.id for points in INVERTER_MODELS if points.id in found][:1]
        models = Models()
        for model_id in (*_NEEDED_IDS, *inverter_ids):
            if model_id in found:
                models[model_id] = await read_model(self._bus, found[model_id])
        for model_id in _OPTIONAL_IDS:
            if model_id in found:
                models |= await self._read_optional(found[model_id])
        maker = models[Model1.id].text(Model1.Mn).lower()
        if maker.startswith("sma"):  # it shows a limit of 0% that is switched on, even while it gives full power
            models.pop(Model123.id, None)

        # A model proves nothing by being listed: inverters with no battery list 124 and 713 too.
        has_battery = bool(_capacity_wh(models) or _soc(models) or models[Model124.id].value(Model124.WChaMax))
        control = self._choose_control(models, has_battery)
        layout = _Layout(
            found=found,
            watched=tuple(model_id for model_id in (Model123.id, Model715.id) if control and model_id in models),
            serial=models[Model1.id].text(Model1.SN) or None,
            fronius=maker.startswith("fronius"),
            has_battery=has_battery,
            control=control,
            meter=await self._find_meter(found, maker),
        )
        # Some devices blank their DC readings at night, so a reading that was seen before still counts.
        seen_before = self._layout.tells_battery_from_solar and found == self._layout.found
        told_apart = seen_before or _dc_powers(layout, models) != DcPowers(None, None)
        polled = (*inverter_ids, *_polled_besides_inverter(layout, models))
        return layout._replace(polled=polled, tells_battery_from_solar=told_apart), models

    async def _read_optional(self, at: Location) -> Models:
        """A model that control does not depend on. It is left out if the device lists it and always refuses it."""
        whole = at.id in _REPEATING_IDS
        try:
            return Models({at.id: await read_model(self._bus, at, whole=whole)})
        except RefusedError:
            await self._bus.read("holding", at.address, 2)  # which fails too if the trouble is a passing one
            with suppress(RefusedError):
                return Models({at.id: await read_model(self._bus, at, whole=whole)})
        return Models()

    def _choose_control(self, models: Models, has_battery: bool) -> _Control | None:
        controls = FixedPower(models[Model704.id]), RateWindow(models[Model124.id], self._watchdog_s, self._efficiency)
        best = next((control for control in controls if has_battery and control.usable(models)), None)
        # The owner's settings can be given back only through the control that took them.
        before = self._layout.control
        if before and before.model_id in models and (best is None or before.engaged(models)):
            return before
        return best

    async def _find_meter(self, found: Mapping[int, Location], maker: str) -> GridMeter | None:
        known = self._layout.meter
        if maker.startswith("fronius") and not found.keys() & METER_MODELS:
            # A meter that is missing cannot be told from one in trouble, so each `identify` looks for it again.
            for _ in range(1 if self._layout.found else 2):
                with suppress(DeviceError):
                    found = await discover(self._bus, _FRONIUS_METER_UNIT, bases=(40000,))
                    break
            else:
                return known
        at = next((at for at in found.values() if at.id in METER_MODELS), None)
        if known and known.at == at:
            return known
        return GridMeter(self._bus, at, counts_export=maker.startswith("solaredge")) if at else None


def _polled_besides_inverter(layout: _Layout, models: Models) -> list[int]:
    """Each model costs a request at each poll, so a model with nothing to tell is left out."""
    control = layout.control
    inputs = sort_inputs(models[Model160.id], has_battery=layout.has_battery, fronius=layout.fronius)
    in_percent = isinstance(control, FixedPower) and not control.in_watts
    useful = {
        Model713.id: layout.has_battery,
        Model802.id: layout.has_battery,
        Model124.id: layout.has_battery or isinstance(control, RateWindow),
        Model160.id: bool(inputs.solar or inputs.charge),
        Model714.id: bool(solar_ports(models[Model714.id])),
        Model704.id: isinstance(control, FixedPower),
        Model702.id: in_percent,  # the owner can change the WMax that a percentage refers to
    }
    return [model_id for model_id, is_useful in useful.items() if is_useful and model_id in models]


def _nameplate(layout: _Layout, models: Models) -> Nameplate:
    common = models[Model1.id]
    ratings = models[Model702.id]
    battery = models[Model802.id]
    port_w = max_output_w(models)
    control = layout.control if layout.has_battery and layout.control and layout.control.usable(models) else None

    def limit(*stated: float | None) -> float | None:
        limits = (*stated, port_w, models[Model124.id].value(Model124.WChaMax))
        return min(filter(None, limits), default=None) if layout.has_battery else None

    used = {Model1.id, *layout.polled, *layout.watched, *models.keys() & {Model121.id, Model702.id}}
    if layout.meter:
        used.add(layout.meter.at.id)
    why_not = "neither model 704 nor 124 has a setpoint" if layout.has_battery else "it has no battery"
    return Nameplate(
        model=f"{common.text(Model1.Mn)} {common.text(Model1.Md)}".strip() or None,
        serial=layout.serial,
        firmware=common.text(Model1.Vr) or None,
        sunspec_models=tuple(sorted(used & (models.keys() | METER_MODELS.keys()))),
        capacity_wh=_capacity_wh(models),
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
        ac_port_w=port_w,
        has_watchdog=bool(control and control.has_watchdog),
        fixes_ac_port=isinstance(control, FixedPower),
        power_includes_solar=layout.has_battery and not layout.tells_battery_from_solar,
        uncontrollable=None if control else why_not,
    )


def _dc_powers(layout: _Layout, models: Models) -> DcPowers:
    return dc_powers(models, sort_inputs(models[Model160.id], has_battery=layout.has_battery, fronius=layout.fronius))


def _failed_precondition(control: _Control | None, models: Models) -> str | None:
    if control is None:
        return None
    if models[Model715.id].value(Model715.LocRemCtl) == Model715.LocRemCtl_LOCAL:
        return _LOCAL_CONTROL
    return None if control.usable(models) else _NO_SETPOINT


def _load_w(grid_w: float | None, output_w: float | None) -> float | None:
    if grid_w is None or output_w is None or grid_w + output_w < _UNEXPLAINED_BELOW_W:
        return None
    return max(grid_w + output_w, 0.0)


def _capacity_wh(models: Models) -> float | None:
    return models[Model713.id].value(Model713.WHRtg) or models[Model802.id].value(Model802.WHRtg) or None


def _soc(models: Models) -> float | None:
    stated = (
        models[Model713.id].value(Model713.SoC),
        models[Model802.id].value(Model802.SoC),
        models[Model124.id].value(Model124.ChaState),
    )
    return next((percent / 100 for percent in stated if percent is not None), None)
