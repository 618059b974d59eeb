"""A day-ahead forecast of a site's load, by the regression of Shi, Xu, Wang and Zhang (Eq. 15)."""

from collections.abc import Collection
from datetime import UTC, date, datetime, time, timedelta
from typing import NamedTuple

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import load_w
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.arrays import Flags, Floats, Rows
from wattflock_protocols import InputError

_FEWEST_DAYS = 14  # to learn from, after a first week that only serves as "last week"
_FOLDS = 10
_LATER_SHARE = 0.2
_SIMILAR_WEEKS = 4
_MOST_DAYS = 2 * 366  # older ones say little, and take memory


class Errors(NamedTuple):
    """Mean absolute percentage errors, as fractions, each beside that of the same day a week before."""

    ten_fold: float | None  # None where there is nothing to compare
    ten_fold_last_week: float | None
    later_days: float | None
    later_days_last_week: float | None


class Forecaster:
    """Every day is 24 hours by the local clock, in windows. A reading of exactly zero is taken as a dropout."""

    def __init__(
        self,
        load: Series,
        window_s: float,
        temperature: Series | None = None,
        holidays: Collection[date] = (),
        until: date | None = None,
    ) -> None:
        """It can forecast any day up to `until`, or else up to the one after the load ends."""
        self._source = load.source
        self._next_day = load.local(load.end_s[-1]).date()
        last = min(until or date.max, self._next_day + timedelta(1))
        first = max(min(load.local(load.start_s[0]).date(), last), last - timedelta(_MOST_DAYS))
        self.dates = [first + timedelta(day) for day in range((last - first).days + 1)]
        zone, offsets = find_zone(load.timezone) if load.timezone else UTC, np.arange(0, 86_400, window_s)
        midnights = (datetime.combine(day, time(), zone) for day in self.dates)
        self.start_s = np.array(
            [[(at + timedelta(seconds=s)).timestamp() for s in offsets.tolist()] for at in midnights]
        )

        def by_window(series: Series, values: Floats) -> Floats:
            return series.mean_over(self.start_s.ravel(), self.start_s.ravel() + window_s, values).reshape(
                self.start_s.shape
            )

        self.load_w = by_window(load, np.where(load.values == 0, np.nan, load_w(load)))
        self._scale_w = float(np.abs(load_w(load)).mean()) or 1.0
        self._load = self.load_w / self._scale_w
        self._warmth = by_window(temperature, _standardised(temperature.values)) if temperature else None
        self._features, self._shrinkage = self._describe((offsets // 3600).astype(np.intp), holidays)
        self._misses_w: dict[int, Floats | None] = {}
        self._known = ~np.isnan(self._features).any(axis=2) & ~np.isnan(self._load)

    def next_day(self) -> date:
        """The one after the last that the load covers to its end."""
        return self._next_day

    def first_day(self) -> date:
        """The first that has enough history."""
        learnt_days = self._known.mean(axis=1).cumsum()
        self._require(int(learnt_days[-1]), "")
        return self.dates[int(learnt_days.searchsorted(_FEWEST_DAYS))] + timedelta(1)

    def forecast_w(self, day: date) -> Floats:
        """From the days before it alone."""
        if day not in self.dates:
            raise InputError(
                f"{self._source} covers {self.dates[0]} to {self.next_day() - timedelta(1)}, so {day} is out of reach"
            )
        index = self.dates.index(day)
        weights = self._fit(np.arange(len(self.dates)) < index, f" before {day}")
        if self._warmth is not None and np.isnan(self._warmth[index]).any():
            raise InputError(f"{self._source} lacks temperatures for {day}. Add a forecast of them, or do without")
        if np.isnan(self._features[index]).any():
            raise InputError(f"{self._source} has gaps or zeros at one time in all {_SIMILAR_WEEKS} weeks before {day}")
        forecast_w: Floats = self._scale_w * (self._features[index] @ weights).astype(np.float64)
        return forecast_w

    def recent_misses_w(self, day: date, count: int) -> list[Floats]:
        """The load less its forecast, on up to that many days before `day`, from the latest.

        A day is passed over if it has gaps, or if it could not have been forecast.
        """
        whole_days = np.flatnonzero(self._known[: self.dates.index(day)].all(axis=1))
        misses_w = [self._miss_w(index) for index in whole_days[::-1][:count].tolist()]
        return [miss_w for miss_w in misses_w if miss_w is not None]

    def _miss_w(self, index: int) -> Floats | None:
        if index not in self._misses_w:
            has_history = self.dates[index] >= self.first_day()
            self._misses_w[index] = self.load_w[index] - self.forecast_w(self.dates[index]) if has_history else None
        return self._misses_w[index]

    def errors(self) -> Errors:
        """Folds are of whole days. The later days are the last fifth, each forecast from those before it."""
        days, numbers = np.flatnonzero(self._known.any(axis=1)), np.arange(len(self.dates))
        self._require(len(days), "")
        folded, later = np.full((2, *self._load.shape), np.nan)
        for fold in range(_FOLDS):
            folded[days[fold::_FOLDS]] = self._features[days[fold::_FOLDS]] @ self._solve(
                *self._moments(~np.isin(numbers, days[fold::_FOLDS]))
            )
        kept_back = days[max(_FEWEST_DAYS, round((1 - _LATER_SHARE) * len(days))) :]
        products, targets = self._moments(~np.isin(numbers, kept_back))
        for day in kept_back:
            later[day] = self._features[day] @ self._solve(products, targets)
            more_products, more_targets = self._moments(numbers == day)
            products, targets = products + more_products, targets + more_targets
        return Errors(*self._compare(folded), *self._compare(later))

    def _compare(self, forecast: Floats) -> tuple[float | None, float | None]:
        misses = np.abs(np.array([forecast, self._before(7)]) / self._load - 1)
        both = np.isfinite(misses).all(axis=0)
        ours, last_week = misses[:, both].mean(axis=1).tolist() if both.any() else (None, None)
        return ours, last_week

    def _describe(self, hour: Rows, holidays: Collection[date]) -> tuple[Floats, Floats]:
        """The features of each window of each day, and how hard each one's weight is pulled to zero."""
        weeks = np.array([self._before(7 * week) for week in range(1, _SIMILAR_WEEKS + 1)])
        counts = (~np.isnan(weeks)).sum(axis=0)
        similar = np.nansum(weeks, axis=0) / np.where(counts, counts, np.nan)
        yesterday = np.where(np.isnan(self._before(1)), similar, self._before(1))
        weekday, month, holiday = np.array([(d.weekday(), d.month - 1, d in holidays) for d in self.dates]).T[..., None]
        trend = np.arange(len(self.dates))[:, None] / 365
        # Hours of the week stand for the paper's constant and weekend too.
        plain = [
            np.stack(np.broadcast_arrays(trend, holiday, yesterday, similar), -1),
            _one_hot(24 * weekday + hour, 168),
        ]
        monthly = [_one_hot(month, 12)]
        if self._warmth is not None:
            plain.append(_one_hot(hour, 24) * self._warmth[..., None])
            monthly.append(monthly[0] * self._warmth[..., None])
        blocks = [np.broadcast_to(block, (*similar.shape, block.shape[-1])) for block in (*plain, *monthly)]
        # A month counts as little until a day of it has been seen, so that one never seen gets the mean.
        shrinkage = np.repeat((1e-3, len(hour)), [sum(block.shape[-1] for block in part) for part in (plain, monthly)])
        return np.concatenate(blocks, axis=2), shrinkage

    def _before(self, days: int) -> Floats:
        return np.pad(self._load, ((days, 0), (0, 0)), constant_values=np.nan)[: len(self.dates)]

    def _fit(self, days: Flags, when: str) -> Floats:
        self._require(int(self._known[days].mean(axis=1).sum()), when)
        return self._solve(*self._moments(days))

    def _require(self, days: int, when: str) -> None:
        if days < _FEWEST_DAYS:
            raise InputError(
                f"{self._source} has too little history{when}: a forecast needs a week, and then {_FEWEST_DAYS} days "
                f"without gaps or zeros. It has {days} such"
            )

    def _moments(self, days: Flags) -> tuple[Floats, Floats]:
        rows = self._known & days[:, None]
        features = self._features[rows]
        return features.T @ features, features.T @ self._load[rows]

    def _solve(self, products: Floats, targets: Floats) -> Floats:
        return np.linalg.solve(products + np.diag(self._shrinkage), targets).astype(np.float64)


def _one_hot(index: Rows, count: int) -> Floats:
    hot: Floats = np.eye(count)[index]
    return hot


def _standardised(values: Floats) -> Floats:
    scaled: Floats = (values - values.mean()) / (values.std() or 1.0)
    return scaled
