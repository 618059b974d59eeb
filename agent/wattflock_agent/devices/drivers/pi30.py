"""Voltronic PI30: text commands over RS-232. Every setting is a front-panel one, kept in EEPROM."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from types import MappingProxyType
from typing import TypeVar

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

from . import pi30_replies as replies

_T = TypeVar("_T")

_UTILITY_FIRST, _BATTERY_FIRST = (0,), (2,)  # output priority
_SOLAR_AND_UTILITY, _SOLAR_ONLY = (2,), (3,)  # charger priority
_BATTERY_MODE, _FAULT_MODE = "B", "F"
_LINE_FAILURE, _BATTERY_OPEN = 5, 22  # warning flags
_FAULTS = {9: "over_temperature", 16: "overload", 17: "eeprom_fault"}
_GRID_ABOVE_V = 80
_LOWEST_GRID_HZ, _HIGHEST_GRID_HZ = 40, 65
_BATTERY_ABOVE_V = 6
_TRANSFER_S = 60.0  # allowed for moving the house back to the grid, once it is told to
# Tries for a query that some models lack, by whether it was answered last time. None is the first time.
_TRIES = {None: 2, True: 4, False: 1}
_NO_BATTERY = "it finds no battery. Check the battery's breaker and cables."


class Pi30Driver:
    persistent = MappingProxyType(
        dict.fromkeys(("output_priority", "charger_priority", "utility_charge_a"), WHOLE_WORD)
    )

    def __init__(self, port: Port, profile: Profile, efficiency: Efficiency) -> None:
        self._port = port
        self._queue = RequestQueue(profile.link.spacing_s, profile.link.timeout_s, port.close)
        self._efficiency = efficiency
        self._steps_a: list[int] = []
        self._answered: dict[str, bool] = {}  # the queries that some models lack
        self._utility_first = False  # as last read or written
        self._transferred_at = -math.inf

    async def identify(self) -> Nameplate:
        ratings = await self._ask("QPIRI", replies.ratings)
        # Without the currents it is never asked to charge. Models with one solar input answer QPIGS2 in many ways.
        steps_a = await self._learn("QMUCHGCR", replies.currents, RefusedError)
        second_w = await self._learn("QPIGS2", replies.second_solar_w, DeviceError)
        firmware = await self._learn("QVFW", replies.firmware, DeviceError)
        self._steps_a = steps_a or []
        self._answered = {"QMUCHGCR": steps_a is not None, "QPIGS2": second_w is not None, "QVFW": firmware is not None}
        self._utility_first = ratings.settings["output_priority"] == _UTILITY_FIRST
        return Nameplate(firmware=firmware, max_charge_w=ratings.rated_w, max_discharge_w=ratings.rated_w)

    async def read(self) -> Reading:
        mode = await self._ask("QMOD", replies.mode)
        rejects_grid = mode == _BATTERY_MODE and await self._should_be_on_grid()
        warnings: set[int] = set()
        with suppress(RefusedError):
            warnings = await self._ask("QPIWS", replies.warnings)
        second_solar_w = await self._ask("QPIGS2", replies.second_solar_w) if self._answered.get("QPIGS2") else 0.0
        status = await self._ask("QPIGS", replies.status)  # last, so that it is freshest

        grid_is_live = status.grid_v > _GRID_ABOVE_V and _LOWEST_GRID_HZ <= status.grid_hz <= _HIGHEST_GRID_HZ
        grid_present = grid_is_live and not rejects_grid and _LINE_FAILURE not in warnings
        has_battery = status.battery_v > _BATTERY_ABOVE_V and _BATTERY_OPEN not in warnings
        faults = ["inverter_fault"] if mode == _FAULT_MODE else []
        faults += [name for flag, name in _FAULTS.items() if flag in warnings]
        return Reading(
            soc=status.soc,
            power_w=self._efficiency.to_ac_w(status.battery_dc_w),
            grid_present=grid_present,
            load_w=status.load_w,
            solar_w=self._efficiency.solar_to_ac_w(status.solar_dc_w + second_solar_w, status.battery_dc_w),
            uncontrollable=None if has_battery else _NO_BATTERY,
            battery_v=status.battery_v,
            voltage_v=status.grid_v,
            frequency_hz=status.grid_hz if grid_present else None,
            faults=tuple(faults),
            charge_steps_w=tuple(self._efficiency.to_ac_w(step * status.battery_v) for step in self._steps_a),
        )

    async def settings(self) -> Settings:
        settings = (await self._ask("QPIRI", replies.ratings)).settings
        self._utility_first = settings["output_priority"] == _UTILITY_FIRST
        return settings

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
        if name == "output_priority":
            self._utility_first = (value,) == _UTILITY_FIRST
            self._transferred_at = asyncio.get_running_loop().time() + _TRANSFER_S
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

    async def _should_be_on_grid(self) -> bool:
        """Battery mode is a sign of a power cut only under utility first, which the owner may just have changed."""
        if not self._utility_first or asyncio.get_running_loop().time() < self._transferred_at:
            return False
        return (await self.settings())["output_priority"] == _UTILITY_FIRST

    async def _learn(self, query: str, parse: Callable[[list[str]], _T], lacking: type[DeviceError]) -> _T | None:
        """The answer to a query that some models lack, which they show by the error `lacking`.

        A damaged request also gets NAK, and a lost one gets silence. So a query that has worked is given up only
        after several tries, and only if the device still answers another.
        """
        answered_before = self._answered.get(query)
        for _ in range(_TRIES[answered_before] - 1):
            with suppress(DeviceError):
                return await self._once(query, parse)
        with suppress(lacking):
            return await self._once(query, parse)
        if answered_before:
            await self._ask("QPIRI", replies.ratings)
        return None

    async def _ask(self, query: str, parse: Callable[[list[str]], _T]) -> _T:
        return await self._queue.ask(lambda: self._exchange(query, parse))

    async def _tell(self, command: str) -> None:
        await self._once(command, replies.acknowledgement)

    async def _once(self, request: str, parse: Callable[[list[str]], _T]) -> _T:
        return await self._queue.tell(lambda: self._exchange(request, parse))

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
