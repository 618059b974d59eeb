"""Tells webhooks and mail recipients when an alarm is raised and when it clears. The cycle never waits for it."""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

from pydantic import BaseModel, ValidationError

from wattflock_controller.foundation.processes import in_background
from wattflock_controller.store import schema

from .alarms import Alarm
from .notification_delivery import Destination, destinations
from .notification_settings import NotificationSettings
from .notification_text import Change, Digest

_log = logging.getLogger(__name__)

_STATE_KEY = "notifications"
_POLL_S = 1.0
_MOST_LISTED = 50
_FIRST_RETRY_S, _LONGEST_RETRY_S = 5.0, 300.0
_GIVE_UP_AFTER_S = 86_400.0
_FAILURES_FOR_A_PROBLEM = 3
_STUCK_AFTER_S = 120.0  # a socket's timeout covers neither a name lookup nor an answer that trickles in
_SETTLING_S = 120.0  # a new controller needs up to 80 s to find again that a unit is offline


class AlarmSource(NamedTuple):
    """The coordinator, for one time in its seat."""

    epoch: int
    state: Mapping[str, Any]  # the database's `state` table, as it was when the seat was taken
    alarms: Callable[[], list[Alarm]]


class _Progress(BaseModel):
    """What the next coordinator needs, so that it neither repeats nor loses a notification."""

    last_id: int
    standing: list[Change] = []
    unsent: dict[str, Digest] = {}  # by each destination's key


class Notifier:
    """Any thread may read `problem`."""

    def __init__(self, settings: NotificationSettings, store: Callable[[dict[str, Any]], None]) -> None:
        """`store` is given a row for the `state` table, and must not block."""
        self.problem: str | None = None
        self._settings = settings
        self._store = store
        self._destinations = destinations(settings)
        self._epoch: int | None = None
        self._outboxes: list[_Outbox] = []
        self._standing: dict[tuple[str, str], Change] = {}  # announced as raised, and not yet as cleared
        self._inherited: set[tuple[str, str]] = set()  # those of them that an earlier coordinator announced
        self._settled_at = -math.inf
        self._last_id = 0
        self._stored: _Progress | None = None

    @contextmanager
    def running(self, source: Callable[[], AlarmSource | None]) -> Iterator[None]:
        def notify(stopping: threading.Event) -> None:
            while self._destinations and not stopping.wait(_POLL_S):
                try:
                    self.step(source(), time.monotonic(), time.time())
                except Exception:
                    _log.exception("cannot work out the notifications")
                    self.problem = "an internal error, which is in the log"
            self.finish(time.monotonic(), patience_s=1)

        with in_background(notify):
            yield

    def step(self, source: AlarmSource | None, now: float, wall_s: float) -> None:
        """Look at the alarms, and start each message that is due. With no source, another controller sends."""
        if source is None:
            self._epoch, self._outboxes, self.problem = None, [], None
            return
        alarms = source.alarms()
        if source.epoch != self._epoch:
            self._take_over(source, alarms, now)
        wanted = [alarm for alarm in alarms if self._wanted(alarm.kind)]
        news = Digest(changes=tuple(self._changes(wanted, now, schema.to_ms(wall_s))))
        self._last_id = max([self._last_id, *(alarm.id for alarm in alarms)])
        for outbox in self._outboxes:
            outbox.add(news)
            outbox.send_if_due(now)
        self.finish(now)

    def finish(self, now: float, patience_s: float = 0) -> None:
        """Take note of the attempts that end within that time."""
        if self._epoch is None:
            return
        wait([outbox.attempt for outbox in self._outboxes if outbox.attempt], patience_s)
        for outbox in self._outboxes:
            outbox.take_result(now)
        self.problem = "; ".join(filter(None, (outbox.problem(now) for outbox in self._outboxes))) or None
        unsent = {outbox.destination.key: outbox.unsent for outbox in self._outboxes}
        progress = _Progress(last_id=self._last_id, standing=list(self._standing.values()), unsent=unsent)
        if progress != self._stored:
            self._store({"key": _STATE_KEY, "value": progress.model_dump(mode="json")})
            self._stored = progress

    def _wanted(self, kind: str) -> bool:
        return self._settings.kinds is None or kind in self._settings.kinds

    def _take_over(self, source: AlarmSource, alarms: list[Alarm], now: float) -> None:
        try:
            progress = _Progress.model_validate(source.state.get(_STATE_KEY))
        except ValidationError:  # as on the first start, when alarms that are already over are not news
            progress = _Progress(last_id=max((alarm.id for alarm in alarms), default=0))
        self._epoch, self._last_id, self._stored = source.epoch, progress.last_id, None
        self._standing = {(told.kind, told.scope): told for told in progress.standing if self._wanted(told.kind)}
        self._inherited, self._settled_at = set(self._standing), now + _SETTLING_S
        self._outboxes = [
            _Outbox(destination, progress.unsent.get(destination.key, Digest()), self._settings.min_interval_s)
            for destination in self._destinations
        ]

    def _changes(self, alarms: list[Alarm], now: float, now_ms: int) -> Iterator[Change]:
        """A new controller clears some alarms only because it knows nothing yet, and soon raises them again.

        So an inherited alarm stands until the controller has settled, and its return is not news.
        """
        if now >= self._settled_at:
            self._inherited.clear()
        listed = {alarm.id: alarm for alarm in alarms}
        for key, told in list(self._standing.items()):
            alarm = listed.get(told.id)  # one that was acknowledged leaves the list as it clears
            cleared_ms = alarm.cleared_ms if alarm else now_ms
            if cleared_ms is not None and key not in self._inherited:
                yield self._standing.pop(key).cleared(cleared_ms)
        for alarm in alarms:
            if alarm.cleared_ms is not None and alarm.id <= self._last_id:
                continue
            raised = Change.of(alarm)
            if standing := self._standing.get(key := (raised.kind, raised.scope)):
                if standing.id != raised.id:
                    self._standing[key] = raised
                    self._inherited.discard(key)
                continue
            yield raised
            if alarm.cleared_ms is None:
                self._standing[key] = raised
            else:
                yield raised.cleared(alarm.cleared_ms)


