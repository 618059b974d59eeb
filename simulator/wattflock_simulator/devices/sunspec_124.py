"""A hybrid in the manner of a Fronius GEN24: models 1, 103, 121, 123, 124 and 160, and a meter under unit id 200."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import NO_ANSWER, RefusalError, pair, signed, word
from .sunspec_models import SunSpecDevice, blank_model, common_model, end_of_chain, inputs_model, meter_model

METER_UNIT = 200
INVERTER, STORAGE, BASICS, LIMITS, INPUTS = 40070, 40122, 40148, 40180, 40206
MODE, OUT_RATE, IN_RATE, TIMER, GRID_CHARGING = (STORAGE + offset for offset in (5, 12, 13, 15, 17))


class SunSpec124(SunSpecDevice):
    units = (1, METER_UNIT)
    span = range(40000, 40320)
    in_flash = frozenset({TIMER, GRID_CHARGING})
    front_panel: ClassVar = {GRID_CHARGING: (0, 1)}
    stored_values: ClassVar = {TIMER: range(20, 28_801)}

    own_faults: ClassVar[Mapping[str, str]] = {**SunSpecDevice.own_faults, "silent-meter": "lose_meter"}

    model_name = "Simulated GEN24"
    trackers = 2

    def power_on(self) -> None:
        self.backup_hz = 53.0  # the installer may set it as low as 50.5
        self.meter_answers = True
        self.settings = {MODE: 0, OUT_RATE: 10_000, IN_RATE: 10_000, TIMER: 0, GRID_CHARGING: 0}

    @property
    def house_is_dark(self) -> bool:
        """Its limits stay in force in a power cut."""
        blocked = self.settings[MODE] & 2 and signed(self.settings[OUT_RATE]) <= 0
        return bool(blocked and not self.grid_present)

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        if unit == METER_UNIT:
            return self._meter()
        if address < STORAGE:
            return self._inverter()
        return self._controls() if address < INPUTS else self._inputs()

    def writable(self, unit: int) -> set[int]:
        return set() if unit == METER_UNIT else super().writable(unit)

    def lose_meter(self) -> None:
        self.meter_answers = False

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

    def _inverter(self) -> dict[int, int]:
        """In backup it makes normal voltage at a raised frequency, and sets no event bit."""
        return {
            **common_model("Fronius", self.model_name, self.row),
            **blank_model(INVERTER, 103, 50, int16=[6, 13, 14, 15, *range(17, 24), 26, 28, *range(30, 38)], int32=[]),
            INVERTER + 10: 2300,
            INVERTER + 13: word(-1),
            INVERTER + 14: word(self.output_w()),
            INVERTER + 15: 0,
            INVERTER + 16: 5000 if self.grid_present else word(100 * self.backup_hz),
            INVERTER + 17: word(-2),
            INVERTER + 38: 4,
            **pair(INVERTER + 40, 0),
        }

    def _controls(self) -> dict[int, int]:
        max_w = float(self.physics.ac_port_w[self.row])
        limit = self.output_limit(max_w, 10_000)
        return {
            **blank_model(STORAGE, 124, 24, int16=[*range(18, 26)], int32=[]),
            STORAGE + 2: word(self.home.max_discharge_w),
            STORAGE + 18: 0,
            STORAGE + 25: word(-2),
            STORAGE + 8: 100 * self.soc_percent(),
            STORAGE + 22: word(-2),
            **self.settings,
            **blank_model(BASICS, 121, 30, int16=[4, *range(8, 12), *range(13, 17), *range(22, 32)], int32=[]),
            BASICS + 2: word(max_w),
            BASICS + 22: 0,
            **blank_model(LIMITS, 123, 24, int16=[10, 15, 16, 17, 23, 24, 25], int32=[]),
            LIMITS + 5: 10_000 if limit is None else limit,
            LIMITS + 9: int(limit is not None),
            LIMITS + 23: word(-2),
        }

    def _inputs(self) -> dict[int, int]:
        battery_w = self.dc_w()
        tracker_w = self.solar_dc_w() / self.trackers
        powers_w = {f"MPPT {number}": tracker_w for number in range(1, self.trackers + 1)}
        powers_w |= {f"StCha {self.trackers + 1}": battery_w, f"StDisCha {self.trackers + 2}": -battery_w}
        registers = inputs_model(INPUTS, powers_w)
        return registers | end_of_chain(INPUTS + len(registers))

    def _meter(self) -> dict[int, int]:
        if not self.meter_answers:
            raise RefusalError(NO_ANSWER)
        common = common_model("Fronius", "Simulated Smart Meter", self.row)
        return common | meter_model(40070, 203, self) | end_of_chain(40177)


class ThreeTrackers(SunSpec124):
    """Like a Verto Plus: a third solar input moves the battery to modules 4 and 5."""

    model_name = "Simulated Verto Plus"
    trackers = 3
