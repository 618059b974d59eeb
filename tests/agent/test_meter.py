"""Energy from hand-made readings. 3,600 W for one second is 1 Wh."""

import pytest

from wattflock_agent.devices.driver import Reading
from wattflock_agent.storage.meter import Meter


def metered(readings):
    """The interval that holds these (time, power, leased) readings, from a device that is polled every 2 s."""
    meter = Meter(poll_s=2, interval_s=300, now=0, wall_s=0)
    for time_s, power_w, leased in readings:
        meter.add(Reading(power_w=power_w), leased, time_s)
    return meter.close(300, 300, clock_trusted=True)


@pytest.mark.parametrize(("power_w", "direction"), [(3600, "charged"), (-3600, "discharged")])
def test_energy_outside_a_lease_is_not_counted_as_leased(power_w, direction):
    interval = metered([(time_s, power_w, time_s in (4, 6)) for time_s in range(0, 12, 2)])
    # The lease is taken to begin and end halfway between two polls, so it runs from 3 s to 7 s of the 10 s.
    assert getattr(interval, f"{direction}_wh") == 10
    assert getattr(interval, f"leased_{direction}_wh") == 4


@pytest.mark.parametrize(("gap_s", "expected_wh"), [(6, 2 + 6 + 2), (6.5, 2 + 2), (200, 2 + 2)])
def test_no_energy_is_counted_across_a_gap_of_more_than_three_polls(gap_s, expected_wh):
    interval = metered([(time_s, -3600, True) for time_s in (0, 2, 2 + gap_s, 4 + gap_s)])
    assert (interval.discharged_wh, interval.leased_discharged_wh) == (expected_wh, expected_wh)


def test_readings_with_no_power_are_a_gap_too():
    unknown = [(time_s, None, True) for time_s in (4, 6, 8)]
    interval = metered([(0, 3600, True), (2, 3600, True), *unknown, (10, 3600, True), (12, 3600, True)])
    assert interval.charged_wh == 4
