"""One cycle's decision: the table, a target and the time in, setpoints out. No I/O and no state."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats, Rows

from .curve import Branch, Curve, Part
from .fleet import effective_capacity_wh
from .leases import lease_length_s
from .limits import LEVELLING_HORIZON_H, GridConstraints, Limits, find_limits, free_range
from .reasons import Reason
from .resting import levelled_soc, resting_soc
from .settings import Dispatch
from .steering import steer
from .stepped import Stepped, SteppedState, hold_sustained
from .table import FleetTable, Setpoints
from .target import Parts, Target
from .tracking import expected_error_w, follows
from .tree import PowerRange, level_each
from .turns import take_turns
from .wbs import allocate

_WORTH_CORRECTING = 0.001  # of the fleet's power: less than this is noise


def decide(
    table: FleetTable, target: Target, now: float, settings: Dispatch, constraints: GridConstraints | None = None
) -> Setpoints:
    """The setpoints for one cycle.

    Stepped units take the sustained part of the target, and continuous units take all that remains.
    With `constraints`, ratings and raised reserves come first, and are held even if there is no target.
    """
    online = table.online(now)
    ttl_s = lease_length_s(table, settings, now)
    holding = table.leased(now) | (online & ~np.isnan(table.in_force_w))
    if target.power_w is None and constraints is None:
        rows = np.flatnonzero(holding)  # even the silent, which may still be listening
        return Setpoints(rows, np.full(len(rows), np.nan), ttl_s[rows], reasons=np.full(len(table), Reason.NO_TARGET))

    target = _less_unreleased(table, target, now)
    directed = _directed(table, target)
    base_w = _base_w(table, target)
    classes = _classify_units(table, directed, target, base_w, now, settings, constraints)
    ready, silent, held, free, limits = classes
    power_w = np.where(silent | held, table.sent_w, 0.0)
    for_program = ready & (directed | held)
    counted = (ready | silent) & directed
    units = limits.units if limits else None
    if units is None and (target.parts or target.regulating or base_w is not None):
        units = free_range(table, free, settings.cycle_s / 3600, base_w)
    units = units and _as_levelled(table, units, target)
    # What the counted units would give with no program, less what the other units already change.
    offset_w = None if base_w is None else np.where(counted, base_w, -_known_change_w(table, now))
    reasons = _reasons(table, target, directed, ready, held)
    if target.parts:
        assert units is not None
        _share_parts(table, target.parts, power_w, free & directed, counted, units, offset_w)
    elif target.power_w is not None:
        wanted_w = target.power_w
        if offset_w is not None:
            wanted_w += offset_w.sum(where=~table.stepped) + power_w.sum(where=~counted)
        stepped = Stepped(np.zeros(0, np.intp), np.zeros(0), 0.0)
        if table.stepped.any():
            state = _decide_stepped(table, target, wanted_w - power_w.sum(), classes, units, directed, now)
            stepped = state.messages(table, now, ttl_s)
            reasons = np.where(state.for_program & table.offered, state.reasons(table, target), reasons)
        split = partial(_split, table, settings, units)
        able = _share(table, wanted_w - stepped.expected_w, power_w, free & directed, counted, split)
        if target.regulating and units and not np.isnan(table.model_w).any():
            power_w = steer(table, power_w, able, counted, units, target.regulating, settings.cycle_s)
        power_w[stepped.rows] = stepped.setpoint_w
        for_program[stepped.rows] = True

    for_grid = held & ~directed
    if limits:
        # Continuous units that a rating or a raised reserve needs, though no program uses them.
        needed = ~np.isnan(limits.needed_w)
        power_w[needed] = limits.needed_w[needed]

        # Stepped units that the grid limits keep from the program. NaN means "stay with the owner",
        # which needs a message only if we hold the unit now.
        override_w = limits.overrides.setpoint_w
        overridden = limits.overrides.kept & (holding | ~np.isnan(override_w))
        power_w[overridden] = override_w[overridden]
        for_grid = for_grid | needed | overridden
        reasons[limits.overrides.kept] = Reason.NEAR_RAISED_RESERVE
        reasons[for_grid & ~np.isnan(power_w)] = Reason.FOR_GRID

        # Units that wait for their turn to recharge, unless a rating or a reserve has another use for them.
        if constraints and constraints.waiting_w is not None:
            otherwise_needed = needed | (overridden & (np.abs(override_w) > 0) & table.for_grid)
            waiting = ~np.isnan(constraints.waiting_w) & ~directed & ~otherwise_needed
            power_w[waiting] = constraints.waiting_w[waiting]
            for_grid = for_grid | waiting
            reasons[waiting] = Reason.WAITS_TO_RECHARGE

    silent_but_serving_grid = table.for_grid & table.stepped & ~online
    still_wanted = table.in_service & (directed | for_grid | silent_but_serving_grid)
    released = holding & ~still_wanted
    power_w[released] = np.nan
    rows = np.flatnonzero(for_program | for_grid | released)
    return Setpoints(rows, power_w[rows], ttl_s[rows], for_grid[rows], reasons=reasons)


def allowing_for_awaited(table: FleetTable, power_w: float, sustained_w: float, now: float) -> Part:
    """The target, less the share of the units that are yet to report.

    Those units may still run on the last controller's leases. Until the stepped ones among them report, the other
    stepped units stay as they are, since starting more of them could not soon be undone.
    """
    expected = table.awaited | table.usable(now)
    rating_w = np.maximum(table.max_charge_w, table.max_discharge_w)
    awaited_stepped_w = rating_w.sum(where=table.awaited & table.stepped)
    awaited_continuous_w = rating_w.sum(where=table.awaited & table.continuous)
    if awaited_stepped_w:
        controllable_w = rating_w.sum(where=expected & (table.stepped | table.continuous))
        power_w -= sustained_w * awaited_stepped_w / controllable_w
        sustained_w = float(np.nansum(table.in_force_w[table.stepped & table.online(now)]))
    if awaited_continuous_w:
        power_w *= 1 - awaited_continuous_w / rating_w.sum(where=expected & table.continuous)
    return Part(power_w, sustained_w)


def curve(
    table: FleetTable, target: Target, now: float, settings: Dispatch, constraints: GridConstraints | None = None
) -> Curve:
    """The power that `decide` would give at each SOC level, with a target like this one."""
    hours = settings.cycle_s / 3600
    directed = _directed(table, Target(0.0, basis=target.basis))
    base_w = _base_w(table, target)
    classes = _classify_units(table, directed, target, base_w, now, settings, constraints)
    ready, silent, held, free = (units & directed for units in classes[:4])
    units = classes.limits.units if classes.limits else free_range(table, free, hours, base_w)
    units = _as_levelled(table, units, target).of(free)
    rest_w = units.rest_w

    fleet = table.fleet(free)
    horizon_h = max(LEVELLING_HORIZON_H, hours)
    charge_w_per_soc = effective_capacity_wh(fleet, charging=True) / horizon_h
    discharge_w_per_soc = effective_capacity_wh(fleet, charging=False) / horizon_h

    stepped = table.stepped & table.in_service & ~table.unreleased(now)
    holding = table.leased(now) | (table.online(now) & ~np.isnan(table.in_force_w))
    stepped_w = float(table.grid_draw_w(now).sum(where=stepped & holding))
    offered = stepped & table.usable(now) & directed
    offers = table.on_basis(target.basis)

    unchangeable_w = table.sent_w.sum(where=silent | held)
    if base_w is not None:  # so that the curve, and the seat's part, are changes at the grid
        change_w = _known_change_w(table, now)
        expected_change_w = np.where(table.settling(), table.grid_draw_w(now) - base_w, change_w)
        stepped_w = float(expected_change_w.sum(where=table.stepped & directed))
        unchangeable_w += np.where(ready | silent, -base_w, change_w).sum(where=~table.stepped)
    unchangeable_w += _unreleased_w(table, target, now).sum()
    error_w = table.lasting_error_w.sum(where=ready | silent)
    return Curve(
        fixed_w=float(unchangeable_w + rest_w.sum() + error_w) + stepped_w,
        charge=Branch.of(units.soc, charge_w_per_soc, units.high_w - rest_w),
        discharge=Branch.of(1 - units.soc, discharge_w_per_soc, rest_w - units.low_w),
        stepped_w=stepped_w,
        stepped_range_w=(float(offers.lowest_w.sum(where=offered)), float(offers.highest_w.sum(where=offered))),
    )


class _UnitClasses(NamedTuple):
    """The continuous units, by what can be done with them."""

    ready: Flags
    silent: Flags  # which may well still be running
    held: Flags  # ready, but they take commands slowly and must keep their last
    free: Flags  # ready, and able to take a new setpoint
    limits: Limits | None


def _classify_units(
    table: FleetTable,
    directed: Flags,
    target: Target,
    base_w: Floats | None,
    now: float,
    settings: Dispatch,
    constraints: GridConstraints | None,
) -> _UnitClasses:
    ready = table.usable(now) & table.continuous
    leased = table.leased(now + settings.cycle_s / 2) & table.continuous
    changed_recently = now - table.changed_at < table.command_spacing_s - 1e-6
    held = leased & ready & changed_recently & (directed | table.for_grid)
    silent = leased & ~table.online(now) & directed & ~table.unreleased(now)
    free = ready & ~held
    hours = settings.cycle_s / 3600
    charging = target.sustained_w > 0 or bool(target.regulating and target.regulating.take_turns)
    limits = constraints and find_limits(
        table, constraints, free, directed, now, hours, charging=charging, base_w=base_w
    )
    return _UnitClasses(ready, silent, held, free, limits)


def _reasons(table: FleetTable, target: Target, directed: Flags, ready: Flags, held: Flags) -> Rows:
    """As they stand before the stepped units and the grid's needs are decided."""
    reasons = np.full(len(table), Reason.NO_TARGET if target.power_w is None else Reason.NO_PART)
    if target.power_w is not None:
        if target.regulating and target.regulating.turns_w == 0:
            reasons[table.stepped] = Reason.FLASH_SPARED
        if target.basis == "grid":
            reasons[np.isnan(table.baseline_w)] = Reason.NO_BASELINE
        reasons[directed] = Reason.NOT_OFFERED
        reasons[directed & ready] = Reason.SHARE
        reasons[directed & held] = Reason.COMMAND_SPACING
    return reasons


