"""Time stamps as people write them, and local clocks that skip and repeat an hour."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from wattflock_protocols import InputError

_CLOCK = r"(\d{1,2})(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?"
_TIME_OF_DAY = re.compile(rf"(?=\d+:){_CLOCK}", re.IGNORECASE)
_NUMERIC = re.compile(
    rf"(\d{{1,4}})([-/.])(\d\d?)\2(\d{{1,4}})(?:[\sT,]+{_CLOCK})?\s*(Z|UTC|GMT|[+-]\d\d:?\d\d)?", re.I
)
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?")  # 2024033113
_SECONDS = re.compile(r"\d{1,15}(?:[.,]\d+)?")
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?")
_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001


class StampError(ValueError):
    def __init__(self, index: int, problem: str) -> None:
        super().__init__(problem)
        self.index = index


class Moments(NamedTuple):
    seconds: list[float | None]  # None for an hour that the clock skipped
    dated: bool = True
    zone_given: bool = False  # by the stamps themselves
    offsets_s: frozenset[float] = frozenset()


@cache
def find_zone(name: str) -> tzinfo:
    try:
        if offset := _OFFSET.fullmatch(name):
            return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
        return UTC if name.upper() in ("UTC", "GMT", "Z") else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone. Give --timezone as Asia/Karachi, or as UTC+05:00") from None


def is_stamp(text: str) -> bool:
    return bool(text) and (_elapsed_s(text) is not None or _parse(_first(text), day_first=None) is not None)


def is_date(text: str) -> bool:
    return _elapsed_s(text) is None and is_stamp(text)


def read_stamps(texts: Sequence[str], zone: tzinfo, *, day_first: bool) -> Moments:
    """`zone` is for stamps that name none. Within an hour that repeats, they must be in the order of the clock."""
    if all(map(_COMPACT.fullmatch, texts)):
        texts = list(map(_spelt_out, texts))
    if (first_s := _elapsed_s(texts[0])) is not None and not _is_serial(first_s, texts[0]):
        return Moments(list(_elapsed(texts)), dated=False)
    stamps = []
    for index, text in enumerate(texts):
        if (stamp := _parse(_first(text), day_first)) is None or not 1900 < stamp.year < 3000:
            raise StampError(index, f"{text!r} is not a date and time, such as 2024-03-31 13:00")
        stamps.append(stamp)
    offsets_s = frozenset(offset.total_seconds() for stamp in stamps if (offset := stamp.utcoffset()) is not None)
    if all(stamp.tzinfo for stamp in stamps):
        return Moments([stamp.timestamp() for stamp in stamps], zone_given=True, offsets_s=offsets_s)
    backwards = stamps[0].replace(tzinfo=None) > stamps[-1].replace(tzinfo=None)
    return Moments(_localise(stamps[::-1], zone)[::-1] if backwards else _localise(stamps, zone))


def evident_day_first(texts: Sequence[str]) -> bool | None:
    """True or False where the dates themselves settle it, or where it cannot matter. None if they do not."""
    undecided = False
    for text in texts:
        if (match := _NUMERIC.match(text)) and len(match[1]) <= 2:
            first, second = int(match[1]), int(match[3])
            if first > 12 or second > 12:
                return first > 12
            undecided |= first != second and match[2] != "."  # nobody puts the month first with dots
    return None if undecided else True


def _spelt_out(compact: str) -> str:
    digits = compact.ljust(14, "0")
    return f"{digits[:4]}-{digits[4:6]}-{digits[6:8]} {digits[8:10]}:{digits[10:12]}:{digits[12:]}"


def _first(text: str) -> str:
    """Of "start - end", the start. A mark such as (CEST) says no more than the order of the rows does."""
    if " " not in text:
        return text
    return text.partition(" - ")[0].partition(" (")[0] + ("Z" if text.endswith(("(UTC)", "(GMT)")) else "")


def _localise(stamps: list[datetime], zone: tzinfo) -> list[float | None]:
    seconds: list[float | None] = []
    last_repeated: datetime | None = None
    second_time = False
    for stamp in stamps:
        if stamp.tzinfo:
            seconds.append(stamp.timestamp())
            continue
        before, after = zone.utcoffset(stamp), zone.utcoffset(stamp.replace(fold=1))
        assert before is not None and after is not None  # noqa: PT018
        if before > after:  # this hour comes twice, and the second begins where the stamps step back
            same_night = last_repeated is not None and abs(stamp - last_repeated) < timedelta(hours=3)
            second_time = same_night and (second_time or (last_repeated is not None and stamp <= last_repeated))
            last_repeated = stamp
        offset = after if before > after and second_time else before
        seconds.append(None if before < after else (stamp - offset - _EPOCH).total_seconds())
    return seconds


def _elapsed(texts: Sequence[str]) -> list[float]:
    times_s: list[float] = []
    midnights_s = 0
    for index, text in enumerate(texts):
        if (time_s := _elapsed_s(text)) is None:
            raise StampError(index, f"{text!r} is not a time, such as 0:00:02")
        if times_s and ":" in text and time_s + midnights_s < times_s[-1] - 43_200:
            midnights_s += 86_400
        times_s.append(time_s + midnights_s)
    return times_s


def _elapsed_s(text: str) -> float | None:
    if clock := _TIME_OF_DAY.fullmatch(text):
        return _clock_s(*clock.groups())
    return float(text.replace(",", ".")) if _SECONDS.fullmatch(text) else None


def _is_serial(number: float, text: str) -> bool:
    """Seconds since 1970, or a spreadsheet's days since 1900, in this century."""
    return ":" not in text and (number > 9e8 or 36_526 <= number < 73_050)


