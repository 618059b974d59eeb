from dataclasses import replace

import pytest

from tests.support.fleet import info
from wattflock_agent.devices.driver import Reading
from wattflock_agent.safety.guard import Guard, Release
from wattflock_protocols import BadMessageError, Setpoint

HEALTHY = Reading(soc=0.6, power_w=0, grid_present=True, load_w=400, charge_steps_w=(500, 1000))
STEPPED = {"device_class": "stepped", "command_spacing_s": 900.0, "max_lease_s": 3600.0}


class Bench:
    """A guard, a clock, and a controller that answers the newest report."""

    def __init__(self, has_failsafe_or_consent=True, **changes):
        self.guard = Guard(
            info(**{"soc_min": 0.3, "soc_max": 0.9} | changes), "boot", has_failsafe_or_consent=has_failsafe_or_consent
        )
        self.now, self.seq = 0.0, 0
        self.poll()

    def poll(self, after_s=0, **changes):
        self.now += after_s
        self.guard.observe(replace(HEALTHY, **changes), self.now)
        self.answers = self.guard.report(self.now)
        return self.guard.decide(self.now)

    def setpoint(self, power_w, **changes):
        self.seq += 1
        usual = {"ttl_s": 10, "epoch": 5, "seq": self.seq, "boot_id": "boot", "answers": self.answers}
        return Setpoint(power_w=power_w, **usual | changes)

    def send(self, power_w, **changes):
        self.guard.accept(self.setpoint(power_w, **changes), self.now)
        return self.guard.decide(self.now)

    def refuses(self, setpoint):
        with pytest.raises(BadMessageError):
            self.guard.accept(setpoint, self.now)


def test_a_lease_runs_from_the_report_that_it_answers():
    bench = Bench()
    answered = bench.answers
    bench.poll(after_s=4)
    assert bench.send(500, answers=answered).until == 10
    assert bench.poll(after_s=5.9).power_w == 500
    assert bench.guard.next_change(bench.now) == 10
    assert bench.poll(after_s=0.1) == Release("lease expired")


def test_a_lease_is_no_longer_than_the_unit_allows():
    assert Bench(max_lease_s=60.0).send(500, ttl_s=3600).until == 60


def test_a_late_setpoint_or_one_from_before_a_restart_is_not_applied():
    bench = Bench()
    late = bench.setpoint(500)
    bench.poll(after_s=11)
    bench.refuses(late)
    bench.refuses(bench.setpoint(500, boot_id="earlier"))
    bench.refuses(bench.setpoint(500, answers=99))
    assert bench.poll() == Release("no setpoint")


def test_a_replay_cannot_undo_a_release_even_after_the_release_s_own_lease():
    bench = Bench()
    long_lease = bench.setpoint(500, ttl_s=60)
    bench.guard.accept(long_lease, 0)
    bench.refuses(long_lease)
    assert bench.send(None, ttl_s=1) == Release("released by the controller")
    bench.poll(after_s=5)
    bench.refuses(long_lease)


def test_a_lower_epoch_is_refused_only_while_a_lease_is_held():
    bench = Bench()
    bench.send(500)
    bench.poll(after_s=2)
    bench.refuses(bench.setpoint(-500, epoch=4))
    bench.poll(after_s=8)
    assert bench.send(-500, epoch=4).power_w == -500
    assert bench.send(200, epoch=6, seq=0).power_w == 200


@pytest.mark.parametrize(
    ("soc", "asked_w", "given_w"),
    [(0.6, 9000, 5000), (0.6, -9000, -5000), (0.3, -1000, 0), (0.9, 1000, 0), (0.95, -1000, -1000), (0.2, 1000, 1000)],
)
def test_power_is_held_within_the_ratings_and_the_soc_limits(soc, asked_w, given_w):
    bench = Bench()
    bench.poll(soc=soc)
    assert bench.send(asked_w).power_w == given_w


def test_power_tapers_near_the_reserve():
    bench = Bench(capacity_wh=1000.0, discharge_efficiency=1.0)
    bench.poll(soc=0.31)
    # Half a percent is certain to be there: 5 Wh, over three polls and the settling time, 9 s.
    assert bench.send(-5000).power_w == pytest.approx(-2000)


