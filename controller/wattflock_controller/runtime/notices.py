"""Tells each unit its coming events and its statements, off the cycle's path.

Each report names the notice that the agent holds. A notice is sent until the report names it, so nothing is retained
on the broker, and a lost notice or a takeover needs no special care.
"""

import asyncio
import hashlib
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from sqlalchemy import Engine, func, select
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.accounts.unit_statements import UnitStatements
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.services.events import coming_events
from wattflock_controller.services.programs import Program
from wattflock_controller.store import schema
from wattflock_controller.store.database import make_engine
from wattflock_controller.store.settlements import load_revision
from wattflock_controller.telemetry.inbox import Unit
from wattflock_protocols.messages import MAX_MESSAGE_BYTES, MAX_STATEMENTS, Event, Notice, UnitStatement

from .controller import Controller, SharedResources

_log = logging.getLogger(__name__)

_ROUND_S = 2.0
_MOST_A_ROUND = 500
_BETWEEN_BREAKS = 10  # notices, so that the cycle never waits for more than a few
_WINDOW_STEP_S = 6 * 3600
_REPEAT_S = 10.0, 3600.0  # at first, and at most


class _Contents(NamedTuple):
    id: str
    events: tuple[Event, ...]


@dataclass(slots=True)
class _Sent:
    notice_id: str
    at: float
    pause_s: float


class NoticeSender:
    """Every controller of a cluster runs one, for the units of its seat."""

    def __init__(self, resources: SharedResources, engine: Engine) -> None:
        self._resources = resources
        self._engine = engine
        self._programs: Sequence[Program] = ()
        self._program_rows: Sequence[Any] = ()
        self._statements: dict[int, UnitStatements | None] = {}  # by the revision's id, newest period first
        self._inputs: tuple[object, ...] = ()
        self._contents: dict[str, _Contents] = {}  # by group
        self._sent: dict[str, _Sent] = {}

    async def run(self, current: Callable[[], Controller]) -> None:
        """Until cancelled."""
        logged = None
        while True:
            await asyncio.sleep(min(_ROUND_S, self._resources.config.dispatch.cycle_s))
            try:
                await self.send_round(current())
            except (SQLAlchemyError, BrokenExecutor):  # the database has an alarm of its own
                pass
            except Exception as error:  # a notice commands nothing, so its failure must not stop the controller
                if repr(error) != logged:
                    _log.exception("the households' notices were not sent")
                logged = repr(error)

    async def send_round(self, controller: Controller) -> None:
        now = time.monotonic()
        listening = [unit for unit in controller.inbox.units if unit.notice_id and unit.enrolled]
        if not listening:
            return
        await self._refresh(controller.operator_state.outages, {unit.address.group for unit in listening})
        stale = (unit for unit in listening if unit.notice_id != self._contents[unit.address.group].id)
        due = list(islice((unit for unit in stale if self._is_due(unit, now)), _MOST_A_ROUND))
        for number, unit in enumerate(due, 1):
            self._send(unit, now)
            if number % _BETWEEN_BREAKS == 0:
                await asyncio.sleep(0.005)

    def _is_due(self, unit: Unit, now: float) -> bool:
        """A notice is repeated only to a unit that has reported without it since."""
        sent = self._sent.get(str(unit.address))
        if sent is None or sent.notice_id != self._contents[unit.address.group].id:
            return True
        return now >= sent.at + sent.pause_s and unit.heard_at > sent.at

    def _send(self, unit: Unit, now: float) -> None:
        name, contents = str(unit.address), self._contents[unit.address.group]
        statements = [found for each in self._statements.values() if each and (found := each.find(name))]
        while len(payload := _payload(contents, statements)) > MAX_MESSAGE_BYTES:  # as long names can make it
            statements.pop()
        if self._resources.mqtt.publish(unit.address.topic("notice"), payload):
            before = self._sent.get(name)
            repeated = before is not None and before.notice_id == contents.id
            pause_s = min(2 * before.pause_s, _REPEAT_S[1]) if before and repeated else _REPEAT_S[0]
            self._sent[name] = _Sent(contents.id, now, pause_s)

    async def _refresh(self, outages: Sequence[Outage], groups: set[str]) -> None:
        wall_s = time.time()
        since_s = wall_s // _WINDOW_STEP_S * _WINDOW_STEP_S
        revision_ids = await asyncio.to_thread(self._read, since_s)
        config, statements = self._resources.config, {}
        for revision_id in revision_ids:
            if revision_id not in self._statements:  # a large fleet's would hold up the cycle, even on a thread
                job = partial(_load_statements, config.database.url, config.data_dir, revision_id)
                self._statements[revision_id] = await asyncio.wrap_future(self._resources.workers.submit(job))
            statements[revision_id] = self._statements[revision_id]
        self._statements = statements
        inputs = self._programs, outages, revision_ids, wall_s // 600
        if inputs != self._inputs:
            self._inputs, self._contents = inputs, {}
        if missing := groups - self._contents.keys():
            since, wall = (datetime.fromtimestamp(moment_s, UTC) for moment_s in (since_s, wall_s))
            self._contents |= await self._for_groups(missing, outages, since, wall)

    def _read(self, since_s: float) -> list[int]:
        """The programs come from the database, since only the coordinator has them in memory."""
        programs, settlements = schema.programs.c, schema.settlements.c
        coming = select(programs.program).where(programs.over_ms > schema.to_ms(since_s)).order_by(programs.id)
        latest = select(func.max(settlements.id)).group_by(settlements.start_ms).order_by(settlements.start_ms.desc())
        with self._engine.connect() as connection:
            rows = connection.scalars(coming).all()
            revision_ids = list(connection.scalars(latest.limit(MAX_STATEMENTS)))
        if rows != self._program_rows:
            self._programs = [Program.model_validate(row) for row in rows]
            self._program_rows = rows
        return revision_ids

    async def _for_groups(
        self, groups: set[str], outages: Sequence[Outage], since: datetime, wall: datetime
    ) -> dict[str, _Contents]:
        """One at a time, because a thread that computes for long would slow a cycle that began meanwhile."""
        outages_of = defaultdict[str | None, list[Outage]](list)
        for outage in outages:
            outages_of[outage.group].append(outage)
        named = {group for program in self._programs for group in program.groups or ()} | outages_of.keys()
        found: dict[str, _Contents] = {}
        for group in (groups & named) | {""}:  # the groups that nothing names all have the same events
            its_outages = outages_of[None] + outages_of[group]
            found[group] = await asyncio.to_thread(self._for_group, group, its_outages, since, wall)
        return {group: found.get(group, found[""]) for group in groups}

    def _for_group(self, group: str, outages: Sequence[Outage], since: datetime, wall: datetime) -> _Contents:
        events = coming_events(self._programs, outages, group, since, wall)
        text = Notice(id="-", events=events).encode() + repr(list(self._statements)).encode()
        return _Contents(hashlib.sha256(text).hexdigest()[:8], events)


def _payload(contents: _Contents, statements: Sequence[UnitStatement]) -> bytes:
    return Notice(id=contents.id, events=contents.events, statements=tuple(statements)).encode()


def _load_statements(url: str | None, folder: Path, revision_id: int) -> UnitStatements | None:
    """None for one that cannot be read, so that it keeps no other statement, and no event, from the households."""
    engine = make_engine(url, folder)
    try:
        with engine.connect() as connection:
            revision = load_revision(connection, revision_id)
    except ValueError:
        _log.exception("settlement %d cannot be read, so no household is sent it", revision_id)
        return None
    finally:
        engine.dispose()
    return UnitStatements.of(revision) if revision else None
