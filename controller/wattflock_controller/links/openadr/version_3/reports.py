"""Which reports are due, and what they say. Past figures come from the stored history, so a restart loses none."""

from bisect import bisect_left
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import count
from typing import Any, NamedTuple

from sqlalchemy import Connection, case, func, select

from wattflock_controller.links.openadr.events import FOR_EVER_S, Event, Interval, ReportRequest, printable
from wattflock_controller.links.openadr.settings import OpenAdr3Settings
from wattflock_controller.links.openadr.values import WATTS_IN
from wattflock_controller.operations.snapshot import FleetSnapshot
from wattflock_controller.store import schema

_MOST_INTERVALS = 1000  # in one report
_COVERED = 0.9  # of an interval, by cycles in which the figure was known


class _Figure(NamedTuple):
    column: str  # of the history
    usual_unit: str
    signed: bool = False  # it follows the setting `positive`


_AVAILABLE = {
    "UP_REGULATION_AVAILABLE": _Figure("up_w", "KW"),
    "DOWN_REGULATION_AVAILABLE": _Figure("down_w", "KW"),
    "STORAGE_MAX_DISCHARGE_POWER": _Figure("up_w", "KW"),
    "STORAGE_MAX_CHARGE_POWER": _Figure("down_w", "KW"),
    "LOAD_SHED_DELTA_AVAILABLE": _Figure("up_w", "KW"),
}
_FIGURES = _AVAILABLE | {
    "DEMAND": _Figure("delivered_w", "KW", signed=True),
    "READING": _Figure("delivered_w", "KW", signed=True),
    "USAGE": _Figure("delivered_w", "KWH", signed=True),
    "DELTA_USAGE": _Figure("grid_change_w", "KWH", signed=True),
    "SETPOINT": _Figure("target_w", "KW", signed=True),
    "STORAGE_CHARGE_LEVEL": _Figure("stored_wh", "PERCENT"),
    "STORAGE_USABLE_CAPACITY": _Figure("stored_wh", "KWH"),
}
_OF_THE_PRESENT = ("STORAGE_CHARGE_LEVEL", "STORAGE_USABLE_CAPACITY")  # the history has no capacity


class Due(NamedTuple):
    number: int  # of this report among its request's. For the client's own intervals it counts those since 1970
    at_s: float
    intervals: list[Interval]


def why_not_reported(request: ReportRequest) -> str | None:
    if (figure := _FIGURES.get(request.payload_type)) is None:
        return "wattflock does not measure it"
    if not request.historical and request.payload_type not in _AVAILABLE:
        return "wattflock forecasts only the power that is available"
    unit = (request.units or figure.usual_unit).upper()
    if figure.usual_unit == "PERCENT":
        fits = unit.startswith("PERCENT")
    else:
        fits = unit.removesuffix("H") in WATTS_IN and (figure.column != "stored_wh" or unit.endswith("H"))
    return None if fits else f"wattflock cannot give it in {printable(unit, 20)}"


