"""The room that the sun and the export limit leave, on hand-made readings. The unit has 10 kWh and 5 kW."""

from datetime import datetime

import pytest

from tests.support.fleet import info
from wattflock_agent.devices.driver import Nameplate, Reading
from wattflock_agent.safety.guard import Guard, Release
from wattflock_agent.safety.home import HomeMonitor
from wattflock_agent.safety.owner import Owner
from wattflock_agent.safety.solar import SolarConfig
from wattflock_protocols import Setpoint

NOON, MIDNIGHT = (datetime.fromisoformat(f"2026-06-01T{hour}:00+05:00") for hour in ("12", "00"))
STEPPED = {"device_class": "stepped", "command_spacing_s": 900.0, "max_lease_s": 3600.0}


class Unit:
    """A guard with the monitor of its home, polled every 2 s."""

    def __init__(self, nameplate=(), solar=(), max_export_kw=None, learnt=(), **ratings):
        described = info(soc_min=0.2, **ratings)
        owner = Owner(max_export_kw=max_export_kw)
        self.home = HomeMonitor(
            described, Nameplate(**dict(nameplate)), owner, SolarConfig(**dict(solar)), dict(learnt)
        )
        self.guard = Guard(described, "boot")
        self.now = self.seq = 0

    def poll(self, at=NOON, after_s=2, commanded_w=None, **values):
        self.now += after_s
        reading = Reading(**{"soc": 0.6, "power_w": 0, "grid_present": True} | values)
        self.reading = self.home.observe(reading, commanded_w, at, self.now)
        self.guard.observe(self.reading, self.now, self.home.limits)
        self.decision = self.guard.decide(self.now)
        return self.guard.offer(self.now)

    def send(self, power_w):
        self.seq += 1
        answers = self.guard.report(self.now)
        lease = Setpoint(power_w=power_w, ttl_s=60, epoch=1, seq=self.seq, boot_id="boot", answers=answers)
        self.guard.accept(lease, self.now)
        return self.guard.decide(self.now)


def test_a_battery_with_no_panels_offers_its_ratings_and_holds_still_when_full():
    unit = Unit({"fixes_ac_port": True})
    assert unit.poll(solar_w=0)[:2] == (5000, 5000)
    unit.poll(soc=1.0, solar_w=0)
    assert unit.send(0).power_w == 0


@pytest.mark.parametrize(("port_w", "discharge_w"), [(None, 5000 - 1000 - 200), (8000, 5000)])
def test_the_discharge_on_offer_is_what_the_sun_leaves_of_the_ac_port(port_w, discharge_w):
    unit = Unit({"ac_port_w": port_w})
    assert unit.poll(solar_w=1000).discharge_w == discharge_w
    assert unit.send(-5000).power_w == -discharge_w


def test_a_sun_that_fills_the_port_ends_the_lease_and_a_cloud_does_not_bring_it_straight_back():
    unit = Unit()
    unit.poll(solar_w=3000)
    unit.send(0)
    assert unit.poll(solar_w=4900).unavailable == "solar needs the battery"
    assert unit.decision == Release("solar needs the battery")
    assert unit.poll(solar_w=1000, after_s=590).unavailable == "solar needs the battery"
    assert unit.poll(solar_w=1000, after_s=20).unavailable is None


@pytest.mark.parametrize(
    ("at", "solar_w", "held"), [(NOON, 500, False), (NOON, 0, False), (None, 0, False), (MIDNIGHT, 0, True)]
)
def test_a_full_battery_behind_a_fixed_ac_port_is_held_still_only_at_night(at, solar_w, held):
    """The reading would stay at what the command fixes, so not even 0 W of solar shows that there is no sun."""
    unit = Unit({"fixes_ac_port": True}, {"panels": True})
    unit.poll(at, soc=1.0, solar_w=solar_w)
    assert isinstance(unit.send(0), Release) != held
    assert unit.send(-2000).power_w == -2000  # more sun would then show as less discharge


def test_panels_that_were_seen_once_are_remembered_through_a_restart():
    unit = Unit({"fixes_ac_port": True})
    for _ in range(3):
        unit.poll(solar_w=900)
    restarted = Unit({"fixes_ac_port": True}, learnt=unit.home.learnt)
    restarted.poll(soc=1.0, solar_w=0)
    assert restarted.send(0) == Release("solar needs the battery")


