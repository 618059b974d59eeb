from dataclasses import replace

import numpy as np
import pandapower
import pytest
from scipy import sparse
from scipy.optimize import linprog

from wattflock_controller.feeds import read_series
from wattflock_controller.planning import Battery
from wattflock_controller.planning.feeder import plan_transformer
from wattflock_controller.planning.feeder.fit import Connection, fit_feeder
from wattflock_controller.planning.feeder.losses import resistance_at
from wattflock_controller.planning.feeder.power_flow import Network
from wattflock_controller.planning.feeder.reserve import dynamic_reserve_wh
from wattflock_controller.planning.feeder.schedule import FeederTerms, FeederUnit, plan_unit
from wattflock_controller.planning.feeder.units_file import read_placements
from wattflock_controller.planning.feeder.vehicles import VehicleCharging
from wattflock_protocols import InputError

IDEAL = Battery(capacity_wh=50e3, charge_w=25e3, discharge_w=25e3, soc=0.5)
LOSSY = replace(IDEAL, charge_efficiency=0.95, discharge_efficiency=0.92, soc_min=0.1, soc_max=0.95)


def plan_kw(battery, prices, load_kw=0, reserve_kwh=0, **options):
    ones = np.ones(len(prices))
    return (
        plan_transformer(battery, ones * prices, ones, 1e3 * ones * load_kw, 50e3, 1e3 * ones * reserve_kwh, **options)
        / 1e3
    )


def stored_kw(kw):
    """For LOSSY, which loses 5% of 25 kW charging, and takes 25 / 0.92 kW from store to give 25."""
    return kw - np.where(kw > 0, 0.05 * 25, 25 / 0.92 - 25) * (kw / 25) ** 2


def exact_profit(price, hours, load_kw, reserve_kwh, most_kw, a_per_kw, b, min_profit):
    """The convex optimum, as an LP that weighs 201 powers in each step. It shares no code with the planner."""
    kw, steps = np.linspace(-25, 25, 201), len(price)
    cost = (price[:, None] * (kw + a_per_kw * kw**2 + b[:, None] * kw) + min_profit * abs(stored_kw(kw))) * hours[
        :, None
    ]
    power, weights = (sparse.kron(np.eye(steps), row[None]) for row in (kw, np.ones(len(kw))))
    gained = sparse.kron(np.tril(np.ones((steps, steps))) * hours, stored_kw(kw)[None], "csr")
    best = linprog(
        cost.ravel(),
        sparse.vstack((power, -power, gained, -gained)),
        np.r_[np.minimum(50 - load_kw, most_kw), 50 + load_kw, np.full(steps, 22.5), 25 - np.maximum(reserve_kwh, 5)],
        sparse.vstack((weights, gained[-1])),
        np.r_[np.ones(steps), 0],
        options={"presolve": False},
    )
    assert best.success
    return -best.fun / 1000


@pytest.mark.parametrize("seed", range(12))
def test_the_heuristic_is_within_one_percent_of_the_convex_optimum(seed):
    random, clock = np.random.default_rng(seed), np.arange(24)
    hours = random.choice([1 / 12, 0.25, 1], 24) if seed % 3 == 0 else np.ones(24)
    price = 40 + 20 * np.sin((clock - 11) / 24 * 2 * np.pi) + random.exponential(5 * (1 + seed % 4), 24)
    load_kw = random.uniform(5, 40, 24) + 22 * (clock == 18)
    reserve_kwh, most_kw = random.uniform(0, 24, 24), random.uniform(8, 40, 24)
    a_per_kw, b, min_profit = 4e-4, load_kw / 400, 3 * (seed % 2)
    terms = FeederTerms(np.full(24, a_per_kw / 1e3), b, np.full(24, -np.inf), 1e3 * most_kw)
    unit = FeederUnit(LOSSY, hours, 1e3 * load_kw, 50e3, 1e3 * reserve_kwh, terms)

    kw = plan_unit(unit, price, min_profit_per_mwh=min_profit, replan_hours=24) / 1e3

    held_kwh = 25 + (stored_kw(kw) * hours).cumsum()
    assert (kw <= np.minimum(50 - load_kw, most_kw) + 1e-6).all()
    assert (np.maximum(reserve_kwh, 5) - 1e-6 <= held_kwh).all()
    assert held_kwh.max() <= 47.5 + 1e-6
    assert held_kwh[-1] == pytest.approx(25)
    profit = -(price * (kw + a_per_kw * kw**2 + b * kw) + min_profit * abs(stored_kw(kw))) @ hours / 1000
    exact = exact_profit(price, hours, load_kw, reserve_kwh, most_kw, a_per_kw, b, min_profit)
    assert profit == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(("min_profit", "expected_kw"), [(9.9, [25, -25]), (10.1, [0, 0])])
