"""Peak shaving beside regulation, online: the least score, the month's bill, and the mismatch at the meter."""

from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest

from tests.support.prices import prices_from
from wattflock_controller.accounts.score import score_pjm_2025
from wattflock_controller.planning import Battery
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.peak.comparison import plan_day
from wattflock_controller.planning.peak.joint import Market, Site
from wattflock_controller.planning.peak.joint_planner import plan_joint
from wattflock_controller.planning.peak.least_score import period_scores
from wattflock_controller.planning.peak.tariff import Tariff
from wattflock_controller.planning.peak.threshold import respond, run_plan

LARGE = Battery(capacity_wh=1e6, charge_w=1e5, discharge_w=1e5, soc=0.5)
SMALL = replace(LARGE, capacity_wh=2e3)
HOUR_S = np.arange(0.0, 3600, 4)
WAVE = np.sin(2 * np.pi * HOUR_S / 900)
FLAT_W = np.full(4, 5e5)


def site(battery, billing="day", price=50, **market):
    market = Market(capacity_price_per_mwh=price, mismatch_penalty_per_mwh=60, **market)
    return Site(battery, Tariff(demand_charge_per_kw=12, wear_cost_per_mwh=1), market, billing=billing)


def scores(here, plan, load_w):
    """Of the hour's two halves, by the function that settlement uses."""
    response = run_plan(here, plan, load_w, load_w, WAVE, "budget")
    given_w = 900 * (response.charged_wh - response.discharged_wh)
    halves = np.split(np.array([HOUR_S, -plan.capacity_w * WAVE, given_w]), 2, axis=1)
    expected = [score_pjm_2025(*half, plan.capacity_w) for half in halves]
    assert list(period_scores(response, plan.capacity_w)) == pytest.approx(expected)
    return expected


def test_a_battery_that_runs_empty_offers_only_what_it_follows():
    unheld, held = site(SMALL), site(SMALL, least_score=0.8)
    assert max(scores(unheld, plan_day(unheld, FLAT_W, WAVE[None], 1), FLAT_W)) < 0.5
    plan = plan_day(held, FLAT_W, WAVE[None], 1)
    assert min(scores(held, plan, FLAT_W)) >= 0.8
    # Half a wave moves 900 s / pi of the capacity. So the 1 kWh below the starting SOC follows 12.6 kW exactly.
    assert 12.6e3 < plan.capacity_w < 40e3


def test_shaving_that_would_spoil_the_score_gives_way_in_as_many_half_hours_as_asked():
    load_w = np.array([5e5, 5e5, 6e5, 6e5])
    for confidence, reaching in ((0.5, 1), (0.95, 2)):
        here = site(LARGE, price=500, least_score=0.8, confidence=confidence)
        here = replace(here, tariff=replace(here.tariff, demand_charge_per_kw=48), most_capacity_w=5e4)
        plan = plan_day(here, load_w, WAVE[None], 1)
        assert sum(score >= 0.8 for score in scores(here, plan, load_w)) == reaching


def test_a_plan_does_not_count_on_the_load_staying_under_its_forecast():
    here = site(LARGE, price=500, least_score=0.8)
    here = replace(here, tariff=replace(here.tariff, demand_charge_per_kw=48), most_capacity_w=5e4)
    load_w = np.array([5e5, 5e5, 6e5, 6e5])
    plan = plan_day(here, load_w, WAVE[None], 1, misses_w=[np.full(4, -2e5)])
    assert min(scores(here, plan, load_w)) >= 0.8


def test_a_score_that_no_capacity_holds_keeps_the_battery_out_of_the_market():
    empty = replace(SMALL, soc=0.0)
    assert plan_day(site(empty), FLAT_W, WAVE[None], 1).capacity_w > 0
    assert plan_day(site(empty, least_score=0.9), FLAT_W, WAVE[None], 1).capacity_w == 0


