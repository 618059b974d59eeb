"""Finding and reading SunSpec models. Offsets count from a model's ID register."""

from typing import NamedTuple

from wattflock_agent.devices.driver import DeviceError, RefusedError, Words
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_protocols.registers import NumberType, decode_number, decode_string, width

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

    def raw(self, offset: int, kind: NumberType = "u16") -> float | None:
        words = self.slice(offset, kind)
        value = decode_number(words, kind) if len(words) == width(kind) else None
        return None if value == _UNIMPLEMENTED.get(kind) else value

    def factor(self, offset: int) -> float | None:
        exponent = self.raw(offset, "s16")
        return None if exponent is None or abs(exponent) > 10 else 10.0**exponent

    def scaled(self, offset: int, factor_at: int, kind: NumberType = "u16") -> float | None:
        raw, factor = self.raw(offset, kind), self.factor(factor_at)
        return None if raw is None or factor is None else round(raw * factor, 10)

    def text(self, offset: int, count: int) -> str:
        return decode_string(self.words[offset : offset + count])

    def slice(self, offset: int, kind: NumberType = "u16") -> Words:
        return tuple(self.words[offset : offset + width(kind)])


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
