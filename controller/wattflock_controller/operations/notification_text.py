"""What a notification says. An alarm's text can come from a user or a unit, so it must never be more than text."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Literal, Self

from pydantic import BaseModel

from .alarms import Alarm

_LONGEST_TEXT = 400
_LONGEST_SUBJECT = 120
_LONGEST_CHAT_LINES = 1400  # Discord refuses over 2,000 characters, and the line of counts needs room

# Chat services share no way to escape markup, but none of them reads the full-width forms as markup.
_FULL_WIDTH = {ord(mark): ord(mark) + 0xFEE0 for mark in "<>&@#*_~`|[]\\"}
_JOINING_COLON = re.compile(r":(?=\S)")  # as in a URL or an emoji's name
_DOMAIN_DOT = re.compile(r"\.(?=[^\W\d])")  # a bare domain would become a link


class Change(BaseModel, frozen=True):
    """An alarm was raised, or it cleared."""

    event: Literal["raised", "cleared"]
    id: int
    kind: str
    scope: str
    message: str
    time: datetime

    @classmethod
    def of(cls, alarm: Alarm) -> Self:
        scope, message = _one_line(alarm.scope), _one_line(alarm.message)
        return cls(
            event="raised", id=alarm.id, kind=alarm.kind, scope=scope, message=message, time=_utc(alarm.raised_ms)
        )

    def cleared(self, at_ms: int) -> Self:
        return self.model_copy(update={"event": "cleared", "time": _utc(at_ms)})

    @property
    def text(self) -> str:
        return f"{self.scope}: {self.message}" if self.scope else self.message


class Digest(BaseModel, frozen=True):
    """The content of one message."""

    changes: tuple[Change, ...] = ()
    not_listed: dict[str, int] = {}  # the number of other changes, by kind of alarm

    def __add__(self, later: "Digest") -> "Digest":
        not_listed = Counter(self.not_listed) + Counter(later.not_listed)
        return Digest(changes=self.changes + later.changes, not_listed=not_listed)

    def listing(self, most: int) -> "Digest":
        """The newest changes stay, and the others are only counted."""
        cut = max(len(self.changes) - most, 0)
        counted = Counter(self.not_listed) + Counter(change.kind for change in self.changes[:cut])
        return Digest(changes=self.changes[cut:], not_listed=counted)


def subject(digest: Digest) -> str:
    if len(digest.changes) == 1 and not digest.not_listed:
        summary = f"Alarm {digest.changes[0].event}: {digest.changes[0].text}"
    else:
        counts = Counter[str](change.event for change in digest.changes)
        counts["not listed"] = sum(digest.not_listed.values())
        summary = "Alarms: " + ", ".join(f"{count} {what}" for what, count in counts.items() if count)
    # "=?" starts an encoded word (RFC 2047), which could be decoded to a line break.
    return _shortened(f"[wattflock] {summary}".replace("=?", "= ?"), _LONGEST_SUBJECT)


def mail_text(digest: Digest) -> str:
    return "\n".join(_lines(digest, str))


def chat_text(digest: Digest) -> str:
    while len(digest.changes) > 1 and sum(len(_line(c, _inert)) + 1 for c in digest.changes) > _LONGEST_CHAT_LINES:
        digest = digest.listing(len(digest.changes) - 1)
    return "\n".join(_lines(digest, _inert))


def _lines(digest: Digest, shown: Callable[[str], str]) -> Iterable[str]:
    if digest.not_listed:
        counts = ", ".join(f"{count} {kind.replace('_', ' ')}" for kind, count in sorted(digest.not_listed.items()))
        yield f"Earlier changes that are not listed here: {counts}. See the control room."
    for change in digest.changes:
        yield _line(change, shown)


def _line(change: Change, shown: Callable[[str], str]) -> str:
    """It starts with our own words, because some markup counts only at the start of a line."""
    return f"Alarm {change.id} {change.event} at {change.time:%Y-%m-%d %H:%M:%S} UTC: {shown(change.text)}"


def _inert(text: str) -> str:
    text = _JOINING_COLON.sub("\N{FULLWIDTH COLON}", text.translate(_FULL_WIDTH))
    return _DOMAIN_DOT.sub("[.]", text)


def _one_line(text: str) -> str:
    printable = "".join(character if character.isprintable() else " " for character in text)
    return _shortened(" ".join(printable.split()), _LONGEST_TEXT)


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _utc(time_ms: int) -> datetime:
    return datetime.fromtimestamp(time_ms // 1000, UTC)