class _Outbox:
    """One destination's changes. Each attempt has its own thread, so that no destination waits for another."""

    def __init__(self, destination: Destination, unsent: Digest, min_interval_s: float) -> None:
        self.destination = destination
        self.attempt: Future[str | None] | None = None
        self._min_interval_s = min_interval_s
        self._sending, self._waiting = Digest(), unsent
        self._began = self._due = self._failing_since = -math.inf
        self._retry_s = _FIRST_RETRY_S
        self._failures = 0
        self._failure: str | None = None

    @property
    def unsent(self) -> Digest:
        return (self._sending + self._waiting).listing(_MOST_LISTED)

    def problem(self, now: float) -> str | None:
        if self.attempt and now - self._began > _STUCK_AFTER_S:
            return f"{self.destination.name}: no answer in time"
        return f"{self.destination.name}: {self._failure}" if self._failures >= _FAILURES_FOR_A_PROBLEM else None

    def add(self, news: Digest) -> None:
        self._waiting = (self._waiting + news).listing(_MOST_LISTED)

    def send_if_due(self, now: float) -> None:
        if self.attempt or now < self._due or not self._waiting.changes:
            return
        digest, attempt = self._waiting, Future[str | None]()
        # A daemon, unlike an executor's thread, cannot keep the process from ending.
        threading.Thread(
            target=lambda: attempt.set_result(self.destination.attempt(digest)), name="notification", daemon=True
        ).start()
        self.attempt, self._began = attempt, now
        self._sending, self._waiting = digest, Digest()

    def take_result(self, now: float) -> None:
        if not (self.attempt and self.attempt.done()):
            return
        failure, name = self.attempt.result(), self.destination.name
        if failure != self._failure:
            _log.warning("%s %s", name, f"fails: {failure}" if failure else "works again")
        if failure:
            self._retry_later(now)
        else:
            self._failures, self._retry_s, self._failing_since = 0, _FIRST_RETRY_S, -math.inf
            self._due = now + self._min_interval_s
        self.attempt, self._sending, self._failure = None, Digest(), failure

    def _retry_later(self, now: float) -> None:
        self._failures += 1
        self._due = now + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        if self._failing_since == -math.inf:
            self._failing_since = now
        elif now - self._failing_since >= _GIVE_UP_AFTER_S:
            _log.error("%s: gave up on %d changes of alarms", self.destination.name, len(self._sending.changes))
            self._sending, self._failing_since = self._sending.listing(0), -math.inf  # the next message counts them
        self._waiting = self.unsent
