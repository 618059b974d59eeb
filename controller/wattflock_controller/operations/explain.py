"""Why a unit has its present setpoint, in words."""

import math

import numpy as np

from wattflock_controller.dispatch import Scheme
from wattflock_controller.dispatch.reasons import Reason
from wattflock_protocols import Info, Telemetry

from .snapshot import FleetSnapshot

_SHARED_BY = {
    "level": "units are levelled by SOC: the emptiest charge most, and the fullest discharge most",
    "wbs1": "units take turns by SOC: the emptiest charge first, and the fullest discharge first",
    "wbs2": "the target is shared by capacity",
    "wbs3": "the target is shared by SOC",
    "wbs4": "the target is shared by capacity and SOC",
}
# The agent's reasons that do not explain themselves. Any other is shown as the agent sent it.
_HELD_BACK_BECAUSE = {
    "solar needs the battery": "a setpoint would throw solar power away, or export more than the limit",
    "solar cannot be measured": "the sun may be shining, and the device does not report its solar power",
    "export cannot be measured": "it has an export limit, and the device does not report what the home exports",
    "soc stuck": "its SOC does not move with the metered energy, so its reserve cannot be protected",
    "opted out": "the owner has opted out",
    "event skipped": "the owner has chosen to skip this event",
    "filling": "the owner has asked for a full battery",
    "quiet hours": "these are the owner's quiet hours",
    "clock not set": "the Pi's clock is not set, so any hour may be one of the owner's quiet hours",
    "write budget": "it has used the day's writes to its flash memory",
    "below the reserve": "it is below its owner's reserve, and must recharge first",
    "no failsafe, and no consent": "it has no watchdog, and its owner has not allowed control without one",
    "not controllable": "the device is not in a state in which it can be controlled safely",
}
_IN_WORDS = {
    Reason.NOT_OFFERED: "It had nothing on offer when the last cycle was decided.",
    Reason.NO_BASELINE: "Its program's target is a change at the grid, and it has no baseline to measure that from.",
    Reason.NO_PART: "The program has no target for it.",
    Reason.FOR_GRID: "It is taken from its owner to reach a raised reserve, or to hold a rating in the grid.",
    Reason.WAITS_TO_RECHARGE: "It waits for its turn to recharge, so that the fleet's recharge makes no new peak.",
    Reason.COMMAND_SPACING: "Its device takes commands slowly, so it keeps its last setpoint for now.",
    Reason.CANNOT_CHARGE: "It offers no charge level now. Its battery is too full, or the sun needs the room.",
    Reason.NEAR_RAISED_RESERVE: "A raised reserve or a rating keeps it from every program.",
    Reason.NO_WRITE_BUDGET: "It has too few writes left for a turn, or its agent is too old to report them.",
    Reason.FLASH_SPARED: "The continuous units can regulate alone, so it stays with its owner and its flash is spared.",
}
_STALLED = 0.25  # of its level
_SLOW_S = 2.0
_TAPER_SOC = 0.01  # how near to a limit of its SOC an agent stops, allowing for a reading in whole percent
_TAPER_S = 15.0  # and it tapers so as not to get there in three polls and this long


def explain(snapshot: FleetSnapshot, row: int, scheme: Scheme, *, stopped: bool) -> str:
    table, report = snapshot.table, snapshot.units[row].report
    doubt = _doubt(snapshot, row)
    if stopped:
        return f"The emergency stop is on. {doubt}" if doubt else _stopped(snapshot, row)
    if not snapshot.units[row].enrolled:
        return f"It is not enrolled, or has been revoked. {doubt}".strip()
    if not table.in_service[row]:
        return f"An operator took it, or its group, out of service. {doubt}".strip()
    if doubt:
        return doubt
    if report is None or not snapshot.online[row]:
        return "It is not heard from, and holds no lease."
    if not (table.continuous[row] or table.stepped[row]):
        return "It is a monitor, and takes no setpoint."
    if report.unavailable in _HELD_BACK_BECAUSE:
        return f"Its agent leaves it with its owner, because {_HELD_BACK_BECAUSE[report.unavailable]}."
    if not table.offered[row]:
        return f"Its agent offers nothing now: {report.unavailable or 'SOC unknown'}."
    return f"{_decided(snapshot, row, scheme, report)} {_miss(snapshot, row)}".strip()


def _stopped(snapshot: FleetSnapshot, row: int) -> str:
    if not snapshot.online[row]:
        return "The emergency stop is on. It is not heard from, and any lease of its own has ended."
    if not math.isnan(snapshot.table.in_force_w[row]):
        return "The emergency stop is on, and it still reports a lease. The release is sent again in each cycle."
    return "The emergency stop is on, so it is with its owner."


def _doubt(snapshot: FleetSnapshot, row: int) -> str:
    """What it may still be doing, if no report shows that."""
    table = snapshot.table
    for_s, power_w = table.unconfirmed_for_s[row], table.unconfirmed_w[row]
    if math.isnan(for_s):
        return ""
    command = "an earlier controller's command" if math.isnan(power_w) else f"{power_w:+,.0f} W"
    length = f"{math.ceil(for_s)} s" if for_s < 120 else f"{math.ceil(for_s / 60):,} min"
    if table.unreleased(snapshot.now)[row]:
        return f"Its agent has lost the device, which may go on with {command} for {length} more."
    state = "It is silent" if table.leased(snapshot.now)[row] else "It has not confirmed that it is with its owner"
    return f"{state}, and may go on with {command} for {length} more."


