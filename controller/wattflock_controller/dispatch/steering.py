"""Turns each continuous unit's share of a regulation target into the setpoint that gets the unit there in time."""

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

from .table import FleetTable
from .target import Regulating
from .tree import PowerRange

_QUICK = 0.6  # the part of a change that a unit must make within one cycle, to cover for the others
_SUNLIT_W = 50.0


def steer(
    table: FleetTable,
    share_w: Floats,
    able: Flags,
    counted: Flags,
    units: PowerRange,
    regulating: Regulating,
    cycle_s: float,
) -> Floats:
    """The setpoints of all units. Only those of the `able` units differ from `share_w`, and they stay within `units`.

    `counted` are all the units whose shares add up to the target.
    """
    # Where a command fixes the inverter's AC power, the panels give way until a slow battery has caught up. A setpoint
    # that goes further than the share would throw more solar power away.
    able = able & ~(table.solar_w > _SUNLIT_W)
    low_w = np.where(able, np.minimum(units.low_w, share_w), share_w)
    high_w = np.where(able, np.maximum(units.high_w, share_w), share_w)

    # Each unit aims at its share of the target that is expected for the time at which this setpoint has acted.
    holds_s = np.maximum(table.command_spacing_s, cycle_s)
    change_w = regulating.change_w(table.dead_time_s + holds_s)
    aim_w = share_w + _spread(change_w, share_w - low_w, high_w - share_w)

    # A slow unit covers only a part of its way in that time, so it is told to go further.
    left = np.exp(-holds_s / table.lag_s)
    setpoint_w = np.minimum(np.maximum((aim_w - left * table.heading_w) / (1 - left), low_w), high_w)

    # The quick units cover what the fleet would still miss at the next cycle.
    reach = 1 - np.exp(np.minimum(table.dead_time_s - cycle_s, 0.0) / table.lag_s)
    before_w = np.where(np.isnan(table.sent_w), table.heading_w, table.sent_w)
    next_w = table.next_model_w + reach * (setpoint_w - before_w)
    missing_w = (share_w - next_w).sum(where=counted) + regulating.change_w(cycle_s)
    reach = reach * (reach > _QUICK)
    cover_w = _spread(missing_w, reach * (setpoint_w - low_w), reach * (high_w - setpoint_w))
    covered_w: Floats = setpoint_w + cover_w / np.maximum(reach, _QUICK)
    return covered_w


def _spread(total_w: Floats, room_down_w: Floats, room_up_w: Floats) -> Floats:
    """Each unit's part of a change, in proportion to its room. Each unit may see a different total."""
    up = np.minimum(np.maximum(total_w, 0.0) / max(room_up_w.sum(), 1.0), 1.0)
    down = np.minimum(np.maximum(-total_w, 0.0) / max(room_down_w.sum(), 1.0), 1.0)
    parts_w: Floats = up * room_up_w - down * room_down_w
    return parts_w
