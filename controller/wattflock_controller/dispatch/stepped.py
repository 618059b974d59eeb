"""Stepped units: whole levels, in SOC priority, changed as seldom as the sustained target allows."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats, Rows

from .leases import stepped_renewal_due
from .reasons import Reason
from .stepped_overrides import SteppedOverrides
from .table import FleetTable
from .target import Basis, Target

WRITES_A_TURN = 2  # to start a level, and to end it

_TOLERATED_STEPS = 0.9  # over a half, so that a change is never undone by the next cycle's noise
_WANDER = 0.05
_RESTING_W = 100.0
_STOP_CARRYING_ABOVE = 0.025  # the owner's reserve
_LONGEST_IDLE_S = 3600.0


class Stepped(NamedTuple):
    rows: Rows
    setpoint_w: Floats  # NaN gives the unit back
    expected_w: float  # from all stepped units, which the continuous ones need not give


class SteppedState(NamedTuple):
    """The stepped units in one cycle. A decision changes `setpoint_w` and `power_w` in place."""

    setpoint_w: Floats  # NaN for a unit that is with its owner
    power_w: Floats  # what each unit counts for
    released_w: Floats  # what each would count for with its owner
    for_program: Flags
    free: Flags  # able to change now

    @classmethod
    def of(cls, table: FleetTable, now: float, overrides: SteppedOverrides | None, basis: Basis) -> "SteppedState":
        counted = table.stepped & table.in_service & ~table.unreleased(now)
        online = table.online(now) & counted
        # Until a report can show a change, go by what was sent. After that, go by the unit: its guard may have refused.
        settling = table.settling()
        setpoint_w = np.where(settling, table.sent_w, table.in_force_w)
        setpoint_w[~(online | (counted & (table.lease_until > now)))] = np.nan
        measured = ~settling & ~np.isnan(setpoint_w) & ~np.isnan(table.power_w)
        power_w = np.nan_to_num(np.where(measured, table.power_w, setpoint_w))

        for_program = online & ~overrides.kept if overrides else online
        released_w = np.zeros(len(table))
        if basis == "grid":
            has_baseline = table.stepped & ~np.isnan(table.baseline_w)
            for_program = for_program & has_baseline
            released_w = np.where(has_baseline, table.baseline_w, 0.0)
            # A unit that is with its owner counts too, since it may be recharging after an earlier lease.
            owners_w = released_w + np.nan_to_num(table.change_w) * (table.online(now) & ~settling)
            power_w = np.where(np.isnan(setpoint_w), owners_w, power_w) * has_baseline
        free = for_program & table.offered & ~settling & (table.hold_until <= now)
        return cls(setpoint_w, power_w, released_w, for_program, free)

    @property
    def total_w(self) -> float:
        """On the `grid` basis, it is the change from the units' baselines."""
        return float(self.power_w.sum() - self.released_w.sum())

    def reasons(self, table: FleetTable, target: Target) -> Rows:
        """Why each unit has the setpoint that has been decided."""
        turns = target.regulating is not None and target.regulating.take_turns
        wanted_w = (target.power_w or 0.0) if turns else target.sustained_w
        tests = {
            Reason.AT_LEVEL: np.abs(self.setpoint_w) > 0,
            Reason.NO_WRITE_BUDGET: turns & ~(table.writes_left >= WRITES_A_TURN),
            Reason.CANNOT_CARRY: (wanted_w < 0) & (table.lowest_w == 0),
            Reason.CANNOT_CHARGE: (wanted_w > 0) & (table.highest_w == 0),
            Reason.MUST_HOLD: ~self.free,
        }
        return np.select(list(tests.values()), list(tests), Reason.NOT_NEEDED)

    def messages(self, table: FleetTable, now: float, ttl_s: Floats) -> Stepped:
        """The setpoints that the units have not confirmed, and those whose leases are due to be renewed."""
        setpoint_w = self.setpoint_w
        unconfirmed = ~np.isclose(setpoint_w, table.in_force_w, atol=0.2, equal_nan=True)
        ageing = ~np.isnan(setpoint_w) & stepped_renewal_due(table, ttl_s, now)
        rows = np.flatnonzero(self.for_program & (unconfirmed | ageing))
        return Stepped(rows, setpoint_w[rows], self.total_w)


