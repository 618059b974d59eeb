"""The AC side of a SunSpec device: the inverter, its limits, the meter, and whether the grid is there."""

from typing import NamedTuple, TypeAlias

from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.transport.modbus import Bus

from .sunspec_models import Location, Model, Models, read_model
from .sunspec_points import (
    AlarmBit,
    Model101,
    Model102,
    Model103,
    Model111,
    Model112,
    Model113,
    Model121,
    Model123,
    Model201,
    Model211,
    Model701,
    Model702,
    Model704,
)

_InverterPoints: TypeAlias = type[Model701 | Model101 | Model111]

# In order of preference.
INVERTER_MODELS: tuple[_InverterPoints, ...] = (Model701, Model103, Model102, Model101, Model113, Model112, Model111)
METER_MODELS: dict[int, type[Model201 | Model211]] = {
    **dict.fromkeys(range(201, 205), Model201),
    **dict.fromkeys(range(211, 215), Model211),
}
_FAULT_BITS = {
    AlarmBit.GROUND_FAULT: "ground_fault",
    AlarmBit.DC_OVER_VOLT: "dc_overvoltage",
    AlarmBit.OVER_TEMP: "over_temperature",
    AlarmBit.HW_TEST_FAILURE: "self_test_failed",
}
# The alarms for frequency are left out, because a fleet is most needed when the grid's frequency is off.
_OFF_GRID_BITS = 1 << AlarmBit.AC_DISCONNECT | 1 << AlarmBit.GRID_DISCONNECT | 1 << AlarmBit.AC_UNDER_VOLT

_DEAD_BELOW_V = 50.0
_DEAD_BELOW_HZ = 40.0
# From the nominal 50 or 60 Hz. A grid outside this range is collapsing, so the frequency is the inverter's own.
_LOWEST_OFFSET_HZ = -3.5
_HIGHEST_OFFSET_HZ = 2.0
# In backup, a Fronius raises its frequency by a setting, which is 3 Hz by default and at least 0.5 Hz.
_BACKUP_OFFSET_HZ = 0.4

_SILENT_AFTER_FAILURES = 3
_ASK_SILENT_EVERY_POLLS = 15


class Inverter(NamedTuple):
    output_w: float | None = None
    frequency_hz: float | None = None
    voltage_v: float | None = None
    connected: bool | None = None  # by its status and its alarms alone
    faults: tuple[str, ...] = ()


class Metered(NamedTuple):
    """One poll of a meter. Everything is None if the meter did not answer."""

    grid_w: float | None = None
    frequency_hz: float | None = None
    live: bool | None = None  # whether it sees a voltage


class GridMeter:
    """The meter at the home's grid connection. The inverter stays usable when the meter stops answering."""

    def __init__(self, bus: Bus, at: Location, *, counts_export: bool) -> None:
        """With `counts_export`, the meter's power is positive when the home exports."""
        self.at = at
        self._bus = bus
        self._sign = -1 if counts_export else 1
        self._missed_polls = 0

    async def read(self, inverter: Inverter) -> Metered:
        # Each request to a silent meter may cost a timeout.
        if self._missed_polls >= _SILENT_AFTER_FAILURES and self._missed_polls % _ASK_SILENT_EVERY_POLLS:
            self._missed_polls += 1
            return Metered()
        try:
            model = await read_model(self._bus, self.at)
        except DeviceError:
            self._missed_polls += 1
            # One lost request fails the poll like any other, but it must not hide a power cut.
            if self._missed_polls == 1 and grid_present(inverter, Metered()) is not False:
                raise
            return Metered()
        self._missed_polls = 0
        return self._decode(model)

    def _decode(self, model: Model) -> Metered:
        points = METER_MODELS[self.at.id]
        voltages = [model.value(point) for point in (points.PhV, points.PhVphA, points.PPV)]
        voltage_v = max((voltage for voltage in voltages if voltage is not None), default=None)
        frequency_hz = model.value(points.Hz)
        live = _live(voltage_v, frequency_hz)
        power_w = model.value(points.W)
        grid_w = None if power_w is None or live is False else self._sign * power_w
        return Metered(grid_w, frequency_hz, live)


