"""Finding and reading SunSpec models."""

from typing import NamedTuple

from wattflock_agent.devices.driver import DeviceError, RefusedError, Words
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_protocols.registers import decode_number, decode_string, width

from .sunspec_points import Group, Point, TextPoint

_BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]  # "SunS"
_END = 0xFFFF
_MOST_MODELS = 200
_LONGEST_READ = 123  # all of 701's numbers and scale factors
_LONGEST_MODEL = 4 * _LONGEST_READ  # of those that are read whole: 24 DC inputs

_UNIMPLEMENTED = {"s16": -(2**15), "u16": 2**16 - 1, "s32": -(2**31), "u32": 2**32 - 1}


class MovedError(DeviceError):
    """A model is not where discovery found it."""


class Location(NamedTuple):
    id: int
    address: int
    length: int
    unit: int | None = None  # None is the configured unit id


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

    def instances(self, group: Group) -> list["Model"]:
        """For each instance of a repeating group, the model as it would be with only that instance."""
        fixed = self.words[: group.offset]
        starts = range(group.offset, len(self.words) - group.size + 1, group.size)
        return [Model(fixed + self.words[start : start + group.size]) for start in starts]


class Models(dict[int, Model]):
    """Models by their ids. In a model that the device does not have, every point is unknown."""

    def __missing__(self, model_id: int) -> Model:
        return Model([])


async def discover(bus: Bus, unit: int | None = None, bases: tuple[int, ...] = _BASES) -> dict[int, Location]:
    """The first of each model on the device."""
    base = await _base(bus, unit, bases)
    address = base + 2
    models: dict[int, Location] = {}
    for _ in range(_MOST_MODELS):
        try:
            model_id, length = await bus.read("holding", address, 2, unit)
        except RefusedError:
            if await _chain_ends_at(bus, unit, base, address):
                break
            raise
        if model_id in (_END, 0) or address + length + 4 > 0x10000:
            break
        models.setdefault(model_id, Location(model_id, address, length, unit))
        address += 2 + length
    return models


async def read_model(bus: Bus, at: Location, *, whole: bool = False) -> Model:
    """As much of a model as one request holds. With `whole`, further requests fetch the rest."""
    size = min(at.length + 2, _LONGEST_MODEL if whole else _LONGEST_READ)
    words: list[int] = []
    for start in range(0, size, _LONGEST_READ):
        words += await bus.read("holding", at.address + start, min(size - start, _LONGEST_READ), at.unit)
        if words[:2] != [at.id, at.length]:
            bus.reset()
            raise MovedError(f"SunSpec model {at.id} is no longer at {at.address}")
    return Model(words)


async def _chain_ends_at(bus: Bus, unit: int | None, base: int, address: int) -> bool:
    """Whether a refused header is the end of the chain, which some devices mark with one register or with none.

    A device in passing trouble refuses too. So the refusal counts only if the device answers another request, and then
    refuses this one again.
    """
    await bus.read("holding", base, 2, unit)
    try:
        await bus.read("holding", address, 2, unit)
    except RefusedError:
        return True
    return False


async def _base(bus: Bus, unit: int | None, bases: tuple[int, ...]) -> int:
    for base in bases:
        try:
            if await bus.read("holding", base, 2, unit) == _MARKER:
                return base
        except RefusedError:
            continue
    raise DeviceError("no SunSpec marker at 40000, 0 or 50000. Check the profile and the unit id")