def _decide_stepped(
    table: FleetTable,
    target: Target,
    wanted_w: float,
    classes: _UnitClasses,
    units: PowerRange | None,
    directed: Flags,
    now: float,
) -> SteppedState:
    """`wanted_w` is what the stepped units and the free continuous units must give together."""
    overrides = classes.limits.overrides if classes.limits else None
    state = SteppedState.of(table, now, overrides, target.basis)
    regulating = target.regulating
    if regulating and units and regulating.turns_w:
        delay_s = table.dead_time_s.max(where=table.stepped, initial=0.0)
        wanted_w += float(regulating.change_w(delay_s + regulating.step_s / 2))
        free = classes.free & directed
        needed_w = wanted_w - units.high_w.sum(where=free), wanted_w - units.low_w.sum(where=free)
        may_rise = overrides.may_rise if overrides else table.stepped
        resting = resting_soc(table, regulating.resting, target.basis)
        take_turns(table, state, resting, target.sustained_w, needed_w, may_rise, regulating.turns_w, now)
    elif regulating and regulating.turns_w == 0:  # they are not directed, so they are released as the ratings allow
        state.for_program[:] = False
    else:
        alone = not (classes.ready & directed).any()
        hold_sustained(table, state, target.sustained_w, now, overrides, alone=alone, basis=target.basis)
    return state


