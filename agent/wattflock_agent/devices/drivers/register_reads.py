"""Reading a profile's registers in few requests, and touching no address that it does not name."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from wattflock_agent.devices.driver import Words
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

    def words(self, place: Place) -> Words:
        request, words = next(reply for reply in self._replies if _covers(reply[0], _request(place)))
        return tuple(words[place.address - request.start :][: place.size])

    def raw(self, register: Register) -> float | None:
        value = decode_number(self.words(register), register.type, self._order)
        return None if value in register.unknown else value

    def holds(self, condition: Condition | None) -> bool | None:
        raw = None if condition is None else self.raw(condition)
        return None if condition is None or raw is None else condition.holds(raw)

    def total(self, terms: Sequence[Scaled], rated_w: float | None = None) -> float | None:
        """Unknown if there are no terms, or if any is unknown."""
        total = 0.0
        for term in terms:
            raw, whole = self.raw(term), rated_w if term.of_rating else 1.0
            if raw is None or whole is None:
                return None
            total += raw * term.scale * whole
        return round(total, 9) if terms else None


class Reader:
    def __init__(self, bus: Bus, link: Link, places: Iterable[Place | None]) -> None:
        self._bus = bus
        self._link = link
        blocks = [_request(block) for block in link.blocks]
        self._requests: list[_Request] = []
        wanted = {_request(place) for place in places if place}
        for request in sorted(wanted, key=lambda request: (request.unit or -1, *request[1:])):
            if self._requests and (joined := _joined(self._requests[-1], request, blocks)):
                self._requests[-1] = joined
            else:
                self._requests.append(request)

    async def read(self) -> Snapshot:
        replies = [(r, await self._bus.read(r.table, r.start, r.end - r.start, r.unit)) for r in self._requests]
        return Snapshot(replies, self._link)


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
