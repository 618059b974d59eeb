"""What the master may read, from the last cycle. It has wattflock's own sign and units, and None is unknown."""

from typing import Literal, NamedTuple, TypeAlias, get_args

from wattflock_controller.feeds.catalog import LIVE
from wattflock_controller.operations.snapshot import FleetSnapshot, ProgramCycle

AnalogName: TypeAlias = Literal[
    "base_point", "power", "response", "assigned", "capability_up", "capability_down", "stored_energy"
]
BinaryName: TypeAlias = Literal["regulating", "emergency_stop"]

SIGNED: tuple[AnalogName, ...] = ("base_point", "power", "response")


class Readings(NamedTuple):
    analog: dict[AnalogName, float | None]
    binary: dict[BinaryName, bool | None]


def on_live_signal(snapshot: FleetSnapshot) -> list[ProgramCycle]:
    """These programs are the resource that the master sees."""
    regulating = [each for each in snapshot.programs if each.held.program.service.regulates]
    return [each for each in regulating if getattr(each.held.program.service, "signal", None) == LIVE]


def read_fleet(snapshot: FleetSnapshot, *, is_old: bool, is_stopped: bool) -> Readings:
    analog: dict[AnalogName, float | None] = dict.fromkeys(get_args(AnalogName))
    binary: dict[BinaryName, bool | None] = {"regulating": None, "emergency_stop": is_stopped}
    if is_old:
        return Readings(analog, binary)

    programs = on_live_signal(snapshot)
    following = [each for each in programs if each.target.power_w is not None and not is_stopped]
    binary["regulating"] = any(each.target.assigned_w for each in following)
    analog["assigned"] = sum(each.target.assigned_w for each in following)
    base_w = sum(each.target.base_w for each in following) if following else None
    is_measured = bool(programs) and all(_is_measured(each, snapshot.now) for each in programs)
    power_w = sum(each.delivered_w for each in programs) if is_measured else None
    analog["base_point"] = base_w
    analog["power"] = power_w
    if power_w is not None and base_w is not None:
        analog["response"] = power_w - base_w

    totals = snapshot.totals
    if totals.units_online and not snapshot.whole.awaited.any():
        analog["capability_up"] = totals.up_w
        analog["capability_down"] = totals.down_w
        analog["stored_energy"] = totals.stored_wh
    if is_stopped:
        analog["capability_up"] = 0.0
        analog["capability_down"] = 0.0
    return Readings(analog, binary)


def _is_measured(program: ProgramCycle, now: float) -> bool:
    """Just after a restart, some units are awaited, and a sum would hold only a part of the fleet."""
    table = program.table
    if table.awaited.any():
        return False
    if program.held.program.service.target_basis == "grid":
        return table.grid_change_w(now) is not None
    return bool((table.online(now) & table.in_scope).any())
