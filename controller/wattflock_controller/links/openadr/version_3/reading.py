"""Reads an OpenADR 3 event. It reads leniently, because most of the guide's own examples fail the schema."""

import hashlib
import json
import re
from datetime import UTC, datetime
from typing import Any

from dateutil.relativedelta import relativedelta

from wattflock_controller.links.openadr.events import (
    FOR_EVER_S,
    LOWEST_PRIORITY,
    MOST_STEPS,
    Event,
    Interval,
    NotUnderstoodError,
    Order,
    ReportRequest,
    Step,
    fraction_of,
    printable,
)
from wattflock_controller.links.openadr.settings import OpenAdr3Settings
from wattflock_controller.links.openadr.values import level_w, ordered

from .reports import why_not_reported

_ORDERS: dict[str, Order] = {
    "DISPATCH_SETPOINT": "power_w",
    "CONTROL_SETPOINT": "power_w",
    "DISPATCH_SETPOINT_RELATIVE": "change_w",
    "SIMPLE": "change_w",
    "PRICE": "price_per_mwh",
    "EXPORT_PRICE": "export_price_per_mwh",
    "IMPORT_CAPACITY_LIMIT": "import_limit_w",
    "EXPORT_CAPACITY_LIMIT": "export_limit_w",
    "IMPORT_CAPACITY_SUBSCRIPTION": "usual_import_limit_w",
    "EXPORT_CAPACITY_SUBSCRIPTION": "usual_export_limit_w",
    "ALERT_POSSIBLE_OUTAGE": "reserve_soc",
    "CHARGE_STATE_SETPOINT": "reserve_soc",
}
_DURATION = re.compile(r"P{0}Y)?{0}M)?{0}W)?{0}D)?(?:T{0}H)?{0}M)?{0}S)?)?".format(r"(?:(\d{1,12}(?:\.\d+)?)"))
_ENDLESS_YEARS = 100
_UNROLLED_S = 10 * 86_400  # of a repeating event. The mapping starts up to eight days back, and must get past today

Json = dict[str, Any]


