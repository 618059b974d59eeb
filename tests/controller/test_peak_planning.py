"""Bills, peak shaving, and peak shaving beside regulation, with the load known."""

import math
from dataclasses import replace

import highspy
import numpy as np
import pytest

from wattflock_controller.feeds.merit_file import read_merit_order
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.planning import Battery
from wattflock_controller.planning.peak import joint
from wattflock_controller.planning.peak.comparison import foreseen_bills, plan_day
from wattflock_controller.planning.peak.generation import MeritOrder, plan_generation
from wattflock_controller.planning.peak.joint import Market, Site
from wattflock_controller.planning.peak.known_load import plan_peak, storage_for_cut_wh
from wattflock_controller.planning.peak.scenarios import reduce_scenarios, signal_days
from wattflock_controller.planning.peak.tariff import Tariff, bill, wear_cost_per_mwh
from wattflock_controller.planning.peak.threshold import respond
from wattflock_controller.planning.solver import LinearProgram
from wattflock_protocols import InputError

IDEAL = Battery(capacity_wh=1e6, charge_w=1e6, discharge_w=1e6, soc=0.5)
ONE_WAY = math.sqrt(0.9)
SMALL = replace(
    IDEAL, capacity_wh=5e4, soc_min=0.2, soc_max=0.8, charge_efficiency=ONE_WAY, discharge_efficiency=ONE_WAY
)
TARIFF = Tariff(energy_price_per_mwh=47, demand_charge_per_kw=12, wear_cost_per_mwh=41.7)


def site(battery=SMALL, penalty=130, price=50, **tariff):
    return Site(
        battery, replace(TARIFF, **tariff), Market(capacity_price_per_mwh=price, mismatch_penalty_per_mwh=penalty)
    )


@pytest.mark.parametrize(("window_s", "peak_kw"), [(900, 300), (1800, 200)])
def test_a_bill_by_hand(window_s, peak_kw):
    load_w, battery_w = np.array([400e3, 100e3, 100e3, 100e3]), np.array([-100e3, 0, 0, 100e3])
    found = bill(replace(TARIFF, window_s=window_s), 900 * np.arange(4.0), np.full(4, 0.25), load_w, battery_w)
    assert found.total == pytest.approx(47 * 0.175 + 12 * peak_kw + 41.7 * 0.05)
    assert wear_cost_per_mwh(0.5, 10_000, 0.6) == pytest.approx(41.67, abs=0.005)


def test_a_peak_is_shaved_as_far_as_the_energy_goes_and_no_new_one_is_made():
    load_w = 1e6 * np.array([1, 1, 3, 3, 1, 1.0])
    plan = plan_peak(IDEAL, TARIFF, 3600 * np.arange(6.0), np.ones(6), load_w)
    assert (plan.bill.peak_w, plan.soc[-1], plan.bill.wear) == pytest.approx((2.5e6, 0.5, 2 * 41.7))
    # Two hours 0.5 MW over, at 90%, from 60% of the capacity. The hour between gives back 0.2 MWh at 90%.
    lossy = replace(IDEAL, soc_min=0.2, soc_max=0.8, charge_efficiency=0.9, discharge_efficiency=0.9)
    needed_wh = storage_for_cut_wh(lossy, np.ones(4), 1e6 * np.array([1, 3, 2.3, 3]), 0.5e6)
    assert needed_wh == pytest.approx(1e6 * (1 / 0.9 - 0.2 * 0.9) / 0.6)


def test_what_would_be_billed_wrongly_is_refused(tmp_path):
    with pytest.raises(InputError, match="straddle the 15-minute windows"):
        plan_peak(IDEAL, TARIFF, 600 * np.arange(6.0), np.full(6, 1 / 6), np.ones(6))
    (path := tmp_path / "plants.csv").write_text("capacity_mw;cost_per_mwh\n6.500;3\n900;4")
    with pytest.raises(InputError, match="is the point a decimal mark"):
        read_merit_order(path)


def test_generation_costs_by_hand(tmp_path):
    (path := tmp_path / "plants.csv").write_text(
        "Merit order\nPlant;Capacity (MW);Cost per MWh\nb;4;50,0\na;10;10\nc;4;90"
    )
    plants, demand_w, hours = MeritOrder(*read_merit_order(path)), 1e6 * np.array([9.5, 15]), np.ones(2)
    assert [plants.cost(demand_w, hours, way) for way in ("marginal", "started")] == [95 + 390, 100 + 660]
    battery = replace(IDEAL, capacity_wh=4e6, charge_w=2e6, discharge_w=2e6)
    for way, cost in (("marginal", 125 + 300), ("started", 300 + 300)):
        plan = plan_generation(battery, plants, hours, demand_w, way, 0.1)
        assert (list(plan.power_w), plants.cost(demand_w + plan.power_w, hours, way)) == (
            pytest.approx([1e6, -1e6]),
            pytest.approx(cost),
        )
    with pytest.raises(InputError, match=r"reaches 30\.0 MW, and the plants give 18\.0"):
        plants.cost(2 * demand_w, hours, "marginal")


