"""The parts of the household's status, as JSON. None is unknown. No I/O, and time is passed in."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from wattflock_agent.loop import UnitState
from wattflock_agent.safety.guard import FILLING
from wattflock_protocols.messages import OUTAGE, Event, UnitStatement

from .choices import Skip

LONGEST_BACKUP_H = 48.0

_COUNTERS = ("charged_wh", "discharged_wh", "imported_wh", "exported_wh", "solar_wh")
_READINGS = ("soc", "power_w", "load_w", "solar_w", "grid_w", "grid_present")


def control(state: UnitState | None, events: Sequence[Event], wall_s: float, *, filling: bool) -> dict[str, Any]:
    """Who has the battery, and why. `reason` is a label that the page's strings explain."""
    running = None
    fleet_has_it = bool(state and state.commanded and not (filling or state.for_owner))
    if state is None or state.report is None:
        reason = "device unreachable"
    elif state.report.unreleased:  # the device goes on with its last command
        fleet_has_it = not state.for_owner
        reason = "not released"
    elif fleet_has_it and not state.unavailable:
        programs = (each for each in events if each.kind != OUTAGE and each.start.timestamp() <= wall_s)
        running = next(programs, None)
        reason = "event" if running else "between events"
    elif state.unavailable == FILLING and not state.commanded:
        reason = "kept from the fleet"
    else:
        reason = state.unavailable or "not needed"
    return {
        "fleet_has_control": fleet_has_it,
        "reason": reason,
        "event": running and running.id,
        "advice": state.report.advice if state and state.report else None,
    }


def readings(state: UnitState | None) -> dict[str, Any]:
    report = state.report if state and state.unavailable != "device unreachable" else None
    found = {name: getattr(report, name, None) for name in _READINGS}
    energy_wh = state.energy_wh if state and state.report and state.report.power_w is not None else {}
    found |= {name: round(energy_wh[name], 1) if name in energy_wh else None for name in _COUNTERS}
    return found | {"backup_h": _backup_h(state, found["soc"], found["load_w"]) if state else None}


def _backup_h(state: UnitState, soc: float | None, load_w: float | None) -> float | None:
    """At the present load, with no help from the sun."""
    capacity_is_known = state.info.capacity_wh > 1
    if soc is None or load_w is None or load_w < 0 or not capacity_is_known:
        return None
    held_wh = soc * state.info.capacity_wh * state.info.discharge_efficiency
    return round(min(held_wh / max(load_w, 1.0), LONGEST_BACKUP_H), 1)


def event(shown: Event, skip: Skip | None, wall_s: float) -> dict[str, Any]:
    skipped_until = moment(skip.end_s) if skip and is_skipped(skip, wall_s) else None
    return shown.model_dump(mode="json") | {"skipped_until": skipped_until}


def is_skipped(skip: Skip | None, wall_s: float) -> bool:
    return skip is not None and wall_s < skip.end_s


def money(statements: Sequence[UnitStatement] | None, local_time: datetime) -> dict[str, Any]:
    """A statement belongs to the month in which the middle of its period falls."""
    month = local_time.year, local_time.month
    this_month = []
    for statement in statements or ():
        middle = (statement.start + (statement.end - statement.start) / 2).astimezone(local_time.tzinfo)
        if (middle.year, middle.month) == month:
            this_month.append(statement)
    return {
        "this_month": _added(this_month),
        "statements": None if statements is None else [_statement(statement) for statement in statements],
    }


def moment(wall_s: float) -> str:
    return datetime.fromtimestamp(round(wall_s), UTC).isoformat().replace("+00:00", "Z")


def _statement(statement: UnitStatement) -> dict[str, Any]:
    return statement.model_dump(mode="json") | {"pay_cents": _pay_cents(statement)}


def _added(statements: Sequence[UnitStatement]) -> dict[str, Any] | None:
    """None if there are none, or if they are in several currencies."""
    currencies = {statement.currency for statement in statements}
    if len(currencies) != 1:
        return None
    gains = [statement.net_gain_cents for statement in statements if statement.net_gain_cents is not None]
    return {
        "currency": currencies.pop(),
        "until": moment(max(statement.end for statement in statements).timestamp()),
        "pay_cents": sum(map(_pay_cents, statements)),
        "net_gain_cents": sum(gains) if len(gains) == len(statements) else None,
    }


def _pay_cents(statement: UnitStatement) -> int:
    return statement.repayment_cents + statement.wear_cents + statement.share_cents
