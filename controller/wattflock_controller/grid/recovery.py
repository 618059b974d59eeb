"""Recovery: the recharge after an event or a power cut, spread out so that it does not make a new peak.

Some of the units that would recharge are held still, and wait their turn. The others are left to their owners' modes.
"""

import math
from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.foundation.arrays import Flags, Floats, Rows
from wattflock_protocols.config import Section

_MISSING_SOC = 0.02  # a unit that lacks less than this is left alone
_LEAST_RECHARGE_W = 50.0
_OVER_LIMIT = 0.1  # or half a unit's power. Only beyond that is a recharge stopped, since each stop wears the flash
_ADMITTED_SHARE = 0.5  # of the room, at one time, since a unit may draw more than its agent expects
_RESERVE_BAND = 0.03  # above a raised reserve, where a waiting unit is let go
_OVERFILL = 0.25  # above a raised reserve, from where a unit that is recharging may be stopped again
_CLEAR_OF_RESERVE = 0.05  # the same, above the owner's reserve. A SOC from voltage reads high during a charge
_POLLS_TO_SHOW = 3
_LONGEST_S = 86_400.0  # or a battery that never fills would keep the others waiting for ever


class RecoverySettings(Section):
    hours: Annotated[float, Field(ge=0, le=24)] = 4.0  # over which the recharge is spread. 0 turns recovery off
    limit_kw: Annotated[float, Field(gt=0, le=1e9)] | None = None  # in place of the power that `hours` gives
    after_power_cuts: bool = False


class RecoveryStatus(NamedTuple):
    limit_w: float
    recharge_w: float  # from the grid
    missing_wh: float
    units_waiting: int
    units_recharging: int

    @classmethod
    def added(cls, seats: Iterable["RecoveryStatus | None"]) -> "RecoveryStatus | None":
        recovering = [status for status in seats if status]
        return cls._make(map(sum, zip(*recovering, strict=True))) if recovering else None


class Recovery:
    def __init__(self, settings: RecoverySettings, seats: int = 1) -> None:
        """In a cluster, each of the `seats` has an equal part of `limit_kw`."""
        self.status: RecoveryStatus | None = None
        self._settings = settings
        self._seats = seats
        self._planned_w = 0.0
        self._began_at = math.inf
        self._soc_before_cut = np.zeros(0)

    @property
    def hours(self) -> float:
        return self._settings.hours

    def most_charge_w(self, table: FleetTable, now: float, *, program_runs: bool) -> Floats | None:
        """The power at which each unit must wait, or NaN if it need not. None if no unit is recovering.

        A program counts the recharge in its own target, so recovery begins when the program ends.
        """
        missing_soc = self._missing_soc(table, now)
        surplus_w = np.fmax(-table.net_load_w, 0.0)  # solar that the battery may take in any case
        # A stepped unit that was let go for the sun would be stopped again at the next cloud, which wears its flash.
        wanted_w = np.fmax(table.released_w - np.where(table.stepped, 0.0, surplus_w), 0.0)
        recovering = table.online(now) & ~table.power_cut & (missing_soc > 0) & (wanted_w > _LEAST_RECHARGE_W)
        is_off = self._settings.hours == 0 and self._settings.limit_kw is None
        if is_off or program_runs or not (recovering & (missing_soc > _MISSING_SOC)).any():
            self.status = None
            self._planned_w = 0.0
            self._began_at = math.inf
            return None

        self._began_at = min(self._began_at, now)
        missing_wh = float((missing_soc * table.capacity_wh / table.charge_efficiency).sum(where=recovering))
        limit_w = self._limit_w(missing_wh, wanted_w.max(where=recovering, initial=0.0))
        inherited = np.isneginf(table.changed_at) & ~np.isnan(table.in_force_w)  # from the controller before this one
        leased = table.leased(now) | inherited
        may_wait = recovering & _may_wait(table, leased, now) & (now < self._began_at + _LONGEST_S)
        waiting = _choose_waiting(table, wanted_w * recovering, may_wait, leased, limit_w, now)
        recharge_w = np.fmax(table.power_w - surplus_w, 0.0).sum(where=recovering)
        counts = int(waiting.sum()), int((recovering & ~waiting).sum())
        self.status = RecoveryStatus(limit_w, float(recharge_w), missing_wh, *counts)
        return np.where(waiting, surplus_w * table.continuous, np.nan)

    def _missing_soc(self, table: FleetTable, now: float) -> Floats:
        """How far each unit is below the SOC that it would have had, or that it had before a power cut."""
        goal_soc = table.baseline_soc
        if self._settings.after_power_cuts:
            before = np.pad(self._soc_before_cut, (0, len(table) - len(self._soc_before_cut)))
            # A power cut often takes the home's router with it, so a silent unit keeps its figure too.
            recharging = table.released_w > _LEAST_RECHARGE_W
            undisturbed = table.online(now) & ~table.power_cut & ~recharging & ~np.isnan(table.soc)
            self._soc_before_cut = np.where(undisturbed, table.soc, np.fmax(before, table.soc))
            goal_soc = np.fmax(goal_soc, self._soc_before_cut)
        return np.nan_to_num(goal_soc - table.soc)

    def _limit_w(self, missing_wh: float, largest_w: float) -> float:
        """It does not fall as the units fill, or the recovery would never end. One unit can always recharge."""
        settings = self._settings
        if settings.limit_kw is not None:
            return max(1000 * settings.limit_kw / self._seats, largest_w)
        self._planned_w = max(self._planned_w, missing_wh / settings.hours)
        return max(self._planned_w, largest_w)


