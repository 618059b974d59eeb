"""Deye and Sunsynk low-voltage hybrids. They take FC3 and FC16 only, and put the low word first."""

import math
from collections.abc import Mapping
from typing import ClassVar

from .base import ModbusDevice, signed, word

REMOTE, WATCHDOG, CONTROL_POINT, STRATEGY, POWER = 1100, 1101, 1104, 1105, 1109
CHARGE_A, GRID_CHARGE, WORK_MODE, TIME_OF_USE, SLOT_POWER, SLOT_SOC, SLOT_FLAGS = 230, 232, 244, 248, 256, 268, 274
BY_VOLTAGE, BY_SOC, NO_BATTERY = 0, 1, 2
EXPORT_FIRST, BACKED_UP_LOAD_ONLY, ZERO_EXPORT_AT_THE_METER = 0, 1, 2
_NO_GRID_FAULT = 1 << 2  # F35, in the third word of faults
_SLOT_V = 49.0  # the time slots' target when the battery is managed by voltage


def _rating(address: int, watts: float) -> dict[int, int]:
    return {address: word(10 * watts), address + 1: round(10 * watts) >> 16}


class _Deye(ModbusDevice):
    functions = (3, 16)
    own_faults: ClassVar = {
        "no-export": "ban_export",
        "voltage-managed": "manage_by_voltage",
        "no-battery": "remove_battery",
    }
    battery_mode_address: ClassVar[int]

    def manage_by_voltage(self) -> None:
        self.owner_sets({self.battery_mode_address: BY_VOLTAGE})

    def remove_battery(self) -> None:
        self.physics.strength[self.row] = 0.0
        self.owner_sets({self.battery_mode_address: NO_BATTERY})

    def _solar_inputs(self, address: int, count: int) -> dict[int, int]:
        """The panels are on the first two inputs."""
        dc_w = self.solar_dc_w()
        unused = dict.fromkeys(range(address + 2, address + count), 0)
        return {address: word(0.6 * dc_w), address + 1: word(0.4 * dc_w), **unused}

    def _selling(self, address: int) -> dict[int, int]:
        """The maximum selling power, which is the whole AC port until the owner lowers it, and solar selling."""
        port_w = float(self.physics.ac_port_w[self.row])
        limit_w = min(self.max_export_w or port_w, port_w)
        return {address: word(limit_w), address + 1: 0, address + 2: int(self.max_export_w > 0)}


class DeyeThreePhase(_Deye):
    span = range(1112)
    battery_mode_address = 111

    def power_on(self) -> None:
        self.settings = {REMOTE: 0, WATCHDOG: 0xFFFF, CONTROL_POINT: 0, STRATEGY: 0, POWER: 0}
        self.settings[self.battery_mode_address] = BY_SOC

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        grid, ac_w = self.grid_present, self.ac_w()
        return {
            0: 5,
            **_rating(20, self.home.max_discharge_w),
            142: ZERO_EXPORT_AT_THE_METER,
            **self._selling(143),
            500: 2,
            552: 1 | grid << 2,
            **dict.fromkeys(range(553, 559), 0),
            557: 0 if grid else _NO_GRID_FAULT,
            587: word(100 * self.battery_v),
            588: self.soc_percent(),
            590: word(-self.to_dc_w(ac_w)),
            598: 2300 * grid,
            609: 5000 * grid,
            625: word(self.grid_w),
            636: word(self.solar_w - ac_w),
            653: word(self.load_w),
            659: 0,
            **self._solar_inputs(672, 4),
            **self.settings,
        }

    def accept(self, values: dict[int, int]) -> dict[int, int]:
        """A 0 cancels only a power that is already next to it."""
        ignored = values.get(POWER) == 0 and self.settings[REMOTE] and abs(signed(self.settings[POWER])) > 1
        return {address: value for address, value in values.items() if not (ignored and address == POWER)}

    def act(self, written: set[int]) -> None:
        settings = self.settings
        if (settings[REMOTE], settings[CONTROL_POINT], settings[STRATEGY]) != (1, 1, 2):
            self.release()
            return
        dc_w = -signed(settings[POWER]) / 1000 * self.home.max_discharge_w
        self.force(self.from_dc_w(dc_w), for_s=settings[WATCHDOG] if 10 <= settings[WATCHDOG] <= 18_000 else math.inf)

    def watchdog_fired(self) -> None:
        self.settings[REMOTE] = 0

    def meddle(self) -> None:
        self.write(1, 16, REMOTE, [0])