@pytest.mark.parametrize(
    ("mismatch_at", "policy", "mismatch_wh", "discharged_wh"),
    [("battery", "budget", 0, 0), ("meter", "paper", 3000, 0), ("meter", "budget", 0, 3000)],
)
def test_at_the_meter_a_load_over_its_baseline_is_a_mismatch(mismatch_at, policy, mismatch_wh, discharged_wh):
    here = site(LARGE, mismatch_at=mismatch_at)
    response = respond(here, FLAT_W + 3000, np.zeros(900), 1e4, 1e6, policy, forecast_w=FLAT_W)
    assert response.discharged_wh.sum() == pytest.approx(discharged_wh)
    assert here.bill(FLAT_W + 3000, response, 1e4).regulation == pytest.approx(0.5 - 60 * mismatch_wh / 1e6)
    assert list(period_scores(response, 1e4)) == pytest.approx([1 - mismatch_wh / 5000] * 2)


def test_the_forecast_s_past_errors_keep_a_small_battery_out_of_a_market_that_reads_the_meter():
    misses_w = [np.full(4, -3e4)]
    at_battery, at_meter = (site(SMALL, least_score=0.8, mismatch_at=place) for place in ("battery", "meter"))
    assert plan_day(at_battery, FLAT_W, WAVE[None], 1, misses_w=misses_w).capacity_w > 0
    assert plan_day(at_meter, FLAT_W, WAVE[None], 1).capacity_w > 0
    assert plan_day(at_meter, FLAT_W, WAVE[None], 1, misses_w=misses_w).capacity_w == 0


def test_only_the_month_s_charge_stops_regulation_from_raising_the_peak():
    """The signal charges for a whole window. Missing it costs 2.50, and 100 kW cost 1.67 an hour or 1,200 a month."""
    signal = np.repeat([0.0, -1, 1, 0], 225)
    for billing, threshold_w in (("day", 6e5), ("month", 5.2e5)):
        here = site(LARGE, billing)
        here = replace(here, market=replace(here.market, mismatch_penalty_per_mwh=100))
        assert plan_day(here, FLAT_W, signal[None], 1, 5.2e5).threshold_w == pytest.approx(threshold_w)


def test_a_forecast_error_that_fits_under_the_month_s_peak_does_not_raise_that_peak():
    here = site(LARGE, "month")
    response = respond(here, FLAT_W + 1e4, -np.ones(900), 1e5, 5.2e5, forecast_w=FLAT_W, peak_so_far_w=5.2e5)
    assert here.bill(FLAT_W + 1e4, response, 1e5).peak_w == pytest.approx(5.2e5, rel=1e-4)


@pytest.fixture(scope="module")
def loads():
    """From 1 January to 1 February: 100 kW, and 200 kW from 18:00 to 19:00. On 2 January that hour has 170 kW more."""
    load_kw = np.tile([100.0] * 18 + [200] + [100] * 5, 32)
    load_kw[24 + 18] += 170
    return Forecaster(replace(prices_from(datetime(2026, 1, 1, tzinfo=UTC), 3600, load_kw, "kW"), kind="load"), 3600)


@pytest.mark.parametrize(("peak_so_far_w", "january_kw"), [(None, (370, 370)), (150e3, (150, 200))])
def test_each_month_pays_once_for_its_highest_window(loads, peak_so_far_w, january_kw):
    here = site(replace(LARGE, charge_w=8e4, discharge_w=8e4), "month", price=0)
    here = replace(here, tariff=Tariff(demand_charge_per_kw=12, wear_cost_per_mwh=1, window_s=3600))
    dates = [date(2026, 1, 30), date(2026, 1, 31), date(2026, 2, 1)]
    january, february = plan_joint(here, loads, dates, np.zeros((2, 48)), peak_so_far_w=peak_so_far_w).months
    assert (january.days, february.days) == (2, 1)
    assert (january.bill.demand / 12, january.bill_without.demand / 12) == pytest.approx(january_kw, abs=0.1)
    assert (january.bill.wear > 0) == (peak_so_far_w is not None)  # shaving under a paid peak would be waste
    assert february.bill_without.total == pytest.approx(12 * 200)
    assert february.bill.peak_w < 150e3


def test_past_errors_come_only_from_earlier_days_that_could_be_forecast(loads):
    assert loads.first_day() == date(2026, 1, 22)
    assert [len(loads.recent_misses_w(date(2026, 1, day), 3)) for day in (22, 24, 30)] == [0, 2, 3]
