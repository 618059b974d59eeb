"""One cycle's decision: the table, a target and the time in, setpoints out. No I/O and no state."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols.config import Section

from .curve import Branch, Curve, Part
from .fleet import effective_capacity_wh
from .limits import LEVELLING_HORIZON_H, GridConstraints, Limits, find_limits, free_range
from .stepped import decide_stepped
from .table import FleetTable, Setpoints
from .target import Parts, Target
from .tracking import expected_error_w, follows
from .tree import PowerRange, level_each
from .wbs import Scheme, allocate

_WORTH_CORRECTING = 0.001  # of the fleet's power: less than this is noise
_NO_CHANGE_W = 1.0  # which is the finest that a device takes


class Dispatch(Section):
    cycle_s: Annotated[float, Field(ge=0.05, le=300)] = 2.0
    lease_s: Annotated[float, Field(gt=0, le=3600)] = 10.0
    stepped_lease_s: Annotated[float, Field(gt=0, le=3600)] = 1800.0  # long, so that a network blip costs no flash
    scheme: Scheme = "level"


def decide(
    table: FleetTable, target: Target, now: float, settings: Dispatch, constraints: GridConstraints | None = None
) -> Setpoints:
    """Stepped units take the sustained part of the target, and continuous units all that remains.

    With `constraints`, ratings and raised reserves come first, and are held even if there is no target.
    """
    online, ttl_s = table.online(now), _ttl_s(table, settings)
    holding = table.leased(now) | (online & ~np.isnan(table.in_force_w))
    if target.power_w is None and constraints is None:
        rows = np.flatnonzero(holding)  # even the silent, which may still be listening
        return Setpoints(rows, np.full(len(rows), np.nan), ttl_s[rows])

    directed, hours = _directed(table, target), settings.cycle_s / 3600
    ready, silent, held, free, limits = _classify_units(table, directed, target.sustained_w, now, settings, constraints)
    power_w, sent = np.where(silent | held, table.sent_w, 0.0), ready & (directed | held)
    if target.parts:
        units = limits.units if limits else free_range(table, free, hours)
        _share_parts(table, target.parts, power_w, free & directed, (ready | silent) & directed, units)
    elif target.power_w is not None:
        overrides = limits.overrides if limits else None
        stepped = decide_stepped(table, target.sustained_w, now, ttl_s, overrides, alone=not ready.any())
        split = partial(_split, table, settings, limits.units if limits else None)
        _share(table, target.power_w - stepped.expected_w, power_w, free, ready | silent, split)
        power_w[stepped.rows], sent[stepped.rows] = stepped.setpoint_w, True

    for_grid = held & ~directed
    if limits:
        needed, (kept, turn_w, *_) = ~np.isnan(limits.needed_w), limits.overrides
        power_w[needed] = limits.needed_w[needed]
        kept = kept & (holding | ~np.isnan(turn_w))
        power_w[kept], for_grid = turn_w[kept], for_grid | needed | kept
    given_back = holding & ~(table.in_service & (directed | for_grid | (table.for_grid & table.stepped & ~online)))
    power_w[given_back] = np.nan
    rows = np.flatnonzero(sent | for_grid | given_back)
    return Setpoints(rows, power_w[rows], ttl_s[rows], for_grid[rows])


def allowing_for_awaited(table: FleetTable, power_w: float, sustained_w: float, now: float) -> Part:
    """Units that are yet to report may still run on the last controller's leases, so they count for their share.

    Meanwhile stepped units stay as they are, since starting more of them could not soon be undone.
    """
    expected, rating_w = table.awaited | table.usable(now), np.maximum(table.max_charge_w, table.max_discharge_w)
    stepped_w, continuous_w = (rating_w.sum(where=table.awaited & kind) for kind in (table.stepped, table.continuous))
    if stepped_w:
        power_w -= sustained_w * stepped_w / rating_w.sum(where=expected & (table.stepped | table.continuous))
        sustained_w = float(np.nansum(table.in_force_w[table.stepped & table.online(now)]))
    if continuous_w:
        power_w *= 1 - continuous_w / rating_w.sum(where=expected & table.continuous)
    return Part(power_w, sustained_w)


def curve(
    table: FleetTable, target: Target, now: float, settings: Dispatch, constraints: GridConstraints | None = None
) -> Curve:
    """What `decide` would give at each level, with a target like this one."""
    ready, silent, held, free, limits = _classify_units(
        table, np.ones(len(table), bool), target.sustained_w, now, settings, constraints
    )
    units = (limits.units if limits else free_range(table, free, settings.cycle_s / 3600)).of(free)
    fleet, rest_w, stepped = table.fleet(free), units.rest_w, table.stepped & table.in_service
    up, down = (
        effective_capacity_wh(fleet, charging) / max(LEVELLING_HORIZON_H, settings.cycle_s / 3600)
        for charging in (True, False)
    )
    ours = stepped & (table.leased(now) | (table.online(now) & ~np.isnan(table.in_force_w)))
    stepped_w, offered = float(table.grid_draw_w(now).sum(where=ours)), stepped & table.usable(now)
    fixed_w = table.sent_w.sum(where=silent | held) + rest_w.sum() + table.lasting_error_w.sum(where=ready | silent)
    return Curve(
        float(fixed_w) + stepped_w,
        Branch.of(units.soc, up, units.high_w - rest_w),
        Branch.of(1 - units.soc, down, rest_w - units.low_w),
        stepped_w,
        (float(table.lowest_w.sum(where=offered)), float(table.highest_w.sum(where=offered))),
    )


def worth_sending(table: FleetTable, setpoints: Setpoints, now: float, settings: Dispatch) -> Setpoints:
    """Without those that change nothing, for units that confirm them and whose leases can wait another cycle.

    A lease can wait if it would still outlast one lost setpoint. Stepped units have a rule of their own.
    """
    rows, power_w, _, for_grid = setpoints
    sent_w = table.sent_w[rows]
    unchanged = (np.abs(power_w - sent_w) < _NO_CHANGE_W) & (np.abs(table.in_force_w[rows] - sent_w) < _NO_CHANGE_W)
    unchanged &= (np.sign(power_w) == np.sign(sent_w)) & (
        table.for_grid[rows] == (False if for_grid is None else for_grid)
    )
    lasts = table.lease_until[rows] > now + 2.5 * settings.cycle_s
    wanted = ~(unchanged & lasts & table.continuous[rows])
    return Setpoints(
        rows[wanted], power_w[wanted], setpoints.ttl_s[wanted], None if for_grid is None else for_grid[wanted]
    )


class _UnitClasses(NamedTuple):
    """The continuous units, by what can be done with them."""

    ready: Flags
    silent: Flags  # which may well still be running
    held: Flags  # ready, but they take commands slowly and must keep their last
    free: Flags
    limits: Limits | None


def _classify_units(
    table: FleetTable,
    directed: Flags,
    sustained_w: float,
    now: float,
    settings: Dispatch,
    constraints: GridConstraints | None,
) -> _UnitClasses:
    ready = table.usable(now) & table.continuous
    leased = table.leased(now + settings.cycle_s / 2) & table.continuous
    held = leased & ready & (now - table.changed_at < table.command_spacing_s - 1e-6) & (directed | table.for_grid)
    free, hours = ready & ~held, settings.cycle_s / 3600
    limits = constraints and find_limits(table, constraints, free, directed, now, hours, charging=sustained_w > 0)
    return _UnitClasses(ready, leased & ~table.online(now) & directed, held, free, limits)


def _directed(table: FleetTable, target: Target) -> Flags:
    if target.parts is None:
        return np.full(len(table), target.power_w is not None)
    return table.continuous & ~np.isnan(target.parts.power_w[target.parts.of_unit])


def _share(
    table: FleetTable,
    target_w: float,
    power_w: Floats,
    free: Flags,
    counted: Flags,
    split: Callable[[Flags, float], Floats],
) -> None:
    """In place, and making up for those that do not follow."""
    power_w[free] = split(free, target_w - power_w.sum())
    error_w = expected_error_w(power_w, table.commanded_w, table.lasting_error_w).sum(where=counted)
    if abs(error_w) > _WORTH_CORRECTING * table.rating_w.sum(where=counted):
        # Laggards keep their share and no more. Asking more of them would feed their error back.
        able = free & follows(table.lasting_error_w, table.commanded_w, table.rating_w)
        power_w[able] = split(able, power_w.sum(where=able) - error_w)


def _share_parts(
    table: FleetTable, parts: Parts, power_w: Floats, free: Flags, counted: Flags, units: PowerRange
) -> None:
    """The same for each part at once, by `level`."""

    def by_part(values: Floats, among: Flags) -> Floats:
        return np.bincount(parts.of_unit[among], values[among], len(parts.power_w)).astype(np.float64)

    wanted_w = np.nan_to_num(parts.power_w) - by_part(power_w, counted)
    power_w[free] = level_each(parts.of_unit[free], wanted_w, units.of(free))
    error_w = by_part(expected_error_w(power_w, table.commanded_w, table.lasting_error_w), counted)
    able = free & follows(table.lasting_error_w, table.commanded_w, table.rating_w)
    power_w[able] = level_each(parts.of_unit[able], by_part(power_w, able) - error_w, units.of(able))


def _split(table: FleetTable, settings: Dispatch, units: PowerRange | None, among: Flags, power_w: float) -> Floats:
    hours, fleet, rest_w = settings.cycle_s / 3600, table.fleet(among), np.zeros(1)
    if units:  # what the limits force, and then the scheme within what they leave
        units = units.of(among)
        rest_w = units.rest_w
        fleet.charge_w, fleet.discharge_w = units.high_w - rest_w, rest_w - units.low_w
        fleet.soc_min, fleet.soc_max = np.full(len(fleet), -np.inf), np.full(len(fleet), np.inf)
    shares = allocate(
        fleet, (power_w - rest_w.sum()) * hours, hours, settings.scheme, horizon_hours=LEVELLING_HORIZON_H
    )
    return rest_w + shares.energy_wh / hours


def _ttl_s(table: FleetTable, settings: Dispatch) -> Floats:
    """Long enough to outlast a lost report and a lost setpoint, if the unit allows it."""
    lease_s = np.where(table.stepped, settings.stepped_lease_s, settings.lease_s)
    return np.minimum(np.maximum(lease_s, 2 * (table.poll_s + settings.cycle_s)), table.max_lease_s)
