"""The load, the sun and the grid of each home, as time passes. They are the same with the fleet and without it."""

import math
from collections.abc import Sequence
from datetime import datetime, time

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import load_w
from wattflock_controller.foundation.arrays import Floats
from wattflock_simulator.physics.batteries import Physics
from wattflock_simulator.physics.weather import Weather

from .scenario import Scenario

# A made-up day, from midnight: low at night, with a small peak in the morning and a large one in the evening.
_BY_HOUR = np.array(
    [7, 6, 6, 6, 6, 6, 8, 10, 10, 9, 8, 8, 9, 9, 9, 9, 10, 11, 14, 18, 19, 17, 12, 9, 7], dtype=np.float64
)
_CHANGES_EVERY_S = 120.0
_LOAD_MEMORY_S = 1200.0
_LOAD_SPREAD = 0.25


def daily_shape(local: datetime) -> float:
    """The synthetic load at that time, over its mean."""
    return float(np.interp(local.hour + local.minute / 60, np.arange(25), _BY_HOUR) / _BY_HOUR[:24].mean())


class Conditions:
    def __init__(self, scenario: Scenario, rows: Sequence[int] | None = None) -> None:
        """`rows` are those of the scenario's homes that the physics has, if it does not have all."""
        self._scenario = scenario
        homes = [scenario.homes[row] for row in rows or range(len(scenario.homes))]
        self._groups = np.array([home.address.group for home in homes])
        self._mean_load_w = np.array([home.home.usual_load_w for home in homes])
        self._solar_peak_w = np.array([home.home.solar_peak_w for home in homes])
        self._load_files = _Files([home.load for home in homes])
        self._solar_files = _Files([home.solar for home in homes])
        midnight = datetime.combine(scenario.file.start, time(), scenario.zone).timestamp()
        self._weather = Weather(len(homes), midnight, scenario.file.cloudiness, scenario.seed)
        self._rng = np.random.default_rng(scenario.seed)
        self._swing = self._rng.standard_normal(len(homes))
        self._due_s = -math.inf
        self._power_cuts = [
            (cut.outage.start.timestamp(), cut.outage.end.timestamp(), cut.outage.group) for cut in scenario.power_cuts
        ]
        self._cut_groups: set[str | None] = set()

    def apply(self, physics: Physics, wall_s: float) -> None:
        cut_groups = {group for start_s, end_s, group in self._power_cuts if start_s <= wall_s < end_s}
        if cut_groups != self._cut_groups:
            self._cut_groups = cut_groups
            physics.grid_present[:] = (None not in cut_groups) & ~np.isin(self._groups, list(map(str, cut_groups)))
        if wall_s >= self._due_s:
            self._due_s = (wall_s // _CHANGES_EVERY_S + 1) * _CHANGES_EVERY_S
            physics.hold_load(slice(None), self._load_files.replace(self._synthetic_load_w(wall_s), wall_s))
            sun_w = self._solar_peak_w * self._weather(wall_s)
            physics.sun_w = self._solar_files.replace(sun_w, wall_s)

    def _synthetic_load_w(self, wall_s: float) -> Floats:
        kept = math.exp(-_CHANGES_EVERY_S / _LOAD_MEMORY_S)
        self._swing = kept * self._swing + math.sqrt(1 - kept**2) * self._rng.standard_normal(len(self._swing))
        shape = daily_shape(self._scenario.local(wall_s))
        powers_w: Floats = self._mean_load_w * shape * (1 + 2 * _LOAD_SPREAD * np.tanh(self._swing / 2))
        return powers_w


class _Files:
    """The homes whose power comes from a file."""

    def __init__(self, of_home: list[Series | None]) -> None:
        files = {id(series): series for series in of_home if series}
        self._files = [
            (np.array([other is series for other in of_home]), series.start_s, np.maximum(load_w(series), 0.0))
            for series in files.values()
        ]

    def replace(self, synthetic_w: Floats, wall_s: float) -> Floats:
        for homes, start_s, powers_w in self._files:
            synthetic_w[homes] = powers_w[start_s.searchsorted(wall_s, "right") - 1]
        return synthetic_w
