"""Stepped units in regulation. Each holds its level for a long time, and the fleet follows the signal by taking turns.

A turn is one spell of carrying the house, or of charging. It costs two writes to flash, so the fleet ends a turn that
opposes the signal before it starts a new one.
"""

import math

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats

from .stepped import WRITES_A_TURN, SteppedState
from .table import FleetTable

_DEADBAND = 0.03  # of the capacity that the stepped units give
_CHARGE_TURN_HOLDS = 1.2  # how long a turn of charging lasts, on average
_DEEPEST_SOC = 0.2  # under its resting SOC, where a unit stops carrying its house
_CLEAR_OF_FLOOR = 0.05
_CLEAR_OF_CEILING = 0.015
_RECHARGING_W = 100.0
_CHARGING_READS_HIGH = 0.03  # where SOC is worked out from voltage
_SOC_FOR_A_BUDGET = 0.2  # a whole day's writes count as much as this, in the choice of whose turn it is
_LONGEST_DELAY_S = 30


def take_turns(
    table: FleetTable,
    state: SteppedState,
    resting_soc: Floats,
    base_w: float,
    needed_w: tuple[float, float],
    may_rise: Flags,
    capacity_w: float,
    now: float,
) -> None:
    """Changes `state` so that the stepped units give a power within `needed_w`, and as near to `base_w` as may be."""
    setpoint_w, soc = state.setpoint_w, table.soc
    can_stop = state.free & table.can_rest
    too_empty = soc < np.maximum(resting_soc - _DEEPEST_SOC, table.floor_soc + _CLEAR_OF_FLOOR)
    too_full = soc > table.soc_max - _CLEAR_OF_CEILING
    spent = can_stop & (((setpoint_w < 0) & too_empty) | ((setpoint_w > 0) & too_full))
    # A unit that its owner's mode is recharging is held before it is full, so that it keeps room for a turn.
    filling = np.isnan(setpoint_w) & (table.power_w > _RECHARGING_W) & (table.writes_left > WRITES_A_TURN)
    spent |= can_stop & filling & (soc > resting_soc + _CHARGING_READS_HIGH)
    setpoint_w[spent] = state.power_w[spent] = 0.0

    low_w, high_w = needed_w
    wanted_w = min(max(base_w, low_w), high_w)
    deadband_w = _DEADBAND * capacity_w
    if abs(wanted_w - state.total_w) <= deadband_w:
        return
    way = math.copysign(1, wanted_w - state.total_w)

    def move(among: Flags, rank: Floats, level_w: Floats | float, towards_w: float) -> None:
        _change(state, among, rank, level_w, way * (towards_w - state.total_w) - deadband_w, way)

    rank = way * (soc - resting_soc)  # the emptiest draw more first, and the fullest draw less first
    opposing = setpoint_w * way < 0
    resting = state.free & ~spent & ~(np.abs(setpoint_w) > 0)
    move(can_stop & opposing & _turn_is_over(table, now), rank, 0.0, wanted_w)

    # To start one unit against another is waste, and is worth it only where the continuous units cannot help.
    restores_soc = base_w * way > 0 and not (setpoint_w * way < 0).any()
    least_w = low_w if way > 0 else high_w
    level_w = table.turn_charge_w * may_rise if way > 0 else table.lowest_w
    able = resting & (level_w != 0) & (table.writes_left >= WRITES_A_TURN) & ~(too_full if way > 0 else too_empty)
    fresh_first = rank - _SOC_FOR_A_BUDGET * table.writes_left / table.writes_per_day
    move(able, fresh_first, level_w, wanted_w if restores_soc else least_w)
    move(can_stop & (setpoint_w * way < 0), -rank, 0.0, wanted_w)  # cut short those that are furthest from their end


def _turn_is_over(table: FleetTable, now: float) -> Flags:
    """A unit carries its house until it has given what one turn of charging brings back.

    The two kinds of turn then come equally often. They wear different settings, so both budgets are used.
    """
    given_ws = -table.sent_w * (now - table.changed_at)
    round_trip = table.charge_efficiency * table.discharge_efficiency
    brought_back_ws = _CHARGE_TURN_HOLDS * table.turn_charge_w * table.command_spacing_s * round_trip
    over: Flags = ~(table.sent_w < 0) | ((table.turn_charge_w > 0) & (given_ws >= brought_back_ws))
    return over


def _change(
    state: SteppedState, among: Flags, rank: Floats, level_w: Floats | float, wanted_w: float, way: float
) -> None:
    """Moves the units of the lowest rank to their levels, until the next one would pass `wanted_w` by half its step."""
    level_w = np.broadcast_to(level_w, len(among))
    step_w = way * (level_w - state.power_w)
    rows = np.flatnonzero(among & (step_w > 0))
    rows = rows[np.argsort(rank[rows], kind="stable")]
    rows = rows[np.cumsum(step_w[rows]) - step_w[rows] / 2 < wanted_w]
    state.setpoint_w[rows] = state.power_w[rows] = level_w[rows]


class SteppedDelay:
    """Learns how long the stepped units take to change their level. They report too seldom to learn it for each."""

    def __init__(self) -> None:
        # The reports that came so many seconds after a unit was started from rest, and those that did not yet show it.
        self._reports = np.zeros(_LONGEST_DELAY_S)
        self._unchanged = np.zeros(_LONGEST_DELAY_S)
        self._updated_at = math.inf

    def update(self, table: FleetTable, now: float) -> None:
        started = table.stepped & (table.heard_at > self._updated_at) & (np.abs(table.sent_w) > 0)
        self._updated_at = now
        rows = np.flatnonzero(started & (table.changed_at > now - _LONGEST_DELAY_S) & ~np.isnan(table.power_w))
        age_s = table.measured_at[rows] - table.changed_at[rows]
        rows, seconds = rows[age_s >= 0], age_s[age_s >= 0].astype(np.intp).clip(max=_LONGEST_DELAY_S - 1)
        if not len(rows):
            return
        unchanged = table.power_w[rows] / table.sent_w[rows] < 0.5
        self._reports += np.bincount(seconds, minlength=_LONGEST_DELAY_S)
        self._unchanged += np.bincount(seconds, unchanged, _LONGEST_DELAY_S)
        # The mean of a delay is the area under the share of units that are still waiting.
        seen = np.flatnonzero(self._reports)
        waiting = np.interp(np.arange(_LONGEST_DELAY_S), seen, self._unchanged[seen] / self._reports[seen], right=0)
        table.dead_time_s[table.stepped] = waiting.sum()