def paper_s_program(load_mw, signals, probabilities, penalty):
    """Eq. 8 with variables for every step, in megawatts, and written apart from ours. Positive discharges."""
    highs, steps = highspy.Highs(), len(signals[0])
    highs.silent()
    hours, per_window = len(load_mw) / 4 / steps, steps // len(load_mw)
    capacity = highs.addVariable(0, 1)
    cost = -50 * steps * hours * capacity
    for signal, probability in zip(signals, probabilities, strict=True):
        charge, discharge, miss = (highs.addVariables(steps, lb=0, ub=most) for most in (1, 1, 9))
        stored, peak = highs.addVariables(steps, lb=0.01, ub=0.04), highs.addVariable(0)
        for t in range(steps):
            highs.addConstr(
                stored[t]
                == (stored[t - 1] if t else 0.025) + hours * (charge[t] * ONE_WAY - discharge[t] * (1 / ONE_WAY))
            )
            for sign in (1, -1):
                highs.addConstr(miss[t] >= sign * (discharge[t] - charge[t] - float(signal[t]) * capacity))
        net = charge - discharge
        for window, mw in enumerate(load_mw):
            highs.addConstr(
                peak >= mw + highs.qsum(net[window * per_window : (window + 1) * per_window]) * (1 / per_window)
            )
        running = hours * highs.qsum(47 * net + 41.7 * (charge + discharge) + penalty * miss)
        cost += probability * (
            running + 12_000 * steps * hours / 720 * peak + 47 / ONE_WAY * (0.025 - stored[steps - 1])
        )
    highs.minimize(cost)
    return highs.getObjectiveValue() + 47 * sum(load_mw) / 4, highs.val(capacity)


@pytest.mark.parametrize("penalty", [110, 300])
def test_merging_stretches_gives_the_optimum_of_the_full_program(penalty):
    rng, load_mw, probabilities = np.random.default_rng(penalty), [0.5, 1.0], (0.7, 0.3)
    signals = [np.convolve(rng.normal(0, 0.2, 469), np.ones(20), "valid").clip(-1, 1) for _ in probabilities]
    plan = (here := site(penalty=penalty)).plan(1e6 * np.array(load_mw), signals, probabilities)
    totals = [here.bill(1e6 * np.array(load_mw), response, plan.capacity_w).total for response in plan.responses]
    assert (np.dot(totals, probabilities), plan.capacity_w / 1e6) == pytest.approx(
        paper_s_program(load_mw, signals, probabilities, penalty), rel=1e-6
    )
    assert len(plan.responses[0].hours) < 100


@pytest.mark.parametrize(("penalty", "optimal"), [(130, True), (780, True), (900, False)])
def test_theorem_1_is_optimal_on_real_regd_until_it_pays_to_waste_energy(data, penalty, optimal):
    """That is above 41.7 x (1 + 0.9) / (1 - 0.9) = 792."""
    (signal,), no_load, here = (
        signal_days(read_signal(data / "pjm_signal/regd_2020-07-22.csv.gz")),
        np.zeros(96),
        site(penalty=penalty),
    )
    responses = here.plan_regulation(96, signal, 5e5).responses[0], respond(here, no_load, signal, 5e5)
    best, policy = ((found := here.bill(no_load, response, 5e5)).regulation - found.wear for response in responses)
    assert (best > policy - 1e-6, best == pytest.approx(policy)) == (True, optimal)


@pytest.mark.parametrize(("policy", "peak_w"), [("paper", 950), ("budget", 900)])
def test_the_paper_s_rule_removes_half_of_an_excess_and_ours_all(policy, peak_w):
    load_w, here = np.array([1000.0]), site(IDEAL)
    response = respond(here, load_w, np.zeros(225), 100, 900, policy)
    assert here.bill(load_w, response, 100).peak_w == pytest.approx(peak_w, abs=0.5)


def test_the_threshold_rises_with_the_last_hour_s_underestimate():
    load_w = np.full(6, 1000.0)
    response = respond(site(IDEAL), load_w, np.zeros(6), 0, 900, forecast_w=load_w - 40)
    assert list(4 * response.discharged_wh) == pytest.approx([100, 90, 80, 70, 60, 60])


def test_doing_both_is_never_worse_and_a_market_that_does_not_pay_is_left():
    load_w, signal = 1e6 * np.array([0.5, 0.5, 1, 0.5]), np.sin(np.arange(900) / 20)
    bills = foreseen_bills(site(), load_w, signal)
    assert bills.original.total == pytest.approx(47 * 0.625 + 12_000 / 720)
    assert bills.joint.total < min(bills.regulation.total, bills.peak_shaving.total) < bills.original.total
    plan = plan_day(site(price=1, demand_charge_per_kw=100), load_w, signal[None], 1)
    assert (plan.capacity_w, plan.threshold_w) == pytest.approx((0, 1e6 - 0.03e6 * ONE_WAY * 4))


def test_a_solver_that_runs_out_of_time_says_so(monkeypatch):
    monkeypatch.setattr(joint, "LinearProgram", lambda: LinearProgram(time_limit_s=0))
    with pytest.raises(InputError, match="ran out of time"):
        site().plan(np.full(4, 1e6), [np.sin(np.arange(900) / 3)])


def test_forward_selection_by_hand():
    chosen, probabilities = reduce_scenarios(np.array([[0], [1], [2], [10], [11], [12], [13.0]]), 2)
    assert (list(chosen), list(probabilities * 7)) == ([3, 1], [4, 3])
    assert list(reduce_scenarios(np.ones((3, 2)), 2)[1]) == [1]


def test_a_day_of_signal_with_a_long_gap_is_left_out():
    time_s = np.delete(np.arange(0.0, 3 * 86_400, 2), np.r_[100:110, 50_000:51_000])
    days = signal_days(Recording("s", time_s, time_s // 86_400 / 10))
    assert [set(day) for day in days] == [{0}, {0.2}]
    with pytest.raises(InputError, match="no whole day"):
        signal_days(Recording("s", time_s[:999], time_s[:999]))
