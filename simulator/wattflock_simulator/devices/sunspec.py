"""A SunSpec storage inverter: models 1, 701, 702, 704 and 713."""

import math
from collections.abc import Mapping

from .base import ILLEGAL_VALUE, ModbusDevice, RefusalError, long_at, pair, signed, text, word

NO_INT, NO_UINT = 0x8000, 0xFFFF  # "not implemented"

AC, RATINGS, CONTROL, STORAGE, END = 40070, 40225, 40277, 40344, 40353
ENABLE, MODE, WATTS, REVERT_WATTS, PERCENT, REVERT_PERCENT, REVERT_ENABLE, TIMER, TIME_LEFT = (
    CONTROL + offset for offset in (22, 23, 24, 26, 28, 29, 30, 31, 33)
)


def blank_model(address: int, model_id: int, length: int, *, int16: list[int], int32: list[int]) -> dict[int, int]:
    """A model with every point unimplemented. Offsets that are not listed are unsigned."""
    registers = dict.fromkeys(range(address, address + length + 2), NO_UINT)
    registers |= {address + offset: NO_INT for offset in int16 + int32}
    registers |= {address + offset + 1: 0 for offset in int32}
    return registers | {address: model_id, address + 1: length}


def common_model(maker: str, model: str, row: int) -> dict[int, int]:
    """The marker and model 1, from 40000 to 40069."""
    registers = text(40000, "SunS", 2) | {40002: 1, 40003: 66, 40068: 1, 40069: NO_INT}
    for offset, value, count in (
        (2, maker, 16),
        (18, model, 16),
        (34, "", 8),
        (42, "1.0", 8),
        (50, f"SIM{row:06}", 16),
    ):
        registers |= text(40002 + offset, value, count)
    return registers


class SunSpec704(ModbusDevice):
    span = range(40000, END + 2)
    functions = (3, 6, 16)

    percent_only = False

    def power_on(self) -> None:
        self.settings = dict.fromkeys((ENABLE, MODE, PERCENT) if self.percent_only else range(ENABLE, TIME_LEFT), 0)
        self.power_exponent = 0  # some real devices change it as they run
        self._max_w = max(self.home.max_charge_w, self.home.max_discharge_w)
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
            CONTROL + 56: word(-1),
            **({} if self.percent_only else {CONTROL + 55: 0}),
            **blank_model(STORAGE, 713, 7, int16=[], int32=[]),
            STORAGE + 2: word(self.home.capacity_wh / 10),
            STORAGE + 7: 1,
            STORAGE + 8: 0,
            STORAGE + 5: 100,
            STORAGE + 6: 0,
            END: 0xFFFF,
            END + 1: 0,
        }

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        registers, grid = self._map, self.grid_present
        if address <= AC + 116:
            registers[AC + 5] = int(grid)
            registers[AC + 10] = word(-self.ac_w() / 10**self.power_exponent)
            registers[AC + 16] = 2300
            registers[AC + 116] = word(self.power_exponent)
            registers |= pair(AC + 6, 0 if grid else 1 << 4) | pair(AC + 17, 5000)
            if self.faults.asleep:
                registers |= {AC + 10: NO_INT, AC + 16: NO_UINT} | pair(AC + 17, 0xFFFFFFFF)
        if address + 125 > CONTROL:
            registers |= self.settings
            if TIMER in self.settings:
                left_s = self.physics.forced_until[self.row] - self.physics.now
                registers |= pair(TIME_LEFT, math.ceil(left_s) if 0 < left_s < math.inf else 0)
            registers[STORAGE + 4] = percent = self.soc_percent()
            registers[STORAGE + 3] = word(self.home.capacity_wh * percent / 1000)
        return registers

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
            self.force(-self._output_w(), for_s=timer_s or math.inf)

    def watchdog_fired(self) -> None:
        settings = self.settings
        settings[ENABLE], settings[PERCENT] = settings[REVERT_ENABLE], settings[REVERT_PERCENT]
        settings |= pair(WATTS, long_at(settings, REVERT_WATTS))
        if settings[ENABLE]:
            self.force(-self._output_w())

    def meddle(self) -> None:
        self.write(1, 16, ENABLE, [0])

    def _output_w(self) -> float:
        if self.settings[MODE] == 1:
            return long_at(self.settings, WATTS)
        return signed(self.settings[PERCENT]) / 1000 * self._max_w


class SunSpecPercentOnly(SunSpec704):
    """Like an OutBack hybrid: no setpoint in watts, and no revert timer."""

    percent_only = True
