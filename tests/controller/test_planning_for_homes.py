"""Planners that count the owners' bills, the charge taper, and the energy that is left over."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.fleet import AtOnce, Reporting
from tests.support.prices import prices_from
from wattflock_controller.accounts.agreements import Agreements
from wattflock_controller.accounts.tariff import load_tariff
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.planning import Battery, plan_arbitrage
from wattflock_controller.planning.arbitrage_planner import plan_price_series
from wattflock_controller.planning.bid import advise_bid
from wattflock_controller.planning.homes_arbitrage import BaselineRange, RetailPrices, plan_homes_arbitrage
from wattflock_controller.planning.repayments import Homes
from wattflock_controller.services.owners_costs import OwnersCosts
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites

START = datetime(2026, 1, 1, tzinfo=UTC)
MEGAWATT = Battery(capacity_wh=1e6, charge_w=1e6, discharge_w=1e6, soc=1)
NET_BILLING = load_tariff("net-billing")  # 170 in and 50 out, for each MWh


def first_target_w(prices, hours, tariff=None, unit="USD/MWh", **service):
    """Of one unit that is half full, and would rest."""
    fleet = Reporting(1)
    fleet.report(0, 0, load_w=0, baseline_w=0, baseline_soc=0.5, released_w=0)
    service |= {"kind": "arbitrage", "prices": "p"}
    program = Program(name="t", service=service, start=START, end=START + timedelta(hours=hours), id=1, created_by="me")
    catalog = SeriesCatalog({}, {"p": prices_from(START, 3600, prices, unit)})
    runner = Runner(SignalSettings(), catalog, AtOnce(), Sites(), owners=OwnersCosts(Agreements(tariff=tariff)))
    runner.place(fleet.table, [unit.address for unit in fleet.inbox.units])
    targets = [runner.target(program, fleet.table, 0, START.timestamp()) for _ in range(2)]
    return runner.status.planner_problem or targets[-1].power_w


@pytest.mark.parametrize(("basis", "power_w"), [("battery", 5000), ("grid", None)])
def test_half_an_hour_of_arbitrage_at_the_day_s_lowest_price_does_not_dump_the_fleet(basis, power_w):
    assert first_target_w([20, *[60] * 23], 0.5, basis=basis) == pytest.approx(power_w)
    assert first_target_w([200, *[60] * 23], 0.5, basis=basis) == pytest.approx(-5000)


@pytest.mark.parametrize("basis", ["battery", "grid"])
def test_a_trade_that_does_not_cover_the_owner_s_bill_is_declined(basis):
    """Exported at 50 and bought back at 170, a MWh costs the owner about 140."""
    assert first_target_w([150, *[40] * 23], 24, basis=basis) == pytest.approx(-5000, rel=0.1)
    assert first_target_w([150, *[40] * 23], 24, NET_BILLING, basis=basis) is None
    assert first_target_w([400, *[40] * 23], 24, NET_BILLING, basis=basis) == pytest.approx(-5000, rel=0.1)


def test_prices_in_another_currency_than_the_tariff_s_are_not_planned_on():
    assert "the prices are in PKR" in first_target_w([400, 40], 2, NET_BILLING, "PKR/MWh")


@pytest.mark.parametrize(
    ("prices", "load_w", "profit", "repaid"),
    [([150, 40], 0, 0, 0), ([400, 40], 0, 360 - 120, 120), ([150, 40], 1e6, 110, 0), ([150, 40], 4e5, 44, 0)],
)
def test_a_plan_for_homes_sells_to_their_own_load_first(prices, load_w, profit, repaid):
    result = plan_price_series(MEGAWATT, prices_from(START, 3600, prices), homes=Homes(NET_BILLING, load_w))
    assert (result.plan.profit, result.repaid) == pytest.approx((profit, repaid), abs=1e-3)


@pytest.mark.parametrize(("end_soc", "expected"), [(None, (100 - 10 + 80, 90)), (1, (100 - 10 + 80 - 20, 0))])
def test_the_profit_that_comes_from_the_starting_charge_is_shown(end_soc, expected):
    result = plan_price_series(MEGAWATT, prices_from(START, 3600, [100, 10, 80, 20]), end_soc=end_soc)
    assert (result.plan.profit, result.from_starting_charge) == pytest.approx(expected)


@pytest.mark.parametrize("soc", [0.3, 0.6, 0.85])
def test_a_plan_charges_no_faster_than_the_taper_allows(soc):
    battery = replace(MEGAWATT, charge_w=5e5, soc=soc, taper_from_soc=0.8)
    true_soc = soc
    for _ in range(3600):  # a tenth of the power is left at full
        true_soc = min(true_soc + 0.5 * min(1, 1 - 0.9 * (true_soc - 0.8) / 0.2) / 3600, 1)
    assert plan_arbitrage(battery, [-50], 1).soc == pytest.approx([true_soc], abs=0.005)


@pytest.mark.parametrize(("price", "offers"), [(20, False), (80, True)])
def test_no_regulation_is_advised_if_it_would_not_cover_the_owners_bills(price, offers):
    """A square wave exports for half of the time, so each MW of it costs the owners 60 an hour."""
    time_s = np.arange(0.0, 3600, 2)
    signal = Recording("square", time_s, np.where(time_s // 300 % 2, 1.0, -1.0))
    battery = replace(MEGAWATT, capacity_wh=1e8, soc=0.5)
    advice = advise_bid(battery, signal, 0.9, 0.5, homes=Homes(NET_BILLING, 0), price_per_mwh=price)
    assert (advice.capacity_w, advice.repaid_per_h) == pytest.approx((1e6, 60) if offers else (0, 0), rel=0.03)


def test_what_the_owners_are_already_owed_is_not_forgotten_when_the_plan_is_made_again():
    """Selling the surplus lowers the bills by 25. That pays for a new purchase only if the surplus itself was free."""
    battery = replace(MEGAWATT, soc=0.5)
    ahead = (
        np.array([70.0, 150.0]),
        np.ones(2),
        BaselineRange.at_rest(0, 0, 2),
        RetailPrices(*np.full((2, 2), [[170], [50]])),
    )
    plans = [
        plan_homes_arbitrage(battery, *ahead, extra_soc=0.5, owed=owed, later_price_per_mwh=70) for owed in (0, 85)
    ]
    assert [plan.change_w[0] for plan in plans] == pytest.approx([25e6 / 120, 0], abs=1)
