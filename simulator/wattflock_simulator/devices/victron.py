"""A Victron GX (unit 100) with a MultiPlus (unit 227)."""

from collections.abc import Mapping
from typing import ClassVar

from .base import ModbusDevice, signed, word

SYSTEM, VEBUS = 100, 227
ESS_MODE, SETPOINT, NO_CHARGING, NO_FEED_IN = 2902, 37, 38, 39
_WATCHDOG_S = 10  # as owners report it; 60 on paper


class Victron(ModbusDevice):
    units = (SYSTEM, VEBUS)
    span = range(2903)
    in_flash = frozenset({ESS_MODE})
    front_panel: ClassVar = {ESS_MODE: (1, 2)}
    stored_values: ClassVar = {SETPOINT: range(0, 0x10000, 8)}

    def power_on(self) -> None:
        self.settings = {ESS_MODE: 2, SETPOINT: 0, NO_CHARGING: 0, NO_FEED_IN: 1, 71: 0}

    def owner_settings(self) -> Mapping[int | str, int]:
        """Outside mode 3, the GX writes the setpoint itself."""
        return {key: value for key, value in super().owner_settings().items() if key != SETPOINT}

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        grid = self.grid_present
        if unit == SYSTEM:
            return {
                817: word(self.load_w),
                826: 1 if grid else 240,
                840: word(10 * self.battery_v),
                842: word(self.dc_w()),
                843: self.soc_percent() if not self.faults.asleep else 0,
                ESS_MODE: self.settings[ESS_MODE],
            }
        return {
            3: 2300 * grid,
            9: 5000 * grid,
            12: word((self.ac_w() + self.load_w) / 10) * grid,
            23: word(self.load_w / 10),
            29: 0 if grid else 240,
            30: 10 * self.soc_percent(),
            31: 252 if self.forced else 8 if grid else 9,
            32: 0,
            64: 0 if grid else 2,
            **{address: self.settings[address] for address in self.writable(VEBUS)},
        }

    def writable(self, unit: int) -> set[int]:
        return {ESS_MODE} if unit == SYSTEM else {SETPOINT, NO_CHARGING, NO_FEED_IN, 71}

    def act(self, written: set[int]) -> None:
        if self.settings[ESS_MODE] != 3:
            self.release()
        elif SETPOINT in written:
            input_w = float(signed(self.settings[SETPOINT]))
            input_w = max(input_w, 0) if self.settings[NO_FEED_IN] else input_w
            input_w = min(input_w, self.load_w) if self.settings[NO_CHARGING] else input_w
            self.force(input_w, for_s=_WATCHDOG_S, carry_load=True)

    def meddle(self) -> None:
        self.write(SYSTEM, 6, ESS_MODE, [1])