def read_inverter(models: Models) -> Inverter:
    """The inverter's state, from whichever inverter model was polled."""
    points = next((points for points in INVERTER_MODELS if points.id in models), None)
    if points is None:
        return Inverter()
    model = models[points.id]
    if issubclass(points, Model701):
        voltage_v = model.value(points.LNV)
        failed = model.value(points.InvSt) == points.InvSt_FAULT
        alarms = model.value(points.Alrm)
        connection = model.value(points.ConnSt)
        forms_grid = int(model.value(points.DERMode) or 0) >> points.DERMode_GRID_FORMING & 1
    else:
        voltage_v = model.value(points.PhVphA)
        failed = model.value(points.St) == points.St_FAULT
        alarms = model.value(points.Evt1)
        connection = None
        forms_grid = False

    bits = int(alarms or 0)
    connected = None
    if connection == Model701.ConnSt_DISCONNECTED or forms_grid or bits & _OFF_GRID_BITS:
        connected = False
    elif alarms is not None or connection is not None:
        connected = True
    faults = ["inverter_fault"] * failed + [name for bit, name in _FAULT_BITS.items() if bits >> bit & 1]
    return Inverter(model.value(points.W), model.value(points.Hz), voltage_v, connected, tuple(faults))


def grid_present(inverter: Inverter, meter: Metered | None) -> bool | None:
    """Whether the home is on the grid. Any one sign that it is not decides. `meter` is None if the home has none."""
    meter_live = meter.live if meter else None
    if inverter.connected is False or meter_live is False:
        return False
    # A sleeping inverter may show no voltage, so the meter is believed first.
    if _live(inverter.voltage_v, inverter.frequency_hz) is False and not meter_live:
        return False
    if _makes_its_own_frequency(inverter, meter):
        return False
    return inverter.connected or meter_live


def max_output_w(models: Models) -> float | None:
    """The most that the AC port gives. Percentages of power refer to it."""
    ratings = models[Model702.id]
    stated = ratings.value(Model702.WMax) or ratings.value(Model702.WMaxRtg)
    return stated or models[Model121.id].value(Model121.WMax) or None


def port_limit_w(models: Models) -> float | None:
    """A limit that the owner or an energy manager has switched on for the AC output."""
    newer = models[Model704.id]
    older = models[Model123.id]
    percents = []
    if newer.value(Model704.WMaxLimPctEna) == Model704.WMaxLimPctEna_ENABLED:
        percents.append(newer.value(Model704.WMaxLimPct))
    if older.value(Model123.WMaxLim_Ena) == Model123.WMaxLim_Ena_ENABLED:
        percents.append(older.value(Model123.WMaxLimPct))
    percent = min((percent for percent in percents if percent is not None), default=None)
    if percent is None or (max_w := max_output_w(models)) is None:
        return None
    return max_w * percent / 100


def _makes_its_own_frequency(inverter: Inverter, meter: Metered | None) -> bool:
    frequency_hz = inverter.frequency_hz
    if frequency_hz is None or frequency_hz < _DEAD_BELOW_HZ:
        return False
    offset_hz = frequency_hz - (50 if frequency_hz < 55 else 60)
    if not _LOWEST_OFFSET_HZ <= offset_hz <= _HIGHEST_OFFSET_HZ:
        return True
    if meter is None or offset_hz < _BACKUP_OFFSET_HZ:
        return False
    # A grid can be this high too, but then the meter shows the same. In a power cut the meter may have no supply.
    if meter.frequency_hz:
        return frequency_hz - meter.frequency_hz >= _BACKUP_OFFSET_HZ
    return not meter.live


def _live(voltage_v: float | None, frequency_hz: float | None) -> bool | None:
    if voltage_v is not None:
        return voltage_v >= _DEAD_BELOW_V
    return None if frequency_hz is None else frequency_hz >= _DEAD_BELOW_HZ
