import math

import numpy as np
import pytest

from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.homes import Home
from wattflock_simulator.physics.signal import synthetic_signal


def forced(power_w, until=math.inf, **home):
    physics = Physics([Home(**home)], 0.0)
    physics.command_w[0], physics.forced_until[0] = power_w, until
    physics.obey()
    return physics


def test_power_lags_its_command():
    physics = forced(1000)
    physics.advance(0.5)
    assert physics.delivered_w() == pytest.approx(632.1, abs=0.1)


@pytest.mark.parametrize(("power_w", "soc"), [(1000, 0.695), (-950, 0.5)])
def test_an_hour_moves_soc_by_the_energy_after_losses(power_w, soc):
    physics = forced(power_w)
    physics.advance(3600)
    assert physics.soc[0] == pytest.approx(soc, abs=1e-4)


def test_charging_tapers_near_full():
    physics = forced(5000, soc=0.95, soc_max=1)
    physics.advance(5)
    assert physics.delivered_w() == pytest.approx(2500, rel=0.01)


def test_readings_are_rounded_and_noisy():
    physics = forced(0, soc=0.6149)
    readings = [physics.read_power_w(0) for _ in range(500)]
    assert physics.read_soc(0) == 0.61
    assert np.std(readings) == pytest.approx(15, rel=0.2)


def test_a_watchdog_ends_a_command_on_time_even_within_a_long_step():
    physics = forced(-950, until=10)
    physics.advance(3600)
    assert (physics.delivered_w(), physics.units_forced()) == (0, 0)
    assert (0.6 - physics.soc[0]) * 10_000 == pytest.approx(1000 * 10 / 3600)


def test_a_power_cut_puts_the_house_on_the_battery():
    physics = forced(1000)
    physics.grid_present[0] = False
    physics.obey()
    physics.advance(5)
    assert (physics.power_w[0], physics.delivered_w()) == (pytest.approx(-600, abs=1), 0)


@pytest.mark.parametrize(("power_w", "soc"), [(6000, 0.6), (-6000, 0.6), (-1000, 0.21), (1000, 0.94)])
def test_a_command_past_a_limit_is_counted_once(power_w, soc):
    physics = forced(power_w, soc=soc)
    physics.advance(600)
    assert physics.limit_violations == 1


@pytest.mark.parametrize("seed", range(3))
def test_the_synthetic_signal_is_like_regd(seed):
    values = synthetic_signal(seed).values
    edges = np.flatnonzero(np.diff(np.abs(values) == 1, prepend=False, append=False))
    assert np.abs(np.diff(values)).sum() / 24 == pytest.approx(25, abs=3)
    assert 2 * np.mean(edges[1::2] - edges[::2]) > 60  # seconds at ±1, on average
    assert np.abs(values).max() == 1
    assert list(synthetic_signal(seed, 60).values) == list(values[:30])


def settled(home, **commands):
    physics = Physics([Home(**{"usual_load_w": 600} | home)], 0)
    physics.hold_load(0, 600)
    for name, value in commands.items():
        getattr(physics, name)[0] = value
    physics.obey()
    physics.advance(20)
    return physics


@pytest.mark.parametrize(
    ("home", "commands", "battery_solar_grid_w"),
    [
        ({"solar_peak_w": 2000}, {}, (1400, 2000, 0)),
        ({"solar_peak_w": 200}, {}, (0, 200, 400)),
        ({"solar_peak_w": 200, "mode": "self_consumption"}, {}, (-400, 200, 0)),
        ({"solar_peak_w": 2000, "mode": "idle"}, {}, (0, 2000, -1400)),
        ({"solar_peak_w": 2000, "soc": 1.0, "max_export_w": 0}, {}, (0, 600, 0)),
        ({"solar_peak_w": 2000}, {"grid_present": False}, (1400, 2000, 0)),
        ({"solar_peak_w": 2000}, {"forced_until": 99, "command_w": -4000}, (-4000, 1000, -4400)),
        ({"solar_peak_w": 2000}, {"forced_until": 99, "command_w": -4000, "ac_coupled": True}, (-4000, 2000, -5400)),
        ({"max_export_w": 1000}, {"forced_until": 99, "command_w": -4000}, (-1600, 0, -1000)),
        (
            {"solar_peak_w": 4000, "soc": 1.0},
            {"forced_until": 99, "command_w": -500, "takes_solar": True, "fixes_port": True},
            (0, 500, 100),
        ),
    ],
)
def test_solar_goes_to_the_house_the_battery_or_the_grid_or_is_lost(home, commands, battery_solar_grid_w):
    physics = settled(home, **commands)
    assert (physics.power_w[0], physics.solar_w[0], physics.grid_w[0]) == pytest.approx(battery_solar_grid_w, abs=1)


def test_only_solar_that_the_owner_s_mode_would_have_kept_is_lost_to_a_command():
    """With a ban on export, a full battery loses 1,400 W anyway. Discharging into the house loses 500 W more."""
    physics = settled({"solar_peak_w": 2000, "soc": 1.0, "max_export_w": 0}, forced_until=99, command_w=-500)
    assert physics.solar_lost_wh[0] == pytest.approx(1900 * 20 / 3600, rel=0.02)
    assert physics.solar_lost_to_commands_wh[0] == pytest.approx(500 * 20 / 3600, rel=0.04)