def test_a_pair_must_earn_the_minimum_on_both_its_halves(min_profit, expected_kw):
    assert plan_kw(IDEAL, [30, 50], min_profit_per_mwh=min_profit) == pytest.approx(expected_kw)


def test_the_reserve_comes_before_profit():
    assert plan_kw(IDEAL, [90, 10], reserve_kwh=[20, 0]) == pytest.approx([-5, 5])


def test_the_transformer_comes_before_the_reserve():
    assert plan_kw(IDEAL, [10, 10], load_kw=[60, 46], reserve_kwh=25) == pytest.approx([-10, 4])


def test_the_owner_s_reserve_comes_before_the_transformer():
    assert plan_kw(replace(IDEAL, soc_min=0.2), [10] * 3, load_kw=60) == pytest.approx([-10, -5, 0])


def test_a_unit_charges_ahead_of_an_overload_at_any_price():
    assert plan_kw(replace(IDEAL, soc=0), [900, 10], load_kw=[0, 62]) == pytest.approx([12, -12])


def test_solar_is_held_within_the_rating_too():
    assert plan_kw(IDEAL, [90, 10], load_kw=[-58, 0]) == pytest.approx([8, -8])


def test_the_feeder_comes_after_the_transformer_and_before_the_reserve():
    ones = np.ones(2)
    terms = FeederTerms.none(2)._replace(most_w=np.array([-20e3, np.inf]))
    unit = FeederUnit(IDEAL, ones, np.array([0, 65e3]), 50e3, 25e3 * ones, terms)
    power_w = plan_unit(unit, ones)
    assert power_w == pytest.approx([-10e3, -15e3])
    missed = unit.given_up(power_w)
    assert np.array(list(missed.values())) == pytest.approx(np.array([[0, 0], [10e3, 0], [10e3, 25e3]]))


def test_a_unit_below_its_owner_s_reserve_recharges_within_the_rating_and_gives_nothing():
    battery = replace(IDEAL, soc=0, soc_min=0.4)
    assert plan_kw(battery, [90, 500, 10], load_kw=[42, 60, 0]) == pytest.approx([8, 0, 12])


def test_no_input_takes_a_unit_past_its_own_limits():
    random = np.random.default_rng(1)
    for _ in range(200):
        steps, charge_w, discharge_w = random.integers(30), *random.choice([0, 25e3], 2)
        battery = replace(LOSSY, soc=random.random(), charge_w=charge_w, discharge_w=discharge_w)
        hours, (price, load_w, reserve_wh) = random.choice([0, 0.1, 1], steps), random.normal(1, 3, (3, steps))
        power_w = plan_transformer(battery, 20 * price, hours, 1e4 * load_w, 4e4, 1e4 * reserve_wh)
        soc = battery.soc + (stored_kw(power_w / 1e3) * hours).cumsum() / 50
        assert ((-discharge_w <= power_w) & (power_w <= charge_w)).all()
        assert (soc[power_w < -0.01] > 0.1 - 1e-6).all()
        assert (soc[power_w > 0.01] < 0.95 + 1e-6).all()


def test_the_dynamic_reserve_is_the_load_to_come_on_top_of_the_owner_s():
    reserve_wh = dynamic_reserve_wh(LOSSY, np.ones(4), np.array([2e3, 4e3, -6e3, 60e3]), 1.5)
    assert reserve_wh == pytest.approx([5e3 + 4e3, 5e3 + 30e3, 5e3 + 61e3, 5e3 + 2e3 + 2e3])


def test_a_cold_battery_loses_more():
    unit = FeederUnit(
        LOSSY, np.ones(2), np.zeros(2), 5e4, np.zeros(2), FeederTerms.none(2), resistance_at(np.r_[25.0, 0], 25)
    )
    assert unit.losses.stored_w(np.full(2, 25e3)) == pytest.approx([0.95 * 25e3, 0.9 * 25e3])


def test_only_the_present_actual_price_is_known():
    unit = FeederUnit(replace(IDEAL, soc=0), np.ones(3), np.zeros(3), 5e4, np.zeros(3), FeederTerms.none(3))
    power_w = plan_unit(unit, np.array([30.0, 20, 10]), actual_per_mwh=np.array([30.0, 5, 900]))
    assert power_w == pytest.approx([0, 25e3, -25e3])


@pytest.fixture(scope="module")
def fork(tmp_path_factory):
    """At 1 kV, a 100 kW load behind 1 ohm at bus 1, and an idle bus 2 on a line of its own. Bus 3 is cut off."""
    net, path = pandapower.create_empty_network(), tmp_path_factory.mktemp("feeder") / "fork.json"
    pandapower.create_buses(net, 4, 1.0)
    pandapower.create_ext_grid(net, 0)
    for bus in (1, 2):
        pandapower.create_line_from_parameters(net, 0, bus, 1, 1, 1e-6, 0, max_i_ka=0.11 / 3**0.5)
    pandapower.create_load(net, 1, 0.1)
    pandapower.to_json(net, str(path))
    return str(path)


