"""Time stamps as people write them."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import cache
from itertools import islice
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from wattflock_protocols import InputError

_CLOCK = r"(\d{1,2})(?:[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?)?\s*(?:([ap])\.?m\.?)?"
_TIME_OF_DAY = re.compile(rf"(?=\d+:){_CLOCK}", re.IGNORECASE)
_NUMERIC = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? )?(\d{{1,4}})([-/.])(\d\d?)\2(\d{{1,4}})(?:[\sT,]+{_CLOCK})?"
    r"\s*(Z|(?:UTC|GMT)(?:[+-]\d\d?(?::?\d\d)?)?|[+-]\d\d:?\d\d)?",
    re.I,
)
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d(?:[0-5]\d){0,2})?")  # 2024033113
_COMPACT_DATE = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[ T](\d\d?(?::.*)?)")
_RANGE = re.compile(r" (?:-|\u2013|to|bis) (?=\d)|/(?=\d{4}-)")
_ABBREVIATED = re.compile(r" ([A-Z]{2,3}T)$(?<!GMT)(?<!OCT)(?<!SAT)(?<!SEPT)", re.IGNORECASE)
# Hours from UTC. Where several places use one abbreviation, the first counts unless the time zone is another's.
ZONE_HOURS: dict[str, tuple[float, ...]] = {
    "EST": (-5, 10),
    "EDT": (-4,),
    "CST": (-6, 8),
    "CDT": (-5,),
    "MST": (-7,),
    "MDT": (-6,),
    "PDT": (-7,),
    "PST": (-8, 5, 8),
    "PKT": (5,),
    "IST": (5.5, 1, 2),
    "SAST": (2,),
    "JST": (9,),
    "BST": (1, 6),
    "WET": (0,),
    "WEST": (1,),
    "CET": (1,),
    "CEST": (2,),
    "EET": (2,),
    "EEST": (3,),
    "AEST": (10,),
    "AEDT": (11,),
    "ACST": (9.5,),
    "ACDT": (10.5,),
    "AWST": (8,),
    "NZST": (12,),
    "NZDT": (13,),
}
_SECONDS = re.compile(r"\d{1,19}(?:[.,]\d+)?")
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(\d\d?)(?::?(\d\d))?")
_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)  # noqa: DTZ001


@cache
def find_zone(name: str) -> tzinfo:
    try:
        if offset := _OFFSET.fullmatch(name):
            return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
        return UTC if name.upper() in ("UTC", "GMT", "Z") else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"{name!r} is not a time zone. Give --timezone as Asia/Karachi, or as UTC+05:00") from None


class StampReader:
    """Reads one column's stamps in order. The first says whether they are dates, or only count from some moment."""

    def __init__(self, day_first: bool, zone: tzinfo | None) -> None:
        """`zone` settles an abbreviation such as CST, which several places use."""
        self.dated = True
        self.are_ranges = False  # such as "00:00 to 00:15", of which the start is read
        self._day_first = day_first
        self._zone = zone
        self._begun = False
        self._elapsed_s = -math.inf
        self._midnights_s = 0

    def read(self, text: str) -> tuple[float, float] | None:
        """As `parse_stamp` gives it."""
        if not self._begun:
            if not is_stamp(text):
                return None
            self._begun = True
            self.dated = is_date(text) or _is_serial(text)
            self.are_ranges = bool(_RANGE.search(text))
        if self.dated:
            return parse_stamp(text, self._day_first, self._zone)
        if (time_s := _elapsed_s(_first(text))) is None:
            return None
        if ":" in text and time_s + self._midnights_s < self._elapsed_s - 43_200:
            self._midnights_s += 86_400
        self._elapsed_s = time_s + self._midnights_s
        return self._elapsed_s, math.nan

    def problem(self, text: str) -> str:
        if (named := _ABBREVIATED.search(text)) and parse_stamp(text[: named.start()], self._day_first):
            return f"in {text!r}, it is not known which zone {named[1]} is. Give --timezone"
        return f"{text!r} is not a " + (
            "date and time, such as 2024-03-31 13:00" if self.dated else "time, such as 0:00:02"
        )


def parse_stamp(text: str, day_first: bool | None, zone: tzinfo | None = None) -> tuple[float, float] | None:
    """Seconds since 1970 on the stamp's own clock, and that clock's offset from UTC, which is NaN if it names none."""
    text, abbreviation = _first(text), None
    if text[-1:].isalpha() and (named := _ABBREVIATED.search(text)):
        text, abbreviation = text[: named.start()], named[1].upper()
    if (stamp := _parse(text, day_first)) is None or not 1900 < stamp.year < 3000:
        return None
    if (offset := stamp.utcoffset()) is not None:
        return (stamp.replace(tzinfo=None) - _EPOCH).total_seconds(), offset.total_seconds()
    offset_s = _offset_s(abbreviation, stamp, zone) if abbreviation else math.nan
    return None if offset_s is None else ((stamp - _EPOCH).total_seconds(), offset_s)


def is_stamp(text: str) -> bool:
    return _elapsed_s(_first(text)) is not None or is_date(text)


def is_date(text: str) -> bool:
    """With or without a time. A bare number is none, unless it is written as 2024033113 is."""
    if not text or (_elapsed_s(text) is not None and not _COMPACT.fullmatch(text)):
        return False
    return parse_stamp(_ABBREVIATED.sub("", _first(text)), None) is not None


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(re.split(r"\s*(?:-|\u2013|to)\s*(?=\d\d?:)", text)[0]))


