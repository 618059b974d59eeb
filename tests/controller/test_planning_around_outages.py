"""Programs and coming outages. Each unit has 10 kWh and 5 kW, so its reserve rises by 0.125 an hour."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from tests.support.fleet import AtOnce, Reporting, info
from tests.support.prices import prices_from
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.grid.outlook import StepLimits
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.grid.state import GridState
from wattflock_controller.planning import Battery
from wattflock_controller.planning.homes_arbitrage import BaselineRange, RetailPrices, plan_homes_arbitrage
from wattflock_controller.services.checks import FleetCheck, NotGrantedError, rate_groups
from wattflock_controller.services.planning_inputs import OutagesAhead, usable_battery
from wattflock_controller.services.preview import preview
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_protocols.topics import Address

NOW = datetime(2027, 6, 1, tzinfo=UTC)
ARBITRAGE = {"kind": "arbitrage", "prices": "p"}


def hour(hours):
    return NOW + timedelta(hours=hours)


def outage(first_h, last_h, group=None, soc=1.0):
    return Outage(name="cut", start=hour(first_h), end=hour(last_h), group=group, soc=soc)


def fleet_with(*outages, soc=0.5):
    """One unit in each of the groups a and b."""
    fleet, grid = Reporting(2), GridState()
    for unit in range(2):
        fleet.inbox.take_info(Address("g", str(unit)), info(charge_efficiency=1, discharge_efficiency=1))
        fleet.report(unit, 0, soc=soc)
    grid.place(fleet.table, [Address("a", "0"), Address("b", "1")])
    loading = grid.update(fleet.table, {}, outages, 0, NOW.timestamp())
    return fleet.table, grid, loading


def program(service, first_h, last_h):
    return Program(name="p", service=service, start=hour(first_h), end=hour(last_h), id=1, created_by="me")


def test_each_unit_has_the_highest_reserve_of_its_own_outages_and_the_fleet_s():
    outages = outage(-9, -8, "a"), outage(-1, 30, "b", 0.6), outage(2.5, 3, "b"), outage(4.5, 5), outage(0, 1, "gone")
    table, _, loading = fleet_with(*outages)
    assert (list(table.reserve_soc), list(loading.outage_now)) == ([0.5, 0.75], [False, True])


@pytest.mark.parametrize(
    ("service", "first_h", "last_h", "refusal"),
    [
        ({"kind": "fixed", "power_w": 6000}, 20, 21, "6.0 kW of charge, and from .*20:00.* can give 5.0 kW"),
        ({"kind": "fixed", "power_w": -5000}, 20, 21, None),
        ({"kind": "fixed", "power_w": -6000}, 22, 24, None),
        ({"kind": "fixed", "power_w": -6000}, 17.5, 19.5, "needs 12.0 kWh, .* hold 10.0 kWh above the reserve for an"),
        ({"kind": "regulation", "up_w": 6000, "down_w": 0}, 19, 20, "from .*19:30.* can give 5.0 kW"),
        ({"kind": "regulation", "up_w": 6000, "down_w": 6000}, 18, 19.5, None),
        ({"kind": "groups", "steps": [{"after_s": 0, "power_w": {"a": -1000}}]}, 19, 21, "can give 0.0 kW"),
        ({"kind": "groups", "steps": [{"after_s": 0, "power_w": {"b": -1000}}]}, 19, 21, None),
    ],
)
def test_a_promise_is_refused_if_an_outage_takes_the_units_that_it_needs(service, first_h, last_h, refusal):
    table, grid, _ = fleet_with(outage(20, 22, "a"))
    groups = rate_groups(table, 0, grid.groups)
    check = FleetCheck(hour(first_h), hour(last_h), table, 0, NOW, groups, outlook=grid.outlook(None))
    found = None
    try:
        program(service, first_h, last_h).service.check_fleet(check)
    except NotGrantedError as error:
        found = error
    assert bool(found) == bool(refusal), found
    if found:
        assert re.search(refusal, str(found)), found


@pytest.mark.parametrize(("outages", "expected_w"), [((), 0), ((outage(6, 8, soc=0.8),), 10_000)])
def test_live_arbitrage_buys_an_outage_s_reserve_while_it_is_cheap(outages, expected_w):
    table, grid, _ = fleet_with(*outages, soc=0.1)
    catalog = SeriesCatalog({}, {"p": prices_from(NOW, 1800, [50] + [55] * 15)})
    runner = Runner(SignalSettings(), catalog, AtOnce(), Sites(), grid)
    running = program(ARBITRAGE | {"wear_cost_per_mwh": 20}, 0, 8)
    target = [runner.target(running, table, 0, NOW.timestamp()) for _ in range(2)][-1]
    assert (runner.status.planner_problem, target.power_w) == (None, pytest.approx(expected_w, abs=1))


def previewed(service, outages, prices=None):
    table, grid, _ = fleet_with(*outages, soc=0.8)
    span_s = NOW.timestamp(), hour(4).timestamp()
    ahead, asked = OutagesAhead.of(grid.outlook(None), table, 0), program(service, 0, 4).service
    found = preview(asked, usable_battery(table, 0), span_s, span_s[0], 4, prices, None, ahead)
    if prices:  # a plan asks only for what the fleet can give
        assert found.planned_w == pytest.approx(found.power_w, abs=1)
    return found.power_w.reshape(4, -1).mean(axis=1), found.soc.reshape(4, -1)[:, -1]


@pytest.mark.parametrize("end_soc", [None, 0.0])
def test_arbitrage_sells_nothing_in_an_outage_and_plans_to_use_the_reserve_after_it(end_soc):
    prices = prices_from(NOW, 3600, [10, 900, 10, 500])
    power_w, soc = previewed(ARBITRAGE | {"end_soc": end_soc}, [outage(1, 2, soc=0.8)], prices)
    assert (power_w[1], power_w[3]) == pytest.approx((0, -10_000), abs=1)
    assert soc[0] >= 0.8 - 1e-6


def test_the_preview_of_a_fixed_power_fills_up_before_an_outage():
    power_w, soc = previewed({"kind": "fixed", "power_w": -4000}, [outage(2, 3)])
    assert list(soc) == pytest.approx([0.9375, 1, 1, 0.8], abs=0.002)
    assert power_w[2] == 0


def test_homes_buy_the_reserve_in_the_cheapest_hour_and_trade_nothing_in_the_outage():
    battery = Battery(capacity_wh=10_000, charge_w=5000, discharge_w=5000, soc=0.5, soc_min=0.5)
    limits = StepLimits(np.array([1.0, 1, 0]), np.array([0.5, 0.8, 0.8]))
    homes = BaselineRange.at_rest(0.5, 500, 3), RetailPrices(np.full(3, 100.0), np.full(3, 100.0))
    prices = np.array([10.0, 11, 900])
    plan = plan_homes_arbitrage(
        battery, prices, np.ones(3), *homes, wear_cost_per_mwh=5, later_price_per_mwh=10, limits=limits
    )
    assert list(plan.change_w) == pytest.approx([3000, 0, 0])
