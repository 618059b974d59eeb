"""Setpoints that a rating or a raised reserve forces on stepped units, which change one by one in order of SOC."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

from .table import FleetTable
from .tree import Tree

_CLEARANCE = 0.05  # of a rating, left free by whatever starts, so that the houses' wandering does not stop it again
_CLEARLY_HIGHER = 1.1  # a charge level drifts a little with the voltage
# Bands of SOC, wide because each change is a write to flash.
_RESERVE_BAND = 0.02  # on each side of a raised reserve
_OVERFILL = 0.25  # above a raised reserve, where a unit that is charging for that reserve stops
_CARRY_FROM = 0.15  # above the owner's reserve, from where a unit may start to carry its house
_CARRY_UNTIL = 0.05  # above the owner's reserve, where the unit stops carrying its house


class SteppedOverrides(NamedTuple):
    kept: Flags  # from the program
    setpoint_w: Floats  # for those that are kept. NaN leaves one with its owner
    may_rise: Flags
    room_w: Floats  # at each node, afterwards


def override_stepped(
    table: FleetTable, tree: Tree, room_w: Floats, relief_w: Floats, directed: Flags, now: float, *, charging: bool
) -> SteppedOverrides:
    """The stepped units that the ratings and the raised reserves keep from the program, and their setpoints.

    `room_w` is what each node can still carry, and `relief_w` is what its continuous units could add by discharging.
    """
    room_w = room_w.copy()
    soc = table.soc
    usable = table.stepped & table.usable(now)
    settled = ~table.settling()
    free = usable & settled & (table.hold_until <= now)
    power_w = table.grid_draw_w(now)
    setpoint_w = np.where(table.for_grid, table.sent_w, table.in_force_w)
    # A unit that a program or an earlier controller has left at a level is also released only when there is room.
    left = ~directed & (table.node > 0) & ~np.isnan(setpoint_w) & settled
    held = usable & (table.for_grid | left)
    raised = usable & (table.reserve_soc > table.soc_min)
    near = raised & (soc < table.reserve_soc + _RESERVE_BAND)
    refilling = held & (setpoint_w > 0)
    short = raised & (soc < table.reserve_soc + np.where(refilling, _OVERFILL, -_RESERVE_BAND))
    setpoint_w[near & ~held] = np.nan

    def in_turn(among: Flags, way: int) -> list[tuple[int, list[int]]]:
        """Each unit's row and path: the emptiest first to draw more (1), and the fullest first to draw less (-1)."""
        rows = np.flatnonzero(among)
        return [(row, tree.paths[table.node[row]]) for row in rows[np.argsort(way * table.soc[rows])].tolist()]

    def move(row: int, path: list[int], level_w: float, expected_w: float) -> None:
        room_w[path] -= expected_w - power_w[row]
        power_w[row] = expected_w
        setpoint_w[row] = level_w
        held[row] = not np.isnan(level_w)
        free[row] = False

    def fits(row: int, path: list[int], wanted_w: float) -> bool:
        usable_room_w = room_w[path] - _CLEARANCE * tree.rating_w[path]
        return bool((usable_room_w >= wanted_w - power_w[row]).all())

    def step_to_fit(row: int, path: list[int], levels_w: list[float], otherwise: float | None = None) -> None:
        level_w = max((w for w in levels_w if fits(row, path, w)), default=otherwise)
        if level_w is not None:
            move(row, path, level_w, level_w)

    # Charge less; and if that and the continuous units are not enough, carry the house.
    overloaded = free & (tree.least_above(room_w) < 0)[table.node]
    for row, path in in_turn(overloaded & (power_w > 0) & (setpoint_w != 0), -1):
        lower_w = [w for w in table.levels_w[row] if 0 <= w < 0.9 * power_w[row]]
        if room_w[path].min() < 0:
            step_to_fit(row, path, lower_w, min(lower_w, default=None))
    can_carry = (table.lowest_w < 0) & (soc > table.soc_min + _CARRY_FROM)
    for row, path in in_turn(overloaded & can_carry & ~(setpoint_w < 0), -1):
        if (room_w[path] + relief_w[path]).min() < 0:
            move(row, path, table.lowest_w[row], table.lowest_w[row])

    # Where there is room, release the held units or step them up, and charge the units that are short of a reserve.
    must_hurry = table.late_for_outage & ~held & (table.highest_w > _CLEARLY_HIGHER * power_w)
    must_start = short & ((power_w <= 0) | must_hurry)
    for row, path in in_turn(free & (held | must_start), 1):
        levels_w = table.levels_w[row]
        level_w = np.nan_to_num(setpoint_w[row])
        # Given back, one that is not full will recharge, whatever it did before.
        owner_w = max(table.owner_w[row], table.highest_w[row]) if table.highest_w[row] > 0 else 0.0
        owner_w = np.fmax(owner_w, table.released_w[row])
        needs_charge = short[row] and owner_w
        no_longer_needed = held[row] and not needs_charge
        if no_longer_needed and (owner_w <= power_w[row] or fits(row, path, owner_w)):
            move(row, path, np.nan, owner_w)
        elif level_w <= 0:
            can_stop_carrying = level_w < 0 and 0.0 in levels_w
            must_stop = can_stop_carrying and soc[row] < table.soc_min[row] + _CARRY_UNTIL
            above_w = max(level_w, _CLEARLY_HIGHER * power_w[row]) if must_hurry[row] else level_w
            step_to_fit(row, path, [w for w in levels_w if w > above_w], 0.0 if must_stop else None)

    kept = held | near | (usable & table.for_grid)
    may_rise = ~kept
    spare_w = room_w.copy()
    if charging:  # only so many as could all start at once
        rise_w = np.where(free & ~kept, np.maximum(table.highest_w - power_w, 0), 0.0)
        tight = (tree.least_above(room_w - tree.add_up(table.node, rise_w)) < 0)[table.node]
        for row, path in in_turn(tight & (rise_w > 0), 1):
            may_rise[row] = (spare_w[path] >= rise_w[row]).all()
            spare_w[path] -= rise_w[row] * may_rise[row]
    return SteppedOverrides(kept, setpoint_w, may_rise, room_w)
