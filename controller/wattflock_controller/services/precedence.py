"""Which program has which units, when several are within their times."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from itertools import pairwise, takewhile
from typing import Literal, NamedTuple, TypeAlias

from wattflock_controller.dispatch.scope import WHOLE_FLEET, Scope

from .programs import Plan, Program
from .repeat import Span

Standing: TypeAlias = Literal["runs", "shares", "partly displaced", "displaced"]


class InForce(NamedTuple):
    program: Program  # as its present occurrence
    scope: Scope = WHOLE_FLEET
    earning: Program | None = None  # of a lower priority, which uses the power and the energy that `program` leaves


class Stretch(NamedTuple):
    """A time in which a program's standing does not change."""

    program: Program
    start: datetime
    end: datetime
    standing: Standing


def in_force(programs: Iterable[Program], now: datetime, all_groups: frozenset[str] = frozenset()) -> list[InForce]:
    """Highest priority first. Each program gets those of its groups that no higher one has.

    With `all_groups`, a program for the whole fleet is displaced once the others have every group.
    """
    spans = [(program, program.next_span(now)) for program in programs]
    running = [program.during(span) for program, span in spans if span and span[0] <= now]
    found: list[InForce] = []
    taken, all_taken = frozenset[str](), False
    for program in sorted(running, key=lambda program: (-program.priority, program.id)):
        groups = None if program.groups is None else frozenset(program.groups)
        if not all_taken and (groups is None or groups - taken):
            found.append(InForce(program, Scope(groups, taken if groups is None else taken & groups)))
            taken |= groups or frozenset()
            all_taken = groups is None or (bool(all_groups) and all_groups <= taken)
        elif (host := next((held for held in found if _may_share(held, program)), None)) is not None:
            found[found.index(host)] = host._replace(earning=program)
    return found


def _may_share(host: InForce, program: Program) -> bool:
    ours, theirs = program.service, host.program.service
    same_units = set(program.groups or ()) == set(host.program.groups or ())
    fits = theirs.leaves_room and ours.uses_room and ours.target_basis == theirs.target_basis
    return host.earning is None and same_units and fits


def standing(program: Program, running: Iterable[InForce]) -> Standing:
    """Of a program that is within its time."""
    for held in running:
        if held.program.id == program.id:
            return "partly displaced" if held.scope.without else "runs"
        if held.earning and held.earning.id == program.id:
            return "shares"
    return "displaced"


def overlap(first: Plan, second: Plan, since: datetime) -> Span | None:
    """The first time after `since` at which both would be running."""
    firsts, seconds = first.spans(since), second.spans(since)
    one, other = next(firsts, None), next(seconds, None)
    while one and other:
        if one[0] < other[1] and other[0] < one[1]:
            return max(one[0], other[0]), min(one[1], other[1])
        if one[1] <= other[1]:
            one = next(firsts, None)
        else:
            other = next(seconds, None)
    return None


def timeline(
    programs: Iterable[Program], start: datetime, end: datetime, all_groups: frozenset[str] = frozenset()
) -> list[Stretch]:
    """What each program will do between those times, in order of time."""
    coming = sorted(_occurrences(programs, start, end), key=lambda program: program.start, reverse=True)
    edges = sorted({min(max(edge, start), end) for program in coming for edge in (program.start, program.end)})
    stretches: list[Stretch] = []
    latest: dict[int, int] = {}  # each program's last place in `stretches`
    begun: list[Program] = []
    for since, until in pairwise(edges):
        while coming and coming[-1].start <= since:
            begun.append(coming.pop())
        begun = [program for program in begun if program.end > since]
        running = in_force(begun, since, all_groups)
        for program in begun:
            now_is = standing(program, running)
            before = stretches[latest[program.id]] if program.id in latest else None
            if before and (before.end, before.standing) == (since, now_is):
                stretches[latest[program.id]] = before._replace(end=until)
            else:
                latest[program.id] = len(stretches)
                stretches.append(Stretch(program, since, until, now_is))
    return stretches


def _occurrences(programs: Iterable[Program], start: datetime, end: datetime) -> Iterator[Program]:
    for program in programs:
        if not program.stopped_at:
            yield from map(program.during, takewhile(lambda span: span[0] < end, program.spans(start)))
