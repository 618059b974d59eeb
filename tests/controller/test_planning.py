import itertools
import math
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.fleet import AtOnce, Reporting
from tests.support.prices import prices_from
from wattflock_controller.accounts.trace import Trace
from wattflock_controller.dispatch import Fleet
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.planning import Battery, plan_arbitrage
from wattflock_controller.planning.bid import advise_bid
from wattflock_controller.services.programs import Program
from wattflock_controller.services.runner import Runner, SignalSettings
from wattflock_controller.services.sites import Sites
from wattflock_protocols import InputError
from wattflock_simulator.fleet.regulation_run import RegulationRun, simulate
from wattflock_simulator.physics.homes import Home
from wattflock_simulator.physics.signal import synthetic_signal

LOSSLESS = Battery(capacity_wh=1e6, charge_w=1e6, discharge_w=1e6, soc=0)


def test_the_fleet_as_one_battery():
    fleet = Fleet(
        capacity_wh=[1000, 3000], charge_w=[500, 700], discharge_w=400, soc=[0.2, 0.6], charge_efficiency=[0.8, 1]
    )
    battery = Battery.of_fleet(fleet)
    assert (battery.capacity_wh, battery.charge_w, battery.discharge_w) == (4000, 1200, 800)
    assert (battery.soc, battery.charge_efficiency) == pytest.approx((0.5, 0.95))


@pytest.mark.parametrize(
    ("battery", "prices", "options", "profit", "power_mw"),
    [
        ({}, [10, 50], {}, 40, [1, -1]),
        ({"charge_efficiency": 0.8}, [10, 50], {}, 30, [1, -0.8]),
        ({}, [10, 50], {"wear_cost_per_mwh": 5}, 30, [1, -1]),
        ({}, [10, 50], {"wear_cost_per_mwh": 21}, 0, [0, 0]),
        ({}, [10, 50], {"end_soc": 0.5}, 15, [1, -0.5]),
        ({}, [10, 50], {"hours": [0.25, 2]}, 10, [1, -0.125]),
        ({"soc": 0.2}, [10, 50], {"windows": [slice(0, 1), slice(1, 2)]}, 2, [-0.2, 0]),
        ({"soc_min": 0.5, "charge_w": 0.3e6}, [90, 80, 70], {}, -43, [0.3, 0.2, 0]),  # it starts below its limit
        ({"soc": 1, "soc_max": 0.5}, [-10, -20], {}, 0, [-1, 0.5]),
    ],
)
def test_plans_by_hand(battery, prices, options, profit, power_mw):
    plan = plan_arbitrage(replace(LOSSLESS, **battery), prices, **{"hours": 1} | options)
    assert (plan.profit, *plan.power_w / 1e6) == pytest.approx((profit, *power_mw), abs=1e-6)


@settings(max_examples=60)
@given(
    prices=st.lists(st.integers(-100, 100), min_size=1, max_size=4),
    soc=st.sampled_from([0, 0.5, 1]),
    wear=st.sampled_from([0, 4]),
)
def test_no_schedule_beats_the_plan_even_when_prices_are_negative(prices, soc, wear):
    """Full power moves SOC by a quarter in and a half out, so the best schedule is among the paths over quarters."""
    battery = Battery(
        capacity_wh=1e6, charge_w=0.5e6, discharge_w=0.25e6, soc=soc, charge_efficiency=0.5, discharge_efficiency=0.5
    )
    best = -math.inf
    for path in itertools.product(np.arange(5) / 4, repeat=len(prices)):
        moves = np.diff([soc, *path])
        if moves.min() >= -0.5 and moves.max() <= 0.25:
            mwh = np.where(moves > 0, moves / 0.5, moves * 0.5)
            best = max(best, -(mwh @ prices) - wear * np.abs(mwh).sum())
    plan = plan_arbitrage(battery, prices, 1, wear_cost_per_mwh=wear)
    assert plan.profit == pytest.approx(best, abs=1e-4)
    assert -0.25e6 - 1 <= plan.power_w.min() <= plan.power_w.max() <= 0.5e6 + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"end_soc": 1, "hours": 0.1}, "cannot be reached"),
        ({"hours": 0}, "longer than 0"),
        ({"hours": [1, 1, 1]}, "one for each"),
    ],
)
def test_a_plan_that_cannot_be_made_says_why(arguments, message):
    with pytest.raises(InputError, match=message):
        plan_arbitrage(LOSSLESS, [1, 2], **arguments)


def test_live_arbitrage_plans_from_measured_soc_and_keeps_its_last_good_plan():
    start = datetime(2026, 1, 1, tzinfo=UTC)
    fleet, workers, prices = Reporting(1), AtOnce(), prices_from(start, 3600, [100, 10, 90])
    fleet.describe(0, charge_efficiency=1.0, discharge_efficiency=1.0)
    service = {"kind": "arbitrage", "prices": "p", "replan_s": 60}
    program = Program(name="test", service=service, start=start, end=start.replace(hour=3), id=1, created_by="me")
    runner = Runner(SignalSettings(), SeriesCatalog({}, {"p": prices}), workers, Sites())

    def target_w(now, soc):
        fleet.report(0, now, soc=soc)
        return [runner.target(program, fleet.table, now, start.timestamp() + now).power_w for _ in range(2)][-1]

    assert target_w(0, soc=0.5) == pytest.approx(-5000)
    assert target_w(1800, soc=0.1) == pytest.approx(-2000)  # emptier than planned: 1 kWh in the half hour that is left
    workers.broken = True
    assert (target_w(3700, soc=0.0), runner.status.planner_problem) == (pytest.approx(5000), "MemoryError")
    assert target_w(4 * 3600, soc=0.0) is None


def test_the_advised_bid_holds_in_the_full_simulation_and_a_larger_one_does_not():
    signal, home = synthetic_signal(2, 4 * 3600), Home(capacity_wh=1000, soc=0.5, soc_min=0.1, soc_max=0.9)
    battery = Battery(capacity_wh=1000, charge_w=5000, discharge_w=5000, soc=0.5, soc_min=0.1, soc_max=0.9,
                      charge_efficiency=0.95, discharge_efficiency=0.95)  # fmt: skip
    advised_w = advise_bid(battery, signal, score=0.9, confidence=0.5).capacity_w
    scores = [
        simulate(RegulationRun([home], signal, 4 * 3600, w, Dispatch(), 1), Trace()).score
        for w in (advised_w, 2 * advised_w)
    ]
    assert scores[0] == pytest.approx(0.9, abs=0.05)
    assert scores[1] < 0.85
