"""The sample prices, made for the days around the present."""

from datetime import UTC, datetime, time, timedelta

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.formats.delimited import delimited_table
from wattflock_controller.feeds.options import ReadOptions
from wattflock_controller.feeds.reader import series_of

from . import _series

_DAYS = 9  # yesterday, today and a week ahead


def energy_prices(now: datetime) -> Series:
    return _read("synthetic-energy-prices", _series.prices(_yesterday(now), _DAYS))


def regulation_prices(now: datetime) -> Series:
    return _read("synthetic-regulation-prices", _series.regulation_prices(_yesterday(now), _DAYS))


def _yesterday(now: datetime) -> datetime:
    return datetime.combine(now.astimezone(UTC).date() - timedelta(days=1), time(), UTC)


def _read(name: str, text: str) -> Series:
    return series_of([delimited_table(name, text)], name, ReadOptions(timezone="UTC"))
