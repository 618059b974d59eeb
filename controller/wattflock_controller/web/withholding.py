"""What is taken out of an answer for a caller who may not see single households.

A battery that carries its house shows the house's load in its own power, setpoint and SOC. So those are withheld too.
For units and nodes, the lists here name what is shown, so that a field which is added later is withheld.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, TypeAlias

from .routes.grid import NodeOut

Json: TypeAlias = Any

WITHHELD = "withheld"  # in place of a value, because null means unknown
FEWEST_HOMES = 5  # a sum over fewer homes says too much about each

_OF_A_UNIT = {
    *("group", "id", "state", "device_class", "profile", "heard_s_ago", "unconfirmed_for_s"),
    *("faults", "dead_time_s", "lag_s", "in_service", "group_in_service", "info"),
}
_OF_ANY_NODE = {"name", "parent", "depth", "rating_w", "units", "units_silent", "units_with_load"}
_OF_A_LARGE_NODE = {*_OF_ANY_NODE, "load_w", "flow_w", "mean_backup_h", "short_of_reserve", "taken_for_grid"}
_OF_A_SMALL_SITE = {"homes", "homes_counted"}
_OF_A_SMALL_PROGRAM = {"first", "last", "hours", "asked_wh", "score", "units_total"}
_OF_AN_UPLOADED_LOAD = {
    *("kind", "layout", "name", "unit", "currency", "timezone"),
    *("rows", "start", "end", "step_s", "gaps", "missing_s"),
}
# The text of any other kind may give the power of a few homes, name those who lose pay, or quote an error's data.
_ALARMS_WITH_OPEN_TEXT = {
    *("offline", "power_cut", "fault", "not_following", "reserve", "meter", "flood", "stale_signal", "low_score"),
    *("late_cycles", "broker", "registry", "controller", "standby", "notifications"),
}


def unit(answer: Json) -> Json:
    return _only(answer, _OF_A_UNIT)


def unit_page(answer: Json) -> Json:
    return answer | {"units": [unit(row) for row in answer["units"]]}


def alarms(answer: Json) -> Json:
    return [alarm if alarm["kind"] in _ALARMS_WITH_OPEN_TEXT else alarm | {"message": WITHHELD} for alarm in answer]


def audit_log(answer: Json) -> Json:
    """An acknowledgement repeats the alarm's text."""
    return [entry | {"detail": WITHHELD} if "alarm" in entry["action"] else entry for entry in answer]


def status(answer: Json) -> Json:
    site = answer["site"]
    if site and site["homes_counted"] is not None and site["homes_counted"] < FEWEST_HOMES:
        site = _only(site, _OF_A_SMALL_SITE)
    return answer | {"site": site, "alarms": alarms(answer["alarms"])}


def recent_site(answer: Json) -> Json:
    return answer | dict.fromkeys(("load_w", "grid_w", "threshold_w"), WITHHELD)


def uploads(answer: Json) -> Json:
    """Nothing says whose load a file holds, or what a column of no known kind is."""
    return {
        name: summary if summary["kind"] in ("price", "signal") else _only(summary, _OF_AN_UPLOADED_LOAD)
        for name, summary in answer.items()
    }


def report(answer: Json, *, of_some_groups: bool) -> Json:
    if of_some_groups and answer["units_total"] < FEWEST_HOMES:
        return _only(answer, _OF_A_SMALL_PROGRAM)
    return answer | {"units": WITHHELD}


def grid(answer: Json, large: Collection[str]) -> Json:
    nodes = [_only(node, _OF_A_LARGE_NODE if node["name"] in large else _OF_ANY_NODE) for node in answer["nodes"]]
    return answer | {"nodes": nodes}


def large_nodes(nodes: Sequence[NodeOut], homes_in_fleet: int) -> set[str]:
    """The nodes whose figures may be shown. `nodes` are all the nodes, and each parent comes before its children.

    A node's figure, less those of the shown nodes beneath it, is the figure of the remaining homes. So each such
    remainder must be of no home or of enough homes. The same holds for the fleet's totals, less the shown nodes.
    """
    large: dict[str, int] = {}  # with the homes in each node's remainder
    shown_beneath = Counter[str | None]()
    for node in reversed(nodes):
        remainder = node.units_with_load - shown_beneath[node.name]
        if node.units_with_load >= FEWEST_HOMES and not 0 < remainder < FEWEST_HOMES:
            large[node.name] = remainder
        shown_beneath[node.parent] += node.units_with_load if node.name in large else shown_beneath[node.name]
    remainder = homes_in_fleet - shown_beneath[None]
    for node in nodes:
        if 0 < remainder < FEWEST_HOMES:
            remainder += large.pop(node.name, 0)
    return set(large)


def _only(fields: dict[str, Json], shown: Collection[str]) -> dict[str, Json]:
    return {name: value if name in shown else WITHHELD for name, value in fields.items()}