def _may_wait(table: FleetTable, leased: Flags, now: float) -> Flags:
    """No unit waits under its owner's reserve, or near a raised one."""
    raised = table.reserve_soc > table.soc_min
    owners_soc = table.soc_min + np.where(leased, 0.0, _CLEAR_OF_RESERVE)
    safe_soc = np.where(raised, table.reserve_soc + np.where(leased, _RESERVE_BAND, _OVERFILL), owners_soc)
    can_rest = table.continuous.copy()
    stepped = np.flatnonzero(table.stepped & table.usable(now))
    can_rest[stepped] = [0.0 in levels_w for levels_w in table.levels_w[stepped]]
    # A stepped unit that must keep its level would go on with it after the program has ended, so it is released.
    can_be_taken = (table.hold_until <= now) | (leased & ~(np.abs(table.sent_w) > 0))
    return table.usable(now) & can_rest & can_be_taken & (table.soc >= safe_soc)


def _choose_waiting(
    table: FleetTable, wanted_w: Floats, may_wait: Flags, leased: Flags, limit_w: float, now: float
) -> Flags:
    """The emptiest units are let go first, and the fullest are stopped first."""
    waiting = may_wait & leased
    room_w = limit_w - wanted_w.sum(where=~waiting)
    if -room_w > max(_OVER_LIMIT * limit_w, wanted_w.max() / 2):
        rows = _by_soc(table, may_wait & ~leased)[::-1]
        stopped_before_w = np.cumsum(wanted_w[rows]) - wanted_w[rows]
        waiting[rows[stopped_before_w < -room_w]] = True
        return waiting

    # Until a report shows what a unit that was let go really draws, that power is not known.
    just_let_go = ~leased & (table.heard_at < table.changed_at + _POLLS_TO_SHOW * table.poll_s) & table.online(now)
    if not (just_let_go & ~np.isnan(table.released_w)).any():
        rows = _by_soc(table, waiting)
        first_w = wanted_w[rows[0]] if len(rows) else math.inf
        admitted_w = max(_ADMITTED_SHARE * room_w, first_w if first_w < 2 * room_w else 0.0)
        waiting[rows[np.cumsum(wanted_w[rows]) <= admitted_w]] = False
    return waiting


def _by_soc(table: FleetTable, among: Flags) -> Rows:
    rows = np.flatnonzero(among)
    return rows[np.argsort(table.soc[rows], kind="stable")]
