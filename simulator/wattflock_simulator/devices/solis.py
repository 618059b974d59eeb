"""A Solis hybrid with remote dispatch."""

from collections.abc import Mapping

from .base import ModbusDevice, long_at, pair, word

DISPATCH, FAILSAFE, MODE, POWER, FUNCTIONS = 44100, 44101, 44105, 44106, 44108


class Solis(ModbusDevice):
    span = range(33000, 44113)

    def power_on(self) -> None:
        self.settings = dict.fromkeys(range(DISPATCH, 44113), 0)

    def owner_settings(self) -> Mapping[int | str, int]:
        """The rest of the block is RAM that means nothing while dispatch is off."""
        return {DISPATCH: super().owner_settings()[DISPATCH]}

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        if function == 3:
            return self.settings
        grid, dc_w = self.grid_present, self.dc_w()
        return {
            33073: 2300,
            33094: 5000,
            33095: 3 if grid else 0x1015,
            **pair(33079, -self.ac_w()),
            33133: word(10 * self.battery_v),
            33135: int(dc_w < 0),
            33139: self.soc_percent(),
            33147: word(self.load_w),
            33148: 0,
            **pair(33149, abs(dc_w)),
            34502: 0xAA55,
        }

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        """It drops a scattered write, except for those that end dispatch."""
        whole = (min(values), len(values)) in ((DISPATCH, 5), (MODE, 8))
        return values if whole or values in ({MODE: 1}, {FUNCTIONS: 1}, {DISPATCH: 0}) else {}

    def act(self, written: set[int]) -> None:
        settings = self.settings
        if not settings[DISPATCH]:
            self.release()
            return
        dc_w = 10 * long_at(settings, POWER) if settings[MODE] == 2 else 0
        may_charge = settings[FUNCTIONS] >> 4 & 3 == 1
        self.force(self.from_dc_w(dc_w if may_charge else min(dc_w, 0)), for_s=60 * settings[FAILSAFE])

    def watchdog_fired(self) -> None:
        self.settings[DISPATCH] = 0

    def meddle(self) -> None:
        self.write(1, 6, DISPATCH, [0])