def line_loss_w(drawn_w):
    """The voltage v, in pu, solves v (1 - v) = P R / V²."""
    return 1e6 * (0.5 - np.sqrt(0.25 - drawn_w / 1e6)) ** 2


def test_the_fitted_loss_and_overload_limit_follow_ohm_s_law(fork):
    level = np.array([0.3, 0.55, 0.9, 1.0])
    terms = fit_feeder(Network(fork, 0.5), [Connection("a", 1, 25e3)], level, str).terms[0]
    added_w = line_loss_w(1e5 * level + 15e3) - line_loss_w(1e5 * level)
    assert terms.added_loss_w(np.full(4, 15e3)) == pytest.approx(added_w, rel=0.02)
    # At its rated 0.11 pu of current, the line delivers 0.89 of 110 kW.
    assert terms.most_w[2:] == pytest.approx([7900, -2100], abs=200)
    assert (terms.most_w[:2] >= 25e3).all()


def test_units_share_the_relief_of_a_low_voltage_that_they_bear_on(fork):
    units = [Connection("a", 1, 20e3), Connection("b", 1, 10e3), Connection("far", 2, 10e3)]
    fit = fit_feeder(Network(fork, 0.9), units, np.array([1.05]), str)
    # 0.9 pu holds up to 90 kW, so 15 kW must come from the units.
    assert [terms.most_w[0] for terms in fit.terms[:2]] == pytest.approx([-10e3, -5e3], abs=200)
    assert fit.terms[2].most_w[0] >= 10e3
    assert fit.binding[0] == ["the voltage of bus 1"]


@pytest.mark.parametrize(("max_pu", "least_w"), [(None, -52_500), (1.02, -20_400)])
def test_a_unit_may_export_only_up_to_the_highest_voltage(fork, max_pu, least_w):
    # Exporting P through 1 ohm at 1 kV, v (v - 1) = P / 1 MW. The default limit is 1.05.
    fit = fit_feeder(Network(fork, 0.5, max_pu), [Connection("a", 2, 60e3)], np.array([0.5]), str)
    assert fit.terms[0].least_w == pytest.approx([least_w], abs=200)
    assert fit.binding[0] == ["the voltage of bus 2"]


def test_voltage_limits_out_of_order_are_refused(fork):
    with pytest.raises(InputError, match=r"0\.95 pu, is above the highest, 0\.9 pu"):
        Network(fork, None, 0.9)


def test_vehicles_charge_on_the_local_clock_past_midnight_and_in_parts_of_a_step(tmp_path):
    stamps = ("02T02", "02T03", "02T04", "02T05")  # from 22:00 in New York
    (path := tmp_path / "p.csv").write_text("time,price\n" + "".join(f"2024-07-{at}:00Z,1\n" for at in stamps))
    steps = read_series(path, timezone="America/New_York")
    load_w = VehicleCharging(0.5, from_hour=22.5, hours=2).load_w(steps, np.array([100.0, 300, 400, -900]))
    assert load_w == pytest.approx([50, 100, 50, 0])  # half of the mean of 200 W


@pytest.mark.parametrize(
    ("unit", "peak", "message"),
    [
        (Connection("a", 1, 1e3), 3, "does not converge at hour 1, with loads at 300%. .* bus 1 is the weakest"),
        (Connection("a", 2, 4e5), 1, "does not converge at hour 1, .* 400 kW at bus 2. .* bus 2 is the weakest"),
        (Connection("a", 9, 1e3), 1, "has no bus 9"),
        (Connection("a", 3, 1e3), 1, "bus 3 of .* has no supply"),
    ],
)
def test_a_feeder_that_cannot_be_solved_names_the_hour_and_the_element(fork, unit, peak, message):
    with pytest.raises(InputError, match=message):
        fit_feeder(Network(fork), [unit], np.array([0.5, peak]), "hour {}".format)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,bus\na,1", "line 1: the header lacks transformer_kva"),
        ("id,bus,transformer_kva\na,1,", "line 2: a needs a transformer_kva"),
        ("id,bus,transformer_kva\na,1.5,50", "line 2: a needs a bus"),
        ("id,bus,transformer_kva\na,1,50\na,2,50", "line 3: give each unit an id of its own"),
        ("id,bus,transformer_kva,lod_scale\na,1,50,2", "did you mean load_scale"),
        ("id,bus,transformer_kva,soc_min\na,1,50,0.2", "the header lacks capacity_kwh"),
    ],
)
def test_a_bad_table_of_units_is_refused_at_its_line(tmp_path, text, message):
    (path := tmp_path / "units.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_placements(path)
