"""The flags that say how to read a time series."""

import logging
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.options import ReadOptions, Stamps
from wattflock_controller.feeds.reader import NO_UNIT, read_with
from wattflock_controller.feeds.summary import describe_gaps
from wattflock_controller.feeds.table import DecimalMark
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class SeriesFlags:
    select: str | None = None
    """The zone, node or column, if the file has several. A unique part of its name will do."""
    timezone: str | None = None
    """Where days begin, as Asia/Karachi or UTC+05:00. It is also the clock of stamps that name none."""
    day_first: Annotated[bool | None, Parameter(negative="--month-first")] = None
    """How to read a date such as 01/02/2024, if the file does not settle it."""
    unit: str | None = None
    """The unit of the values, as kW, kWh or PKR/kWh, if the file names none or a wrong one."""
    stamps: Stamps | None = None
    """Whether each time stamp is the start or the end of its interval, if the file does not say."""
    running_total: Annotated[bool | None, Parameter(negative="--no-running-total")] = None
    """Whether the values are a meter's register, which counts up, if the file does not settle it."""
    decimal_mark: DecimalMark | None = None
    """How to read a number such as 1.050, if the file does not settle it."""
    first: Annotated[date | None, Parameter(name="--from")] = None
    """The first local date, as 2024-03-31."""
    last: Annotated[date | None, Parameter(name="--to")] = None
    """The last local date, which is included."""

    def __post_init__(self) -> None:
        if self.first and self.last and self.first > self.last:
            raise InputError("--from is after --to")
        if any(day and not 1900 < day.year < 3000 for day in (self.first, self.last)):
            raise InputError("--from and --to must lie between the years 1901 and 2999")

    def whole(self, path: Path, *, quietly: bool = False, any_unit: bool = False) -> Series:
        """With a warning of whatever had to be assumed."""
        series = read_with(path, ReadOptions(**{name: getattr(self, name) for name in ReadOptions._fields}))
        for note in () if quietly else series.notes:
            if not (any_unit and note.startswith(NO_UNIT)):
                _log.warning("%s: %s", path, note)
        return series

    def read(self, path: Path, *, any_unit: bool = False) -> Series:
        """Within the dates, and with a warning of any gap."""
        series = self.whole(path, any_unit=any_unit).between(self.first, self.last)
        if series.gaps():
            _log.warning("%s: %s", path, describe_gaps(series))
        return series