def _decided(snapshot: FleetSnapshot, row: int, scheme: Scheme, report: Telemetry) -> str:
    """From the reason that the decision itself noted."""
    table, target, reason = snapshot.table, snapshot.target_for(row), Reason(snapshot.table.reason[row])
    hold_s = table.hold_until[row] - snapshot.now
    held = f" It must not change for another {math.ceil(hold_s / 60)} min." if hold_s > 0 else ""
    if target.regulating and target.regulating.take_turns:
        purpose = "the signal, which the stepped units follow by turns"
    else:
        purpose = f"the sustained part of the target ({target.sustained_w / 1000:+.1f} kW)"
    match reason:
        case Reason.NO_TARGET:
            in_program = any(units[row] for units, _ in snapshot.targets) and snapshot.programs
            if in_program:
                return "Its program has no fresh signal or plan, so it is with its owner."
            return "No program uses its group now." if snapshot.program else "No program is running for it."
        case Reason.SHARE:
            return _continuous(snapshot, row, scheme, report)
        case Reason.AT_LEVEL:
            told = "charge at a fixed step" if table.sent_w[row] > 0 or table.in_force_w[row] > 0 else "carry its house"
            return f"It is told to {told}, towards {purpose}.{held}"
        case Reason.NOT_NEEDED:
            return f"Stepped units are called in SOC order for {purpose}, and this one is not needed."
        case Reason.MUST_HOLD:
            return f"It has only just changed its level, so it cannot be called.{held}"
        case Reason.CANNOT_CARRY:
            return f"It cannot carry its house now, because {_why_it_cannot_carry(snapshot, row, report)}."
    return _IN_WORDS[reason]


def _why_it_cannot_carry(snapshot: FleetSnapshot, row: int, report: Telemetry) -> str:
    table = snapshot.table
    if report.available_discharge_w == 0 and table.soc[row] > table.soc_min[row] + _TAPER_SOC:
        return "its agent allows no discharge"
    if not table.net_load_w[row] > 0:
        return "the house draws nothing from the grid, or its load is unknown"
    if table.net_load_w[row] > table.max_discharge_w[row]:
        return "the house draws more than the unit's rating"
    return "it is too near its owner's reserve to hold that level for long enough"


def _miss(snapshot: FleetSnapshot, row: int) -> str:
    """A unit can be told one thing and do another."""
    table = snapshot.table
    told_w, power_w = table.in_force_w[row], table.power_w[row]
    stalled = table.stepped[row] and not table.settling()[row] and abs(power_w) < _STALLED * abs(told_w)
    return f"But it measures {power_w:+,.0f} W, so it is not following." if stalled or table.not_following[row] else ""


def _continuous(snapshot: FleetSnapshot, row: int, scheme: Scheme, report: Telemetry) -> str:
    table, sent_w, target = snapshot.table, snapshot.table.sent_w[row], snapshot.target_for(row)
    charging = (sent_w or target.power_w or 0.0) > 0
    rating_w = (table.max_charge_w if charging else table.max_discharge_w)[row]
    available_w = (table.available_charge_w if charging else table.available_discharge_w)[row]
    trusted_w = (table.trusted_charge_w if charging else table.trusted_discharge_w)[row]
    if trusted_w < rating_w and abs(sent_w) >= trusted_w - 1:
        return f"It has been falling short, so it is held to {trusted_w:,.0f} W until it keeps up."
    if available_w < rating_w - 1 and abs(sent_w) >= available_w - 1:
        cause = _why_it_offers_less(snapshot.units[row].info, report, available_w, charging=charging)
        return f"{cause}, and offers only {available_w:,.0f} W."
    if target.regulating and table.dead_time_s[row] + table.lag_s[row] > _SLOW_S:
        return (
            f"It starts {table.dead_time_s[row]:g} s late and has a lag of {table.lag_s[row]:g} s, so it is told to go "
            "beyond its share of the target that is expected by then."
        )
    if abs(sent_w) >= rating_w - 1:
        return "It is at its full rating."
    peers = table.usable(snapshot.now) & table.continuous
    average = np.average(table.soc[peers], weights=table.capacity_wh[peers])
    standing = f"Its SOC is {table.soc[row]:.0%} against the fleet's {average:.0%}"
    if target.basis == "grid":
        change_w = sent_w - table.baseline_w[row]
        own = f"Without the fleet it would be at {table.baseline_w[row]:+,.0f} W, and its share adds {change_w:+,.0f} W"
        return f"{own}. {standing}, and {_SHARED_BY[scheme]}."
    return f"It is at {abs(sent_w) / rating_w:.0%} of its rating. {standing}, and {_SHARED_BY[scheme]}."


def _why_it_offers_less(info: Info, report: Telemetry, available_w: float, *, charging: bool) -> str:
    """Telemetry does not say which limit cut the offer, so this names one only where the figures show it."""
    assert report.soc is not None
    room_soc = info.soc_max - report.soc if charging else report.soc - info.soc_min
    taper_wh = available_w * (3 * info.poll_s + _TAPER_S) / 3600
    limit = "ceiling" if charging else "reserve"
    if room_soc <= _TAPER_SOC + taper_wh / info.capacity_wh + 1e-9:
        return f"It is at or near its owner's {limit}"
    causes = "room for solar power" if charging else "room for solar power, an export limit"
    return f"Its agent is keeping {causes} or a wider margin to its owner's {limit}"
