"""An OpenADR event of any version, in wattflock's own units and sign. Times are seconds since 1970."""

import hashlib
import math
from collections.abc import Iterable, Iterator
from itertools import count, groupby, pairwise
from typing import Literal, NamedTuple, TypeAlias

from pydantic import BaseModel

FOR_EVER_S = 1e12
LOWEST_PRIORITY = 100
MOST_STEPS = 20_000

Order: TypeAlias = Literal[
    "power_w",  # of the batteries
    "change_w",  # from the baseline
    "price_per_mwh",
    "export_price_per_mwh",
    "import_limit_w",
    "export_limit_w",
    "usual_import_limit_w",  # which holds when no other limit does
    "usual_export_limit_w",
    "reserve_soc",
]


class NotUnderstoodError(ValueError):
    """An event, or a part of one, is set aside. The text is the reason."""


class Step(NamedTuple):
    start_s: float
    end_s: float
    value: float


class Interval(NamedTuple):
    id: int
    start_s: float
    end_s: float


class ReportRequest(BaseModel):
    """With the meanings that OpenADR 3 gives these fields."""

    payload_type: str
    units: str | None = None
    start_interval: int = -1
    intervals: int = -1
    historical: bool = True
    frequency: int = -1
    repeat: int = 1
    own_intervals: bool = False  # the client chooses what times to report on


class Event(BaseModel):
    """It is stored as it is, so a field that is added needs a default."""

    id: str
    name: str
    revision: str  # changes whenever the server changes the event
    content_revision: str = ""  # the same, but a change of its program or of the settings leaves this one alone
    now_s: float | None = None  # the time that "now" stands for, if the event starts "now"
    program_id: str = ""
    priority: int = LOWEST_PRIORITY  # the lower wins
    intervals: list[Interval] = []
    repeats_every_s: float | None = None
    end_s: float = FOR_EVER_S  # which may cut its intervals short
    orders: dict[Order, list[Step]] = {}
    currency: str | None = None
    reports: list[ReportRequest] = []
    set_aside: list[str] = []  # the reason for each part that is not followed
    misses_an_order: bool = False  # a part that is set aside is of a kind that the fleet would follow

    def steps(self, order: Order, since_s: float, until_s: float) -> list[Step]:
        """Those between the two times, repeated and cut as the event says, with no two at once."""
        steps, found = self.orders.get(order, []), list[Step]()
        until_s = min(until_s, self.end_s)
        for shift_s in self._shifts_s(since_s, until_s) if steps else ():
            moved = (Step(max(a + shift_s, since_s), min(b + shift_s, until_s), value) for a, b, value in steps)
            found += [step for step in moved if step.start_s < step.end_s]
            if len(found) > MOST_STEPS:
                break
        if order == "reserve_soc":  # where a warning and a state of charge overlap, the household gets the higher
            by_soc = groupby(sorted(found, key=lambda step: -step.value), key=lambda step: step.value)
            return one_at_a_time(list(layer) for _, layer in by_soc)
        return one_at_a_time([found])

    def interval(self, place: int) -> Interval | None:
        """Counted through the repetitions. None if the event has ended by then."""
        if not self.intervals or (place >= len(self.intervals) and not self.repeats_every_s):
            return None
        round_number, place = divmod(place, len(self.intervals))
        number, start_s, end_s = self.intervals[place]
        shift_s = round_number * (self.repeats_every_s or 0.0)
        return (
            Interval(number, start_s + shift_s, min(end_s + shift_s, self.end_s))
            if start_s + shift_s < self.end_s
            else None
        )

    def _shifts_s(self, since_s: float, until_s: float) -> Iterator[float]:
        if not self.repeats_every_s:
            yield 0.0
            return
        first_s = self.intervals[0].start_s
        for number in count(max(math.floor((since_s - first_s) / self.repeats_every_s), 0)):
            if first_s + number * self.repeats_every_s >= until_s:
                return
            yield number * self.repeats_every_s


def one_at_a_time(layers: Iterable[list[Step]]) -> list[Step]:
    """Where steps overlap, the earlier layer wins, and within a layer the step that starts later."""
    ranked = [(step, (rank, -step.start_s)) for rank, layer in enumerate(layers) for step in layer]
    waiting = sorted(ranked, key=lambda each: -each[0].start_s)
    running: list[tuple[Step, tuple[int, float]]] = []
    found = []
    for start_s, end_s in pairwise(sorted({edge for step, _ in ranked for edge in step[:2]})):
        while waiting and waiting[-1][0].start_s <= start_s:
            running.append(waiting.pop())
        if running := [each for each in running if each[0].end_s > start_s]:
            found.append(Step(start_s, end_s, min(running, key=lambda each: each[1])[0].value))
    return found


def fraction_of(*names: str) -> float:
    """From 0 to 1, and the same for the same names, so a random start does not move at each poll or restart."""
    return int.from_bytes(hashlib.sha256(repr(names).encode()).digest()[:4]) / 2**32


def printable(text: object, longest: int) -> str:
    """For a name that the server chose."""
    return "".join(filter(str.isprintable, str(text)))[:longest].strip()