def test_a_device_that_cannot_tell_its_battery_from_solar_is_left_alone_by_day_once_its_soc_rises_by_itself():
    unit = Unit({"power_includes_solar": True})
    assert [unit.poll(soc=soc, after_s=180).unavailable for soc in (0.6, 0.61, 0.62)] == [None] * 3
    assert [unit.poll(soc=soc, after_s=180).unavailable for soc in (0.63, 0.64, 0.65)][-1] == "solar cannot be measured"
    unit.poll(soc=0.65, power_w=-2000)
    assert unit.reading.power_w is None
    assert unit.poll(MIDNIGHT, soc=0.65).unavailable is None


@pytest.mark.parametrize(("panels", "output_w", "away_polls"), [(None, 0, 6), (None, 3000, 100), (False, 0, 0)])
def test_a_full_battery_that_would_hide_its_panels_is_let_go_to_look_for_them(panels, output_w, away_polls):
    unit = Unit({"power_includes_solar": True}, {"panels": panels})
    assert {unit.poll(soc=1.0, commanded_w=0, after_s=10).unavailable for _ in range(90)} == {None}
    offers = [unit.poll(soc=1.0, commanded_w=0, after_s=10)]
    offers += [unit.poll(soc=1.0, power_w=-output_w, after_s=10) for _ in range(99)]
    assert sum(offer.unavailable == "solar cannot be measured" for offer in offers) == away_polls
    assert unit.home.learnt["panels"] == bool(output_w)


def test_a_soc_that_rises_as_metered_shows_no_panels():
    unit = Unit({"power_includes_solar": True})
    offers = [unit.poll(soc=0.4 + step / 100, power_w=2105, after_s=180) for step in range(30)]
    assert {offer.unavailable for offer in offers} == {None}


@pytest.mark.parametrize(
    ("max_export_kw", "reading", "discharge_w"),
    [
        (1, {"load_w": 600}, 1600 - 50),
        (0, {"load_w": 600}, 600 - 50),
        (0, {"load_w": 20}, 0),
        (None, {"load_w": 600, "max_export_w": 0}, 600 - 50),
        (3, {"load_w": 600, "max_export_w": 1000}, 1600 - 50),
        (2, {"load_w": 600, "solar_w": 1500}, 1100 - 50),
        (None, {"load_w": 600, "solar_w": 1500, "max_export_w": 2000}, 1100 - 200),  # the device would cut solar
        (2, {"load_w": 600, "grid_w": -1900, "power_w": -500}, 600 - 50),  # the meter sees another inverter
    ],
)
def test_the_discharge_on_offer_keeps_the_lower_export_limit(max_export_kw, reading, discharge_w):
    unit = Unit(max_export_kw=max_export_kw)
    assert unit.poll(**reading).discharge_w == discharge_w
    assert unit.send(-5000).power_w == -discharge_w


def test_the_export_limit_is_held_as_the_load_falls_even_between_slow_commands():
    unit = Unit(max_export_kw=0, command_spacing_s=10.0)
    unit.poll(load_w=3000)
    assert unit.send(-2500).power_w == -2500
    unit.poll(load_w=400)
    assert unit.decision.power_w == -350


def test_with_a_limit_and_no_way_to_measure_export_nothing_is_discharged():
    unit = Unit(max_export_kw=2)
    assert unit.poll()[:2] == (5000, 0)
    assert unit.home.limits.limited_by == "export cannot be measured"


def test_a_surplus_over_the_export_limit_is_left_for_the_owner_s_mode_to_store():
    assert Unit(max_export_kw=0).poll(load_w=500, solar_w=2000).unavailable == "solar needs the battery"


@pytest.mark.parametrize(("soc", "levels_w"), [(0.6, (-400, 0, 1000, 3000)), (0.92, (-400, 0)), (0.96, (-400,))])
def test_a_ups_offers_only_levels_that_leave_its_battery_room_for_the_sun(soc, levels_w):
    """At 92% the battery is taken to accept 2,083 W, and at 96% 417 W."""
    offer = Unit(**STEPPED).poll(soc=soc, load_w=1400, solar_w=1000, charge_steps_w=(1000, 3000))
    assert offer.levels_w == levels_w
