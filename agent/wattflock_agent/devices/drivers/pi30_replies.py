"""What the fields of each PI30 reply mean. A reply of the wrong shape raises ValueError or IndexError."""

import re
from typing import NamedTuple

from wattflock_agent.devices.driver import Settings

_MOST_CURRENTS = 30


class Ratings(NamedTuple):
    rated_w: float
    settings: Settings


class Status(NamedTuple):
    grid_v: float
    grid_hz: float
    load_w: float
    battery_v: float
    battery_dc_w: float  # positive charges
    soc: float
    solar_dc_w: float  # of the first input only


def ratings(fields: list[str]) -> Ratings:
    """The reply to QPIRI."""
    if len(fields[16]) != 1:
        raise ValueError("field 16 is not a priority")
    if (rated_w := _number(fields[6])) < 0:
        raise ValueError("field 6 is not a rating")
    places = {"output_priority": 16, "charger_priority": 17, "utility_charge_a": 13}
    return Ratings(rated_w, {name: (_setting(fields[index]),) for name, index in places.items()})


def status(fields: list[str]) -> Status:
    """The reply to QPIGS."""
    if len(fields[16]) != 8:
        raise ValueError("field 16 is not eight flags")
    battery_v = _number(fields[8])
    return Status(
        grid_v=_number(fields[0]),
        grid_hz=_number(fields[1]),
        load_w=_number(fields[5]),
        battery_v=battery_v,
        battery_dc_w=battery_v * (_number(fields[9]) - _number(fields[15])),
        soc=_number(fields[10]) / 100,
        solar_dc_w=_number(fields[19]) if len(fields) > 19 else _number(fields[12]) * battery_v,
    )


def second_solar_w(fields: list[str]) -> float:
    """The reply to QPIGS2. Split-phase models answer the same query with a longer reply about their second phase."""
    if len(fields) != 3 or "." not in fields[1]:
        raise ValueError("these are not the amperes, volts and watts of a solar input")
    return _number(fields[2])


def currents(fields: list[str]) -> list[int]:
    """The reply to QMUCHGCR."""
    if not all(len(field) == 3 for field in fields):
        raise ValueError("these are not currents")
    return sorted({_setting(field) for field in fields} - {0})[:_MOST_CURRENTS]


def firmware(fields: list[str]) -> str:
    """The reply to QVFW."""
    if len(fields) != 1 or not re.fullmatch(r"VERFW:[\w.]{1,20}", fields[0]):
        raise ValueError("this is not a firmware version")
    return fields[0].removeprefix("VERFW:")


def mode(fields: list[str]) -> str:
    """The reply to QMOD."""
    if len(fields) != 1 or len(fields[0]) != 1:
        raise ValueError("this is not a mode")
    return fields[0]


def warnings(fields: list[str]) -> set[int]:
    """The reply to QPIWS: the flags that are set, counted from the left."""
    if len(fields) != 1 or len(fields[0]) < 32:
        raise ValueError("these are not warning flags")
    return {index for index, flag in enumerate(fields[0]) if flag == "1"}


def acknowledgement(fields: list[str]) -> None:
    if fields != ["ACK"]:
        raise ValueError("it is neither ACK nor NAK")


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