def revision_of(body: Json, program: Json) -> str:
    content = {key: value for key, value in body.items() if not key.endswith("DateTime")}
    text = json.dumps([content, program.get("payloadDescriptors")], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def read_event(body: Json, program: Json, settings: OpenAdr3Settings, now_s: float) -> Event:
    """`program` is the event's, which may describe its payloads. It raises NotUnderstoodError if it is unreadable."""
    event = named(body, program)
    try:
        if isinstance(priority := body.get("priority"), int):
            event.priority = min(max(priority, 0), LOWEST_PRIORITY - 1)
        _read_times(event, body, settings, now_s)
        descriptors = [*(program.get("payloadDescriptors") or ()), *(body.get("payloadDescriptors") or ())]
        _read_orders(event, body, {_type_of(each): each for each in descriptors}, settings)
        _read_reports(event, body)
    except NotUnderstoodError:
        raise
    except (TypeError, AttributeError, LookupError, ValueError, OverflowError):
        raise NotUnderstoodError("it is not laid out as an OpenADR event") from None
    if not (event.orders or event.reports or event.set_aside or body.get("intervals")):
        event.set_aside.append("it has no intervals, and asks for no report")
    return event


def named(body: Json, program: Json) -> Event:
    """With nothing read but its names."""
    name = printable(body.get("eventName") or "", 64) or printable(f"Event {body['id']}", 64)
    return Event(
        id=str(body["id"]),
        name=name,
        revision=revision_of(body, program),
        content_revision=revision_of(body, {}),
        program_id=str(body.get("programID")),
    )


def _read_times(event: Event, body: Json, settings: OpenAdr3Settings, now_s: float) -> None:
    """An interval with no start of its own follows the one before."""
    usual = body.get("intervalPeriod") or {}
    listed = body.get("intervals") or []
    next_s = _moment_s(usual.get("start"), now_s) if usual.get("start") else None
    if _is_at_once(usual.get("start")):
        event.now_s = now_s
    shift_s = 0.0
    for place, interval in enumerate(listed or [{"id": 0}] * bool(usual)):
        own = interval.get("intervalPeriod") or {}
        if own.get("start"):
            if next_s is None and _is_at_once(own["start"]):
                event.now_s = now_s
            next_s = _moment_s(own["start"], now_s if next_s is None else next_s)
        if next_s is None or not (duration := own.get("duration") or usual.get("duration")):
            raise NotUnderstoodError("an interval has no start, or no duration")
        if spread := own.get("randomizeStart") or (place == 0 and usual.get("randomizeStart")):
            spread_s = _end_s(0.0, str(spread).removeprefix("-")) % FOR_EVER_S
            shift_s = round((2 * fraction_of(settings.client_name, event.id) - 1) * spread_s)
        start_s, next_s = next_s, _end_s(next_s, duration)
        event.intervals.append(Interval(int(interval.get("id", place)), start_s + shift_s, next_s + shift_s))
    if not event.intervals:
        return
    first_s, last_s = event.intervals[0].start_s, max(interval.end_s for interval in event.intervals)
    # With no intervals of its own it only asks for reports, and its period then repeats for as long as it is listed.
    event.end_s = _end_s(first_s, body["duration"]) if body.get("duration") else last_s if listed else FOR_EVER_S
    if event.end_s > last_s and last_s - first_s >= 1:
        event.repeats_every_s = last_s - first_s


def _read_orders(event: Event, body: Json, descriptors: dict[str, Json], settings: OpenAdr3Settings) -> None:
    """If one value of a payload's type is wrong, the whole type is set aside, since half a schedule may do harm."""
    steps: dict[str, list[Step]] = {}
    reasons: dict[str, str] = {}
    for (_, start_s, end_s), interval in zip(event.intervals, body.get("intervals") or [], strict=False):
        for payload in interval.get("payloads") or ():
            kind, values = str(payload["type"]), list(payload["values"])
            each_s = (end_s - start_s) / max(len(values), 1)
            try:
                for place, value in enumerate(values):
                    amount = _amount(kind, value, descriptors.get(kind, {}), settings)
                    if amount is not None and each_s > 0:
                        step = Step(start_s + place * each_s, start_s + (place + 1) * each_s, amount)
                        steps.setdefault(kind, []).append(step)
            except NotUnderstoodError as error:
                reasons.setdefault(kind, str(error))
    if sum(map(len, steps.values())) > MOST_STEPS:
        raise NotUnderstoodError(f"it has more than {MOST_STEPS:,} values")
    kinds = [kind for kind in _ORDERS if kind in steps and kind not in reasons]
    # A server may send a simple level beside a power, for clients that know no better. The power then counts.
    if "SIMPLE" in kinds and any(_ORDERS[kind].endswith(("power_w", "change_w")) for kind in kinds if kind != "SIMPLE"):
        kinds.remove("SIMPLE")
    for kind in kinds:
        if "PRICE" in kind:
            currency = _currency(descriptors.get(kind, {}), settings)
            if event.currency not in (None, currency):
                reasons[kind] = f"it is in {currency}, and the event's other prices are in {event.currency}"
                continue
            event.currency = currency
        event.orders.setdefault(_ORDERS[kind], []).extend(steps[kind])
    if event.repeats_every_s:
        rounds = min(event.end_s - event.intervals[0].start_s, _UNROLLED_S) / event.repeats_every_s
        if any(rounds * len(each) > MOST_STEPS for each in event.orders.values()):
            raise NotUnderstoodError(f"it repeats to more than {MOST_STEPS:,} values in ten days")
    event.misses_an_order = any(kind in _ORDERS for kind in reasons)
    event.set_aside += [f"{printable(kind, 40)} is set aside, because {why}" for kind, why in reasons.items()]


def _amount(kind: str, value: object, descriptor: Json, settings: OpenAdr3Settings) -> float | None:
    if (order := _ORDERS.get(kind)) is None:
        says = f". It says: {printable(value, 200)}" if kind.startswith("ALERT") else ""
        raise NotUnderstoodError(f"wattflock has no use for it{says}")
    if kind == "ALERT_POSSIBLE_OUTAGE":
        return settings.outage_soc
    if kind == "SIMPLE":
        return level_w(value, settings)
    if order.endswith("limit_w") and settings.node is None:
        raise NotUnderstoodError("the config names no node for limits")
    if kind == "CONTROL_SETPOINT" and not descriptor.get("units"):
        raise NotUnderstoodError("it names no unit, and so may be no power")
    if "PRICE" in kind:
        _currency(descriptor, settings)
    return ordered(order, value, descriptor.get("units"), settings)


def _currency(descriptor: Json, settings: OpenAdr3Settings) -> str:
    currency = str(descriptor.get("currency") or settings.currency).upper()
    if not re.fullmatch("[A-Z]{3}", currency):
        raise NotUnderstoodError("neither it nor the config names a currency")
    return currency


def _read_reports(event: Event, body: Json) -> None:
    for descriptor in (body.get("reportDescriptors") or [])[:20]:
        given = {key: value for key, value in descriptor.items() if value is not None}
        frequency = int(given.get("frequency", -1))
        request = ReportRequest(
            payload_type=_type_of(descriptor),
            units=given.get("units"),
            start_interval=int(given.get("startInterval", -1)),
            intervals=int(given.get("numIntervals", -1)),
            historical=given.get("historical", True),
            frequency=frequency,
            repeat=int(given.get("repeat", -1 if frequency > 0 or event.repeats_every_s else 1)),
            own_intervals=frequency == 0 or given.get("reportIntervals") == "OPEN_INTERVALS",
        )
        if why := why_not_reported(request):
            event.set_aside.append(f"{printable(request.payload_type, 40)} is not reported, because {why}")
        else:
            event.reports.append(request)


def _type_of(descriptor: Json) -> str:
    return str(descriptor.get("payloadType") or descriptor.get("payLoadType"))  # as the guide spells it once


def _is_at_once(start: object) -> bool:
    return str(start).startswith(("0001-01-01", "0000-00-00"))


def _moment_s(text: object, at_once_s: float) -> float:
    """A time with no zone is in UTC."""
    if _is_at_once(text):
        return at_once_s
    try:
        moment = datetime.fromisoformat(str(text))
    except ValueError:
        raise NotUnderstoodError(f"{printable(text, 40)} is not a time") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _end_s(start_s: float, duration: object) -> float:
    if not (found := _DURATION.fullmatch(str(duration))):
        raise NotUnderstoodError(f"{printable(duration, 40)} is not a duration")
    years, months, weeks, days, hours, minutes, seconds = (float(part or 0) for part in found.groups())
    if years + months / 12 >= _ENDLESS_YEARS or start_s >= FOR_EVER_S / 10:
        return FOR_EVER_S
    if years or months:
        start_s = (datetime.fromtimestamp(start_s, UTC) + relativedelta(months=round(12 * years + months))).timestamp()
    return min(start_s + seconds + 60 * (minutes + 60 * (hours + 24 * (days + 7 * weeks))), FOR_EVER_S)
