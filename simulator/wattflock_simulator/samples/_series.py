"""The sample series. Each is a formula for the shape of a day, with seeded noise on top."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_simulator.physics.signal import synthetic_signal

_START = datetime(2025, 6, 1, tzinfo=UTC)  # a Sunday
_MONTH_DAYS = 30
_DAY_S = 86_400


def prices(start: datetime = _START, days: int = _MONTH_DAYS) -> str:
    """Hourly energy prices, with a morning peak, a dip while the sun shines, and an evening peak."""
    random = np.random.default_rng(1)
    hours = _hours(days, step_h=1)
    morning = 20 * _bump(hours, at_h=8, width_h=2)
    midday = -15 * _bump(hours, at_h=13, width_h=3)
    evening = 55 * _bump(hours, at_h=19, width_h=2.5) * _daily(random, hours, 0.6, 1.5)
    price = 38 + morning + midday + evening + random.normal(0, 3, len(hours))
    return _table({"time (UTC)": _stamps(hours, start), "price (USD/MWh)": _text(price, 2)})


def regulation_prices(start: datetime = _START, days: int = _MONTH_DAYS) -> str:
    """Hourly capability and performance prices, under the headings of PJM's export."""
    random = np.random.default_rng(2)
    hours = _hours(days, step_h=1)
    capability = (22 + 18 * _bump(hours, at_h=19, width_h=3)) * random.lognormal(0, 0.25, len(hours))
    performance = random.lognormal(0.3, 0.4, len(hours))
    return _table(
        {
            "datetime_beginning_utc": _stamps(hours, start),
            "reg_ccp": _text(capability, 2),
            "reg_pcp": _text(performance, 2),
        }
    )


def site_load() -> str:
    """A commercial site, which is busy on weekdays and needs cooling when it is warm."""
    random = np.random.default_rng(3)
    hours = _hours(_MONTH_DAYS, step_h=0.25)
    temperature_c = _daily(random, hours, 15, 21) + 10 * _bump(hours, at_h=15, width_h=5)
    business_kw = np.where(_is_weekend(hours), 60, 170) * _bump(hours, at_h=13.5, width_h=4.5)
    cooling_kw = 9 * np.maximum(temperature_c - 21, 0)
    load_kw = 120 + business_kw + cooling_kw + random.normal(0, 6, len(hours))
    return _table(
        {"time (UTC)": _stamps(hours), "load_kw": _text(load_kw, 1), "temperature_c": _text(temperature_c, 1)}
    )


def homes() -> str:
    """The homes under one 50 kVA transformer. They export at noon on a clear day."""
    random = np.random.default_rng(4)
    hours = _hours(_MONTH_DAYS, step_h=0.5)
    usual_kw = 7 + 8 * _bump(hours, at_h=7.5, width_h=1.5) + 17 * _bump(hours, at_h=19.5, width_h=2)
    load_kw = (usual_kw * random.lognormal(0, 0.08, len(hours))).round(1)
    sun = np.maximum(np.sin(np.pi * (hours % 24 - 6) / 13), 0)  # up from 06:00 to 19:00
    solar_kw = (28 * sun**2 * _daily(random, hours, 0.3, 1)).round(1)
    return _table(
        {
            "time (UTC)": _stamps(hours),
            "load_kw": _text(load_kw, 1),
            "solar_kw": _text(solar_kw, 1),
            "net_kw": _text(load_kw - solar_kw, 1),
        }
    )


def utility_demand() -> str:
    """A week of a small utility's demand, which peaks in the evening."""
    random = np.random.default_rng(5)
    hours = _hours(7, step_h=1)
    daytime_mw = np.where(_is_weekend(hours), 35, 45) * _bump(hours, at_h=12, width_h=4.5)
    evening_mw = 75 * _bump(hours, at_h=19.5, width_h=2.5)
    demand_mw = 95 + daytime_mw + evening_mw + random.normal(0, 2, len(hours))
    return _table({"time (UTC)": _stamps(hours), "demand_mw": _text(demand_mw, 1)})


def signal() -> str:
    """Two days, which is the least with which a plan can be tested on a day that it has not seen."""
    recording = synthetic_signal(seed=6, duration_s=2 * _DAY_S)
    return _table({"time_s": _text(recording.time_s, 0), "signal": _text(recording.values, 3)})


def trace() -> str:
    """An hour in which a fleet follows a signal 4 s late, with noise."""
    assigned_w = 500_000
    recording = synthetic_signal(seed=7, duration_s=3600)
    target_w = -assigned_w * recording.values
    late_w = np.interp(recording.time_s - 4, recording.time_s, target_w)
    delivered_w = late_w + np.random.default_rng(7).normal(0, 0.005 * assigned_w, len(late_w))
    return _table(
        {
            "time_s": _text(recording.time_s, 0),
            "target_w": _text(target_w, 0),
            "delivered_w": _text(delivered_w, 0),
            "base_w": ["0"] * len(target_w),
            "assigned_w": [str(assigned_w)] * len(target_w),
        }
    )


def area_control_error() -> str:
    """An hour in steps of 6 s. A negative error means that the grid lacks power."""
    recording = synthetic_signal(seed=8, duration_s=3600)
    error_mw = -170 * recording.values + np.random.default_rng(8).normal(0, 4, len(recording.values))
    return _table({"time_s": _text(recording.time_s[::3], 0), "ace_mw": _text(error_mw[::3], 1)})


def _hours(days: int, step_h: float) -> Floats:
    """The start of each step, in hours from the start of the first day."""
    return np.arange(0, 24 * days, step_h, dtype=np.float64)


def _is_weekend(hours: Floats) -> list[bool]:
    return [(_START + timedelta(hours=hour)).weekday() >= 5 for hour in hours.tolist()]


def _bump(hours: Floats, at_h: float, width_h: float) -> Floats:
    """A bell curve that reaches 1 at the same hour of every day."""
    away_h = (hours - at_h + 12) % 24 - 12
    height: Floats = np.exp(-((away_h / width_h) ** 2))
    return height


def _daily(random: np.random.Generator, hours: Floats, low: float, high: float) -> Floats:
    """A random value that stays the same through each day, as the weather does."""
    day = (hours // 24).astype(np.intp)
    by_day: Floats = random.uniform(low, high, int(day[-1]) + 1)
    return by_day[day]


def _stamps(hours: Floats, start: datetime = _START) -> list[str]:
    return [f"{start + timedelta(hours=hour):%Y-%m-%d %H:%M}" for hour in hours.tolist()]


def _text(values: Floats, decimals: int) -> list[str]:
    return [f"{value:z.{decimals}f}" for value in values.tolist()]


def _table(columns: dict[str, Sequence[str]]) -> str:
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    return "".join(",".join(row) + "\n" for row in rows)
