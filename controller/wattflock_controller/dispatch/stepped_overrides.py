"""Stepped units under a rating or a raised reserve. They cannot share, so they take turns."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

from .table import FleetTable
from .tree import Tree

_CLEARANCE = 0.05  # of a rating, left free by whatever starts, so that the houses' wandering does not stop it again
# Bands of SOC, wide because each change is a write to flash.
_RESERVE_BAND, _OVERFILL = 0.02, 0.25  # about a raised reserve
_CARRY_FROM, _CARRY_UNTIL = 0.15, 0.05  # above the owner's


class SteppedOverrides(NamedTuple):
    kept: Flags  # from the program
    setpoint_w: Floats  # for those that are kept. NaN leaves one with its owner
    may_rise: Flags
    room_w: Floats  # at each node, afterwards


def override_stepped(
    table: FleetTable, tree: Tree, room_w: Floats, relief_w: Floats, directed: Flags, now: float, *, charging: bool
) -> SteppedOverrides:
    """`room_w` is what each node can still carry, and `relief_w` what its continuous units could add by discharging."""
    usable, room_w, soc = table.stepped & table.usable(now), room_w.copy(), table.soc
    free = usable & ~table.settling() & (table.hold_until <= now)
    power_w, setpoint_w = table.grid_draw_w(now), np.where(table.for_grid, table.sent_w, table.in_force_w)
    # One that a program or an earlier controller has left at a level goes back in its turn too.
    left = ~directed & (table.node > 0) & ~np.isnan(setpoint_w) & ~table.settling()
    held = usable & (table.for_grid | left)
    raised = usable & (table.reserve_soc > table.soc_min)
    near = raised & (soc < table.reserve_soc + _RESERVE_BAND)
    short = raised & (soc < table.reserve_soc + np.where(held & (setpoint_w > 0), _OVERFILL, -_RESERVE_BAND))
    setpoint_w[near & ~held] = np.nan

    def in_turn(among: Flags, way: int) -> list[tuple[int, list[int]]]:
        """The emptiest first to draw more, and the fullest first to draw less."""
        rows = np.flatnonzero(among)
        return [(row, tree.paths[table.node[row]]) for row in rows[np.argsort(way * table.soc[rows])].tolist()]

    def move(row: int, path: list[int], level_w: float, expected_w: float) -> None:
        room_w[path] -= expected_w - power_w[row]
        power_w[row], setpoint_w[row], held[row], free[row] = expected_w, level_w, not np.isnan(level_w), False

    def fits(row: int, path: list[int], wanted_w: float) -> bool:
        return bool((room_w[path] - _CLEARANCE * tree.rating_w[path] >= wanted_w - power_w[row]).all())

    def step_to_fit(row: int, path: list[int], levels_w: list[float], otherwise: float | None = None) -> None:
        if (level_w := max((w for w in levels_w if fits(row, path, w)), default=otherwise)) is not None:
            move(row, path, level_w, level_w)

    # Charge less; and if that and the continuous units are not enough, carry the house.
    overloaded = free & (tree.least_above(room_w) < 0)[table.node]
    for row, path in in_turn(overloaded & (power_w > 0) & (setpoint_w != 0), -1):
        lower_w = [w for w in table.levels_w[row] if 0 <= w < 0.9 * power_w[row]]
        if room_w[path].min() < 0:
            step_to_fit(row, path, lower_w, min(lower_w, default=None))
    able = (table.lowest_w < 0) & (soc > table.soc_min + _CARRY_FROM)
    for row, path in in_turn(overloaded & able & ~(setpoint_w < 0), -1):
        if (room_w[path] + relief_w[path]).min() < 0:
            move(row, path, table.lowest_w[row], table.lowest_w[row])

    for row, path in in_turn(free & (held | (short & (power_w <= 0))), 1):
        levels_w, level_w = table.levels_w[row], np.nan_to_num(setpoint_w[row])
        # Given back, one that is not full will recharge, whatever it did before.
        owner_w = max(table.owner_w[row], table.highest_w[row]) if table.highest_w[row] > 0 else 0.0
        back = held[row] and not (short[row] and owner_w) and (owner_w <= power_w[row] or fits(row, path, owner_w))
        if back:
            move(row, path, np.nan, owner_w)
        elif level_w <= 0:
            spent = level_w < 0 and 0.0 in levels_w and soc[row] < table.soc_min[row] + _CARRY_UNTIL
            step_to_fit(row, path, [w for w in levels_w if w > level_w], 0.0 if spent else None)

    kept = held | near | (usable & table.for_grid)
    may_rise, spare_w = ~kept, room_w.copy()
    if charging:  # only so many as could all start at once
        rise_w = np.where(free & ~kept, np.maximum(table.highest_w - power_w, 0), 0.0)
        tight = (tree.least_above(room_w - tree.add_up(table.node, rise_w)) < 0)[table.node]
        for row, path in in_turn(tight & (rise_w > 0), 1):
            may_rise[row] = (spare_w[path] >= rise_w[row]).all()
            spare_w[path] -= rise_w[row] * may_rise[row]
    return SteppedOverrides(kept, setpoint_w, may_rise, room_w)
