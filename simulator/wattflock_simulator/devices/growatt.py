"""A Growatt SPF off-grid inverter."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ILLEGAL_ADDRESS, ModbusDevice, RefusalError, pair, word

OUTPUT_PRIORITY, CHARGE_SOURCE, CHARGE_A = 1, 2, 38
_OWNER = {OUTPUT_PRIORITY: 2, CHARGE_SOURCE: 0, CHARGE_A: 15}
_LARGEST = {OUTPUT_PRIORITY: 3, CHARGE_SOURCE: 2, CHARGE_A: 80}


class GrowattSpf(ModbusDevice):
    span = range(60_000)
    in_flash = frozenset(_OWNER)
    front_panel: ClassVar = {CHARGE_A: (5, 10, 15)}
    stored_values: ClassVar = {CHARGE_A: range(19)}
    neighbours: ClassVar = {OUTPUT_PRIORITY: CHARGE_A}

    def power_on(self) -> None:
        self.settings = dict(_OWNER)
        self.reboots = 0  # each one drops the house
        self.rushed = 0  # requests that came less than 850 ms after the last
        self._asked_at = -math.inf
        self.rests_full(15)

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        self._time_request()
        self.reboots += address + count > 30_000
        if address // 45 != (address + count - 1) // 45:
            raise RefusalError(ILLEGAL_ADDRESS)
        return super().read(unit, function, address, count)

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        if function == 3:
            return dict.fromkeys(range(90), 0) | self.settings
        grid, dc_w = self.grid_present, self.dc_w()
        return {
            **dict.fromkeys(range(90), 0),
            0: 2 if dc_w < -80 else 10 if dc_w > 80 else 11,
            **pair(9, 10 * self.load_w),
            17: word(100 * self.battery_v),
            18: self.soc_percent(),
            20: 2300 * grid,
            21: 5000 * grid,
            22: 2300,
            23: 5000,
            **pair(13, 10 * max(self.ac_w(), 0)),
            **pair(77, -10 * dc_w),
        }

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        self._time_request()
        return {address: value for address, value in values.items() if value <= _LARGEST[address]}

    def act(self, written: set[int]) -> None:
        if self.as_the_owner_left_it:
            self.release()
        elif self.settings[OUTPUT_PRIORITY] == 0:
            self.force(0, carry_load=True, at="ac_port")
        else:
            self.charge_at(0 if self.settings[CHARGE_SOURCE] == 2 else self.settings[CHARGE_A])

    def meddle(self) -> None:
        self.write(1, 6, CHARGE_A, [25])

    def _time_request(self) -> None:
        self.sync()
        self.rushed += self.physics.now < self._asked_at + 0.85
        self._asked_at = self.physics.now
