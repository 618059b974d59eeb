"""What the simulated SunSpec devices share: the models that several of them have, and the AC port."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import Device, ModbusDevice, text, word

NO_INT, NO_UINT = 0x8000, 0xFFFF  # "not implemented"


def blank_model(address: int, model_id: int, length: int, *, int16: list[int], int32: list[int]) -> dict[int, int]:
    """A model with every point unimplemented. Offsets that are not listed are unsigned."""
    registers = dict.fromkeys(range(address, address + length + 2), NO_UINT)
    registers |= {address + offset: NO_INT for offset in int16 + int32}
    registers |= {address + offset + 1: 0 for offset in int32}
    return registers | {address: model_id, address + 1: length}


def common_model(maker: str, model: str, row: int) -> dict[int, int]:
    """The marker and model 1, from 40000 to 40069."""
    registers = text(40000, "SunS", 2) | {40002: 1, 40003: 66, 40068: 1, 40069: NO_INT}
    for offset, value, count in (
        (2, maker, 16),
        (18, model, 16),
        (34, "", 8),
        (42, "1.0", 8),
        (50, f"SIM{row:06}", 16),
    ):
        registers |= text(40002 + offset, value, count)
    return registers


def end_of_chain(address: int) -> dict[int, int]:
    return {address: 0xFFFF, address + 1: 0}


def inputs_model(address: int, powers_w: Mapping[str, float]) -> dict[int, int]:
    """Model 160, with a module for each label."""
    registers = blank_model(address, 160, 8 + 20 * len(powers_w), int16=[2, 3, 4, 5], int32=[])
    registers |= {address + 4: 0, address + 8: len(powers_w)}
    for number, (label, power_w) in enumerate(powers_w.items()):
        module = address + 10 + 20 * number
        registers |= text(module + 1, label, 8)
        registers |= {module: number + 1, module + 11: word(max(power_w, 0)), module + 16: NO_INT}
    return registers


def meter_model(address: int, model_id: int, device: Device) -> dict[int, int]:
    """One of the models 201 to 204. The meter is on the grid's side of the switch that opens in a power cut."""
    registers = blank_model(address, model_id, 105, int16=[*range(2, 38), 54, 71, 104], int32=[])
    return registers | {
        address + 8: 2300 * device.grid_present,
        address + 15: word(-1),
        address + 16: 5000 * device.grid_present,
        address + 17: word(-2),
        address + 18: word(device.grid_w),
        address + 22: 0,
    }


class SunSpecDevice(ModbusDevice):
    functions = (3, 6, 16)
    own_faults: ClassVar[Mapping[str, str]] = {"power-limit": "limit_output"}

    def limit_output(self, max_export_w: float = 1000) -> None:
        """An energy manager begins to limit the output, so that the home exports no more than this."""
        self.sync()
        self.physics.max_export_w[self.row] = max_export_w
        self.sync()

    def output_w(self) -> float:
        """A reading of what leaves the AC port: solar, less what the battery takes."""
        return (self.solar_w if self.physics.sun_w[self.row] else 0.0) - self.ac_w()

    def output_limit(self, max_w: float, full_scale: int) -> int | None:
        """WMaxLimPct, or None if there is no limit.

        SunSpec has no point for an export limit. An energy manager keeps one by moving the limit on the inverter's
        output with the load.
        """
        max_export_w = float(self.physics.max_export_w[self.row])
        if math.isinf(max_export_w):
            return None
        return math.floor(full_scale * min((self.load_w + max_export_w) / max_w, 1.0))
