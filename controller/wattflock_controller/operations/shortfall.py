"""The alarm for a program that does not deliver its target, or that will not be able to."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.services.checks import NotGrantedError
from wattflock_controller.services.fields import power_text
from wattflock_controller.services.programs import Program

from .conditions import PROGRAM, Conditions
from .snapshot import UNIT_STATES, ProgramCycle, UnitState, unit_states

_LASTING_CYCLES = 15
_TOLERATED = 0.05  # of the target
_TOLERATED_IN_REGULATION = 0.2  # of the capacity
_NOISE = 0.02  # of one unit's rating. The noise of many units partly cancels
_LOOK_AHEAD = timedelta(hours=24)
_LOOK_EVERY_CYCLES = 15
_MOST_LOOKED_AT = 10
_MOST_CAUSES = 3

_LOST_TO: dict[UnitState, str] = {
    "out_of_service": "out of service",
    "offline": "not heard from",
    "power_cut": "in a power cut",
    "fault": "with a fault",
    "not_following": "not following",
    "opted_out": "opted out",
}


class ShortfallWatch:
    def __init__(self) -> None:
        self._cycles_short: dict[int, int] = {}  # in a row, by program
        self._cycles = 0
        self._ahead: Conditions = {}

    def running(self, programs: Sequence[ProgramCycle], now: float, *, grid_limits: bool) -> Conditions:
        """`grid_limits` says that a rating or a raised reserve may be holding the fleet back."""
        short = [cycle for cycle in programs if _is_short(cycle, now)]
        self._cycles_short = {c.held.program.id: self._cycles_short.get(c.held.program.id, 0) + 1 for c in short}
        found: Conditions = {}
        for cycle in short:
            program, asked_w = cycle.held.program, cycle.target.power_w or 0.0
            if self._cycles_short[program.id] >= _LASTING_CYCLES:
                powers = f"{power_text(cycle.delivered_w, signed=True)} of {power_text(asked_w, signed=True)}"
                cause = _cause(cycle, now, grid_limits=grid_limits)
                found["shortfall", f"{PROGRAM}{program.id}"] = f"“{program.name}” delivers {powers}. {cause}"
        return found

    def coming(
        self, ahead: Callable[[], list[Program]], check: Callable[[Program], None], wall: datetime
    ) -> Conditions:
        """The programs of the next day are checked again now and then, as they were when they were added."""
        self._cycles += 1
        if self._cycles % _LOOK_EVERY_CYCLES:
            return self._ahead
        self._ahead = {}
        spans = [(program, span) for program in ahead() if (span := program.next_span(wall)) and span[0] > wall]
        for program, (start, _) in spans[:_MOST_LOOKED_AT]:
            if start < wall + _LOOK_AHEAD and not program.best_effort:
                try:
                    check(program)
                except NotGrantedError as refusal:
                    minutes = math.ceil((start - wall).total_seconds() / 60)
                    when = f"{minutes} min" if minutes < 120 else f"{minutes // 60} h"
                    message = f"“{program.name}” starts in {when}, and could not be met now. {refusal}"
                    self._ahead["shortfall", f"{PROGRAM}{program.id}"] = message
        return self._ahead


def _is_short(cycle: ProgramCycle, now: float) -> bool:
    table, target = cycle.table, cycle.target
    if target.power_w is None:
        return False
    usable = table.usable(now) & (table.continuous | table.stepped)
    rating_w = np.maximum(table.max_charge_w, table.max_discharge_w)
    tolerated_w = max(
        _TOLERATED * abs(target.power_w),
        _TOLERATED_IN_REGULATION * target.assigned_w,
        _NOISE * math.sqrt((rating_w**2 / table.units).sum(where=usable & table.continuous)),
        # With no continuous unit, the stepped ones come only within a step of the target.
        0.0 if (usable & table.continuous).any() else table.step_w.max(where=usable, initial=0.0),
    )
    return bool(abs(target.power_w - cycle.delivered_w) > max(tolerated_w, 1.0))


def _cause(cycle: ProgramCycle, now: float, *, grid_limits: bool) -> str:
    table, asked_w = cycle.table.on_basis(cycle.target.basis), cycle.target.power_w or 0.0
    charging = asked_w > cycle.delivered_w
    causes = sorted(((units, why) for why, units in _units_lost(table, now, charging=charging) if units), reverse=True)
    sentences = []
    if causes:
        named = [f"{units:,} unit{'s' * (units != 1)} {why}" for units, why in causes[:_MOST_CAUSES]]
        sentences.append(f"It has {', '.join(named)}")
    if cycle.held.scope.without:
        sentences.append(f"A higher priority has {', '.join(sorted(cycle.held.scope.without)[:_MOST_CAUSES])}")
    if not sentences:
        usable = table.usable(now)
        fleet = table.fleet(usable & table.continuous)
        stepped_w = (table.highest_w if charging else -table.lowest_w).sum(where=usable & table.stepped)
        offered_w = float((fleet.charge_w if charging else fleet.discharge_w).sum() + stepped_w)
        if offered_w < abs(asked_w):
            return f"Its units can give only {power_text(offered_w)}"
        if grid_limits:
            return "A transformer's rating or a raised reserve may hold its units back"
        return "Its units offer enough, and do not give it"
    return ". ".join(sentences)


def _units_lost(table: FleetTable, now: float, *, charging: bool) -> list[tuple[str, int]]:
    controllable = table.in_scope & (table.continuous | table.stepped)
    states = unit_states(table, now)
    lost = {why: controllable & (states == UNIT_STATES.index(state)) for state, why in _LOST_TO.items()}
    well = controllable & ~np.logical_or.reduce(list(lost.values()))
    lost["held back by their agents, or with no baseline"] = well & ~table.offered
    well &= table.offered
    if charging:
        lost["full, or with no room beside the sun"] = well & (
            np.maximum(table.available_charge_w, table.highest_w) < 1
        )
    else:
        spent = np.where(table.stepped, table.lowest_w == 0, table.available_discharge_w < 1)
        lost["at a reserve, or not allowed to discharge"] = well & (spent | (table.soc <= table.reserve_soc))
    trusted_w = table.trusted_charge_w if charging else table.trusted_discharge_w
    lost["giving less than they are asked"] = well & np.isfinite(trusted_w)
    lost["that must hold their levels"] = well & table.stepped & (table.hold_until > now)
    return [(why, int(table.units.sum(where=units))) for why, units in lost.items()]
