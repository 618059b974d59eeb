"""Why a unit has its present setpoint, in the order that dispatch decides."""

import math

import numpy as np

from wattflock_controller.dispatch import Scheme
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
    "not controllable": "the device is not in a state in which it can be controlled safely",
}
_SLOW_S = 2.0
_TAPER_SOC = 0.01  # how near to a limit of its SOC an agent stops, allowing for a reading in whole percent
_TAPER_S = 15.0  # and it tapers so as not to get there in three polls and this long


def explain(snapshot: FleetSnapshot, row: int, scheme: Scheme, *, stopped: bool) -> str:
    table, report, now = snapshot.table, snapshot.units[row].report, snapshot.now
    if stopped:
        return "The emergency stop is on, so it is with its owner."
    if not snapshot.units[row].enrolled:
        return "It is not enrolled, or has been revoked."
    if not table.in_service[row]:
        return "An operator took it, or its group, out of service."
    if table.unreleased(now)[row]:
        return (
            f"Its agent has lost the device, which may go on at {table.unreleased_w[row]:+,.0f} W for "
            f"{table.unreleased_until[row] - now:,.0f} s more. The other units allow for that."
        )
    if report is None or not table.online(now)[row]:
        if table.leased(now)[row]:
            return f"It is silent. Its last setpoint counts for {table.lease_until[row] - now:.0f} s more."
        return "It is not heard from, and holds no lease."
    if not (table.continuous[row] or table.stepped[row]):
        return "It is a monitor, and takes no setpoint."
    if report.unavailable in _HELD_BACK_BECAUSE:
        return f"Its agent leaves it with its owner, because {_HELD_BACK_BECAUSE[report.unavailable]}."
    if not table.offered[row]:
        return f"Its agent offers nothing now: {report.unavailable or 'SOC unknown'}."
    if table.for_grid[row] and snapshot.recovery and table.released_w[row] > table.sent_w[row] >= 0:
        return "It waits for its turn to recharge, so that the fleet's recharge does not make a new peak."
    if table.for_grid[row]:
        return "It is taken from its owner to reach a raised reserve, or to hold a transformer's or a feeder's rating."
    if snapshot.target.basis == "grid" and np.isnan(table.baseline_w[row]):
        return "The program's target is a change at the grid, and this unit has no baseline to measure that from."
    if snapshot.target.parts and np.isnan(table.sent_w[row]):
        return "The program has no target for it."
    if snapshot.target.power_w is None:
        return (
            "The program has no fresh signal or plan, so the fleet is idle."
            if snapshot.program
            else "No program is running."
        )
    return _stepped(snapshot, row) if table.stepped[row] else _continuous(snapshot, row, scheme, report)


def _stepped(snapshot: FleetSnapshot, row: int) -> str:
    table, sustained = (
        snapshot.table,
        f"the sustained part of the target ({snapshot.target.sustained_w / 1000:+.1f} kW)",
    )
    level_w, hold_s = table.in_force_w[row], table.hold_until[row] - snapshot.now
    held = f" It must not change for another {math.ceil(hold_s / 60)} min." if hold_s > 0 else ""
    regulating = snapshot.target.regulating
    if regulating and regulating.take_turns:
        if math.isnan(table.writes_left[row]):
            return "Its agent is too old to report its write budget, so it takes no turn in regulation."
        doing = "charges" if level_w > 0 else "carries its house" if level_w < 0 else "rests"
        left = f"{table.writes_left[row]:.0f} of its writes left"
        return f"Stepped units take turns to follow the signal. It {doing}, with {left}.{held}"
    if regulating and math.isnan(level_w) and not snapshot.target.sustained_w:
        return "The continuous units can give the whole capacity, so its flash is spared."
    if math.isnan(level_w) or level_w == 0:
        return f"Stepped units are called in SOC order for {sustained}, and this one is not needed.{held}"
    return f"It {'charges at a fixed step' if level_w > 0 else 'carries its house'}, towards {sustained}.{held}"


def _continuous(snapshot: FleetSnapshot, row: int, scheme: Scheme, report: Telemetry) -> str:
    table, sent_w = snapshot.table, snapshot.table.sent_w[row]
    charging = (sent_w or snapshot.target.power_w or 0.0) > 0
    rating_w = (table.max_charge_w if charging else table.max_discharge_w)[row]
    available_w = (table.available_charge_w if charging else table.available_discharge_w)[row]
    trusted_w = (table.trusted_charge_w if charging else table.trusted_discharge_w)[row]
    if trusted_w < rating_w and abs(sent_w) >= trusted_w - 1:
        return f"It has been falling short, so it is held to {trusted_w:,.0f} W until it keeps up."
    if available_w < rating_w - 1 and abs(sent_w) >= available_w - 1:
        cause = _why_it_offers_less(snapshot.units[row].info, report, available_w, charging=charging)
        return f"{cause}, and offers only {available_w:,.0f} W."
    if snapshot.target.regulating and table.dead_time_s[row] + table.lag_s[row] > _SLOW_S:
        return (
            f"It starts {table.dead_time_s[row]:g} s late and has a lag of {table.lag_s[row]:g} s, so it is told to go "
            "beyond its share of the target that is expected by then."
        )
    if abs(sent_w) >= rating_w - 1:
        return "It is at its full rating."
    peers = table.usable(snapshot.now) & table.continuous
    average = np.average(table.soc[peers], weights=table.capacity_wh[peers])
    standing = f"Its SOC is {table.soc[row]:.0%} against the fleet's {average:.0%}"
    if snapshot.target.basis == "grid":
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
