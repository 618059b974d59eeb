"""Voltronic PI30: text commands over RS-232. Every setting is a front-panel one, kept in EEPROM."""

import re
from collections.abc import Callable
from contextlib import suppress
from types import MappingProxyType
from typing import NamedTuple, TypeVar

from wattflock_agent.devices.driver import (
    WHOLE_WORD,
    Command,
    DeviceError,
    Efficiency,
    Nameplate,
    Reading,
    RefusedError,
    Settings,
    Write,
)
from wattflock_agent.devices.transport.request_queue import RequestQueue
from wattflock_agent.devices.transport.serial import Port
from wattflock_protocols.pi30 import decode_frame, encode_frame
from wattflock_protocols.profile import Profile

_T = TypeVar("_T")

_UTILITY_FIRST, _BATTERY_FIRST = (0,), (2,)  # output priority
_SOLAR_AND_UTILITY, _SOLAR_ONLY = (2,), (3,)  # charger priority
_WARNINGS = {9: "over_temperature", 16: "overload", 17: "eeprom_fault"}
_GRID_ABOVE_V = 80


class _Ratings(NamedTuple):
    rated_w: float
    settings: Settings


class Pi30Driver:
    persistent = MappingProxyType(
        dict.fromkeys(("output_priority", "charger_priority", "utility_charge_a"), WHOLE_WORD)
    )

    def __init__(self, port: Port, profile: Profile, efficiency: Efficiency) -> None:
        self._port = port
        self._queue = RequestQueue(profile.link.spacing_s, profile.link.timeout_s, port.close)
        self._efficiency = efficiency
        self._steps_a: list[int] = []

    async def identify(self) -> Nameplate:
        ratings = await self._ask("QPIRI", _ratings)
        with suppress(RefusedError):  # then it is never asked to charge
            self._steps_a = await self._ask("QMUCHGCR", _currents)
        return Nameplate(max_charge_w=ratings.rated_w, max_discharge_w=ratings.rated_w)

    async def read(self) -> Reading:
        faults = await self._ask("QMOD", _mode_faults)
        with suppress(RefusedError):
            faults += await self._ask("QPIWS", _warning_faults)
        return await self._ask("QPIGS", lambda fields: self._reading(fields, faults))  # last, so that it is freshest

    async def settings(self) -> Settings:
        return (await self._ask("QPIRI", _ratings)).settings

    def plan(self, command: Command, reading: Reading, present: Settings, *, taking: bool) -> list[Write]:
        if command.mode != "charge":
            source = _BATTERY_FIRST if command.mode == "discharge" else _UTILITY_FIRST
            return [Write({"output_priority": source}), Write({"charger_priority": _SOLAR_ONLY})]
        if not reading.battery_v or not self._steps_a:
            raise DeviceError("no charge current can be worked out")
        wanted_a = self._efficiency.to_dc_w(command.power_w) / reading.battery_v
        return [
            Write({"utility_charge_a": (min(self._steps_a, key=lambda step: abs(step - wanted_a)),)}),
            Write({"charger_priority": _SOLAR_AND_UTILITY}),
            Write({"output_priority": _UTILITY_FIRST}),
        ]

    def plan_restore(self, saved: Settings) -> list[Write]:
        return [Write({name: saved[name]}) for name in ("output_priority", "charger_priority", "utility_charge_a")]

    async def write(self, values: Settings) -> None:
        ((name, (value,)),) = values.items()
        if name != "utility_charge_a":
            await self._tell(f"{'POP' if name == 'output_priority' else 'PCP'}{value:02}")
            return
        with suppress(RefusedError):
            if value < 100:  # the first digit is the unit's number
                await self._tell(f"MUCHGC0{value:02}")
                return
        await self._tell(f"MUCHGC0{value:03}")

    def reset(self) -> None:
        self._queue.reset()

    async def _ask(self, query: str, parse: Callable[[list[str]], _T]) -> _T:
        return await self._queue.ask(lambda: self._exchange(query, parse))

    async def _tell(self, command: str) -> None:
        await self._queue.tell(lambda: self._exchange(command, _acknowledgement))

    async def _exchange(self, request: str, parse: Callable[[list[str]], _T]) -> _T:
        """Replies do not name their request, so one of the wrong shape is the only sign of a late one."""
        frame = await self._port.exchange(encode_frame(request))
        try:
            text = decode_frame(frame)
            if text == "(NAK":
                raise RefusedError(f"the device refused {request}")
            if not text.startswith("("):
                raise ValueError("it is not a reply")
            return parse(text[1:].split())
        except (ValueError, IndexError) as problem:
            raise DeviceError(f"bad reply to {request}: {problem}") from None

    def _reading(self, fields: list[str], faults: list[str]) -> Reading:
        if len(fields[16]) != 8:
            raise ValueError("field 16 is not eight flags")
        grid_v, grid_hz, load_w, battery_v, charge_a, percent, discharge_a = (
            _number(fields[index]) for index in (0, 1, 5, 8, 9, 10, 15)
        )
        solar_dc_w = _number(fields[19]) if len(fields) > 19 else _number(fields[12]) * battery_v
        battery_dc_w = battery_v * (charge_a - discharge_a)
        return Reading(
            soc=percent / 100,
            power_w=self._efficiency.to_ac_w(battery_dc_w),
            grid_present=grid_v > _GRID_ABOVE_V,
            load_w=load_w,
            solar_w=self._efficiency.solar_to_ac_w(solar_dc_w, battery_dc_w),
            battery_v=battery_v,
            voltage_v=grid_v,
            frequency_hz=grid_hz or None,
            faults=tuple(faults),
            charge_steps_w=tuple(self._efficiency.to_ac_w(step * battery_v) for step in self._steps_a),
        )


def _number(field: str) -> float:
    """Plain decimals only: float() would also take nan, 1e308 and 1_0."""
    if not re.fullmatch(r"[-+]?\d{1,6}(\.\d*)?", field):
        raise ValueError(f"{field!r} is not a number")
    return float(field)


def _setting(field: str) -> int:
    """It may be sent back in a command, which has room for three digits and no sign."""
    if not field.isdigit() or int(field) > 999:
        raise ValueError(f"{field!r} is not a setting")
    return int(field)


def _ratings(fields: list[str]) -> _Ratings:
    if len(fields[16]) != 1:
        raise ValueError("field 16 is not a priority")
    if (rated_w := _number(fields[6])) < 0:
        raise ValueError("field 6 is not a rating")
    places = {"output_priority": 16, "charger_priority": 17, "utility_charge_a": 13}
    return _Ratings(rated_w, {name: (_setting(fields[index]),) for name, index in places.items()})


def _currents(fields: list[str]) -> list[int]:
    if not all(len(field) == 3 for field in fields):
        raise ValueError("these are not currents")
    return sorted({_setting(field) for field in fields} - {0})[:30]


def _mode_faults(fields: list[str]) -> list[str]:
    if len(fields) != 1 or len(fields[0]) != 1:
        raise ValueError("this is not a mode")
    return ["inverter_fault"] if fields == ["F"] else []


def _warning_faults(fields: list[str]) -> list[str]:
    if len(fields) != 1 or len(fields[0]) < 32:
        raise ValueError("these are not warning flags")
    return [name for index, name in _WARNINGS.items() if fields[0][index] == "1"]


def _acknowledgement(fields: list[str]) -> None:
    if fields != ["ACK"]:
        raise ValueError("it is neither ACK nor NAK")
