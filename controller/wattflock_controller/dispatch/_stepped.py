"""Stepped units: whole levels, in SOC priority, changed as seldom as the sustained target allows."""

from typing import NamedTuple

import numpy as np

from wattflock_controller._arrays import Flags, Floats, Rows

from ._table import FleetTable

_TOLERATED_STEPS = 0.75  # over a half, so that a change is never undone by the next cycle's noise
_WANDER = 0.05
_PARKED_S = 3600.0
_SETTLING_POLLS = 2
_RENEW_AT = 0.95  # of a lease left, so that nearly all of it is there to ride out a network fault


class Stepped(NamedTuple):
    rows: Rows
    setpoint_w: Floats  # NaN gives the unit back
    expected_w: float  # from all stepped units, which the continuous ones need not give


def decide_stepped(table: FleetTable, sustained_w: float, now: float, ttl_s: Floats, *, alone: bool) -> Stepped:
    """`alone` says that no continuous unit can take the remainder."""
    if not table.stepped.any():
        return Stepped(np.zeros(0, np.intp), np.zeros(0), 0.0)
    online = table.online(now) & table.stepped & table.in_service
    # Until a report can show a change, go by what was sent. After that, go by the unit: its guard has the last word.
    settling = table.stepped & (table.heard_at < table.changed_at + _SETTLING_POLLS * table.poll_s)
    setpoint_w = np.where(settling, table.sent_w, table.in_force_w)
    setpoint_w[~(online | (table.stepped & table.in_service & (table.lease_until > now)))] = np.nan
    measured = ~settling & ~np.isnan(setpoint_w) & ~np.isnan(table.power_w)
    power_w = np.nan_to_num(np.where(measured, table.power_w, setpoint_w))

    free = online & table.offered & ~settling & (table.hold_until <= now)
    for row in np.flatnonzero(free & (np.abs(setpoint_w) > 0) & (setpoint_w * sustained_w <= 0)):  # the wrong way
        power_w[row], setpoint_w[row] = 0.0, 0.0 if 0.0 in table.levels_w[row] else np.nan

    gap_w = sustained_w - power_w.sum()
    steps_w = table.step_w[online & (table.step_w > 0)]
    step_w = np.median(steps_w) if len(steps_w) else 0.0  # not the largest: one big house would still them all
    # The houses' loads wander. Where continuous units can take that up, it is not worth any flash.
    wander_w = 0.0 if alone else _WANDER * np.abs(power_w).sum()
    if abs(gap_w) > _TOLERATED_STEPS * step_w + wander_w:
        way = 1.0 if gap_w > 0 else -1.0
        # To start one unit against another that must hold is waste, and only worth it if nothing else can help.
        may_start = alone or sustained_w * way > 0
        for row in _in_turn(table, free, np.nan_to_num(setpoint_w), way, may_start=may_start):
            levels_w = [w for w in table.levels_w[row] if may_start or w * way <= 0]
            level_w = min((0.0, *levels_w), key=lambda w: abs(power_w[row] + gap_w - w))
            if (
                abs(power_w[row] + gap_w - level_w) >= abs(gap_w)
                or level_w * way <= np.nan_to_num(setpoint_w[row]) * way
            ):
                continue
            gap_w += power_w[row] - level_w
            power_w[row], setpoint_w[row] = level_w, level_w if level_w in levels_w else np.nan
            if gap_w * way <= step_w / 2:
                break

    # Held still, a UPS does not recharge. One that is no longer needed goes back to its owner.
    setpoint_w[(setpoint_w == 0) & (table.sent_w == 0) & (now - table.changed_at > _PARKED_S)] = np.nan

    unconfirmed = ~np.isclose(setpoint_w, table.in_force_w, atol=0.2, equal_nan=True)
    ageing = ~np.isnan(setpoint_w) & (table.lease_until - now < _RENEW_AT * ttl_s)
    rows = np.flatnonzero(online & (unconfirmed | ageing))
    return Stepped(rows, setpoint_w[rows], float(power_w.sum()))


def _in_turn(table: FleetTable, free: Flags, level_w: Floats, way: float, *, may_start: bool) -> list[int]:
    """Units that work against `way` come first. Then the emptiest, to charge, or the fullest, to discharge."""
    against = level_w * way < 0
    # A charge level drifts a little with the voltage, and "carry the house" goes no further.
    can_go_further = table.highest_w > 1.1 * level_w if way > 0 else (table.lowest_w < 0) & (level_w >= 0)
    rows = np.flatnonzero(free & (against | (can_go_further & may_start)))
    in_turn: list[int] = rows[np.lexsort((way * table.soc[rows], ~against[rows]))].tolist()
    return in_turn
