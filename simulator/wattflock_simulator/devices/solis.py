"""A Solis hybrid with remote dispatch."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ModbusDevice, long_at, pair, word

DISPATCH, FAILSAFE, MODE, POWER, FUNCTIONS = 44100, 44101, 44105, 44106, 44108
_GENERATING, _DERATING, _TIMED_CHARGE, _NO_GRID = 3, 8, 14, 0x1015
_BACKED_UP_SHARE = 0.4  # of the load
_UNUSED_INPUTS = dict.fromkeys(range(33057, 33265), 0)


class Solis(ModbusDevice):
    span = range(33000, 44113)
    own_faults: ClassVar = {
        "no-export": "ban_export",
        "derating": "derate",
        "timed-charge": "show_timed_charge",
        "no-meter": "remove_meter",
    }

    def power_on(self) -> None:
        self.settings = dict.fromkeys(range(DISPATCH, 44113), 0)
        self._status = _GENERATING
        self._has_meter = True

    def owner_settings(self) -> Mapping[int | str, int]:
        """The rest of the block is RAM that means nothing while dispatch is off."""
        return {DISPATCH: super().owner_settings()[DISPATCH]}

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        if function == 3:
            limited = math.isfinite(self.max_export_w)
            return {43073: limited << 4, 43074: word(self.max_export_w // 100) if limited else 0, **self.settings}
        grid, dc_w = self.grid_present, self.dc_w()
        backed_up_w = self.load_w * (_BACKED_UP_SHARE if grid else 1.0)
        return {
            **_UNUSED_INPUTS,
            **pair(33057, self.solar_dc_w()),
            33073: 2300,
            33094: 5000,
            33095: self._status if grid else _NO_GRID,
            33116: int(not grid),
            **pair(33079, self.solar_w - self.ac_w()),
            33133: word(10 * self.battery_v),
            33135: int(dc_w < 0),
            33139: self.soc_percent(),
            33147: word(self.load_w - backed_up_w) * self._has_meter,  # which it works out from the meter
            33148: word(backed_up_w),
            **pair(33149, abs(dc_w)),
            33251: 2300 * grid * self._has_meter,
            **pair(33263, -self.grid_w * self._has_meter),
            34502: 0xAA55,
        }

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        """It drops a scattered write, except for those that end dispatch."""
        whole = (min(values), len(values)) in ((DISPATCH, 5), (MODE, 8))
        return values if whole or values in ({MODE: 1}, {FUNCTIONS: 1}, {DISPATCH: 0}) else {}

    def act(self, written: set[int]) -> None:
        settings = self.settings
        if not settings[DISPATCH]:
            settings[FUNCTIONS] = 0
            self.release()
            return
        dc_w = 10 * long_at(settings, POWER) if settings[MODE] == 2 else 0
        may_charge = settings[FUNCTIONS] >> 4 & 3 == 1
        self.force(self.from_dc_w(dc_w if may_charge else min(dc_w, 0)), for_s=60 * settings[FAILSAFE])

    def watchdog_fired(self) -> None:
        self.settings |= {DISPATCH: 0, FUNCTIONS: 0}

    def meddle(self) -> None:
        self.write(1, 6, DISPATCH, [0])

    def derate(self) -> None:
        """It is hot, and gives less than its rating."""
        self._status = _DERATING
        self.physics.strength[self.row] = 0.8

    def show_timed_charge(self) -> None:
        self._status = _TIMED_CHARGE

    def remove_meter(self) -> None:
        self._has_meter = False
