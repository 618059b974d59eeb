"""Deye and Sunsynk low-voltage hybrids. They take FC3 and FC16 only, and put the low word first."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ModbusDevice, signed, word

REMOTE, WATCHDOG, CONTROL_POINT, STRATEGY, POWER = 1100, 1101, 1104, 1105, 1109
CHARGE_A, GRID_CHARGE, WORK_MODE, TIME_OF_USE, SLOT_POWER, SLOT_SOC, SLOT_FLAGS = 230, 232, 244, 248, 256, 268, 274


def _rating(address: int, watts: float) -> dict[int, int]:
    return {address: word(10 * watts), address + 1: round(10 * watts) >> 16}


class DeyeThreePhase(ModbusDevice):
    span = range(1112)
    functions = (3, 16)

    def power_on(self) -> None:
        self.settings = {REMOTE: 0, WATCHDOG: 0xFFFF, CONTROL_POINT: 0, STRATEGY: 0, POWER: 0}

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        grid, ac_w = self.grid_present, self.ac_w()
        return {
            0: 5,
            **_rating(20, self.home.max_discharge_w),
            500: 2,
            552: 1 | grid << 2,
            587: word(100 * self.battery_v),
            588: self.soc_percent(),
            590: word(-self.dc_w()),
            598: 2300 * grid,
            609: 5000 * grid,
            625: word(ac_w + self.load_w) * grid,
            636: word(-ac_w),
            653: word(self.load_w),
            659: 0,
            **self.settings,
        }

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        """A 0 cancels only a power that is already next to it."""
        ignored = values.get(POWER) == 0 and self.settings[REMOTE] and abs(signed(self.settings[POWER])) > 1
        return {address: value for address, value in values.items() if not (ignored and address == POWER)}

    def act(self, written: set[int]) -> None:
        settings = self.settings
        if (settings[REMOTE], settings[CONTROL_POINT], settings[STRATEGY]) != (1, 1, 2):
            self.release()
            return
        dc_w = -signed(settings[POWER]) / 1000 * self.home.max_discharge_w
        self.force(self.from_dc_w(dc_w), for_s=settings[WATCHDOG] if 10 <= settings[WATCHDOG] <= 18_000 else math.inf)

    def watchdog_fired(self) -> None:
        self.settings[REMOTE] = 0

    def meddle(self) -> None:
        self.write(1, 16, REMOTE, [0])


class DeyeSinglePhase(ModbusDevice):
    span = range(280)
    functions = (3, 16)
    in_flash = frozenset(range(200, 280))
    front_panel: ClassVar = {CHARGE_A: (10, 15, 25, 40), **dict.fromkeys(range(SLOT_SOC, SLOT_SOC + 6), (35, 80, 100))}
    # No slot may go down to the battery's low level of 20%, or give more than the battery can.
    stored_values: ClassVar = {
        **dict.fromkeys(range(SLOT_SOC, SLOT_SOC + 6), range(21, 101)),
        **dict.fromkeys(range(SLOT_POWER, SLOT_POWER + 6), range(4001)),
    }
    neighbours: ClassVar = {SLOT_POWER: CHARGE_A}

    def power_on(self) -> None:
        self.settings = {CHARGE_A: 15, GRID_CHARGE: 0x0100, WORK_MODE: 1, TIME_OF_USE: 0}
        for slot in range(6):
            self.settings |= {SLOT_POWER + slot: 1000 + slot, SLOT_SOC + slot: 30 + slot, SLOT_FLAGS + slot: 2}
        self.rests_full(15)

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        self.act(set())  # it stops at a slot's SOC by itself
        grid, ac_w = self.grid_present, self.ac_w()
        return {
            0: 3,
            **_rating(16, self.home.max_discharge_w),
            59: 2,
            79: 5000 * grid,
            150: 2300 * grid,
            169: word(ac_w + self.load_w) * grid,
            175: word(-ac_w),
            178: word(self.load_w),
            183: word(100 * self.battery_v),
            184: self.soc_percent(),
            190: word(-self.dc_w()),
            194: int(grid),
            **self.settings,
        }

    def act(self, written: set[int]) -> None:
        settings, slot = self.settings, 3  # whichever slot its own clock is in
        if not settings[TIME_OF_USE] & 1:
            self.release()
        elif self.soc_percent() > settings[SLOT_SOC + slot]:
            self.force(0, carry_load=True)
        elif self.soc_percent() < settings[SLOT_SOC + slot] and settings[SLOT_FLAGS + slot] & settings[GRID_CHARGE] & 1:
            self.charge_at(settings[CHARGE_A])
        else:
            self.force(0)

    def meddle(self) -> None:
        self.write(1, 16, TIME_OF_USE, [0])
