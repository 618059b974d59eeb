import numpy as np
import pytest

from tests.support.fleet import Reporting
from wattflock_controller.accounts.trace import Trace
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.feeds.signals import LiveSignal, Recording
from wattflock_controller.services.kinds.regulation import Regulation
from wattflock_protocols import BadMessageError, Signal
from wattflock_simulator.fleet.regulation_run import RegulationRun, simulate
from wattflock_simulator.physics.homes import assigned_w, random_homes


def steady(value, seconds):
    time_s = np.arange(0.0, seconds, 2)
    return Recording("steady", time_s, np.full(len(time_s), value))


def test_a_positive_signal_discharges_and_a_stale_one_ramps_to_idle():
    fleet, live = Reporting(1), LiveSignal(stale_after_s=10)
    regulation = Regulation(live, 3000, 2000, ramp_s=30)
    assert regulation.target(fleet.table, 0).power_w is None
    live.hear(Signal(value=0.5), 2)
    targets = [regulation.target(fleet.table, now).power_w for now in (2, 12, 22, 27, 42)]
    assert targets == pytest.approx([-1500, -1500, -1000, -750, None])
    live.hear(Signal(value=-1.02), 44)
    assert regulation.target(fleet.table, 44).power_w == 2000


def test_a_numbered_signal_may_go_back_only_once_it_is_stale():
    live = LiveSignal(stale_after_s=10)
    live.hear(Signal(value=0.1, seq=7), 0)
    with pytest.raises(BadMessageError, match="out of order"):
        live.hear(Signal(value=0.2, seq=7), 1)
    live.hear(Signal(value=0.3, seq=0), 11)
    assert live.latest(11).value == 0.3


def test_the_base_point_is_declared_ahead_and_moves_only_between_intervals():
    fleet, regulation = Reporting(1), Regulation(steady(0, 900), 3000, 3000)
    base_w, declared_at = {}, {}
    for now in range(0, 900, 2):
        fleet.report(0, now, soc=0.5 if now < 100 else 0.45 if now < 400 else 0.1)
        base_w[now] = regulation.target(fleet.table, now).base_w
        declared_at.setdefault(round(regulation.declared.start), now)
    # 5% of 10 kWh in an hour; then as much as half of the 2 kW that is not assigned.
    assert [{base_w[t] for t in range(start, start + 300, 2)} for start in (0, 300, 600)] == [{0}, {500}, {1000}]
    assert declared_at == {0: 0, 300: 240, 600: 540, 900: 840}


def test_the_base_point_keeps_a_fleet_regulating_through_a_biased_signal():
    """Without it, a tenth of the fleet's power would empty it in under four hours."""
    homes, hours = random_homes(10, seed=1), 6
    scenario = RegulationRun(
        homes, steady(0.15, 3600 * hours), 3600 * hours, assigned_w(homes, 0.7), Dispatch(cycle_s=6), 1
    )
    outcome = simulate(scenario, Trace())
    assert outcome.score > 0.99
    assert outcome.limit_violations == 0
