"""The recharge after an event or a power cut, on units that obey at once."""

import numpy as np
import pytest

from tests.support.fleet import Reporting
from wattflock_controller.dispatch.cycle import decide
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.dispatch.target import IDLE, Target
from wattflock_controller.grid.recovery import Recovery, RecoverySettings, RecoveryStatus
from wattflock_controller.grid.state import GridState


class Street(Reporting):
    """Units of 10 kWh with a reserve of 30%. Left alone, each would be full, and recharges at 1 kW."""

    def __init__(self, socs, stepped=False, **settings):
        super().__init__(len(socs))
        self.grid, self.now = GridState(recovery=Recovery(RecoverySettings(**settings))), 0
        levels = {"levels_w": (-500, 0, 500)} if stepped else {}
        self.reports = [{"soc": soc, "baseline_w": 0, "baseline_soc": 1, "released_w": 1000} | levels for soc in socs]
        for unit in range(len(socs)):
            self.describe(unit, soc_min=0.3, charge_efficiency=1, device_class="stepped" if stepped else "continuous")

    def run(self, target=IDLE, cycles=12):
        """What each unit then draws."""
        for _ in range(cycles):
            self.now += 2
            for unit, report in enumerate(self.reports):
                with_owner = {"power_w": report["released_w"] or 0} if np.isnan(self.table.sent_w[unit]) else {}
                self.report(unit, self.now, **report | with_owner)
            loading = self.grid.update(self.table, {}, (), self.now, 0)
            constraints = self.grid.constraints(self.table, loading, self.now, program_runs=target is not IDLE)
            self.table.commit(decide(self.table, target, self.now, Dispatch(), constraints), self.now)
        return self.table.power_w.tolist()


@pytest.mark.parametrize("stepped", [False, True])
def test_the_emptiest_recharge_first_and_the_next_starts_when_one_is_full(stepped):
    street = Street([0.8, 0.4, 0.6, 0.5], stepped, limit_kw=2)
    assert street.run() == [0, 1000, 0, 1000]
    assert street.grid.recovery.status == pytest.approx(RecoveryStatus(2000, 2000, 17_000, 2, 2))
    street.reports[1] |= {"soc": 1, "released_w": 0}
    assert street.run() == [0, 0, 1000, 1000]
    for report in street.reports:
        report |= {"soc": 1, "released_w": 0}
    street.run()
    assert (np.isnan(street.table.sent_w).all(), street.grid.recovery.status) == (True, None)


def test_by_default_the_missing_energy_is_spread_over_four_hours_at_a_power_that_does_not_fall():
    street = Street([0.6, 0.5, 0.55, 0.45, 0.7])  # 22 kWh are missing
    street.run()
    for report in street.reports:
        report["soc"] += 0.2
    street.run()
    assert street.grid.recovery.status.limit_w == pytest.approx(5500)


def test_no_unit_waits_under_its_owner_s_reserve_or_a_raised_one():
    street = Street([0.29, 0.29, 0.36, 0.6], limit_kw=1)
    assert street.run() == [1000, 1000, 0, 0]
    street.grid.reserve_soc = lambda table, wall_s: np.array([0, 0, 0, 0.58])
    assert street.run(cycles=30) == [1000, 1000, 0, 1000]
    street.reports[2]["soc"] = 0.299
    assert street.run(cycles=2) == [1000] * 4


def test_a_program_s_units_are_not_held_and_they_do_not_all_start_when_it_ends():
    street = Street([0.5, 0.6, 0.7], limit_kw=1)
    assert sum(street.run(Target(9000))) == pytest.approx(9000)
    assert street.run(cycles=2) == [1000, 0, 0]


def test_a_unit_that_waits_still_stores_its_own_solar():
    street = Street([0.5, 0.6], limit_kw=1)
    street.reports[1] |= {"load_w": 300, "solar_w": 700}
    assert street.run() == [1000, 400]


def test_a_unit_with_no_baseline_is_left_to_its_owner():
    street = Street([0.5, 0.6, 0.7], limit_kw=1)
    street.reports[2] |= {"baseline_w": None, "baseline_soc": None}
    assert street.run() == [1000, 0, 1000]


@pytest.mark.parametrize(("chosen", "powers_w"), [(True, [1000, 0, 0]), (False, [1000, 1000, 1000])])
def test_the_recharge_after_a_power_cut_waits_only_if_the_operator_has_chosen_that(chosen, powers_w):
    street = Street([1, 1, 1], limit_kw=1, after_power_cuts=chosen)
    for changes in ({"released_w": 0}, {"grid_present": False, "released_w": -500}):
        for report in street.reports:
            report |= changes
        street.run()
    for report, soc in zip(street.reports, (0.5, 0.6, 0.7), strict=True):
        report |= {"grid_present": True, "released_w": 1000, "soc": soc, "baseline_soc": soc}
    assert street.run() == powers_w


@pytest.mark.parametrize("stepped", [False, True])
def test_a_unit_at_its_reserve_whose_soc_reads_higher_on_charge_is_not_taken_over_and_over(stepped):
    street = Street([0.2, 0.29], stepped, limit_kw=1)
    powers_w = []
    for _ in range(20):
        powers_w.append(street.run(cycles=1)[1])
        street.reports[1]["soc"] = 0.32 if powers_w[-1] else 0.29
    assert powers_w == [1000] * 20


def test_a_stepped_unit_that_waits_is_not_let_go_for_each_gap_in_the_clouds():
    street = Street([0.5, 0.6], stepped=True, limit_kw=1)
    assert street.run() == [1000, 0]
    for report in street.reports:
        report |= {"load_w": 300, "solar_w": 1300}
    street.run()
    assert street.table.sent_w[1] == 0


@pytest.mark.parametrize("cannot_wait", [{"hold_s": 600}, {"levels_w": (500,)}])
def test_a_stepped_unit_that_cannot_be_held_now_recharges_and_another_waits_in_its_place(cannot_wait):
    street = Street([0.5, 0.6], stepped=True, limit_kw=1)
    street.reports[1] |= cannot_wait
    assert street.run() == [0, 1000]


def test_a_ups_that_may_not_change_its_level_yet_is_released_and_does_not_go_on_discharging():
    street = Street([0.5, 0.6, 0.7], stepped=True, limit_kw=1)
    assert street.run(Target(-1500, sustained_w=-1500)) == [-500, -500, -500]
    street.reports[2]["hold_s"] = 600
    assert street.run() == [0, 0, 1000]
    assert np.isnan(street.table.sent_w[2])


def test_nobody_waits_for_more_than_a_day_behind_a_battery_that_never_fills():
    street = Street([0.5, 0.6], limit_kw=1)
    assert street.run() == [1000, 0]
    street.now += 86_400
    assert street.run() == [1000, 1000]