def hold_sustained(
    table: FleetTable,
    state: SteppedState,
    sustained_w: float,
    now: float,
    overrides: SteppedOverrides | None,
    *,
    alone: bool,
    basis: Basis,
) -> None:
    """Changes `state` to bring the stepped units near to `sustained_w`.

    `alone` says that no continuous unit can take the remainder.
    """
    setpoint_w, power_w, released_w, _, free = state
    online = table.online(now) & table.stepped & table.in_service
    steps_w = table.step_w[online & (table.step_w > 0)]
    # The median, since with the largest step one big house would keep every unit from changing.
    step_w = float(np.median(steps_w)) if len(steps_w) else 0.0
    # The houses' loads wander. Where continuous units can take that up, it is not worth any flash.
    tolerance_w = _TOLERATED_STEPS * step_w + (0.0 if alone else _WANDER * np.abs(power_w).sum())

    # Units that work against the target stop, unless they are needed to cancel others that must hold.
    wrong_way = free & (np.abs(setpoint_w) > 0) & (setpoint_w * sustained_w <= 0)
    held_w = (power_w - released_w).sum(where=~free)
    needed_to_cancel = alone and abs(held_w) > tolerance_w + max(sustained_w * np.sign(held_w), 0.0)
    if not needed_to_cancel:
        for row in np.flatnonzero(wrong_way).tolist():
            # Holding still changes nothing only if the owner's mode would rest too.
            can_rest = 0.0 in table.levels_w[row] and abs(released_w[row]) < _RESTING_W
            power_w[row] = 0.0 if can_rest else released_w[row]
            setpoint_w[row] = 0.0 if can_rest else np.nan

    # At its reserve, an agent gives the unit back, and the unit would then recharge against the target.
    nearly_empty = table.soc < table.soc_min + _STOP_CARRYING_ABOVE
    for row in np.flatnonzero(free & nearly_empty & (setpoint_w < 0)).tolist():
        if 0.0 in table.levels_w[row]:
            power_w[row] = 0.0
            setpoint_w[row] = 0.0
    free = free & ~(nearly_empty & (setpoint_w == 0) & (sustained_w < 0))

    gap_w = sustained_w - state.total_w
    if abs(gap_w) > tolerance_w:
        way = np.sign(gap_w)
        opposing = free & (setpoint_w * way < 0)
        gap_w = _close_gap(table, opposing, setpoint_w, power_w, gap_w, step_w, starting=False)
        # To start one unit against others that must hold is waste, and only worth it if nothing else can help.
        # Nor is it for one unit's worth, or the two would hand the error back and forth for ever.
        cancelling = alone and gap_w * way > 1.1 * table.step_w.max(where=power_w != 0, initial=0.0)
        gap_remains = gap_w * way > step_w / 2
        towards_target = sustained_w * way > 0
        if gap_remains and (towards_target or cancelling):
            further = _can_go_further(table, setpoint_w, overrides, charging=way > 0)
            further |= np.isnan(setpoint_w) & (power_w * way < -_RESTING_W)  # holding it still would help
            _close_gap(table, free & further, setpoint_w, power_w, gap_w, step_w, starting=True)

    # Held still, a UPS does not recharge. One that is no longer needed goes back to its owner.
    long_idle = (setpoint_w == 0) & (table.sent_w == 0) & (now - table.changed_at > _LONGEST_IDLE_S)
    if basis == "grid" and sustained_w < 0:  # its recharge would count against the target
        long_idle &= ~(table.released_w > table.baseline_w + _RESTING_W)
    setpoint_w[long_idle] = np.nan


def _can_go_further(
    table: FleetTable, setpoint_w: Floats, overrides: SteppedOverrides | None, *, charging: bool
) -> Flags:
    """The units that have a further level in this direction, and are allowed to take it."""
    level_w = np.nan_to_num(setpoint_w)
    if not charging:  # a unit that already carries its house can give no more
        can_carry: Flags = (table.lowest_w < 0) & (level_w == 0)
        return can_carry
    # A charge level drifts a little with the voltage, so a higher level must be clearly higher.
    can_rise = (table.highest_w > 1.1 * level_w) & (level_w >= 0)
    return can_rise & overrides.may_rise if overrides else can_rise


def _close_gap(
    table: FleetTable, among: Flags, setpoint_w: Floats, power_w: Floats, gap_w: float, step_w: float, *, starting: bool
) -> float:
    """Change as few units as will do, in place: the emptiest first to charge, and the fullest first to discharge.

    Unless `starting`, they only stop or step down. Returns the gap that is left.
    """
    way = np.sign(gap_w)
    rows = np.flatnonzero(among)
    for row in rows[np.argsort(way * table.soc[rows], kind="stable")].tolist():
        levels_w = [w for w in table.levels_w[row] if starting or w * way <= 0]
        ideal_w = power_w[row] + gap_w
        level_w = min((0.0, *levels_w), key=lambda w: abs(ideal_w - w))
        narrows_gap = abs(ideal_w - level_w) < abs(gap_w)
        if not narrows_gap:
            continue
        with_owner = np.isnan(setpoint_w[row])
        if with_owner and level_w not in levels_w:
            continue
        beyond_setpoint = level_w * way > (power_w if with_owner else setpoint_w)[row] * way
        if beyond_setpoint:
            gap_w = ideal_w - level_w
            power_w[row] = level_w
            setpoint_w[row] = level_w if level_w in levels_w else np.nan
            if gap_w * way <= step_w / 2:
                break
    return gap_w