def _as_levelled(table: FleetTable, units: PowerRange, target: Target) -> PowerRange:
    if target.regulating is None:
        return units
    soc = levelled_soc(table, target.regulating.resting, target.basis)
    return units if soc is table.soc else units._replace(soc=np.nan_to_num(soc))


def _unreleased_w(table: FleetTable, target: Target, now: float) -> Floats:
    """What each device that its agent has lost may still be giving towards a target."""
    unreleased_w = table.unreleased_w - table.last_baseline_w if target.basis == "grid" else table.unreleased_w
    return unreleased_w * (table.unreleased(now) & table.in_scope)


def _less_unreleased(table: FleetTable, target: Target, now: float) -> Target:
    """The target that is left for the units which can be reached."""
    if target.power_w is None or not table.unreleased(now).any():
        return target
    unreleased_w = _unreleased_w(table, target, now)
    if parts := target.parts:
        parts = parts._replace(power_w=parts.power_w - np.bincount(parts.of_unit, unreleased_w, len(parts.power_w)))
    sustained_w = target.sustained_w
    if sustained_w:  # it may shrink to nothing, but no stepped unit is started against a device that nobody can see
        sustained_w *= max(1 - unreleased_w.sum() / sustained_w, 0.0) if unreleased_w.sum() * sustained_w > 0 else 1
    return target._replace(power_w=target.power_w - unreleased_w.sum(), sustained_w=sustained_w, parts=parts)