def _clock_s(hour: str | None, minute: str | None, second: str | None, half: str | None) -> float:
    hours = int(hour or 0) % 12 + (12 if half in "pP" else 0) if half else int(hour or 0)
    return 3600 * hours + 60 * int(minute or 0) + float((second or "0").replace(",", "."))


def _parse(text: str, day_first: bool | None) -> datetime | None:
    """With `day_first` None, either order will do."""
    try:
        if len(text) > 15 and text[4] == "-" and text[11:13] != "24" and text[13] == ":" and text[-1] not in "mMCT":
            return datetime.fromisoformat(text)
        if match := _NUMERIC.fullmatch(text):
            return _from_numbers(match, day_first)
        if _SECONDS.fullmatch(text):
            number = float(text.replace(",", "."))
            if number > 9e8:
                return datetime.fromtimestamp(number / 1000 if number > 9e11 else number, UTC)
            return _SPREADSHEET_EPOCH + timedelta(seconds=round(86_400 * number))
        return _from_words(text)
    except (ValueError, OverflowError, OSError):
        return None


def _from_numbers(match: re.Match[str], day_first: bool | None) -> datetime:
    first, _, second, third, *clock, offset = match.groups()
    if len(first) == 4:
        year, month, day = int(first), int(second), int(third)
    else:
        day, month = (int(first), int(second))[:: 1 if day_first or (day_first is None and int(first) > 12) else -1]
        year = int(third) + (2000 if len(third) <= 2 else 0)
    if (clock_s := _clock_s(*clock)) > 86_400 or int(clock[1] or 0) > 59:
        raise ValueError("no such time of day")
    return datetime(year, month, day, tzinfo=find_zone(offset) if offset else None) + timedelta(seconds=clock_s)


def _from_words(text: str) -> datetime | None:
    """Dates with the month spelt out, which are rare and slow."""
    if not re.search(r"\d.*\d", text) or not re.search(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text):
        return None
    from dateutil import parser

    stamp = parser.parse(text, default=_EPOCH)
    stamp.utcoffset()  # raises for one such as +9999, which the parser lets through
    return stamp