def test_the_taper_near_the_reserve_allows_for_the_loss_in_discharging():
    bench = Bench(capacity_wh=1000.0, charge_efficiency=1.0, discharge_efficiency=0.8)
    bench.poll(soc=0.31)
    # Of the 5 Wh that are certain to be there, 4 Wh reach the AC side. Over 9 s, that is 1,600 W.
    assert bench.send(-5000).power_w == pytest.approx(-1600)


@pytest.mark.parametrize(("soc", "given_w"), [(0.89, 2500), (0.896, 0)])
def test_charging_tapers_to_nothing_half_a_percent_below_the_ceiling(soc, given_w):
    bench = Bench(capacity_wh=1000.0, charge_efficiency=0.8, discharge_efficiency=1.0)
    bench.poll(soc=soc)
    # At 89%, 5 Wh are certain to fit. They take 6.25 Wh from the AC side. Over 9 s, that is 2,500 W.
    assert bench.send(5000).power_w == pytest.approx(given_w)


@pytest.mark.parametrize("asked_w", [0, -1000])
def test_a_battery_below_its_reserve_is_left_to_recharge(asked_w):
    bench = Bench()
    bench.poll(soc=0.25)
    assert bench.send(asked_w) == Release("below the reserve")


def test_the_controller_can_raise_the_reserve_but_not_lower_it():
    bench = Bench()
    assert bench.send(-1000, reserve_soc=0.7).power_w == 0
    bench.poll(soc=0.3)
    assert bench.send(-1000, reserve_soc=0.0).power_w == 0


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"grid_present": False}, "power cut"),
        ({"grid_present": None}, "grid state unknown"),
        ({"soc": None}, "soc unknown"),
        ({"faults": ("hot",)}, "device fault"),
    ],
)
def test_trouble_ends_the_lease_at_once_and_for_good(changes, reason):
    bench = Bench()
    bench.send(-1000)
    assert bench.poll(after_s=2, **changes) == Release(reason)
    assert bench.guard.offer(bench.now) == (0, 0, (), 0, reason)
    assert bench.poll(after_s=2) == Release(reason)
    assert bench.send(-1000).power_w == -1000


def test_a_reading_three_polls_old_is_not_acted_on():
    bench = Bench()
    bench.send(-1000)
    assert bench.guard.decide(5.9).power_w == -1000
    assert bench.guard.decide(6) == Release("device unreachable")


def test_command_spacing_holds_a_power_but_never_against_the_reserve():
    bench = Bench(command_spacing_s=10.0)
    bench.send(-1000, ttl_s=60)
    bench.poll(after_s=2)
    assert bench.send(-2000, ttl_s=60).power_w == -1000
    assert bench.poll(after_s=8).power_w == -2000
    assert bench.poll(after_s=2, soc=0.3).power_w == 0


def test_without_a_failsafe_or_consent_a_unit_only_charges():
    bench = Bench(has_failsafe_or_consent=False, **STEPPED)
    assert bench.guard.offer(0).levels_w == (500, 1000)
    assert isinstance(bench.send(-400), Release)
    assert isinstance(bench.send(0), Release)
    assert bench.send(500).power_w == 500


def test_a_stepped_unit_takes_the_nearest_level_and_holds_it():
    bench = Bench(**STEPPED)
    assert bench.guard.offer(0).levels_w == (-400, 0, 500, 1000)
    assert bench.send(900, ttl_s=3600).power_w == 1000
    bench.poll(after_s=300)
    assert bench.guard.offer(bench.now).hold_s == 600
    assert bench.send(-50, ttl_s=3600).power_w == 1000
    assert bench.poll(after_s=600).power_w == -400
    assert bench.poll(after_s=1000, load_w=700).power_w == -400  # still "carry the house": nothing to write


@pytest.mark.parametrize("changes", [{"soc": 0.3}, {"load_w": 6000}])
def test_a_stepped_unit_is_given_back_when_its_level_is_no_longer_safe(changes):
    bench = Bench(**STEPPED)
    bench.send(-400, ttl_s=3600)
    assert bench.poll(after_s=2, **changes) == Release("no level is safe to hold")


def test_a_stepped_unit_offers_no_level_that_it_could_not_hold_long_enough():
    bench = Bench(**STEPPED)
    bench.poll(soc=0.31)  # 47 Wh, and a quarter of an hour of the house is 100 Wh
    assert bench.guard.offer(0).levels_w == (0, 500, 1000)