class DeyeSinglePhase(_Deye):
    span = range(280)
    battery_mode_address = 213
    own_faults: ClassVar = {**_Deye.own_faults, "export-first": "export_first", "type-0x0103": "show_other_type"}
    in_flash = frozenset(range(200, 280))
    front_panel: ClassVar = {CHARGE_A: (10, 15, 25, 40), **dict.fromkeys(range(SLOT_SOC, SLOT_SOC + 6), (35, 80, 100))}
    # No slot may go down to the battery's low level of 20%, or give more than the battery can.
    stored_values: ClassVar = {
        **dict.fromkeys(range(SLOT_SOC, SLOT_SOC + 6), range(21, 101)),
        **dict.fromkeys(range(SLOT_POWER, SLOT_POWER + 6), range(4001)),
    }
    neighbours: ClassVar = {SLOT_POWER: CHARGE_A}

    def power_on(self) -> None:
        self.settings = {CHARGE_A: 15, GRID_CHARGE: 0x0100, WORK_MODE: BACKED_UP_LOAD_ONLY, TIME_OF_USE: 0}
        self.settings[self.battery_mode_address] = BY_SOC
        self._type_code = 3
        for slot in range(6):
            self.settings |= {SLOT_POWER + slot: 1000 + slot, SLOT_SOC + slot: 30 + slot, SLOT_FLAGS + slot: 2}
        self.rests_full(15)

    def registers(self, unit: int, function: int, address: int) -> Mapping[int, int]:
        self.act(set())  # it stops at a slot's SOC by itself
        grid, ac_w = self.grid_present, self.ac_w()
        return {
            0: self._type_code,
            **_rating(16, self.home.max_discharge_w),
            59: 2,
            79: 5000 * grid,
            105: 0 if grid else _NO_GRID_FAULT,
            150: 2300 * grid,
            169: word(self.grid_w),
            175: word(self.solar_w - ac_w),
            178: word(self.load_w),
            183: word(100 * self.battery_v),
            184: self.soc_percent(),
            185: 0,
            **self._solar_inputs(186, 4),
            190: word(-self.to_dc_w(ac_w)),
            194: int(grid),
            **self._selling(245),
            **self.settings,
        }

    def act(self, written: set[int]) -> None:
        """Solar charges the battery on top of whatever the time slot asks."""
        settings, slot = self.settings, 3  # whichever slot its own clock is in
        if settings[self.battery_mode_address] == BY_VOLTAGE:
            above_target = self.battery_v - _SLOT_V
        else:
            above_target = self.soc_percent() - settings[SLOT_SOC + slot]
        if not settings[TIME_OF_USE] & 1:
            self.release()
        elif above_target > 0 and settings[WORK_MODE] == EXPORT_FIRST:
            self.force(-settings[SLOT_POWER + slot])
        elif above_target > 0:
            self.force(0, carry_load=True, at="charger")
        elif above_target < 0 and settings[SLOT_FLAGS + slot] & settings[GRID_CHARGE] & 1:
            self.charge_at(settings[CHARGE_A], at="charger")
        else:
            self.force(0, at="charger")

    def export_first(self) -> None:
        self.owner_sets({WORK_MODE: EXPORT_FIRST})

    def show_other_type(self) -> None:
        self._type_code = 0x0103

    def meddle(self) -> None:
        self.write(1, 16, TIME_OF_USE, [0])
