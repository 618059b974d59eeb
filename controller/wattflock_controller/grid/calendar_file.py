"""Reads the events of an iCalendar file (ICS), with their recurrence rules, as times without the grid."""

import re
import warnings
from datetime import date, datetime, time, timedelta, tzinfo
from typing import Any

import icalendar
import recurring_ical_events
from icalendar.timezone import tzp

from wattflock_protocols import InputError

from .timetable import Span, joined

DAYS_AHEAD = 400
_MOST_EVENTS = 10_000
_TRAILING_SPACE = re.compile(r"(?<![ \t])[ \t]+(?=\n[^ \t])")  # but not where a long line has been folded


def calendar_spans(text: str, name: str, zone: tzinfo, now_s: float) -> list[Span]:
    """The events of the next `DAYS_AHEAD` days. `zone` is for the times that name none."""
    now = datetime.fromtimestamp(now_s, zone)
    tzp.use("zoneinfo")  # which also forgets the zones that an earlier file defined
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a zone that it has recognised by the end of its name
            calendar = icalendar.Calendar.from_ical(_TRAILING_SPACE.sub("", text).strip().encode())
        for event in calendar.walk("VEVENT"):
            _check(event)
        events = recurring_ical_events.of(calendar).between(now - timedelta(days=1), now + timedelta(days=DAYS_AHEAD))
        spans = joined(
            (_seconds(event["DTSTART"].dt, zone), _seconds(event["DTEND"].dt, zone))
            for event in events
            if str(event.get("STATUS", "")).upper() != "CANCELLED"
        )
    except Exception as error:  # the libraries raise many kinds
        raise InputError(f"{name} cannot be read as a calendar: {str(error)[:200]}") from None
    if len(spans) > _MOST_EVENTS:
        raise InputError(f"{name} has over {_MOST_EVENTS:,} events in the next {DAYS_AHEAD} days")
    return spans


def _check(event: Any) -> None:
    """Refuses what the libraries would pass over, or read as something else."""
    title = f"the event “{event.get('SUMMARY') or event.get('UID') or 'without a name'}”"
    if event.errors:
        raise ValueError(f"{title} has a bad {event.errors[0][0] or 'line'}: {event.errors[0][1]}")
    if str(event.get("STATUS", "")).upper() == "CANCELLED":
        return
    if "DTSTART" not in event:
        raise ValueError(f"{title} has no DTSTART")
    if isinstance(event["DTSTART"].dt, datetime) and "DTEND" not in event and "DURATION" not in event:
        raise ValueError(f"{title} has no DTEND and no DURATION")
    for value in (event[key] for key in ("DTSTART", "DTEND") if key in event):
        if "TZID" in value.params and isinstance(value.dt, datetime) and value.dt.tzinfo is None:
            raise ValueError(f"{title} is in the time zone {value.params['TZID']}, which is not known")
    rules = event.get("RRULE", [])
    for rule in rules if isinstance(rules, list) else [rules]:
        too_fine = {"SECONDLY", "MINUTELY"} & set(rule.get("FREQ", ()))
        if too_fine or len(rule.get("BYSECOND", ())) > 1 or len(rule.get("BYMINUTE", ())) > 4:
            raise ValueError(f"{title} comes again every few minutes, which is no load shedding")


def _seconds(moment: date, zone: tzinfo) -> float:
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, time())
    return (moment if moment.tzinfo else moment.replace(tzinfo=zone)).timestamp()
