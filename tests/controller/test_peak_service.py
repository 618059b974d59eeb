"""The peak program, cycle by cycle, on units that obey at once."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.fleet import AtOnce, Reporting
from tests.support.prices import prices_from
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.services.priority import Claims, FleetOffer, stack
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites, Window

START = datetime(2026, 3, 20, tzinfo=UTC)
CYCLE_S = 4


class SimulatedFleet:
    """Four units of 5 kW."""

    def __init__(self, past=(), **service):
        seconds = np.arange(0.0, 2 * 86_400, CYCLE_S)
        catalog = SeriesCatalog({"wave": Recording("wave", seconds, np.sin(seconds / 40))}, {})
        self.runner, self.fleet, self.now = Runner(SignalSettings(), catalog, AtOnce(), Sites(past)), Reporting(4), 0
        service = {"kind": "peak", "threshold_w": 20_000, "site": "mill", "signal": "wave"} | service
        self.program = Program(name="p", service=service, start=START, end=START + timedelta(2), id=1, created_by="me")

    def run(self, seconds, load_w, *, metered=True, by_agents=False):
        """The mean drawn from the grid."""
        drawn_w = []
        for _ in range(seconds // CYCLE_S):
            for unit in range(4):
                self.fleet.report(unit, self.now, load_w=load_w / 4 if by_agents else None)
            if metered:
                self.runner.sites.hear("mill", load_w + np.nansum(self.fleet.table.sent_w), self.now)
            self.target = self.runner.target(self.program, self.fleet.table, self.now, START.timestamp() + self.now)
            drawn_w.append(load_w + np.nansum(list(self.fleet.step(self.target, self.now).values())))
            self.now += CYCLE_S
        return np.mean(drawn_w)


def test_a_lost_device_that_the_meter_still_sees_is_not_counted_twice():
    simulated = SimulatedFleet()
    table = simulated.fleet.table
    simulated.fleet.describe(4)
    table.unreleased_w[4], table.unreleased_until[4] = -2000, np.inf
    table.note_unconfirmed(0)
    assert simulated.run(900, 28_000 - 2000) == pytest.approx(19_900, abs=100)


@pytest.mark.parametrize(
    ("claims", "shares"),
    [
        (Claims(committed_w=60, earning_w=70), (0, 0, 60, 40)),
        (Claims(committed_w=-30, earning_w=-70), (0, 0, -30, -20)),
        (Claims(ceiling_w=20, committed_w=60, earning_w=70), (0, -40, 60, 0)),
        (Claims(ceiling_w=-40, committed_w=-30), (0, -10, -30, 0)),
        (Claims(ceiling_w=-80, committed_w=10, earning_w=5), (30, -90, 10, 0)),
    ],
)
def test_services_stack_by_priority_and_no_power_is_promised_twice(claims, shares):
    assert stack(FleetOffer(up_w=50, down_w=100), claims) == shares


@pytest.mark.parametrize("capacity_w", [0, 8000])
def test_each_window_is_held_just_under_the_threshold(capacity_w):
    simulated = SimulatedFleet(capacity_w=capacity_w)
    means_w = [simulated.run(900, load_w) for load_w in (15_000, 28_000, 28_000, 19_000)]
    assert 19_000 < min(means_w[1:3]) <= max(means_w) <= 20_000
    assert [window.grid_w for window in simulated.runner.sites.windows["mill"]][:3] == pytest.approx(
        means_w[:3], rel=0.01
    )


def test_lasting_shaving_goes_into_the_base_point_but_never_the_power_on_offer():
    simulated = SimulatedFleet(capacity_w=8000)
    simulated.run(400, 28_000)
    assert simulated.target.base_w == pytest.approx(-8100, abs=10)
    simulated.run(600, 36_000)
    assert simulated.target.base_w == -12_000


def test_the_agents_loads_stand_in_for_a_meter():
    simulated = SimulatedFleet(site=None)
    simulated.run(8, 0, metered=False)
    assert (simulated.target.power_w, "cannot be held" in simulated.runner.status.meter_problem) == (None, True)
    assert simulated.run(892, 24_000, metered=False, by_agents=True) == pytest.approx(19_900, abs=50)


@pytest.mark.parametrize(("billing_day", "threshold_w"), [(1, 26_000), (15, 23_000), (25, 30_000)])
def test_a_peak_set_earlier_in_the_billing_period_is_not_defended_against(billing_day, threshold_w):
    peaks = {22: 30_000, 10: 26_000, 2: 23_000}  # by days ago
    past = [Window("mill", START.timestamp() - 86_400 * ago, 900, 900, 0, peak_w) for ago, peak_w in peaks.items()]
    simulated = SimulatedFleet([*past, past[0]._replace(site="other", grid_w=1e9)], billing_day=billing_day)
    assert simulated.run(900, 32_000) == pytest.approx(threshold_w, rel=0.01)


def test_a_silent_meter_is_reported_and_its_last_load_is_assumed():
    simulated = SimulatedFleet()
    simulated.run(900, 28_000)
    assert simulated.run(1800, 28_000, metered=False) == pytest.approx(20_000, rel=0.01)
    assert "mill is silent" in simulated.runner.status.meter_problem
    assert simulated.runner.status.site.peak_w <= 20_000


def test_a_meter_that_dies_during_regulation_leaves_the_load_that_it_last_saw():
    simulated = SimulatedFleet(capacity_w=8000)
    simulated.run(1000, 28_000)
    seen_w = simulated.runner.status.site.load_w
    simulated.run(100, 28_000, metered=False)
    assert simulated.runner.status.site.load_w == seen_w == pytest.approx(28_000, rel=0.03)


def test_one_wild_reading_sets_no_peak():
    simulated = SimulatedFleet()
    for seconds, load_w in ((400, 28_000), (4, 1e9), (900, 28_000)):
        simulated.run(seconds, load_w)
    assert simulated.runner.status.site.threshold_w == 20_000


def test_the_open_window_outlasts_a_restart_and_part_of_one_is_no_peak():
    simulated = SimulatedFleet()
    before_w = simulated.run(300, 44_000)  # beyond the fleet
    resumed = SimulatedFleet(list(simulated.runner.sites.windows["mill"]))
    resumed.now = 300
    assert (before_w + 2 * resumed.run(600, 28_000)) / 3 == pytest.approx(20_000, rel=0.02)
    late = SimulatedFleet()
    late.now = 400
    late.run(600, 50_000)
    assert late.runner.status.site.peak_w == pytest.approx(30_000 * 5 / 9, rel=0.02)


def test_a_daily_plan_takes_over_from_the_operator_s_figures_and_outlasts_a_failure():
    prices = {"demand_charge_per_kw": 100, "capacity_price_per_mwh": 500, "mismatch_penalty_per_mwh": 300}
    simulated = SimulatedFleet(
        capacity_w=3000, daily_plan={"load": "past", "signals": "wave", "least_score": 0, **prices}
    )

    def upload(days):
        day_kw = [10] * 18 + [50] + [10] * 5
        load = replace(prices_from(START - timedelta(days), 3600, day_kw * days, "kW"), kind="load")
        simulated.runner.catalog.add("past", load, summarise(load))
        simulated.run(8, 10_000)
        return simulated.runner.status.site.threshold_w, simulated.runner.status.planner_problem

    threshold_w, problem = upload(days=5)
    assert (threshold_w, "too little history" in problem) == (20_000, True)
    planned_w = pytest.approx(30_000, abs=50)  # 50 kW less the fleet's 20
    assert upload(days=30) == (planned_w, None)
    assert upload(days=5) == (planned_w, problem)
    simulated.run(400, 10_000)
    assert simulated.target.assigned_w == 3000
    upload(days=30)
    simulated.fleet.table.in_service[:2] = False
    simulated.run(8, 10_000)
    assert simulated.runner.status.site.threshold_w == pytest.approx(40_000, abs=50)


def planned(day_kw, past=(), capacity_w=0, signal=None, **daily):
    """A fleet that has made its daily plan, from 30 such days."""
    simulated = SimulatedFleet(past, capacity_w=capacity_w, daily_plan={"load": "past", "signals": "wave", **daily})
    load = replace(prices_from(START - timedelta(30), 3600, day_kw * 30, "kW"), kind="load")
    simulated.runner.catalog.add("past", load, summarise(load))
    if signal:
        simulated.runner.catalog.recordings["wave"] = signal
    simulated.run(8, 1000 * day_kw[0])
    assert simulated.runner.status.planner_problem is None
    return simulated


def test_the_daily_plan_weighs_wear_against_the_whole_month_s_demand_charge():
    """A kW off the evening's hour costs 0.40 in wear at most. It saves 3 on the bill, and a thirtieth would be 0.10."""
    simulated = planned([10] * 18 + [50] + [10] * 5, demand_charge_per_kw=3, wear_cost_per_mwh=200)
    assert simulated.runner.status.site.threshold_w == pytest.approx(30_000, abs=50)


