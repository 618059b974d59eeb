"""The coming events of one group, as its households are told of them."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from wattflock_controller.grid.reserve import Outage
from wattflock_protocols.messages import MAX_EVENTS, OUTAGE, Event

from .precedence import timeline
from .programs import Program

AHEAD = timedelta(days=7)


def coming_events(
    programs: Iterable[Program], outages: Iterable[Outage], group: str, since: datetime, now: datetime
) -> tuple[Event, ...]:
    """Soonest first. `since` moves only a few times a day, so that each event's end does not cost a new notice."""
    until = since + AHEAD
    # Seen from this group, each of them wants the same units.
    ours = [p.model_copy(update={"groups": None}) for p in programs if p.groups is None or group in p.groups]
    events = _program_events(ours, since, until)
    for outage in outages:
        if outage.group in (None, group) and outage.end > since and outage.start < until:
            name = f"{OUTAGE} {outage.start.timestamp():.0f}"
            events.append(Event(id=name, kind=OUTAGE, name=outage.name, start=outage.start, end=outage.end))
    events.sort(key=lambda event: event.start)
    if len(events) > MAX_EVENTS:
        events = [event for event in events if event.end > now][:MAX_EVENTS]
    return tuple(events)


def _program_events(programs: Sequence[Program], since: datetime, until: datetime) -> list[Event]:
    """A program that a higher one interrupts gives an event for each stretch in which it runs."""
    events: list[Event] = []
    latest: dict[tuple[int, datetime], int] = {}  # each occurrence's last place in `events`
    repeating = {program.id for program in programs if program.repeat}
    for program, start, end, standing in timeline(programs, since, until):
        if standing == "displaced":
            continue
        start = program.start if start == since else start
        end = program.end if end == until else end
        place = latest.get((program.id, program.start))
        if place is not None and events[place].end == start:
            events[place] = events[place].model_copy(update={"end": end})
            continue
        latest[program.id, program.start] = len(events)
        day = f" {program.start:%Y-%m-%d}" if program.id in repeating else ""
        name = f"{program.id}{day}" + (f" from {start.timestamp():.0f}" if start > program.start else "")
        events.append(Event(id=name, kind=program.service.kind, name=program.name, start=start, end=end))
    return events
