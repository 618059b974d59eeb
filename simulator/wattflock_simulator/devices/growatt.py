"""A Growatt SPF off-grid inverter."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ILLEGAL_ADDRESS, ModbusDevice, RefusalError, pair, word
from .off_grid import OffGridInverter

OUTPUT_PRIORITY, CHARGE_SOURCE, CHARGE_A = 1, 2, 38
UTILITY_CHARGE_FROM, UTILITY_CHARGE_UNTIL = 5, 6  # hours of the day
_OWNER = {OUTPUT_PRIORITY: 2, CHARGE_SOURCE: 0, CHARGE_A: 15}
_LARGEST = {OUTPUT_PRIORITY: 3, CHARGE_SOURCE: 2, CHARGE_A: 80}
_DISCHARGING, _BOTH_CHARGING, _SOLAR_CHARGING, _GRID_CHARGING, _BYPASS, _SOLAR_AND_INVERTING = 2, 8, 9, 10, 11, 12
_IDLE_W = 80


class GrowattSpf(OffGridInverter, ModbusDevice):
    own_faults: ClassVar = {**OffGridInverter.own_faults, "utility-hours": "charge_only_at_night"}
    span = range(60_000)
    in_flash = frozenset(_OWNER)
    front_panel: ClassVar = {CHARGE_A: (5, 10, 15)}
    stored_values: ClassVar = {CHARGE_A: range(19)}
    neighbours: ClassVar = {OUTPUT_PRIORITY: CHARGE_A}

    def power_on(self) -> None:
        self.settings = dict(_OWNER)
        self.settings[OUTPUT_PRIORITY] = self.owners_priority(utility_first=2, solar_first=3, battery_first=0)
        self._hours: dict[int, int] = {}
        self.reboots = 0  # each one drops the house
        self.rushed = 0  # requests that came less than 850 ms after the last
        self._asked_at = -math.inf
        self.install(15)

    def charge_only_at_night(self) -> None:
        """The owner limits the hours for charging from the grid. The present hour is outside them."""
        self._hours = {UTILITY_CHARGE_FROM: 23, UTILITY_CHARGE_UNTIL: 5}
        self.act(set())

    def read(self, unit: int, function: int, address: int, count: int) -> list[int]:
        self._time_request()
        self.reboots += address + count > 30_000
        if address // 45 != (address + count - 1) // 45:
            raise RefusalError(ILLEGAL_ADDRESS)
        return super().read(unit, function, address, count)

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        if function == 3:
            return dict.fromkeys(range(90), 0) | self._hours | self.settings
        dc_w = self.dc_w() * self.has_battery
        first_w, second_w = self.solar_inputs_w()
        return {
            **dict.fromkeys(range(90), 0),
            0: self._status(dc_w),
            **pair(3, 10 * first_w),
            **pair(5, 10 * second_w),
            **pair(9, 10 * self.load_w),
            17: word(100 * self.battery_v),
            18: self.soc_percent(),
            20: word(10 * self.grid_v),
            21: word(100 * self.grid_hz),
            22: 2300,
            23: 5000,
            **pair(13, 10 * max(self.ac_w() - self.solar_w, 0)),
            **pair(36, 10 * max(self.grid_w, 0)),
            41: 0 if self.has_battery else 1 << 13,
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
            solar_only = self.settings[CHARGE_SOURCE] == 2 or bool(self._hours)
            self.charge_at(0 if solar_only else self.settings[CHARGE_A])

    def meddle(self) -> None:
        self.write(1, 6, CHARGE_A, [25])

    def _status(self, dc_w: float) -> int:
        sunny = self.solar_w > 0
        on_inverter = not self.grid_present or self.settings[OUTPUT_PRIORITY] == 0
        grid_charges = dc_w > self.solar_dc_w() + _IDLE_W
        if dc_w < -_IDLE_W or (on_inverter and not grid_charges):
            return _SOLAR_AND_INVERTING if sunny else _DISCHARGING
        if dc_w <= _IDLE_W:
            return _BYPASS
        if not sunny:
            return _GRID_CHARGING
        return _BOTH_CHARGING if grid_charges else _SOLAR_CHARGING

    def _time_request(self) -> None:
        self.sync()
        self.rushed += self.physics.now < self._asked_at + 0.85
        self._asked_at = self.physics.now
