"""Which columns of a plain table give the time, and what their headings say of it."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from wattflock_protocols import InputError

from .header_rows import TIME_WORDS
from .layouts import CENTRAL_EUROPE, EASTERN, Layout, Periods, hour_s_start, words_of
from .options import Stamps
from .rows import Row
from .stamps import is_date, is_epoch, is_stamp, is_time_of_day, parse_stamp
from .units import words_apart

_TIME_HEADINGS = TIME_WORDS | {"end", "epoch", "unix", "ts", "seconds", "from", "to"}
_HOUR_WORDS = {"hour", "hourending", "he", "hr", "hora", "stunde"}
_HOUR_EXTRAS = {"ending", "end", "beginning", "starting", "delivery", "of", "day", "trading", "opr", "local"}
_PERIOD_WORDS = {"period", "periodo", "interval", "block", "sp", "slot", "isp", "quarter"}
_END_WORDS = {"end", "ending", "hourending", "he", "ende", "bis", "fin", "until", "till", "to", "stop"}
_START_WORDS = {"start", "starting", "begin", "beginning", "from", "von"}
_FILE_WORDS = {"publish", "published", "created", "updated", "modified", "revision", "revised"}
_COUNTS_S = dict.fromkeys(("hour", "hours", "hr", "h"), 3600) | dict.fromkeys(("minute", "minutes", "min"), 60)
_LOCAL_CLOCKS = {"ept": EASTERN, "cpt": "America/Chicago", "ppt": "America/Los_Angeles", "cet": CENTRAL_EUROPE}
_PERIODS_A_DAY = {3600: range(23, 26), 1800: range(46, 51), 900: range(92, 101), 300: range(276, 301)}
_UTC = re.compile(r"(?<![a-z])(?:utc|gmt)(?![a-z]) ?([+-]\d\d?(?::?\d\d)?)?")
_WITHOUT_END = partial(re.sub, r"(?: 0?0:00(?::00)?)?( \d+:\d\d(?::\d\d)?)\s*[-\u2013]\s*\d\d?:\d\d(?::\d\d)?$", r"\1")
_WHOLE_HOUR = re.compile(r"\d\d?(:00)*")


class TimeColumns:
    """`sample` is the first rows of data. `stamps` is what the user said of them."""

    def __init__(self, source: str, header: Row, sample: list[Row], stamps: Stamps | None) -> None:
        self._source = source
        self._header = header
        self._sample = sample
        self._stamps = stamps
        self._first = first = sample[0].cells
        self._words = [words_of(header.cell(place)) for place in range(len(first))]
        self._dates = [place for place, cell in enumerate(first) if is_date(cell)]
        self._clocks = [place for place, cell in enumerate(first) if is_time_of_day(cell)]
        if not self._dates:
            epochs = [place for place, cell in enumerate(first) if is_epoch(cell)]
            self._dates = [place for place in epochs if self._words[place] & _TIME_HEADINGS] or epochs[:1]
        self.used = {*self._dates, *self._clocks}  # which are no values

    def fill_in(self, layout: Layout) -> Layout:
        if not self._dates:
            layout = self._from_parts(layout) or self._undated(layout)
        else:
            date = max(self._dates, key=self._merit)
            layout = replace(layout, time=(date,), days=self._days_by_another_column(date))
            if not self._has_time_of_day(date):
                layout = self._with_time_of_day(layout, date)
            elif self._ends_are_no_offsets(date):
                layout = replace(layout, tidy=_WITHOUT_END, gives_starts=True)
        self.used |= {*layout.time, *([layout.periods.column] if layout.periods else [])}
        heading = " ".join(map(self._header.cell, layout.time))
        words = words_of(heading)
        if zone := _UTC.search(words_apart(heading).lower()):
            layout = replace(layout, clock=f"UTC{zone[1] or ''}")
        local = next((zone for word, zone in _LOCAL_CLOCKS.items() if word in words), None)
        ends = bool(words & _END_WORDS and not words & _START_WORDS) or self._ends_its_days(layout)
        return replace(layout, usual_clock=local, stamps_are_ends=ends and not layout.gives_starts)

    def _merit(self, place: int) -> tuple[bool, ...]:
        """Of several stamps in a row, the best is one that differs from row to row, in UTC, and of the start."""
        cell, words = self._first[place], self._words[place]
        varies = len({row.cell(place) for row in self._sample}) > 1
        names_zone = bool(words & {"utc", "gmt"}) or bool(re.search(r":\d\d(Z|[+-]\d\d:?\d\d)$", cell))
        is_about_the_file = bool(words & _FILE_WORDS)
        return not is_about_the_file, varies and self._has_time_of_day(place), names_zone, not words & _END_WORDS

    def _has_time_of_day(self, place: int) -> bool:
        """A spreadsheet gives a bare date the time 00:00:00."""
        cells = {row.cell(place) for row in self._sample}
        timed = any(re.search(r"\d[:T]\d", cell) or is_epoch(cell) for cell in cells)
        return timed and not all(cell.endswith(("00:00:00", " 00:00", " 0:00")) for cell in cells if cell)

    def _ends_are_no_offsets(self, date: int) -> bool:
        """In "2024-06-14 00:15-00:30" the last part is an end. An offset from UTC would not change with each row."""
        tails = [row.cell(date)[-6:] for row in self._sample if re.search(r" \d+:\d\d-\d\d:\d\d$", row.cell(date))]
        return len(set(tails)) > min(2, max(len(tails) - 1, 1))

    def _days_by_another_column(self, date: int) -> str | None:
        """A local stamp beside one in UTC may name the market's clock."""
        others = (self._words[place] for place in self._dates if place != date)
        return next((zone for words in others for word, zone in _LOCAL_CLOCKS.items() if word in words), None)

    def _with_time_of_day(self, layout: Layout, date: int) -> Layout:
        hour = self._column_of(lambda words: bool(words & _HOUR_WORDS) and words <= _HOUR_WORDS | _HOUR_EXTRAS)
        clocks = [place for place in self._clocks if place != hour or not self._are_whole_hours(place)]
        if clocks:
            clock = max(clocks, key=lambda place: not self._words[place] & _END_WORDS)
            is_range = bool(re.search(r"\d\s*(-|\u2013|to)\s*\d", self._first[clock]))
            return replace(
                layout, time=(date, clock), gives_starts=is_range, tidy=_WITHOUT_END if is_range else _one_time
            )
        digits = self._column_of(lambda words: "time" in words or "hhmm" in words)
        if digits is not None and self._are_hours_and_minutes(digits):
            return replace(layout, time=(date, digits), tidy=_with_colon)
        period = self._column_of(lambda words: bool(words & _PERIOD_WORDS) and not words & {"length", "duration"})
        minute = self._column_of(lambda words: words in ({"minute"}, {"min"}))
        if hour is not None:
            return self._by_hour(replace(layout, time=(date, hour)), minute, period)
        if period is None or len(set(self._numbers(period))) == 1:
            return layout
        return replace(layout, periods=self._periods_of_a_day(period), gives_starts=True)

    def _by_hour(self, layout: Layout, minute: int | None, period: int | None) -> Layout:
        date, hour = layout.time
        hours, words = self._numbers(hour), self._words[hour]
        by_day = defaultdict[str, set[int]](set)
        for row in self._sample:
            by_day[row.cell(date)].update(self._numbers(hour, [row]))
        whole_days = list(by_day.values())[:-1]
        if period is None and (25 in hours or set(range(1, 24)) in whole_days):  # they count hours since midnight
            return replace(layout, time=(date,), periods=Periods(hour, 3600), gives_starts=True)
        if 0 in hours or 24 in hours:
            ends = 0 not in hours or bool(words & _END_WORDS)
        elif self._stamps or words & (_END_WORDS | _START_WORDS) or minute is not None:
            ends = self._stamps == "end" if self._stamps else bool(words & _END_WORDS)
        else:
            raise InputError(f"{self._source}: does hour 1 begin or end at 01:00? Give --stamps start or --stamps end")
        if minute is not None:
            return replace(layout, time=(date, hour, minute), tidy=partial(re.sub, r" (\d+) (\d+)$", _clock_time))
        layout = replace(layout, tidy=hour_s_start if ends else _one_time, gives_starts=ends)
        if period is None or len(set(self._numbers(period))) == 1:
            return layout
        if (count := max(self._numbers(period))) not in (2, 4, 6, 12):
            raise InputError(f"{self._source}: {self._header.cell(period)} should count 2, 4, 6 or 12 parts of an hour")
        return replace(layout, periods=Periods(period, 3600 / count), gives_starts=True)

    def _periods_of_a_day(self, period: int) -> Periods:
        numbers = self._numbers(period)
        count = max(numbers) - min(numbers) + 1
        step_s = next((step_s for step_s, counts in _PERIODS_A_DAY.items() if count in counts), None)
        if step_s is None or min(numbers) > 1:
            title = self._header.cell(period)
            raise InputError(f"{self._source}: how long is a {title}? Give a whole day of them, or their times")
        return Periods(period, step_s, min(numbers))

    def _from_parts(self, layout: Layout) -> Layout | None:
        """A column each for the year, the month and the day."""
        parts = [self._column_of({name}.__eq__) for name in ("year", "month", "day", "hour", "minute")]
        if None in parts[:3]:
            return None
        from_one = parts[3] is not None and 24 in self._numbers(parts[3])
        time = tuple(place for place in parts if place is not None)
        return replace(layout, time=time, tidy=partial(_joined_parts, from_one), gives_starts=from_one)

    def _undated(self, layout: Layout) -> Layout:
        stamps = [place for place, cell in enumerate(self._first) if is_stamp(cell)]
        named = [place for place in stamps if self._words[place] & TIME_WORDS]
        time = (self._clocks or named or stamps or [0])[0]
        each_s = next((seconds for word, seconds in _COUNTS_S.items() if word in self._words[time]), None)
        if each_s and re.fullmatch(r"\d{1,4}([.,]\d+)?", self._first[time]):
            return replace(layout, time=(time,), tidy=partial(_as_seconds, each_s))
        return replace(layout, time=(time,))

    def _ends_its_days(self, layout: Layout) -> bool:
        """Only the end of an interval is ever written 24:00, unless the day begins with 00:00 too."""
        clocks = {found[1] for row in self._sample if (found := re.search(r"(\d+:\d\d)", row.cell(layout.time[-1])))}
        dated = bool(self._dates) and parse_stamp(self._first[layout.time[0]], None) is not None
        return dated and "24:00" in clocks and not clocks & {"0:00", "00:00"}

    def _column_of(self, fits: Callable[[set[str]], bool]) -> int | None:
        whole = (place for place, cell in enumerate(self._first) if re.fullmatch(r"\d{1,4}(:00)*", cell))
        return next((place for place in whole if place not in self._dates and fits(self._words[place])), None)

    def _are_hours_and_minutes(self, place: int) -> bool:
        """As 0130 or 130 is half past one. A count of periods or of minutes would have one such as 75 or 90."""
        numbers = self._numbers(place)
        return 100 <= max(numbers) <= 2400 and all(number % 100 < 60 for number in numbers)

    def _are_whole_hours(self, place: int) -> bool:
        return all(_WHOLE_HOUR.fullmatch(row.cell(place)) for row in self._sample if row.cell(place)[:1].isdigit())

    def _numbers(self, place: int, rows: list[Row] | None = None) -> list[int]:
        cells = (row.cell(place).partition(":")[0] for row in rows or self._sample)
        return [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 5]


def _one_time(text: str) -> str:
    """Without the midnight that a spreadsheet adds to a date."""
    return re.sub(r"[ T]0?0:00(?::00)?(?= \d)", "", text)


def _with_colon(text: str) -> str:
    day, _, digits = text.rpartition(" ")
    return _one_time(f"{day} {digits.zfill(4)[:-2]}:{digits.zfill(4)[-2:]}")


def _clock_time(found: re.Match[str]) -> str:
    return f" {found[1]}:{int(found[2]):02}"


def _joined_parts(from_one: bool, text: str) -> str:
    if not re.fullmatch(r"\d+( \d+){2,4}", text):
        return text
    year, month, day, hour, minute = [*map(int, text.split()), 0, 0][:5]
    return f"{year}-{month}-{day} {hour - from_one}:{minute:02}"


def _as_seconds(each_s: int, text: str) -> str:
    try:
        return f"{each_s * float(text.replace(',', '.')):.3f}"
    except ValueError:  # it is reported with its line, as any other bad stamp is
        return text
