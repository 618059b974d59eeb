"""A time series, as every command and the control room use it."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby
from typing import Literal, TypeAlias

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_protocols import InputError

from .stamps import find_zone

Kind: TypeAlias = Literal["price", "load", "signal", "trace", "mileage", "series"]

_SLIVER_S = 15.0


@dataclass(frozen=True)
class Series:
    """Values over intervals, in order. A gap is an interval that is not there, and never a zero."""

    source: str
    layout: str
    kind: Kind
    name: str
    unit: str | None
    start_s: Floats  # since 1970, UTC; or from any moment, if not `dated`
    duration_s: Floats
    values: Floats
    dated: bool = True
    timezone: str | None = None  # where its days begin, if that is known
    clock_known: bool = True  # if not, its stamps named no zone and were taken as UTC
    extras: Mapping[str, Floats] = field(default_factory=dict)  # columns that go with the values; NaN where blank
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def end_s(self) -> Floats:
        return self.start_s + self.duration_s

    @property
    def currency(self) -> str | None:
        """None for cents, which do not say what of."""
        money, slash, _ = (self.unit or "").partition("/")
        return money if self.kind == "price" and slash and money != "cents" else None

    def gaps(self) -> list[tuple[float, float]]:
        """The start and end of each stretch with no value."""
        missing = self.start_s[1:] - self.end_s[:-1] > 1e-3
        return list(zip(self.end_s[:-1][missing].tolist(), self.start_s[1:][missing].tolist(), strict=True))

    def between(self, first: date | None, last: date | None) -> "Series":
        """The intervals that begin on those local dates, both included."""
        if first is None and last is None:
            return self
        start_s = self._midnight_s(first) if first else -np.inf
        end_s = self._midnight_s(last + timedelta(days=1)) if last and last < date.max else np.inf
        chosen = self._where((self.start_s >= start_s) & (self.start_s < end_s))
        if not len(chosen):
            covers = " to ".join(str(self.local(moment).date()) for moment in self.start_s[[0, -1]])
            raise InputError(
                f"{self.source} has nothing from {first or 'its start'} to {last or 'its end'}. It covers {covers}"
            )
        return chosen

    def days(self) -> Iterator[slice]:
        """The rows of each local day, which may have 23 or 25 hours."""
        row = 0
        while row < len(self):
            tomorrow = self.local(self.start_s[row]).date() + timedelta(days=1)
            yield slice(row, row := max(int(self.start_s.searchsorted(self._midnight_s(tomorrow))), row + 1))

    def months(self) -> Iterator[slice]:
        """The rows of each local calendar month."""
        for _, days in groupby(self.days(), key=lambda day: self.local(self.start_s[day.start]).strftime("%Y-%m")):
            rows = list(days)
            yield slice(rows[0].start, rows[-1].stop)

    def mean_over(self, start_s: Floats, end_s: Floats, values: Floats | None = None) -> Floats:
        """The time average over each span, of the values or of an extra. NaN where a span is not covered."""
        values = self.values if values is None else values
        edges_s = np.column_stack((self.start_s, self.end_s)).ravel()

        def integral(rate: Floats) -> Floats:
            at_edges = np.repeat(np.append(0.0, (rate * self.duration_s).cumsum()), 2)[1:-1]
            total: Floats = np.interp(end_s, edges_s, at_edges) - np.interp(start_s, edges_s, at_edges)
            return total

        covered_s = integral(1.0 * ~np.isnan(values))
        # A meter's interval ends a poll after the market's, so a sliver past the last price is let through.
        whole = covered_s >= np.maximum(end_s - start_s - _SLIVER_S, 1e-9)
        means: Floats = np.divide(
            integral(np.nan_to_num(values)), covered_s, out=np.full(len(start_s), np.nan), where=whole
        )
        return means

    def _where(self, rows: Flags) -> "Series":
        extras = {name: column[rows] for name, column in self.extras.items()}
        return dataclasses.replace(
            self, start_s=self.start_s[rows], duration_s=self.duration_s[rows], values=self.values[rows], extras=extras
        )

    def local(self, moment_s: float) -> datetime:
        if not self.dated:
            raise InputError(f"{self.source} has times but no dates")
        if self.timezone is None and self.clock_known:
            raise InputError(f"{self.source} does not say where its days begin. Give --timezone, such as Europe/Berlin")
        return datetime.fromtimestamp(moment_s, find_zone(self.timezone) if self.timezone else UTC)

    def _midnight_s(self, day: date) -> float:
        return datetime.combine(day, time(), self.local(self.start_s[0]).tzinfo).timestamp()


def price_per_mwh(series: Series) -> Floats:
    """Energy prices. A series with no unit is taken to be in this one."""
    if series.kind not in ("price", "series") or "performance" in series.extras or (series.unit or "").endswith("/MW"):
        what = "regulation prices" if series.kind == "price" else f"a {series.kind}"
        raise InputError(f"{series.source} holds {what} ({series.name}), and energy prices are needed here")
    if not series.dated and np.median(series.duration_s) < 60:
        raise InputError(
            f"{series.source}: its times are read as seconds. Head that column hour or minute, or give dates"
        )
    unit = series.unit or ""
    return series.values * (1000 if unit.endswith("/kWh") else 1) / (100 if unit.startswith("cents/") else 1)


def load_w(series: Series) -> Floats:
    """Power, from power or from the energy of each interval. A series with no unit is taken to be in kW."""
    if series.kind not in ("load", "series"):
        raise InputError(f"{series.source} holds a {series.kind} ({series.name}), and a load is needed here")
    unit = series.unit or "kW"
    amounts = series.values * {"k": 1e3, "M": 1e6, "G": 1e9}.get(unit[0], 1.0)
    return amounts * 3600 / series.duration_s if unit.endswith("h") else amounts