def reports_from(event: Event, request: ReportRequest, first: int, step_s: float) -> Iterator[Due]:
    """In order, from the report with that number. `step_s` is the length of the client's own intervals."""
    if has_own_intervals(event, request):
        start_s = event.intervals[0].start_s if event.intervals else 0.0
        for number in count(max(first, int(start_s // step_s))):
            if number * step_s >= event.end_s > start_s:
                return
            yield Due(
                number, (number + request.historical) * step_s, [Interval(0, number * step_s, (number + 1) * step_s)]
            )
    for number in count(first) if request.repeat < 0 else range(first, request.repeat):
        intervals = [found for place in _places(event, request, number) if (found := event.interval(place))]
        if not intervals:
            return
        yield Due(number, intervals[-1].end_s if request.historical else intervals[0].start_s, intervals)


def last_due_by(moment_s: float, event: Event, request: ReportRequest, first: int, step_s: float) -> int:
    """The number of the last report that was due by then, or else `first`. An event may have repeated for years."""

    def is_later(number: int) -> bool:
        due = next(reports_from(event, request, number, step_s), None)
        return due is None or due.at_s > moment_s

    reach = 1
    while not is_later(first + reach):
        reach *= 2
    return first + bisect_left(range(first + 1, first + reach), True, key=is_later)


def has_own_intervals(event: Event, request: ReportRequest) -> bool:
    """Also where the event's intervals never end, or have no length."""
    usable = event.intervals and all(
        end_s - start_s > 0 and end_s < FOR_EVER_S / 2 for _, start_s, end_s in event.intervals
    )
    return request.own_intervals or not usable


def _places(event: Event, request: ReportRequest, number: int) -> range:
    size = (
        request.intervals
        if request.intervals > 0
        else request.frequency
        if request.frequency > 0
        else len(event.intervals)
    )
    size = min(size, _MOST_INTERVALS)
    every = request.frequency if request.frequency > 0 else size
    if not request.historical:
        first = max(request.start_interval, 0)
    elif request.start_interval >= 0:
        # It is the report's last interval, unless too few come before it. The guide then takes it for the first.
        first = request.start_interval - size + 1 if request.start_interval >= size - 1 else request.start_interval
    else:
        first = max((every if request.frequency > 0 else len(event.intervals)) - size, 0)
    return range(first + number * every, first + number * every + size)


def report_body(
    event: Event,
    request: ReportRequest,
    due: Due,
    settings: OpenAdr3Settings,
    connection: Connection,
    snapshot: FleetSnapshot,
) -> dict[str, Any]:
    """An unknown figure is left out, and its interval says that it is missing."""
    kind, figure = request.payload_type, _FIGURES[request.payload_type]
    unit = (request.units or figure.usual_unit).upper()
    is_measured = request.historical and kind not in _OF_THE_PRESENT
    intervals = []
    for place, (number, start_s, end_s) in enumerate(due.intervals):
        value = _mean(connection, figure.column, start_s, end_s) if is_measured else _present(kind, snapshot)
        payloads: list[dict[str, Any]] = []
        if value is not None:
            hours = (end_s - start_s) / 3600 if unit.endswith("H") and figure.column != "stored_wh" else 1
            value *= hours / WATTS_IN.get(unit.removesuffix("H"), 1) * (settings.sign if figure.signed else 1)
            payloads.append({"type": kind, "values": [round(value, 6) + 0.0]})
        is_stale = not is_measured and not (request.historical and due.at_s - end_s < 1 and len(due.intervals) == 1)
        if value is None or is_stale:
            payloads.append({"type": "DATA_QUALITY", "values": ["MISSING" if value is None else "ESTIMATED"]})
        period = {"start": _moment(start_s), "duration": f"PT{round(end_s - start_s)}S"}
        is_implied = len(event.intervals) == 1 and len(due.intervals) > 1
        intervals.append({"id": place if is_implied else number, "intervalPeriod": period, "payloads": payloads})
    descriptor = {"objectType": "REPORT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": unit}
    return ({"programID": event.program_id} if settings.version == "3.0.1" else {}) | {
        "eventID": event.id,
        "clientName": settings.client_name,
        "reportName": f"{kind} {_moment(due.intervals[0].start_s)} {event.id}",
        "payloadDescriptors": [descriptor | {"readingType": "SUMMED" if request.historical else "FORECAST"}],
        "resources": [{"resourceName": "AGGREGATED_REPORT", "intervals": intervals}],
    }


def _mean(connection: Connection, column: str, start_s: float, end_s: float) -> float | None:
    """A cycle in which no unit was heard says nothing."""
    c = schema.history.c
    known_s = case((c[column].is_not(None) & (c.units_online > 0), c.span_s), else_=0.0)
    within = c.time_ms >= schema.to_ms(start_s), c.time_ms < schema.to_ms(end_s)
    sums = select(func.sum(c[column] * known_s), func.sum(known_s), func.max(c.span_s)).where(*within)
    total, covered_s, cycle_s = connection.execute(sums).one()
    return total / covered_s if covered_s and covered_s + cycle_s >= _COVERED * (end_s - start_s) else None


def _present(kind: str, snapshot: FleetSnapshot) -> float | None:
    table, totals = snapshot.whole, snapshot.totals
    if not totals.units_online:
        return None
    if kind in _AVAILABLE:
        return float(getattr(totals, _AVAILABLE[kind].column))
    known = table.online(snapshot.now) & (table.soc >= 0)
    if not known.any():
        return None
    if kind == "STORAGE_USABLE_CAPACITY":
        return float((table.capacity_wh * (table.soc_max - table.soc_min)).sum(where=known))
    capacity_wh = table.capacity_wh.sum(where=known)
    return float(100 * (table.soc * table.capacity_wh).sum(where=known) / capacity_wh) if capacity_wh else None


def _moment(moment_s: float) -> str:
    return datetime.fromtimestamp(round(moment_s), UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