def is_epoch(text: str) -> bool:
    """Seconds since 1970, or thousandths, millionths or billionths of them, in this century."""
    number = float(text.replace(",", ".")) if _SECONDS.fullmatch(text) else 0.0
    return 9e8 < number / _per_second(number) < 4.1e9


def _per_second(since_1970: float) -> float:
    return next((parts for parts in (1e9, 1e6, 1e3) if since_1970 > 9e8 * parts), 1.0)


def named_offset_s(name: str, wall_s: float, zone: tzinfo | None) -> float | None:
    """The offset from UTC of a zone written as UTC, +02:00 or EDT. `zone` settles one that several places use."""
    stamp = _EPOCH + timedelta(seconds=wall_s)
    if name.upper() in ("UTC", "GMT", "Z"):
        return 0.0
    if offset := _OFFSET.fullmatch(name):
        offset_s = 3600 * int(offset[2]) + 60 * int(offset[3] or 0)
        return int(f"{offset[1]}1") * offset_s if offset_s <= 14 * 3600 else None
    return _offset_s(name, stamp, zone) if name in ZONE_HOURS else None


def evident_day_first(texts: Iterable[str]) -> bool | str:
    """True or False where the dates themselves settle it, or where it cannot matter. Else a doubtful date."""
    doubtful = None
    for number, text in enumerate(texts):
        if (match := _NUMERIC.match(text)) and len(match[1]) <= 2:
            first, second = int(match[1]), int(match[3])
            if (first > 12) != (second > 12):
                return first > 12
            if first != second and match[2] != ".":  # nobody puts the month first with dots
                doubtful = text
        elif number > 10_000 and doubtful is None:
            break
    return doubtful or True


def seems_year_first(texts: Iterable[str]) -> str | None:
    """A date such as 24/06/15, if it follows 24/06/14. With the year last, those two would be a year apart."""
    earlier = None
    for text in islice(texts, 10_000):
        if (match := _NUMERIC.match(text)) and len(match[1]) == len(match[4]) == 2:
            if earlier and earlier.group(1, 3) == match.group(1, 3) and earlier[4] != match[4]:
                return text
            earlier = match
    return None


def _offset_s(abbreviation: str, stamp: datetime, zone: tzinfo | None) -> float | None:
    if abbreviation == "DST":  # it marks the second pass of a repeated hour, which the order of the rows shows too
        return math.nan
    meanings_s = [3600.0 * hours for hours in ZONE_HOURS.get(abbreviation, ())]
    local = [stamp.replace(tzinfo=zone, fold=fold) for fold in (0, 1)] if zone else []
    for each in local:
        offset_s = (each.utcoffset() or timedelta()).total_seconds()
        if each.tzname() == abbreviation or offset_s in meanings_s:
            return offset_s
    return meanings_s[0] if meanings_s and abbreviation != "IST" else None


def _spelt_out(compact: str) -> str:
    digits = compact.ljust(14, "0")
    return f"{digits[:4]}-{digits[4:6]}-{digits[6:8]} {digits[8:10]}:{digits[10:12]}:{digits[12:]}"


def _first(text: str) -> str:
    """Of "start - end", the start. A mark such as (CEST) says no more than the order of the rows does."""
    if len(text) == 19 and text[16] == ":":
        return text
    start = _RANGE.split(text, 1)[0].partition(" (")[0]
    return start + ("Z" if text.endswith(("(UTC)", "(GMT)")) else "")


def _elapsed_s(text: str) -> float | None:
    if clock := _TIME_OF_DAY.fullmatch(text):
        return _clock_s(*clock.groups())
    return float(text.replace(",", ".")) if _SECONDS.fullmatch(text) else None


def _is_serial(text: str) -> bool:
    """Seconds since 1970, or a spreadsheet's days since 1900, in this century."""
    number = _elapsed_s(text) or 0.0
    return ":" not in text and (number > 9e8 or 36_526 <= number < 73_050)


def _clock_s(hour: str | None, minute: str | None, second: str | None, half: str | None) -> float:
    hours = int(hour or 0) % 12 + (12 if half in "pP" else 0) if half else int(hour or 0)
    return 3600 * hours + 60 * int(minute or 0) + float((second or "0").replace(",", "."))


def _parse(text: str, day_first: bool | None) -> datetime | None:
    """With `day_first` None, either order will do."""
    try:
        if len(text) > 15 and text[4] == "-" and text[11:13] != "24" and text[13] == ":" and _is_iso(text):
            return datetime.fromisoformat(text)
        if match := _NUMERIC.fullmatch(_spelt_out(text) if _COMPACT.fullmatch(text) else text):
            return _from_numbers(match, day_first)
        if _SECONDS.fullmatch(text):
            number = float(text.replace(",", "."))
            if number > 9e8:
                return datetime.fromtimestamp(number / _per_second(number), UTC)
            return _SPREADSHEET_EPOCH + timedelta(seconds=round(86_400 * number))
        if match := _COMPACT_DATE.fullmatch(text):
            return _parse(f"{match[1]}-{match[2]}-{match[3]} {match[4]}", day_first)
        return _from_words(text)
    except (ValueError, OverflowError, OSError):
        return None


def _is_iso(text: str) -> bool:
    return text[-1] not in "mMCT" and "UTC" not in text and "GMT" not in text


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
    if not re.search(r"\d\D+\d", text) or not re.search(r"(?i)jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", text):
        return None
    from dateutil import parser

    # The parser would take GMT+2 for two hours behind UTC, as POSIX does.
    stamp = parser.parse(re.sub(r"(?:UTC|GMT) ?(?=[+-]\d)", "", text), default=_EPOCH)
    stamp.utcoffset()  # raises for one such as +9999, which the parser lets through
    return stamp
