"""Stepped units under a rating or a raised reserve. They cannot share, so they take turns."""

from typing import NamedTuple

import numpy as np

from wattflock_controller._arrays import Flags, Floats

from ._table import FleetTable
from ._tree import Tree

_CLEARANCE = 0.05  # of a rating, left free by whatever starts, so that the houses' wandering does not stop it again
_RESERVE_BAND = 0.02


class Turns(NamedTuple):
    kept: Flags  # from the program
    setpoint_w: Floats  # for those that are kept. NaN leaves one with its owner
    may_rise: Flags
    room_w: Floats  # at each node, afterwards


def take_turns(table: FleetTable, tree: Tree, room_w: Floats, relief_w: Floats, now: float, *, charging: bool) -> Turns:
    """`room_w` is what each node can still carry, and `relief_w` what its continuous units could add by discharging."""
    usable, room_w = table.stepped & table.usable(now), room_w.copy()
    free = usable & ~table.settling() & (table.hold_until <= now)
    power_w, setpoint_w = table.drawn_w(now), np.where(table.for_grid, table.sent_w, table.in_force_w)
    raised = usable & (table.reserve_soc > table.soc_min)
    near = raised & (table.soc < table.reserve_soc + _RESERVE_BAND)
    short = raised & (table.soc < table.reserve_soc - _RESERVE_BAND * ~(table.for_grid & (setpoint_w > 0)))
    held = usable & table.for_grid
    setpoint_w[near & ~held] = np.nan

    def in_turn(among: Flags, way: int) -> list[tuple[int, list[int]]]:
        """The emptiest first to draw more, and the fullest first to draw less."""
        rows = np.flatnonzero(among)
        return [(row, tree.paths[table.node[row]]) for row in rows[np.argsort(way * table.soc[rows])].tolist()]

    def move(row: int, path: list[int], level_w: float, expected_w: float) -> None:
        room_w[path] -= expected_w - power_w[row]
        power_w[row], setpoint_w[row], held[row], free[row] = expected_w, level_w, not np.isnan(level_w), False

    def fits(row: int, path: list[int], wanted_w: float) -> bool:
        more_w = wanted_w - power_w[row]
        return more_w <= 0 or bool((room_w[path] - _CLEARANCE * tree.rating_w[path] >= more_w).all())

    # Stop charging; and if that and the continuous units are not enough, carry the house.
    overloaded = free & (tree.least_above(room_w) < 0)[table.node]
    for row, path in in_turn(overloaded & (power_w > 0) & (setpoint_w != 0), -1):
        if room_w[path].min() < 0 and 0.0 in table.levels_w[row]:
            move(row, path, 0.0, 0.0)
    for row, path in in_turn(overloaded & (table.lowest_w < 0) & ~(setpoint_w < 0), -1):
        if (room_w[path] + relief_w[path]).min() < 0:
            move(row, path, table.lowest_w[row], table.lowest_w[row])

    for row, path in in_turn(free & (held | (short & (power_w <= 0))), 1):
        if short[row] and setpoint_w[row] > 0:
            continue
        if short[row] and table.highest_w[row] > 0 and fits(row, path, table.highest_w[row]):
            move(row, path, table.highest_w[row], table.highest_w[row])
        elif held[row] and fits(row, path, owner_w := max(table.owner_w[row], 0.0)):
            move(row, path, np.nan, owner_w)
        elif setpoint_w[row] < 0 and 0.0 in table.levels_w[row] and fits(row, path, 0.0):
            move(row, path, 0.0, 0.0)

    kept = held | near | (usable & table.for_grid)
    may_rise, spare_w = ~kept, room_w.copy()
    if charging:  # only so many as could all start at once
        rise_w = np.where(free & ~kept, np.maximum(table.highest_w - power_w, 0), 0.0)
        tight = (tree.least_above(room_w - tree.add_up(table.node, rise_w)) < 0)[table.node]
        for row, path in in_turn(tight & (rise_w > 0), 1):
            may_rise[row] = (spare_w[path] >= rise_w[row]).all()
            spare_w[path] -= rise_w[row] * may_rise[row]
    return Turns(kept, setpoint_w, may_rise, room_w)
