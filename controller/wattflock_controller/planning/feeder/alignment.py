"""Another file's values over the steps of the prices."""

from datetime import date

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError


def step_name(prices: Series, step: int) -> str:
    if prices.dated:
        return f"{prices.local(prices.start_s[step]):%Y-%m-%d %H:%M}"
    return f"hour {(prices.start_s[step] - prices.start_s[0]) / 3600:g}"


def over_steps(prices: Series, series: Series, values: Floats, fix: str, first: date | None = None) -> Floats:
    """The mean of `values` in each step. If given, `first` is the series' day that stands for the prices' first.

    Stamps with no zone are on the prices' local clock. Where either has no dates, the two begin together.
    """
    start_s = prices.start_s
    if not (prices.dated and series.dated):
        start_s = start_s - start_s[0] + series.start_s[0]
    else:
        if not series.clock_known:
            offsets = (prices.local(moment).utcoffset() for moment in start_s)
            start_s = start_s + np.array([offset.total_seconds() if offset else 0 for offset in offsets])
        if first:
            start_s = start_s + (first - prices.local(prices.start_s[0]).date()).total_seconds()
    means = series.mean_over(start_s, start_s + prices.duration_s, values)
    if np.isnan(means).any():
        missing = step_name(prices, int(np.isnan(means).argmax()))
        raise InputError(f"{series.source} has no value for {missing} of {prices.source}. {fix}")
    return means
