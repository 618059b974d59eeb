"""Leases on seats, in the database.

A holder counts up its seat's `beat`. A standby that looks for a whole lease and sees no change may take the seat, with
a higher epoch. No wall clock is compared, and a database that comes back gives each holder a whole lease to renew.
"""

import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from sqlalchemy import Connection, Engine, delete, func, select, update
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.store import schema
from wattflock_controller.store.database import audit, read_state, upsert
from wattflock_controller.store.queries import Stored, load

from .placement import place
from .settings import ClusterSettings

_log = logging.getLogger(__name__)

COORDINATOR = 0
_LOOKS_PER_LEASE = 8
_GRACE_LEASES = 2.5  # to reach another broker. While NATS elects a leader, a standby could not subscribe either

_seats, _groups = schema.seats, schema.groups


class SeatAssignment(NamedTuple):
    """One controller's time in one seat."""

    seat: int | None  # None stands by
    epoch: int
    stored: Stored

    @classmethod
    def standing_by(cls) -> "SeatAssignment":
        return cls(None, 0, Stored())


class Seats:
    """Its thread replaces `assignment` and `groups`, and the cycle's follows them."""

    def __init__(self, engine: Engine, settings: ClusterSettings, together: Collection[frozenset[str]]) -> None:
        self.settings = settings
        self.assignment = SeatAssignment.standing_by()
        self.groups = frozenset[str]()  # of our seat
        self.count = 1
        self.unfit_for_s: Callable[[], float] = lambda: math.inf  # how long we have been unable to do a seat's work
        self.known_groups: Callable[[], Iterable[str]] = tuple
        self._engine = engine
        self._together = together
        self._renewed_at = -math.inf
        self._unchanged = Counter[tuple[int, int, int]]()  # looks at each seat, epoch and beat
        self._placed: dict[str, int] = {}

    @property
    def in_doubt(self) -> bool:
        """Whether a standby may have taken our seat."""
        return time.monotonic() > self._renewed_at + self.settings.lease_s

    def step_down(self, assignment: SeatAssignment, why: str) -> None:
        if assignment is self.assignment:
            _log.warning("no longer in seat %s: %s", assignment.seat, why)
            self.assignment = SeatAssignment.standing_by()

    def coordinates(self, connection: Connection) -> bool:
        """By the database, whatever we believe."""
        epoch = connection.scalar(select(_seats.c.epoch).where(_seats.c.number == COORDINATOR))
        return bool((self.assignment.seat, self.assignment.epoch) == (COORDINATOR, epoch))

    def keep(self, stopping: threading.Event) -> None:
        """Runs on a thread of its own. On the way out it gives up its seat, so that a standby need not wait."""
        while not stopping.wait(self.settings.lease_s / _LOOKS_PER_LEASE):
            try:
                self.look()
            except SQLAlchemyError:  # which has an alarm of its own
                self._unchanged.clear()
            except Exception:  # as when a newer controller has stored what we cannot read. The seat lapses
                _log.exception("cannot take or hold a seat")
                self._unchanged.clear()
        with suppress(SQLAlchemyError), self._engine.begin() as connection:
            ours = _seats.c.number == self.assignment.seat, _seats.c.epoch == self.assignment.epoch
            connection.execute(update(_seats).where(*ours).values(holder=None))

    def look(self) -> None:
        # With no transaction, so that a controller that hangs holds no lock against its successor.
        with self._engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
            if not (rows := connection.execute(select(_seats).order_by(_seats.c.number)).all()):
                upsert(connection, _seats, [{"number": COORDINATOR, "epoch": 0, "beat": 0}], keep_first=True)
            self.count = max(len(rows), 1)
            if (assignment := self.assignment).seat is not None:
                self._hold(connection, assignment)
                return
            seen = {(row.number, row.epoch, row.beat): row.holder for row in rows if not self.unfit_for_s()}
            self._unchanged = Counter({seat: self._unchanged[seat] + 1 for seat in seen})
            for seat, holder in seen.items():
                if (holder is None or self._unchanged[seat] > _LOOKS_PER_LEASE) and self._take(connection, *seat):
                    return

    def _hold(self, connection: Connection, assignment: SeatAssignment) -> None:
        began, fit = time.monotonic(), self.unfit_for_s() < _GRACE_LEASES * self.settings.lease_s
        ours = update(_seats).where(_seats.c.number == assignment.seat, _seats.c.epoch == assignment.epoch)
        if not connection.execute(ours.values(beat=_seats.c.beat + int(fit))).rowcount:
            self.step_down(assignment, "the database has it under another epoch")
            return
        self._renewed_at = began if fit else self._renewed_at
        if assignment.seat == COORDINATOR and (new := set(self.known_groups()) - self._placed.keys()):
            self._placed = {group: seat for group, seat in connection.execute(select(_groups))}  # noqa: C416
            _store(connection, place(dict.fromkeys(new, 1), self._placed, self.count, self._together))
        if (groups := _groups_of(connection, assignment.seat)) != self.groups:
            self.groups = groups

    def _take(self, connection: Connection, number: int, epoch: int, beat: int) -> bool:
        began, higher = time.monotonic(), next_epoch(connection)
        as_seen = _seats.c.number == number, _seats.c.epoch == epoch, _seats.c.beat == beat
        if not connection.execute(
            update(_seats).where(*as_seen).values(holder=self.settings.name, epoch=higher)
        ).rowcount:
            return False
        audit(connection, self.settings.name, f"took seat {number}", f"with epoch {higher}")
        _log.info("took seat %d, with epoch %d", number, higher)
        self.groups, self._placed = _groups_of(connection, number), {}
        self._renewed_at, self.assignment = (
            began,
            SeatAssignment(number, higher, load(self._engine, time.time(), self.groups)),
        )
        return True


def next_epoch(connection: Connection) -> int:
    """What is stored keeps it rising if the clock has gone back, and the clock if the database has."""
    highest = max(read_state(connection, "epoch") or 0, connection.scalar(select(func.max(_seats.c.epoch))) or 0)
    return max(highest + 1, schema.to_ms(time.time()))


def rearrange(engine: Engine, count: int, together: Collection[frozenset[str]], actor: str) -> None:
    """Spread the groups evenly over `count` seats. Each is taken anew, so a group that moves meets a higher epoch."""
    with engine.begin() as connection:
        epoch, sizes = next_epoch(connection), Counter(dict.fromkeys(connection.scalars(select(_groups.c.name)), 0))
        names = connection.scalars(select(schema.units.c.unit).union(select(schema.enrolments.c.name)))
        sizes.update(name.partition("/")[0] for name in names if "/" in name)
        connection.execute(delete(_seats))
        connection.execute(_seats.insert(), [{"number": number, "epoch": epoch, "beat": 0} for number in range(count)])
        connection.execute(delete(_groups))
        _store(connection, place(sizes, {}, count, together))
        audit(connection, actor, "set the number of seats", str(count))


def seating(connection: Connection) -> list[tuple[str | None, frozenset[str]]]:
    """Each seat's last holder, and its groups."""
    rows = connection.execute(select(_seats.c.holder, _seats.c.number).order_by(_seats.c.number)).all()
    return [(holder, _groups_of(connection, number)) for holder, number in rows]


def _groups_of(connection: Connection, seat: int | None) -> frozenset[str]:
    return frozenset(connection.scalars(select(_groups.c.name).where(_groups.c.seat == seat)))


def _store(connection: Connection, seats: dict[str, int]) -> None:
    if seats:
        upsert(connection, _groups, [{"name": group, "seat": seat} for group, seat in seats.items()], keep_first=True)
