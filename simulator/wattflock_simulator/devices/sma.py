"""An SMA Sunny Island: write-only commands, readings that lag, and no watchdog.

The panels have an inverter of their own, so they show only at the grid meter.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ModbusDevice, long_at, pair

SETPOINT, EXTERNAL_CONTROL = 40149, 40151
_READINGS_LAG_S = 5
_ON_GRID, _WITHOUT_FEED_IN, _WAITING_FOR_GRID = 1461, 2183, 1394


class SunnyIsland(ModbusDevice):
    units = (3,)
    span = range(30201, 40153)
    functions = (3, 4, 16)
    own_faults: ClassVar = {"no-export": "ban_export"}

    def power_on(self) -> None:
        self.settings = pair(SETPOINT, 0) | pair(EXTERNAL_CONTROL, 803)
        self._shown_w, self._shown_until = 0.0, -math.inf
        self.physics.ac_coupled[self.row] = True
        if math.isfinite(self.max_export_w):  # the only limit that it has is a ban
            self.physics.max_export_w[self.row] = 0.0

    def owner_settings(self) -> Mapping[int | str, int]:
        return {EXTERNAL_CONTROL: long_at(self.settings, EXTERNAL_CONTROL)}

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        if self.faults.asleep:
            unknown = {30201: 303, 30775: 0x80000000, 30803: 0xFFFFFFFF, 30845: 0xFFFFFFFF, 30877: 16777213}
            unknown |= {30865: 0x80000000, 30867: 0x80000000, 30883: 16777213}
            return {at: word for start, value in unknown.items() for at, word in pair(start, value).items()}
        power_w = self._shown_w if self.physics.now < self._shown_until else self.ac_w()
        grid_w = (self.load_w - self.solar_w + power_w) * self.grid_present
        connection = _WITHOUT_FEED_IN if self.max_export_w == 0 else _ON_GRID
        return {
            **pair(30201, 307),
            **pair(30775, -power_w),
            **pair(30783, 23_000 * self.grid_present),
            **pair(30803, 5000),
            **pair(30845, self.soc_percent()),
            **pair(30861, self.load_w),
            **pair(30865, max(grid_w, 0)),
            **pair(30867, max(-grid_w, 0)),
            **pair(30877, _ON_GRID if self.grid_present else 1463),
            **pair(30883, connection if self.grid_present else _WAITING_FOR_GRID),
        }

    def act(self, written: set[int]) -> None:
        if self.physics.now >= self._shown_until:
            self._shown_w, self._shown_until = self.ac_w(), self.physics.now + _READINGS_LAG_S
        if long_at(self.settings, EXTERNAL_CONTROL) == 802:
            self.force(-long_at(self.settings, SETPOINT))
        else:
            self.release()

    def meddle(self) -> None:
        self.write(3, 16, EXTERNAL_CONTROL, [0, 803])
