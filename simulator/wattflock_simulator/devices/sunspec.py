"""A SunSpec storage inverter: models 1, 701, 702, 704 and 713.

In a home with panels it is a hybrid, and a battery (802), DC inputs (160 or 714) and a meter (201) follow.
"""

import math
from collections.abc import Mapping

from .base import ILLEGAL_VALUE, RefusalError, long_at, pair, signed, text, word
from .sunspec_models import (
    NO_INT,
    NO_UINT,
    SunSpecDevice,
    blank_model,
    common_model,
    end_of_chain,
    inputs_model,
    meter_model,
)

AC, RATINGS, CONTROL, STORAGE, HYBRID = 40070, 40225, 40277, 40344, 40353
LIMIT_ENABLE, LIMIT = CONTROL + 14, CONTROL + 15
ENABLE, MODE, WATTS, REVERT_WATTS, PERCENT, REVERT_PERCENT, REVERT_ENABLE, TIMER, TIME_LEFT = (
    CONTROL + offset for offset in (22, 23, 24, 26, 28, 29, 30, 31, 33)
)


class SunSpec704(SunSpecDevice):
    span = range(40000, 40600)

    percent_only = False

    def power_on(self) -> None:
        self.settings = dict.fromkeys((ENABLE, MODE, PERCENT) if self.percent_only else range(ENABLE, TIME_LEFT), 0)
        self.power_exponent = 0  # some real devices change it as they run
        self._max_w = self.home.ac_port_w or max(self.home.max_charge_w, self.home.max_discharge_w)
        if self.home.solar_peak_w:
            self._max_w = float(self.physics.ac_port_w[self.row])
        phases = [start + i for start in (41, 64, 87) for i in range(5)]
        self._map = {
            **common_model("wattflock", "Simulated storage", self.row),
            **blank_model(AC, 701, 153, int16=[*range(10, 15), *range(35, 41), *phases, *range(113, 123)], int32=[]),
            **text(AC + 123, "", 32),
            AC + 2: 0,
            AC + 3: 1,
            AC + 4: 3,
            AC + 114: word(-1),
            AC + 115: word(-2),
            **blank_model(RATINGS, 702, 50, int16=[*range(45, 52)], int32=[]),
            RATINGS + 2: word(self._max_w),
            RATINGS + 26: word(self._max_w),
            RATINGS + 45: 0,
            RATINGS + 10: word(self.home.max_charge_w),
            RATINGS + 11: word(self.home.max_discharge_w),
            **pair(RATINGS + 23, 0b10),
            **blank_model(CONTROL, 704, 65, int16=[28, 29, 42, 43, *range(53, 59)], int32=[24, 26, 38, 40]),
            LIMIT_ENABLE: 0,
            LIMIT: 1000,
            CONTROL + 54: word(-1),
            CONTROL + 56: word(-1),
            **({} if self.percent_only else {CONTROL + 55: 0}),
            **blank_model(STORAGE, 713, 7, int16=[], int32=[]),
            STORAGE + 2: word(self.home.capacity_wh / 10),
            STORAGE + 7: 1,
            STORAGE + 8: 0,
            STORAGE + 5: 100,
            STORAGE + 6: 0,
            **end_of_chain(HYBRID),
        }

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        registers, grid = self._map, self.grid_present
        if address <= AC + 116:
            registers[AC + 5] = int(grid)
            registers[AC + 10] = word(self.output_w() / 10**self.power_exponent)
            registers[AC + 16] = 2300
            registers[AC + 116] = word(self.power_exponent)
            registers |= pair(AC + 6, 0 if grid else 1 << 4) | pair(AC + 17, 5000)
            if self.faults.asleep:
                registers |= {AC + 10: NO_INT, AC + 16: NO_UINT} | pair(AC + 17, 0xFFFFFFFF)
        if address >= HYBRID and self.home.solar_peak_w:
            return self.hybrid_models()
        if address + 125 > CONTROL:
            registers |= self.settings
            limit = self.output_limit(self._max_w, 1000)
            registers |= {LIMIT_ENABLE: int(limit is not None), LIMIT: 1000 if limit is None else limit}
            if TIMER in self.settings:
                left_s = self.physics.forced_until[self.row] - self.physics.now
                registers |= pair(TIME_LEFT, math.ceil(left_s) if 0 < left_s < math.inf else 0)
            registers[STORAGE + 4] = percent = self.soc_percent()
            registers[STORAGE + 3] = word(self.home.capacity_wh * percent / 1000)
        return registers

    def hybrid_models(self) -> dict[int, int]:
        inputs, meter, end = HYBRID + 64, HYBRID + 114, HYBRID + 221
        solar_dc_w = self.solar_dc_w()
        return {
            **blank_model(HYBRID, 802, 62, int16=[44, 47, 49, *range(52, 64)], int32=[]),
            HYBRID + 11: self.soc_percent(),
            HYBRID + 22: 3,
            HYBRID + 47: NO_INT if self.faults.asleep else word(-self.dc_w()),
            HYBRID + 56: 0,
            HYBRID + 63: 0,
            **inputs_model(inputs, {"PV1": 0.6 * solar_dc_w, "PV2": 0.4 * solar_dc_w}),
            **meter_model(meter, 201, self),
            **end_of_chain(end),
        }

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        watts_wanted = values.get(MODE) == 1 and WATTS not in self.settings
        if watts_wanted or any(values.get(switch, 0) > 1 for switch in (ENABLE, MODE, REVERT_ENABLE)):
            raise RefusalError(ILLEGAL_VALUE)
        return values

    def act(self, written: set[int]) -> None:
        if not self.settings[ENABLE]:
            self.release()
        elif written & {ENABLE, MODE, WATTS, PERCENT, TIMER}:
            timer_s = long_at(self.settings, TIMER) if TIMER in self.settings else 0
            self.force(-self._setpoint_w(), for_s=timer_s or math.inf, at="ac_port")

    def watchdog_fired(self) -> None:
        settings = self.settings
        settings[ENABLE], settings[PERCENT] = settings[REVERT_ENABLE], settings[REVERT_PERCENT]
        settings |= pair(WATTS, long_at(settings, REVERT_WATTS))
        if settings[ENABLE]:
            self.force(-self._setpoint_w(), at="ac_port")

    def meddle(self) -> None:
        self.write(1, 16, ENABLE, [0])

    def _setpoint_w(self) -> float:
        if self.settings[MODE] == 1:
            return long_at(self.settings, WATTS)
        return signed(self.settings[PERCENT]) / 1000 * self._max_w


class SunSpecPercentOnly(SunSpec704):
    """Like an OutBack hybrid: no setpoint in watts, and no revert timer. Of its DC side it shows only the panels."""

    percent_only = True

    def hybrid_models(self) -> dict[int, int]:
        solar_port, battery_port, meter, end = HYBRID + 20, HYBRID + 45, HYBRID + 70, HYBRID + 177
        int16 = [5, 6, *range(15, 20), *(port + offset for port in (20, 45) for offset in (10, 12, 21))]
        return {
            **blank_model(HYBRID, 714, 68, int16=int16, int32=[]),
            HYBRID + 4: 2,
            HYBRID + 17: 0,
            solar_port: 0,
            solar_port + 12: word(self.solar_dc_w()),
            battery_port: 1,
            **meter_model(meter, 201, self),
            **end_of_chain(end),
        }


class SunSpecAcOnly(SunSpec704):
    """A hybrid that shows nothing of its DC side and has no meter, so its battery cannot be told from solar."""

    def hybrid_models(self) -> dict[int, int]:
        return end_of_chain(HYBRID)