def test_a_load_over_its_forecast_but_under_the_month_s_peak_does_not_raise_the_threshold():
    earlier = Window("mill", START.timestamp() - 86_400, 900, 900, 0, 40_000)
    simulated = planned([10] * 24, [earlier], demand_charge_per_kw=12, wear_cost_per_mwh=40)
    simulated.run(1000, 30_000)
    assert simulated.runner.status.site.threshold_w == pytest.approx(40_000)


@pytest.mark.parametrize(("daily", "offered_w"), [({}, 0), ({"least_score": 0}, 8000)])
def test_the_daily_plan_offers_no_capacity_that_the_threshold_would_keep_it_from_following(daily, offered_w):
    """The signal only charges, and the load is always at the month's peak."""
    charging = Recording("wave", np.arange(0.0, 86_400, CYCLE_S), np.full(86_400 // CYCLE_S, -0.5))
    earlier = Window("mill", START.timestamp() - 86_400, 900, 900, 0, 10_000)
    prices = {"demand_charge_per_kw": 100, "capacity_price_per_mwh": 50, "mismatch_penalty_per_mwh": 10}
    simulated = planned([10] * 24, [earlier], 8000, charging, **prices, **daily)
    simulated.run(400, 10_000)
    assert simulated.target.assigned_w == pytest.approx(offered_w)


@pytest.mark.parametrize(("reporting", "problem"), [(4, None), (3, "Only 3 of 4 homes report their load")])
def test_with_no_meter_the_load_is_net_of_solar_and_homes_that_report_none_raise_an_alarm(reporting, problem):
    simulated = SimulatedFleet(site=None)
    for unit in range(4):
        simulated.fleet.report(unit, 0, **({"load_w": 3000, "solar_w": 1000} if unit < reporting else {}))
    simulated.runner.target(simulated.program, simulated.fleet.table, 0, START.timestamp())
    status = simulated.runner.status
    assert (status.site.load_w, status.site.coverage) == (2000 * reporting, (reporting, 4))
    assert (status.meter_problem and status.meter_problem.partition(".")[0]) == problem


def test_on_the_grid_basis_the_site_s_load_includes_what_the_batteries_would_have_done():
    simulated = SimulatedFleet(site=None, basis="grid")
    for unit in range(4):
        simulated.fleet.report(unit, 0, load_w=7000, power_w=-1000, baseline_w=-1000, baseline_soc=0.5)
    target = simulated.runner.target(simulated.program, simulated.fleet.table, 0, START.timestamp())
    assert target.power_w == pytest.approx(19_900 - 24_000)
    assert sum(simulated.fleet.step(target, 0).values()) == pytest.approx(19_900 - 28_000)
