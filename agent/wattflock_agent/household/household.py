"""The one place where the household's status is read and its choices are made."""

import asyncio
import json
import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from wattflock_agent.config import AgentConfig
from wattflock_agent.loop import Agent
from wattflock_agent.network.uplink import Uplink
from wattflock_agent.storage.state_file import DamagedError, StateFile
from wattflock_protocols import BadMessageError, InputError
from wattflock_protocols.messages import NO_NOTICE, OUTAGE, Event, Notice

from . import status
from .choices import FILL_S, SETTINGS, StoredChoices, plain_settings

_log = logging.getLogger(__name__)

_STORE_APART_S = 300.0  # so that no fleet can wear out the SD card
_CLOCK_STEP_S = 60.0


class Household:
    """It works before the device has answered, and with no connection to the fleet."""

    def __init__(
        self, config: AgentConfig, unit: str, *, durable: bool = True, wall_clock: Callable[[], float] = time.time
    ) -> None:
        self.unit = unit
        self.changed = asyncio.Event()  # set at each new choice, for whoever shows them
        self._wall_clock = wall_clock
        self._now = asyncio.get_running_loop().time
        self._choices_file = StateFile(config.beside_journal("choices.json") if durable else None)
        self._notice_file = StateFile(config.beside_journal("notice.json") if durable else None)
        self._choices = StoredChoices(config.owner, self._choices_file, self._now(), wall_clock())
        self._stored = self._choices.recalled
        self._notice = self._stored_notice()
        self._agent: Agent | None = None
        self._uplink: Uplink | None = None

    def attach(self, agent: Agent, uplink: Uplink | None = None) -> None:
        """Call this before the agent runs, so that the guard has the household's limits from its first poll."""
        self._agent = agent
        self._uplink = uplink
        if uplink:
            uplink.hear_notice = self.hear_notice
        self._tell_agent()

    async def keep_files(self) -> None:
        """Until cancelled. The stored notice lets the page show events and statements with no internet."""
        stored_notice = self._notice
        while True:
            await asyncio.sleep(_STORE_APART_S)
            try:
                content = self._choices.as_stored(self._now(), self._wall_clock())
                if _is_outdated(self._stored, content):
                    await self._store(content)
                if (notice := self._notice) and notice != stored_notice:
                    await self._notice_file.write({"unit": self.unit, "notice": notice.model_dump(mode="json")})
                    stored_notice = notice
            except InputError as error:
                _log.warning("%s", error)

    def hear_notice(self, payload: bytes) -> None:
        with suppress(BadMessageError):
            notice = Notice.decode(payload)
            if notice != self._notice:
                self._notice = notice
                self._tell_agent()
            if self._agent:
                self._agent.report_next_poll()  # which confirms it

    def status(self) -> dict[str, Any]:
        choices, wall_s = self._choices, self._wall_clock()
        state = self._agent.state() if self._agent else None
        events = self._coming_events()
        fill_s = choices.fill_until - self._now()
        statements = self._notice.statements if self._notice else None
        local_time = datetime.fromtimestamp(wall_s, UTC).astimezone()
        return {
            "unit": self.unit,
            "time": local_time.isoformat(timespec="seconds"),
            "connected": bool(self._uplink and self._uplink.connected),
            **status.control(state, events, wall_s, filling=fill_s > 0),
            **status.readings(state),
            "events": [status.event(e, choices.skip_of(e), wall_s) for e in events] if self._notice else None,
            **status.money(statements, local_time),
            "settings": plain_settings(choices.owner) | {"max_soc": choices.owner.max_soc},
            "fill_until": status.moment(wall_s + fill_s) if fill_s > 0 else None,
            "choices_lost": choices.lost,
        }

    async def choose(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """The changes act at once, and are on the disk when this returns the status. It raises InputError."""
        if unknown := sorted(changes.keys() - {*SETTINGS, "fill", "skip", "join"}):
            raise InputError(f"{unknown[0]} is not something that the household can choose")
        if not isinstance(changes.get("fill", False), bool):
            raise InputError("fill should be true or false")
        choices, now, wall_s = self._choices, self._now(), self._wall_clock()
        skipped = self._program_event(changes["skip"]) if "skip" in changes else None
        choices.change({name: value for name, value in changes.items() if name in SETTINGS})
        choices.lost = choices.lost and "opt_out" not in changes
        if "fill" in changes:
            choices.fill_until = now + FILL_S if changes["fill"] else -math.inf
        try:
            if skipped:
                choices.skip(skipped, wall_s)
            if "join" in changes:
                choices.join_again(str(changes["join"]))
        finally:
            self._tell_agent()
        await self._store(choices.as_stored(now, wall_s))
        return self.status()

    async def _store(self, content: dict[str, Any]) -> None:
        if content == self._stored:  # as when an automation repeats itself
            return
        self._stored = content
        try:
            await asyncio.shield(self._choices_file.write(content))
        except InputError as error:
            self._stored = {}
            raise InputError(f"The change is in force, but a restart would lose it: {error}") from None

    def _coming_events(self) -> list[Event]:
        events = self._notice.events if self._notice else ()
        return sorted((e for e in events if self._wall_clock() < e.end.timestamp()), key=lambda e: e.start)

    def _program_event(self, event_id: object) -> Event:
        """With the id "next", the first that is not skipped yet."""
        for event in self._coming_events():
            is_next = event_id == "next" and not status.is_skipped(self._choices.skip_of(event), self._wall_clock())
            if event.kind != OUTAGE and (is_next or event.id == event_id):
                return event
        raise InputError("there is no such event to skip. The fleet may have cancelled it")

    def _tell_agent(self) -> None:
        if self._agent:
            self._agent.notice_id = self._notice.id if self._notice else NO_NOTICE
            self._agent.follow_owner(self._choices.choices(self._notice.events if self._notice else ()))
        self.changed.set()

    def _stored_notice(self) -> Notice | None:
        """If it is damaged, or belongs to a unit that this Pi once was, the fleet simply sends another."""
        with suppress(DamagedError, BadMessageError, KeyError):
            stored = self._notice_file.read()
            if stored["unit"] == self.unit:
                return Notice.decode(json.dumps(stored["notice"], separators=(",", ":"), ensure_ascii=False).encode())
        return None


def _is_outdated(stored: dict[str, Any], content: dict[str, Any]) -> bool:
    """A restart must not bring back a choice or a fill that has ended, nor end a fill because NTP set the clock."""
    if not stored or stored["settings"] != content["settings"]:
        return True
    return bool(abs((stored["fill_until_s"] or 0) - (content["fill_until_s"] or 0)) > _CLOCK_STEP_S)
