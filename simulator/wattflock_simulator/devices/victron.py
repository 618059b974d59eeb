"""A Victron GX (unit 100) with a MultiPlus (unit 227), and solar chargers on the battery's side."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ModbusDevice, signed, word

SYSTEM, VEBUS = 100, 227
ESS_MODE, SETPOINT, NO_CHARGING, NO_FEED_IN = 2902, 37, 38, 39
_GRID, _GENERATOR, _NO_SOURCE = 1, 2, 240
_WATCHDOG_S = 10  # as owners report it; 60 on paper


class Victron(ModbusDevice):
    units = (SYSTEM, VEBUS)
    span = range(2903)
    own_faults: ClassVar = {
        "no-export": "ban_export",
        "generator": "run_on_generator",
        "three-phase": "have_three_phases",
    }
    in_flash = frozenset({ESS_MODE})
    front_panel: ClassVar = {ESS_MODE: (1, 2)}
    stored_values: ClassVar = {SETPOINT: range(0, 0x10000, 8)}

    def power_on(self) -> None:
        self.settings = {ESS_MODE: 2, SETPOINT: 0, NO_CHARGING: 0, NO_FEED_IN: int(self.max_export_w == 0), 71: 0}
        self._source = _GRID
        self._phases = 1

    def owner_settings(self) -> Mapping[int | str, int]:
        """Outside mode 3, the GX writes the setpoint itself."""
        return {key: value for key, value in super().owner_settings().items() if key != SETPOINT}

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        return self._system_registers() if unit == SYSTEM else self._inverter_registers()

    def writable(self, unit: int) -> set[int]:
        return {ESS_MODE} if unit == SYSTEM else {SETPOINT, NO_CHARGING, NO_FEED_IN, 71}

    def act(self, written: set[int]) -> None:
        if self.settings[ESS_MODE] != 3:
            self.release()
        elif SETPOINT in written:
            input_w = float(signed(self.settings[SETPOINT]))
            input_w = max(input_w, 0) if self.settings[NO_FEED_IN] else input_w
            input_w = min(input_w, self.load_w) if self.settings[NO_CHARGING] else input_w
            self.force(input_w, for_s=_WATCHDOG_S, carry_load=True, at="ac_port")

    def meddle(self) -> None:
        self.write(SYSTEM, 6, ESS_MODE, [1])

    def ban_export(self) -> None:
        super().ban_export()
        self.owner_sets({NO_FEED_IN: 1})

    def run_on_generator(self) -> None:
        """A generator takes the grid's place. To the inverter, its voltage and frequency look the same."""
        self._source = _GENERATOR

    def have_three_phases(self) -> None:
        """Each phase shows a third of every power."""
        self._phases = 3

    def _system_registers(self) -> dict[int, int]:
        no_limit = math.isinf(self.max_export_w) or self.settings[NO_FEED_IN]
        return {
            **dict.fromkeys(range(817, 826), 0),
            **self._per_phase(817, self.load_w),
            **self._per_phase(823 if self._source == _GENERATOR else 820, self.grid_w),
            826: self._source if self.grid_present else _NO_SOURCE,
            840: word(10 * self.battery_v),
            842: word(self.dc_w()),
            843: self.soc_percent() if not self.faults.asleep else 0,
            850: word(self.solar_dc_w()),
            2706: word(-1 if no_limit else self.max_export_w // 100),
            2707: 1,
            2708: 0,
            ESS_MODE: self.settings[ESS_MODE],
        }

    def _inverter_registers(self) -> dict[int, int]:
        """The solar chargers feed the battery directly, so the inverter's own powers do not show them."""
        grid = self.grid_present
        input_w = (self.ac_w() - self.solar_w + self.load_w) * grid
        return {
            **dict.fromkeys(range(3, 72), 0),
            3: 2300 * grid,
            9: 5000 * grid,
            **self._per_phase(12, input_w / 10),
            **self._per_phase(23, self.load_w / 10),
            28: self._phases,
            29: 0 if grid else _NO_SOURCE,
            30: 10 * self.soc_percent(),
            31: 252 if self.forced else 8 if grid else 9,
            64: 0 if grid else 2,
            **{address: self.settings[address] for address in self.writable(VEBUS)},
        }

    def _per_phase(self, address: int, total: float) -> dict[int, int]:
        return dict.fromkeys(range(address, address + self._phases), word(total / self._phases))
