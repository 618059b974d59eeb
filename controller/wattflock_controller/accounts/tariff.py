"""A household's electricity tariff, as a small TOML file. docs/guides/tariffs.md describes the format."""

import re
from datetime import datetime, tzinfo
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_protocols import InputError
from wattflock_protocols.config import Section, load_toml
from wattflock_protocols.messages import Label

_EXAMPLES = Path(__file__).with_name("tariffs")
_NETTING_S = {"15min": 900, "30min": 1800, "hour": 3600, "day": 86_400}
_CLOCK_STEP_S = 900  # every time zone's offset is a multiple of this

Netting: TypeAlias = Literal["none", "15min", "30min", "hour", "day", "month"]
_PerKwh: TypeAlias = Annotated[float, Field(ge=0, le=1e6)]


def _minutes(hours: str) -> tuple[int, int]:
    clock = r"([01]?\d|2[0-4]):(00|15|30|45)"
    match = re.fullmatch(rf"\s*{clock}\s*[-\N{{EN DASH}}]\s*{clock}\s*", hours)
    if not match:
        raise ValueError('write local hours on the 24-hour clock, in whole quarters of an hour, as "17:00-21:00"')
    return 60 * int(match[1]) + int(match[2]), 60 * int(match[3]) + int(match[4])


def _valid_hours(hours: str) -> str:
    _minutes(hours)
    return hours


def _valid_zone(name: str) -> str:
    try:
        find_zone(name)
    except InputError:
        raise ValueError("should be a time zone, such as Asia/Karachi or UTC+05:00") from None
    return name


TimeZone: TypeAlias = Annotated[str, AfterValidator(_valid_zone)]


class Period(Section):
    """Hours with prices of their own. The first period that covers a moment counts."""

    hours: Annotated[str, AfterValidator(_valid_hours)] = "00:00-24:00"
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = tuple(range(1, 13))
    days: Literal["all", "weekdays", "weekends"] = "all"
    import_per_kwh: _PerKwh
    export_per_kwh: _PerKwh | None = None


class Slab(Section):
    up_to_kwh: Annotated[float, Field(gt=0)] | None = None
    import_per_kwh: _PerKwh


def _in_order(slabs: tuple[Slab, ...]) -> tuple[Slab, ...]:
    limits = [slab.up_to_kwh or np.inf for slab in slabs]
    if slabs and (limits[-1] != np.inf or any(lower >= higher for lower, higher in pairwise(limits))):
        raise ValueError("up_to_kwh should rise from slab to slab, and only the last slab should have none")
    return slabs


Slabs: TypeAlias = Annotated[tuple[Slab, ...], AfterValidator(_in_order)]


class Protected(Section):
    """Lower prices for a home that stays within a monthly limit."""

    up_to_kwh: Annotated[float, Field(gt=0)]
    lost_for_months: Annotated[int, Field(ge=0, le=120)] = 0  # after a month over the limit
    slabs: Annotated[Slabs, Field(min_length=1)]


class LocalTimes(NamedTuple):
    """Moments on a tariff's clock."""

    month: Rows  # counted from the year 0
    day: Rows  # counted from the year 1, whose first day was a Monday
    minute: Rows  # of the day


class HomeTariff(Section):
    format: Literal[1]
    name: Label
    example: bool = False
    currency: Annotated[str, Field(pattern=r"^[A-Z]{3}$")]
    timezone: TimeZone | None = None
    import_per_kwh: _PerKwh | None = None
    export_per_kwh: _PerKwh
    netting: Netting = "none"
    periods: tuple[Period, ...] = ()
    slabs: Slabs = ()
    slab_pricing: Literal["incremental", "whole"] = "incremental"
    protected: Protected | None = None

    @model_validator(mode="after")
    def _one_way_of_pricing(self) -> Self:
        if bool(self.slabs) == (self.import_per_kwh is not None):
            raise ValueError("give either import_per_kwh or slabs")
        if self.slabs and self.periods:
            raise ValueError("a tariff has either slabs or periods")
        if self.protected and not self.slabs:
            raise ValueError("protected needs the slabs that apply above its limit")
        if (self.periods or self.slabs) and self.timezone is None:
            raise ValueError("timezone is missing, and periods and slabs follow the local clock")
        return self

    @property
    def netting_s(self) -> int | None:
        """None on separate registers, and for a month, whose length varies."""
        return _NETTING_S.get(self.netting)

    def check_currency(self, currency: str | None) -> None:
        if currency and currency != self.currency:
            raise InputError(f"the prices are in {currency}, and the tariff “{self.name}” is in {self.currency}")

    def local_times(self, times_s: Floats, usual_zone: tzinfo | None = None) -> LocalTimes:
        """`usual_zone` counts if the tariff names none."""
        zone = find_zone(self.timezone) if self.timezone else usual_zone or find_zone("UTC")
        steps, step_of = np.unique(times_s // _CLOCK_STEP_S, return_inverse=True)
        moments = [datetime.fromtimestamp(step * _CLOCK_STEP_S, zone) for step in steps.tolist()]
        rows = [(12 * at.year + at.month - 1, at.toordinal() - 1, 60 * at.hour + at.minute) for at in moments]
        return LocalTimes(*np.array(rows, np.intp).reshape(-1, 3)[step_of].T)

    def period_of(self, local: LocalTimes) -> Rows:
        """Each moment's place in `periods`, or the length of that list outside all of them."""
        found = np.full(len(local.minute), len(self.periods))
        is_weekend = local.day % 7 >= 5
        for number, period in reversed(list(enumerate(self.periods))):
            start, end = _minutes(period.hours)
            from_start, until_end = local.minute >= start, local.minute < end
            in_hours = from_start & until_end if start < end else from_start | until_end
            on_days = period.days == "all" or is_weekend == (period.days == "weekends")
            found[in_hours & on_days & np.isin(local.month % 12 + 1, period.months)] = number
        return found

    def prices_per_kwh(self) -> tuple[Floats, Floats]:
        """The import and export prices of each period, and then of all other times. Of slabs, the dearest counts."""
        usual = max(slab.import_per_kwh for slab in self.slabs) if self.import_per_kwh is None else self.import_per_kwh
        imports = [period.import_per_kwh for period in self.periods]
        exports = [self.export_per_kwh if p.export_per_kwh is None else p.export_per_kwh for p in self.periods]
        return np.array([*imports, usual]), np.array([*exports, self.export_per_kwh])

    def marginal_per_kwh(self, times_s: Floats) -> tuple[Floats, Floats]:
        """For a planner: what one more kWh costs while the home imports, and while it exports.

        Netted over a day or a month, an export cancels an import, so both are worth the import price.
        """
        imports, exports = self.prices_per_kwh()
        period = self.period_of(self.local_times(times_s))
        exports = imports if self.netting in ("day", "month") else np.minimum(exports, imports)
        return imports[period], exports[period]


def example_tariffs() -> list[str]:
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def load_tariff(name_or_path: str | Path, folder: Path = Path()) -> HomeTariff:
    """An example by its name, or a .toml file by its path from `folder`."""
    text = str(name_or_path)
    if text.lower().endswith(".toml"):
        return load_toml(folder / Path(text).expanduser(), HomeTariff)
    if text not in example_tariffs():
        raise InputError(f"there is no tariff {text!r}. Give a .toml file or one of: {', '.join(example_tariffs())}")
    return load_toml(_EXAMPLES / f"{text}.toml", HomeTariff)
