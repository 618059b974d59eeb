"""How long a lease lasts, when it is renewed, and how often its unit reports."""

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats, Rows

from .settings import Dispatch
from .table import FleetTable, Setpoints

_NO_CHANGE_W = 1.0  # which is the finest that a device takes
# A link that has been late once may be late both ways, twice in a row.
_LATE_MESSAGES = 4
_LONGEST_ALLOWANCE_POLLS = 10
_LONGEST_ALLOWANCE_S = 20.0
_RENEW_AT = 0.95  # of a stepped unit's lease left, so that nearly all of it is there to ride out a network fault
_EVERY = slice(None)
_PACE_LASTS_S = 3600.0  # for a unit with no lease


def lease_length_s(table: FleetTable, settings: Dispatch, now: float) -> Floats:
    """Each lease outlasts a lost report and a lost setpoint on its unit's link, if the unit allows that."""
    lease_s = np.where(table.stepped, settings.stepped_lease_s, settings.lease_s)
    needed_s = 2 * (table.poll_s + settings.cycle_s) + _link_allowance_s(table)
    # A lease runs from the report that it answers, and a slow report is old by now.
    age_s = np.where(table.continuous & (table.report_s > 0), np.clip(now - table.heard_at, 0, table.max_lease_s), 0.0)
    length_s: Floats = np.minimum(np.maximum(lease_s, needed_s) + age_s, table.max_lease_s)
    return length_s


def stepped_renewal_due(table: FleetTable, ttl_s: Floats, now: float, rows: Rows | slice = _EVERY) -> Flags:
    """After a renewal, only the next report says whether it arrived, and only that report lets the lease grow."""
    left_s = np.minimum(table.lease_until[rows], table.confirmed_until[rows]) - now
    may_renew = (table.heard_at[rows] > table.answered_heard_at[rows]) | (left_s < ttl_s / 2)
    due: Flags = (left_s < _RENEW_AT * ttl_s) & may_renew
    return due


def _link_allowance_s(table: FleetTable) -> Floats:
    longest_s = np.minimum(_LONGEST_ALLOWANCE_POLLS * table.poll_s, _LONGEST_ALLOWANCE_S)
    return np.minimum(_LATE_MESSAGES * table.link_late_s, longest_s)


def worth_sending(table: FleetTable, setpoints: Setpoints, now: float, settings: Dispatch) -> Setpoints:
    """The setpoints that need a message in this cycle.

    A setpoint is left out if it changes nothing, and the lease that the unit itself has confirmed would still outlast
    one lost setpoint after waiting another cycle. A stepped unit's lease is renewed much earlier.
    """
    rows, power_w = setpoints.rows, setpoints.power_w
    sent_w = table.sent_w[rows]
    same_power = (np.abs(power_w - sent_w) < _NO_CHANGE_W) & (np.sign(power_w) == np.sign(sent_w))
    same_purpose = table.for_grid[rows] == (False if setpoints.for_grid is None else setpoints.for_grid)
    confirmed = np.abs(table.in_force_w[rows] - sent_w) < _NO_CHANGE_W
    safe_until = np.minimum(table.confirmed_until, table.lease_until) - _link_allowance_s(table)
    lease_can_wait = safe_until[rows] > now + 2.5 * settings.cycle_s
    if table.stepped.any():
        stepped_can_wait = ~stepped_renewal_due(table, setpoints.ttl_s, now, rows)
        lease_can_wait = np.where(table.stepped[rows], stepped_can_wait, lease_can_wait)
    return setpoints.of(~(same_power & same_purpose & confirmed & lease_can_wait))


def with_report_pace(
    table: FleetTable, setpoints: Setpoints, now: float, settings: Dispatch, *, program_runs: bool
) -> Setpoints:
    """The setpoints with the pace at which each unit should report, and one for each idle unit at the wrong pace.

    A continuous unit reports every poll while it may be needed: in a program, under a rating, or soon after a lease.
    """
    if np.isnan(table.max_report_s).all():
        return setpoints
    slow = _may_report_slowly(table, now, settings, program_runs=program_runs)
    report_s = np.where(slow, _slow_report_s(table, settings), np.nan)
    wrong_pace = slow != (table.report_s > table.poll_s)
    idle = np.isnan(table.in_force_w) & ~table.leased(now)
    # One request for each report, so a unit that ignores them costs little.
    told = wrong_pace & idle & table.online(now) & (table.heard_at > table.answered_heard_at)
    told[setpoints.rows] = False
    more = np.flatnonzero(told)
    rows = np.concatenate((setpoints.rows, more))
    power_w = np.concatenate((setpoints.power_w, np.full(len(more), np.nan)))
    ttl_s = np.concatenate((setpoints.ttl_s, np.full(len(more), _PACE_LASTS_S)))
    for_grid = None if setpoints.for_grid is None else np.concatenate((setpoints.for_grid, np.zeros(len(more), bool)))
    steered = table.continuous[rows] & ~np.isnan(power_w)
    return Setpoints(rows, power_w, ttl_s, for_grid, np.where(steered, np.nan, report_s[rows]), setpoints.reasons)


def _may_report_slowly(table: FleetTable, now: float, settings: Dispatch, *, program_runs: bool) -> Flags:
    settled_at = now - settings.slow_report_s
    resting = ~table.leased(now) & (table.changed_at < settled_at) & (table.node == 0) & (not program_runs)
    able = _slow_report_s(table, settings) > table.poll_s
    slow: Flags = able & (table.first_heard_at < settled_at) & (resting | ~table.continuous)
    return slow


def _slow_report_s(table: FleetTable, settings: Dispatch) -> Floats:
    """A lease is counted from a report, so it must outlast several."""
    longest_s = np.where(table.continuous, table.max_lease_s / 2, settings.stepped_lease_s / 10)
    longest_s = np.where(table.stepped, np.minimum(longest_s, table.max_lease_s / 10), longest_s)
    return np.minimum(np.minimum(table.max_report_s, settings.slow_report_s), longest_s)
