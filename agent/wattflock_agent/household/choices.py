"""What the household has chosen. It is laid over the config's `[owner]` table, and kept through a power cut."""

import logging
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from wattflock_agent.safety.owner import Choices, Owner
from wattflock_agent.storage.state_file import DamagedError, StateFile
from wattflock_protocols import InputError
from wattflock_protocols.config import checked
from wattflock_protocols.messages import MAX_EVENTS, Event

_log = logging.getLogger(__name__)

SETTINGS = ("reserve_soc", "quiet_hours", "max_export_kw", "opt_out")
FILL_S = 12 * 3600.0
LONGEST_SKIP_S = 24 * 3600.0  # a program may run for a year, and a skip is no way to leave the fleet


class Skip(NamedTuple):
    """In seconds since 1970."""

    start_s: float
    end_s: float

    @classmethod
    def of(cls, event: Event, asked_s: float) -> "Skip":
        start_s = max(event.start.timestamp(), asked_s)
        return cls(start_s, min(event.end.timestamp(), start_s + LONGEST_SKIP_S))


class StoredChoices:
    """`now` is on the monotonic clock, and `wall_s` is seconds since 1970."""

    def __init__(self, configured: Owner, file: StateFile, now: float, wall_s: float) -> None:
        self.owner = configured
        self.lost = False  # the file was damaged, and the household has not chosen anything since
        self.fill_until = -math.inf
        self._configured = configured
        self._file = file
        self._settings: dict[str, Any] = {}
        self._skips: dict[str, tuple[float, Skip]] = {}  # by event: when it was asked for, and the event's times then
        try:
            stored = file.read()
            self._recall(stored, now, wall_s)
        except (DamagedError, LookupError, TypeError, ValueError, AttributeError) as error:
            if type(error) is InputError:
                raise
            cause = error if isinstance(error, DamagedError) else f"{file.path} is damaged"
            _log.error("%s, so the unit is opted out until its owner opts in again", cause)
            stored = {}
            self.lost = True
            self._settings = {}
            self.change({"opt_out": True})
        # What the file is taken to hold. A damaged one is left as it is, until the household chooses something.
        self.recalled = stored or self.as_stored(now, wall_s)

    def change(self, settings: Mapping[str, Any]) -> None:
        """Raises InputError, and changes nothing, if a value is wrong."""
        if not isinstance(settings.get("opt_out", False), bool):
            raise InputError("opt_out should be true or false")
        self.owner = checked(dict(self.owner) | dict(settings), Owner, "the owner's settings", Path())
        configured = plain_settings(self._configured)
        self._settings = {name: v for name, v in plain_settings(self.owner).items() if v != configured[name]}

    def skip(self, event: Event, wall_s: float) -> None:
        coming = {name: skip for name, skip in self._skips.items() if wall_s < skip[1].end_s}
        if len(coming) >= MAX_EVENTS:
            raise InputError(f"{MAX_EVENTS} events are skipped already. Opt out instead")
        self._skips = coming | {event.id: (wall_s, Skip.of(event, wall_s))}

    def join_again(self, event_id: str) -> None:
        self._skips.pop(event_id, None)

    def skip_of(self, event: Event) -> Skip | None:
        """It follows the event if the operator moves it."""
        return Skip.of(event, self._skips[event.id][0]) if event.id in self._skips else None

    def choices(self, events: Iterable[Event]) -> Choices:
        """The times that were skipped stay skipped, so the fleet cannot undo a skip by renaming its event."""
        asked_for = [skip for _, skip in self._skips.values()]
        moved = [skip for event in events if (skip := self.skip_of(event))]
        return Choices(self.owner, tuple(sorted({*asked_for, *moved})), self.fill_until)

    def as_stored(self, now: float, wall_s: float) -> dict[str, Any]:
        configured = plain_settings(self._configured)
        return {
            "settings": {name: {"chosen": v, "configured": configured[name]} for name, v in self._settings.items()},
            "skips": {name: [asked_s, *skip] for name, (asked_s, skip) in self._skips.items()},
            "fill_until_s": round(wall_s + self.fill_until - now) if now < self.fill_until else None,
        }

    def _recall(self, stored: dict[str, Any], now: float, wall_s: float) -> None:
        if not stored:
            return
        configured = plain_settings(self._configured)
        # Whoever edits a key of the config means it, so that edit ends the earlier choice.
        kept = {name: s["chosen"] for name, s in stored["settings"].items() if s["configured"] == configured[name]}
        if "reserve_soc" in kept:
            kept["reserve_soc"] = min(kept["reserve_soc"], self._configured.max_soc)
        try:
            self.change(kept)
        except InputError:
            raise DamagedError(f"{self._file.path} is damaged") from None
        for name, (asked_s, start_s, end_s) in stored["skips"].items():
            self._skips[name] = float(asked_s), Skip(float(start_s), float(end_s))
        if stored["fill_until_s"] is not None:  # after a power cut the clock may be days behind
            self.fill_until = now + min(stored["fill_until_s"] - wall_s, FILL_S)


def plain_settings(owner: Owner) -> dict[str, Any]:
    """The settings that the household may change, as JSON."""
    return {name: getattr(owner, name) for name in SETTINGS} | {"quiet_hours": list(map(str, owner.quiet_hours))}
