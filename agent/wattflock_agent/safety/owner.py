"""The owner's rules. They live on the Pi, where no controller can reach them."""

import ctypes
import math
import re
import sys
from datetime import datetime, time
from typing import Annotated, NamedTuple, Self, TypeAlias

from pydantic import Field, PlainValidator, model_validator

from wattflock_protocols.config import Section
from wattflock_protocols.messages import Fraction, OwnerMode

SKIPPED = "event skipped"

_TIME_ERROR = 5  # adjtimex(2): the clock is not synchronised


class _Hours(NamedTuple):
    start: time
    end: time

    def cover(self, moment: time) -> bool:
        if self.start < self.end:
            return self.start <= moment < self.end
        return moment >= self.start or moment < self.end

    def __str__(self) -> str:
        return f"{self.start:%H:%M}-{self.end:%H:%M}"


def _hours(text: object) -> _Hours:
    if isinstance(text, _Hours):
        return text
    clock = r"([01]?\d|2[0-4]):([0-5]\d)"
    match = re.fullmatch(rf"\s*{clock}\s*[-\N{{EN DASH}}]\s*{clock}\s*", str(text))
    if not match:
        raise ValueError('write local hours on the 24-hour clock, as "22:00-06:00"')
    return _Hours(time(int(match[1]) % 24, int(match[2])), time(int(match[3]) % 24, int(match[4])))


Hours: TypeAlias = Annotated[_Hours, PlainValidator(_hours)]


class Owner(Section):
    reserve_soc: Fraction = 0.5
    max_soc: Fraction = 1.0
    quiet_hours: tuple[Hours, ...] = ()
    mode: OwnerMode | None = None  # what the device does by itself. None: the agent finds out
    mode_soc: Fraction | None = None  # the SOC that the device keeps in that mode. None: the agent finds out
    max_export_kw: Annotated[float, Field(ge=0, le=1e5)] | None = None
    opt_out: bool = False
    accept_no_failsafe: bool = False
    writes_per_day: Annotated[int, Field(ge=2, le=10_000)] = 24

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.reserve_soc > self.max_soc:
            raise ValueError("reserve_soc is above max_soc")
        return self

    def veto(self, local_time: datetime | None) -> str | None:
        """Why the device must stay with its owner now. With no trusted clock, any hour may be a quiet one."""
        if self.opt_out:
            return "opted out"
        if self.quiet_hours and local_time is None:
            return "clock not set"
        if local_time and any(hours.cover(local_time.time()) for hours in self.quiet_hours):
            return "quiet hours"
        return None


class Choices(NamedTuple):
    """The owner's rules as they stand now, with what the household has asked for on its page."""

    owner: Owner
    skipped: tuple[tuple[float, float], ...] = ()  # the start and end of each skipped event, in seconds since 1970
    fill_until: float = -math.inf  # on the monotonic clock

    def veto(self, local_time: datetime | None, wall_s: float) -> str | None:
        """A clock that NTP has not set may be behind, so a skipped event may then have begun already."""
        began = [end_s for start_s, end_s in self.skipped if local_time is None or start_s <= wall_s]
        return self.owner.veto(local_time) or (SKIPPED if any(wall_s < end_s for end_s in began) else None)


def trusted_local_time() -> datetime | None:
    """The wall clock, once NTP has set it. A Pi has no clock battery, and can boot days behind."""
    if sys.platform == "linux" and _libc.adjtimex(ctypes.create_string_buffer(512)) in (-1, _TIME_ERROR):
        return None
    return datetime.now().astimezone()


_libc = ctypes.CDLL(None)
