"""What the ratings and the reserves leave to a program, and what they need whether or not one runs.

When not all can be met, the program's target is given up first, then a raised reserve, then a feeder's rating, and then
a transformer's rating. An owner's reserve and a unit's own limits are never given up.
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
    waiting_w: Floats | None = None  # the power of each unit that must wait for its turn to recharge, or else NaN


class Limits(NamedTuple):
    """What the ratings and the reserves allow and require in one cycle, with a row for every unit."""

    units: PowerRange  # of the free continuous ones
    needed_w: Floats  # for those that must be taken from their owners though no program directs them, or else NaN
    overrides: SteppedOverrides


def free_range(table: FleetTable, free: Flags, hours: float, base_w: Floats | None = None) -> PowerRange:
    """The powers that each free unit's own limits allow for `hours`. The range of any other unit is 0."""
    fleet = table.fleet(free)
    low_w, high_w = np.zeros((2, len(table)))
    low_w[free] = -cap_wh(fleet, charging=False, hours=hours) / hours
    high_w[free] = cap_wh(fleet, charging=True, hours=hours) / hours
    base_w = np.zeros(len(table)) if base_w is None else base_w
    return PowerRange(low_w, high_w, np.nan_to_num(table.soc), table.capacity_wh / LEVELLING_HORIZON_H, base_w)


def find_limits(
    table: FleetTable,
    constraints: GridConstraints,
    free: Flags,
    directed: Flags,
    now: float,
    hours: float,
    *,
    charging: bool,
    base_w: Floats | None = None,
) -> Limits:
    """The limits that the ratings and the reserves set in this cycle.

    `free` are the continuous units that can take a new setpoint, and `directed` are the units that a program wants.
    """
    tree = constraints.tree
    node = table.node
    units = free_range(table, free, hours, base_w)
    not_free_w = tree.add_up(node, np.where(free, 0.0, table.grid_draw_w(now)))
    room_w = tree.rating_w - constraints.load_w - not_free_w
    relief_w = -tree.add_up(node, units.low_w)
    overrides = override_stepped(table, tree, room_w, relief_w, directed, now, charging=charging)
    # Each node's flow without the free units. Node 0 has no rating to work it out from.
    other_w = np.append(0.0, tree.rating_w[1:] - overrides.room_w[1:])

    # The least power that keeps a unit at its raised reserve, or brings it there.
    missing_wh = (table.reserve_soc - units.soc) * table.capacity_wh
    raised = free & (table.reserve_soc > table.soc_min)
    floor_w = np.where(raised, missing_wh / _REFILL_H, -np.inf).clip(max=units.high_w)

    # Left to their owners, would the rest overload a node? Then they may draw no more than they would have.
    # What an owner did long ago is forgotten, so that the unit is given back and shows what it does now.
    owner_known = free & (now - table.owner_at < _OWNER_KNOWN_S)
    owner_w = np.where(owner_known, table.owner_w, 0.0)
    wish_w = np.maximum(owner_w, floor_w)
    flow_w = other_w + tree.add_up(node, np.where(directed, 0.0, wish_w))
    already_limited = tree.add_up(node, table.for_grid & free) > 0
    limit_w = tree.rating_w * np.where(already_limited, _LET_GO_BELOW, 1.0)
    over_import = tree.least_above(limit_w - flow_w)[node] < 0
    over_export = tree.least_above(limit_w + flow_w)[node] < 0
    needs_refill = floor_w > owner_w
    needed = free & ~directed & (over_import | over_export | needs_refill)

    # Under its owner's reserve, an agent lets go of any setpoint that does not charge. So it always gets a little.
    must_charge = free & (units.soc < table.soc_min)
    low_w = np.where(must_charge, _TRICKLE * units.high_w, units.low_w)
    floor_w = np.where(must_charge, np.inf, floor_w)
    high_w = np.where(directed | over_export, units.high_w, np.clip(wish_w, low_w, units.high_w))

    # A unit that stays with its owner counts at the owner's power.
    commanded = directed | needed
    low_w = np.where(commanded, low_w, owner_w)
    high_w = np.where(commanded, high_w, owner_w)

    units = hold_ratings(tree, node, other_w, units._replace(low_w=low_w, high_w=high_w))
    units = units._replace(low_w=np.clip(floor_w, units.low_w, units.high_w))
    needed_w = np.where(needed, np.clip(owner_w, units.low_w, units.high_w), np.nan)
    return Limits(units, needed_w, overrides)
