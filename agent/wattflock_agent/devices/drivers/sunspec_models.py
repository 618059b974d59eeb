"""Finding and reading SunSpec models."""

from typing import NamedTuple

from wattflock_agent.devices.driver import DeviceError, RefusedError, Words
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_protocols.registers import decode_number, decode_string, width

from .sunspec_points import Point, TextPoint

_BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]  # "SunS"
_END = 0xFFFF
_MOST_MODELS = 200
_LONGEST_READ = 123  # all of 701's numbers and scale factors

_UNIMPLEMENTED = {"s16": -(2**15), "u16": 2**16 - 1, "s32": -(2**31), "u32": 2**32 - 1}


class Location(NamedTuple):
    id: int
    address: int
    length: int


class Model(NamedTuple):
    """One read of a model, so that each value comes with the scale factor that it had then."""

    words: list[int]

    def value(self, point: Point) -> float | None:
        """The point's value, multiplied by its scale factor if it has one. None if either is unknown."""
        raw = self.raw(point)
        if raw is None or point.scale_factor_at is None:
            return raw
        factor = self.factor(point)
        return None if factor is None else round(raw * factor, 10)

    def raw(self, point: Point) -> float | None:
        """The point's number before scaling. None if the device does not implement the point."""
        words = self.slice(point)
        value = decode_number(words, point.kind) if len(words) == width(point.kind) else None
        return None if value == _UNIMPLEMENTED.get(point.kind) else value

    def factor(self, point: Point) -> float | None:
        """What one count of a scaled point is worth. None if the device states no valid scale factor."""
        assert point.scale_factor_at is not None
        exponent = self.raw(Point(point.scale_factor_at, "s16"))
        return None if exponent is None or abs(exponent) > 10 else 10.0**exponent

    def text(self, point: TextPoint) -> str:
        return decode_string(self.words[point.offset : point.offset + point.size])

    def slice(self, point: Point) -> Words:
        return tuple(self.words[point.offset : point.offset + width(point.kind)])


async def discover(bus: Bus) -> dict[int, Location]:
    """The first of each model on the device."""
    address = await _base(bus) + 2
    models: dict[int, Location] = {}
    for _ in range(_MOST_MODELS):
        try:
            model_id, length = await bus.read("holding", address, 2)
        except RefusedError:  # some devices end the chain with one register, or none
            break
        if model_id in (_END, 0) or address + length + 4 > 0x10000:
            break
        models.setdefault(model_id, Location(model_id, address, length))
        address += 2 + length
    return models


async def read_model(bus: Bus, at: Location) -> Model:
    words = await bus.read("holding", at.address, min(at.length + 2, _LONGEST_READ))
    if words[:2] != [at.id, at.length]:
        bus.reset()
        raise DeviceError(f"SunSpec model {at.id} is no longer at {at.address}")
    return Model(words)


async def _base(bus: Bus) -> int:
    for base in _BASES:
        try:
            if await bus.read("holding", base, 2) == _MARKER:
                return base
        except RefusedError:
            continue
    raise DeviceError("no SunSpec marker at 40000, 0 or 50000. Check the profile and the unit id")
