"""A hybrid in the manner of a Fronius GEN24: models 1, 103, 124 and 160."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ModbusDevice, pair, signed, word
from .sunspec import blank_model, common_model

INVERTER, STORAGE, STRINGS, END = 40070, 40122, 40148, 40238
MODE, OUT_RATE, IN_RATE, TIMER, GRID_CHARGING = (STORAGE + offset for offset in (5, 12, 13, 15, 17))


class SunSpec124(ModbusDevice):
    span = range(40000, END + 2)
    functions = (3, 6, 16)
    in_flash = frozenset({TIMER, GRID_CHARGING})
    front_panel: ClassVar = {GRID_CHARGING: (0, 1)}
    stored_values: ClassVar = {TIMER: range(20, 28_801)}

    def power_on(self) -> None:
        self.settings = {MODE: 0, OUT_RATE: 10_000, IN_RATE: 10_000, TIMER: 0, GRID_CHARGING: 0}

    @property
    def house_is_dark(self) -> bool:
        """Its limits stay in force in a power cut."""
        blocked = self.settings[MODE] & 2 and signed(self.settings[OUT_RATE]) <= 0
        return bool(blocked and not self.grid_present)

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        dc_w = self.dc_w()
        return {
            **common_model("Fronius", "Simulated GEN24", self.row),
            **blank_model(INVERTER, 103, 50, int16=[6, 13, 14, 15, *range(17, 24), 26, 28, *range(30, 38)], int32=[]),
            INVERTER + 10: 2300,
            INVERTER + 13: word(-1),
            INVERTER + 14: word(-self.ac_w()),
            INVERTER + 15: 0,
            INVERTER + 16: 5000,
            INVERTER + 17: word(-2),
            INVERTER + 38: 4,
            **pair(INVERTER + 40, 0 if self.grid_present else 1 << 4),
            **blank_model(STORAGE, 124, 24, int16=[*range(18, 26)], int32=[]),
            STORAGE + 2: word(self.home.max_discharge_w),
            STORAGE + 18: 0,
            STORAGE + 25: word(-2),
            STORAGE + 8: 100 * self.soc_percent(),
            STORAGE + 22: word(-2),
            **self.settings,
            **blank_model(STRINGS, 160, 88, int16=[2, 3, 4, 5], int32=[]),
            STRINGS + 4: 0,
            STRINGS + 8: 4,
            STRINGS + 61: word(max(dc_w, 0)),
            STRINGS + 81: word(max(-dc_w, 0)),
            END: 0xFFFF,
            END + 1: 0,
        }

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        after = self.settings | values
        crossed = after[MODE] == 3 and -signed(after[IN_RATE]) > signed(after[OUT_RATE])
        return {} if crossed else values

    def act(self, written: set[int]) -> None:
        mode, percent = self.settings[MODE], 0.0  # of discharge: left alone, it rests
        if not mode:
            self.release()
            return
        if mode & 1:
            percent = max(percent, -signed(self.settings[IN_RATE]) / 100)
        if mode & 2:
            percent = min(percent, signed(self.settings[OUT_RATE]) / 100)
        if not self.settings[GRID_CHARGING]:
            percent = max(percent, 0.0)
        self.force(self.from_dc_w(-percent / 100 * self.home.max_discharge_w), for_s=self.settings[TIMER] or math.inf)

    def watchdog_fired(self) -> None:
        self.settings[MODE] = 0

    def meddle(self) -> None:
        self.write(1, 16, MODE, [0])