def _directed(table: FleetTable, target: Target) -> Flags:
    """The units that the target applies to."""
    if target.parts is None:
        directed = np.full(len(table), target.power_w is not None)
    else:
        directed = table.continuous & ~np.isnan(target.parts.power_w[target.parts.of_unit])
    if target.regulating and target.regulating.turns_w == 0:
        directed &= ~table.stepped
    if target.basis == "grid":  # nobody could tell what a unit with no baseline had delivered
        directed &= ~np.isnan(table.baseline_w)
    directed &= table.in_scope
    return directed


def _base_w(table: FleetTable, target: Target) -> Floats | None:
    """On the `grid` basis, each unit goes on doing what its owner's mode would do, and takes its share on top."""
    return np.nan_to_num(table.baseline_w) if target.basis == "grid" else None


def _known_change_w(table: FleetTable, now: float) -> Floats:
    """What each unit is known to change at the grid, as when it recharges after a release."""
    return np.nan_to_num(table.change_w) * table.online(now)


def _share(
    table: FleetTable,
    target_w: float,
    power_w: Floats,
    free: Flags,
    counted: Flags,
    split: Callable[[Flags, float], Floats],
) -> Flags:
    """Share the target among the `free` units, in `power_w`, and make up for `counted` units that do not follow.

    Returns the free units that may be asked for more.
    """
    able = free
    power_w[free] = split(free, target_w - power_w.sum())
    error_w = expected_error_w(power_w, table.commanded_w, table.lasting_error_w).sum(where=counted)
    if abs(error_w) > _WORTH_CORRECTING * table.rating_w.sum(where=counted):
        # Laggards keep their share and no more. Asking more of them would feed their error back.
        able = free & follows(table.lasting_error_w, table.commanded_w, table.rating_w)
        power_w[able] = split(able, power_w.sum(where=able) - error_w)
    return able


def _share_parts(
    table: FleetTable,
    parts: Parts,
    power_w: Floats,
    free: Flags,
    counted: Flags,
    units: PowerRange,
    offset_w: Floats | None,
) -> None:
    """Do what `_share` does, for every part of a target at once. The scheme is always `level`."""

    def by_part(values: Floats, among: Flags) -> Floats:
        return np.bincount(parts.of_unit[among], values[among], len(parts.power_w)).astype(np.float64)

    wanted_w = np.nan_to_num(parts.power_w) - by_part(power_w, counted)
    if offset_w is not None:
        wanted_w += by_part(offset_w, np.ones(len(table), bool))
    power_w[free] = level_each(parts.of_unit[free], wanted_w, units.of(free))
    error_w = by_part(expected_error_w(power_w, table.commanded_w, table.lasting_error_w), counted)
    able = free & follows(table.lasting_error_w, table.commanded_w, table.rating_w)
    power_w[able] = level_each(parts.of_unit[able], by_part(power_w, able) - error_w, units.of(able))


def _split(table: FleetTable, settings: Dispatch, units: PowerRange | None, among: Flags, power_w: float) -> Floats:
    """The power of each unit in `among`, when the configured scheme splits `power_w` between them."""
    hours = settings.cycle_s / 3600
    fleet = table.fleet(among)
    rest_w = np.zeros(1)
    if units:  # the baseline and what the limits force, and then the scheme within what they leave
        units = units.of(among)
        rest_w = units.rest_w
        fleet.soc = units.soc
        fleet.charge_w = units.high_w - rest_w
        fleet.discharge_w = rest_w - units.low_w
        # The ranges already allow for the SOC limits.
        fleet.soc_min = np.full(len(fleet), -np.inf)
        fleet.soc_max = np.full(len(fleet), np.inf)
    energy_wh = (power_w - rest_w.sum()) * hours
    shares = allocate(fleet, energy_wh, hours, settings.scheme, horizon_hours=LEVELLING_HORIZON_H)
    return rest_w + shares.energy_wh / hours
