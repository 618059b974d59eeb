"""Reading a profile's registers in few requests, and touching no address that it does not name."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple

from wattflock_agent.devices.driver import RefusedError, Words
from wattflock_agent.devices.transport.modbus import Bus
from wattflock_protocols.profile import Condition, Link, Place, Register, Scaled, Table
from wattflock_protocols.registers import decode_number

_LONGEST_READ = 120


class _Request(NamedTuple):
    unit: int | None
    table: Table
    start: int
    end: int


class Snapshot:
    """The words of one round of reads. Each value comes whole from a single request."""

    def __init__(self, replies: list[tuple[_Request, list[int]]], link: Link) -> None:
        self._replies = replies
        self._order = link.word_order

    def has(self, place: Place) -> bool:
        """False for an optional register that the device lacks."""
        wanted = _request(place)
        return any(_covers(request, wanted) for request, _ in self._replies)

    def words(self, place: Place) -> Words:
        """Empty for an optional register that the device lacks."""
        wanted = _request(place)
        for request, words in self._replies:
            if _covers(request, wanted):
                return tuple(words[wanted.start - request.start : wanted.end - request.start])
        return ()

    def raw(self, register: Register) -> float | None:
        words = self.words(register)
        value = decode_number(words, register.type, self._order) if words else None
        return None if value in register.unknown else value

    def holds(self, condition: Condition | None) -> bool | None:
        raw = None if condition is None else self.raw(condition)
        if condition is None or raw is None:
            return None
        if condition.holds(raw):
            return True
        return None if condition.else_unknown else False

    def total(self, terms: Sequence[Scaled], rated_w: float | None = None) -> float | None:
        """Unknown if there are no terms, or if any is unknown. An optional term that the device lacks is left out."""
        terms = [term for term in terms if not term.optional or self.has(term)]
        total = 0.0
        for term in terms:
            raw, whole = self.raw(term), rated_w if term.of_rating else 1.0
            if raw is None or whole is None:
                return None
            total += raw * term.scale * whole
        return round(total, 9) if terms else None


class Reader:
    """Reads a fixed set of registers. It finds out which optional ones the device lacks, and then leaves them out."""

    def __init__(self, bus: Bus, link: Link, places: Iterable[Place | None]) -> None:
        self._bus = bus
        self._link = link
        self._places = [place for place in places if place]
        self._requests = _fewest_requests(self._places, link.blocks)

    async def read(self) -> Snapshot:
        replies = []
        requests = []
        for request in self._requests:
            try:
                answered = [(request, await self._send(request))]
            except RefusedError:
                places = [place for place in self._places if _covers(request, _request(place))]
                if not any(place.optional for place in places):
                    raise
                answered = await self._read_apart(places)
            replies += answered
            requests += [request for request, _ in answered]
        self._requests = requests
        return Snapshot(replies, self._link)

    async def _read_apart(self, places: list[Place]) -> list[tuple[_Request, list[int]]]:
        """Reads the needed registers without their gaps, and each optional register alone."""
        needed = _fewest_requests([place for place in places if not place.optional], ())
        replies = [(request, await self._send(request)) for request in needed]
        for request in dict.fromkeys(_request(place) for place in places if place.optional):
            with suppress(RefusedError):
                replies.append((request, await self._send(request)))
        return replies

    async def _send(self, request: _Request) -> list[int]:
        return await self._bus.read(request.table, request.start, request.end - request.start, request.unit)


def _fewest_requests(places: Iterable[Place], blocks: Iterable[Place]) -> list[_Request]:
    safe_ranges = [_request(block) for block in blocks]
    requests: list[_Request] = []
    for request in sorted(set(map(_request, places)), key=lambda request: (request.unit or -1, *request[1:])):
        if requests and (joined := _joined(requests[-1], request, safe_ranges)):
            requests[-1] = joined
        else:
            requests.append(request)
    return requests


def _request(place: Place) -> _Request:
    return _Request(place.unit, place.table, place.address, place.address + place.size)


def _covers(outer: _Request, inner: _Request) -> bool:
    return outer[:2] == inner[:2] and outer.start <= inner.start and inner.end <= outer.end


def _joined(first: _Request, second: _Request, blocks: list[_Request]) -> _Request | None:
    """Registers in one block join across gaps. Others join if they touch, but never across a block's edge."""
    both = first._replace(end=max(first.end, second.end))
    if first[:2] != second[:2] or both.end - both.start > _LONGEST_READ:
        return None
    involved = [block for block in blocks if _covers(block, first) or _covers(block, second)]
    return (
        both if (any(_covers(block, both) for block in involved) if involved else second.start <= first.end) else None
    )
