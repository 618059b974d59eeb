"""What the ratings and the reserves leave to a program, and what they need whether or not one runs.

When not all can be met, the program's target goes first, then a raised reserve, then a feeder's rating, and then a
transformer's. An owner's reserve and a unit's own limits never go.
"""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

from .fleet import cap_wh
from .stepped_overrides import SteppedOverrides, override_stepped
from .table import FleetTable
from .tree import PowerRange, Tree, hold_ratings

LEVELLING_HORIZON_H = 0.25

_LET_GO_BELOW = 0.9  # of a rating
_OWNER_KNOWN_S = 1800.0
_TRICKLE = 0.02
_REFILL_H = 0.02  # a unit charges flat out until it is this near its raised reserve


class GridConstraints(NamedTuple):
    tree: Tree
    load_w: Floats  # through each node, without any battery


class Limits(NamedTuple):
    """With a row for every unit."""

    units: PowerRange  # of the free continuous ones
    needed_w: Floats  # for those that must be taken from their owners though no program directs them, or else NaN
    overrides: SteppedOverrides


def free_range(table: FleetTable, free: Flags, hours: float) -> PowerRange:
    fleet, (low_w, high_w) = table.fleet(free), np.zeros((2, len(table)))
    low_w[free], high_w[free] = -cap_wh(fleet, False, hours) / hours, cap_wh(fleet, True, hours) / hours
    return PowerRange(low_w, high_w, np.nan_to_num(table.soc), table.capacity_wh / LEVELLING_HORIZON_H)


def find_limits(
    table: FleetTable,
    constraints: GridConstraints,
    free: Flags,
    directed: Flags,
    now: float,
    hours: float,
    *,
    charging: bool,
) -> Limits:
    """`free` are the continuous units that can take a new setpoint, and `directed` those that a program wants."""
    tree, node, units = constraints.tree, table.node, free_range(table, free, hours)
    room_w = tree.rating_w - constraints.load_w - tree.add_up(node, np.where(free, 0.0, table.grid_draw_w(now)))
    overrides = override_stepped(table, tree, room_w, -tree.add_up(node, units.low_w), directed, now, charging=charging)
    other_w = np.append(0.0, tree.rating_w[1:] - overrides.room_w[1:])

    # The least power that keeps a unit at its raised reserve, or brings it there.
    missing_wh = (table.reserve_soc - units.soc) * table.capacity_wh
    floor_w = np.where(free & (table.reserve_soc > table.soc_min), missing_wh / _REFILL_H, -np.inf).clip(
        max=units.high_w
    )

    # Left to their owners, would the rest overload a node? Then they may draw no more than they would have.
    # What an owner did long ago is forgotten, so that the unit is given back and shows what it does now.
    owner_w = np.where(free & (now - table.owner_at < _OWNER_KNOWN_S), table.owner_w, 0.0)
    wish_w = np.maximum(owner_w, floor_w)
    flow_w = other_w + tree.add_up(node, np.where(directed, 0.0, wish_w))
    limit_w = tree.rating_w * np.where(tree.add_up(node, table.for_grid & free) > 0, _LET_GO_BELOW, 1.0)
    importing, exporting = (tree.least_above(limit_w - way * flow_w)[node] < 0 for way in (1, -1))
    needed = free & ~directed & (importing | exporting | (floor_w > owner_w))

    # Under its owner's reserve, an agent lets go of any setpoint that does not charge. So it always gets a little.
    must_charge = free & (units.soc < table.soc_min)
    low_w = np.where(must_charge, _TRICKLE * units.high_w, units.low_w)
    floor_w = np.where(must_charge, np.inf, floor_w)
    high_w = np.where(directed | exporting, units.high_w, np.clip(wish_w, low_w, units.high_w))
    low_w, high_w = (np.where(directed | needed, bound_w, owner_w) for bound_w in (low_w, high_w))

    units = hold_ratings(tree, node, other_w, units._replace(low_w=low_w, high_w=high_w))
    units = units._replace(low_w=np.clip(floor_w, units.low_w, units.high_w))
    return Limits(units, np.where(needed, np.clip(owner_w, units.low_w, units.high_w), np.nan), overrides)
