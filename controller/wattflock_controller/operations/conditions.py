"""What is wrong right now, grouped so that one cause is one alarm."""

from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from .snapshot import UNIT_STATES, FleetSnapshot, UnitState

AlarmKind: TypeAlias = Literal[
    "offline",
    "power_cut",
    "fault",
    "not_following",
    "stale_signal",
    "low_score",
    "late_cycles",
    "database",
    "broker",
    "planner",
    "meter",
    "overload",
    "reserve",
    "registry",
    "flood",
    "unexplained_energy",
    "controller",
    "standby",
    "program_failed",
    "shortfall",
    "notifications",
    "disk",
    "backup",
    "certificate",
    "redundancy",
    "rejected_rows",
    "link",
]
Conditions: TypeAlias = dict[tuple[AlarmKind, str], str]  # (kind, a group, a PROGRAM, a LINK or FLEET): what to say

FLEET = ""
PROGRAM = "program "  # and its id. No group's name has a space
LINK = "link "  # and its name
_LOW_SCORE = 0.75  # what PJM asks of a resource to qualify
_RECONNECTING_S = 20
_MOST_GROUPS = 5  # beyond this, one kind of trouble is one alarm for the fleet

_UNIT_TROUBLE: dict[UnitState, tuple[AlarmKind, str]] = {
    "power_cut": ("power_cut", "without grid power"),
    "offline": ("offline", "not heard from"),
    "fault": ("fault", "with a fault"),
    "not_following": ("not_following", "not following"),
}


class Health(NamedTuple):
    """The controller's own."""

    broker_problem: str | None
    database_problem: str | None
    signal_stale: bool
    late_recently: int
    listening_for_s: float  # since the broker was last reached
    planner_problem: str | None = None
    meter_problem: str | None = None
    registry_problem: str | None = None
    flooding: Sequence[str] = ()
    unexplained: Sequence[str] = ()
    program_failure: str | None = None
    notification_problem: str | None = None
    server: Mapping[AlarmKind, str] = MappingProxyType({})  # what the checks of the server have found


def find_conditions(snapshot: FleetSnapshot, health: Health) -> Conditions:
    found: Conditions = {(kind, FLEET): message for kind, message in health.server.items()}
    if health.broker_problem:
        found["broker", FLEET] = f"No connection to the broker: {health.broker_problem}"
    if health.database_problem:
        found["database", FLEET] = f"The database fails, and dispatch goes on without it: {health.database_problem}"
    if health.program_failure:
        found["program_failed", FLEET] = health.program_failure
    if health.planner_problem:
        found["planner", FLEET] = f"No new plan, so the last good one stays in force: {health.planner_problem}"
    if health.meter_problem and health.listening_for_s > _RECONNECTING_S:
        found["meter", FLEET] = health.meter_problem
    if health.registry_problem:
        found["registry", FLEET] = f"The broker's permissions are out of date: {health.registry_problem}"
    if health.notification_problem:
        found["notifications", FLEET] = f"Alarms cannot be sent out: {health.notification_problem}"
    if health.flooding:
        found["flood", FLEET] = f"Ignored for sending too much: {_some(health.flooding)}"
    if health.unexplained:
        found["unexplained_energy", FLEET] = (
            f"More energy than the ratings allow, held back from pay: {_some(health.unexplained)}"
        )
    if health.signal_stale:
        found["stale_signal", FLEET] = "The regulation signal is stale, so the fleet stops following it"
    if snapshot.score is not None and snapshot.score < _LOW_SCORE:
        found["low_score", FLEET] = f"The score is {snapshot.score:.2f}, below {_LOW_SCORE}"
    if health.late_recently:
        found["late_cycles", FLEET] = f"{_count(health.late_recently, 'late cycle')} in the last minute"

    found |= _grid_conditions(snapshot)
    troubled = {state: snapshot.states == UNIT_STATES.index(state) for state in _UNIT_TROUBLE}
    # Silence says nothing of a unit until it has had time to reconnect and report.
    troubled["offline"] &= (health.listening_for_s >= _RECONNECTING_S + snapshot.table.poll_s) & (
        ("broker", FLEET) not in found
    )
    trouble = {
        state: Counter(snapshot.units[row].address.group for row in np.flatnonzero(units))
        for state, units in troubled.items()
    }
    # A power cut takes some routers with it.
    also_silent = {group: trouble["offline"].pop(group, 0) for group in trouble["power_cut"]}
    for state, (kind, words) in _UNIT_TROUBLE.items():
        groups = trouble[state]
        if len(groups) > _MOST_GROUPS:
            found[kind, FLEET] = f"{_count(groups.total(), 'unit')} {words}, in {len(groups)} groups"
            continue
        for group, count in groups.items():
            silent = also_silent[group] if state == "power_cut" else 0
            found[kind, group] = f"{_count(count, 'unit')} {words}" + (f", and {silent} silent" if silent else "")
    return found


def _grid_conditions(snapshot: FleetSnapshot) -> Conditions:
    """What has been given up."""
    if snapshot.loading is None:
        return {}
    found: Conditions = {}
    table, topology, shares = (
        snapshot.table,
        snapshot.loading.topology,
        np.abs(snapshot.loading.flow_w) / snapshot.loading.topology.tree.rating_w,
    )
    if len(over := np.flatnonzero(snapshot.loading.overloaded)):
        worst = ", ".join(
            f"{topology.names[node]} at {shares[node]:.0%}" for node in over[np.argsort(-shares[over])][:_MOST_GROUPS]
        )
        found["overload", FLEET] = f"{_count(len(over), 'rating')} exceeded: {worst}"
    if short := int(
        (table.short_of_reserve(snapshot.now) & (snapshot.loading.outage_now | (table.in_force_w < 0))).sum()
    ):
        found["reserve", FLEET] = (
            f"{_count(short, 'unit')} under the raised reserve, to hold a rating or for want of time to charge"
        )
    return found


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_GROUPS]) + (
        f" and {len(names) - _MOST_GROUPS:,} more" if names[_MOST_GROUPS:] else ""
    )


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
