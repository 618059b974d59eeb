from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest

from tests.support.prices import prices_from
from wattflock_controller.planning.forecast import Forecaster
from wattflock_protocols import InputError

MONDAY = datetime(2024, 1, 1, tzinfo=UTC)


def hourly(values, unit="kW"):
    return replace(prices_from(MONDAY, 3600, np.ravel(values), unit), kind="load")


def office_kw(days):
    return np.array([[100 + 50 * (day % 7 < 5 and 9 <= hour < 17) for hour in range(24)] for day in range(days)], float)


def test_it_learns_the_week_and_the_weather_from_earlier_days_alone():
    warmth = np.random.default_rng(1).normal(20, 5, (61, 1)) + np.zeros(24)
    load_kw = office_kw(61) + 3 * warmth
    seen_kw = np.vstack((load_kw[:50], 9 * load_kw[50:]))
    forecast_w = Forecaster(hourly(seen_kw), 3600, hourly(warmth)).forecast_w(date(2024, 2, 20))
    assert forecast_w == pytest.approx(1000 * load_kw[50], rel=0.01)
    without, knowing = (Forecaster(hourly(load_kw), 3600, weather).errors() for weather in (None, hourly(warmth)))
    assert knowing.later_days < 0.01 < 0.05 < without.later_days
    assert without.ten_fold_last_week == pytest.approx(np.abs(load_kw[:-7] / load_kw[7:] - 1).mean())


def test_zeros_and_gaps_are_not_learnt_from_and_energy_is_read_as_power():
    load_kw = office_kw(35)
    load_kw[20, 5:15] = load_kw[34, 3] = 0
    loads = Forecaster(hourly(load_kw, "kWh")._where(np.arange(35 * 24) // 24 != 25), 1800)
    assert loads.next_day() == date(2024, 2, 5)
    assert loads.forecast_w(loads.next_day()) == pytest.approx(1000 * office_kw(1)[0].repeat(2), rel=0.005)


def test_a_holiday_is_learnt():
    load_kw = office_kw(50)
    load_kw[[15, 30]] -= 40
    loads = Forecaster(hourly(load_kw), 3600, holidays=[date(2024, 1, 16), date(2024, 1, 31), date(2024, 2, 20)])
    assert loads.forecast_w(date(2024, 2, 20)) == pytest.approx(1000 * (office_kw(1)[0] - 40), rel=0.03)


@pytest.mark.parametrize(
    ("days", "weather", "day", "message"),
    [
        (20, False, date(2024, 1, 21), "too little history before 2024-01-21.* It has 13"),
        (30, True, date(2024, 1, 31), "lacks temperatures for 2024-01-31"),
        (30, False, date(2024, 3, 1), "covers 2024-01-01 to 2024-01-30"),
    ],
)
def test_a_forecast_that_cannot_be_made_says_why(days, weather, day, message):
    load = hourly(office_kw(days))
    with pytest.raises(InputError, match=message):
        Forecaster(load, 3600, load if weather else None).forecast_w(day)
