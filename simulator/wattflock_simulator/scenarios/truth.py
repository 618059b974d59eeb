"""What really happened in a run, measured on the physics and not by any agent."""

import math

import numpy as np

from wattflock_controller.foundation.arrays import Floats
from wattflock_simulator.physics.batteries import Physics

from .conditions import daily_shape
from .scenario import Scenario

INTERVAL_S = 300.0
_PEAK_WINDOW = 3  # intervals, which make a quarter of an hour
_DARK_BELOW = 0.9  # of the load


class Truth:
    """Each array of energy has a row for each interval, and a column for each home."""

    def __init__(self, scenario: Scenario, physics: Physics) -> None:
        shape = math.ceil((scenario.end_s - scenario.start_s) / INTERVAL_S - 1e-9), len(scenario.homes)
        self.start_s = scenario.start_s + INTERVAL_S * np.arange(shape[0])
        self.imported_wh = np.zeros(shape)
        self.exported_wh = np.zeros(shape)
        self.soc = np.zeros(shape)  # at the interval's end
        self.dark_s = np.zeros(shape[1])  # in power cuts, with an empty battery
        self._other_wh = np.zeros(shape[0])
        self._other_w = np.array([daily_shape(scenario.local(at_s + INTERVAL_S / 2)) for at_s in self.start_s.tolist()])
        self._other_w *= 1000 * scenario.file.other_load_kw
        self._physics = physics

    def advance(self, now: float) -> None:
        """Runs the physics on, and counts that time."""
        physics = self._physics
        began, soc_before = physics.now, physics.soc
        if now <= began:
            return
        physics.advance(now)
        hours = (now - began) / 3600
        fleet = physics.fleet
        stored_wh = (physics.soc - soc_before) * fleet.capacity_wh
        battery_wh = np.where(
            stored_wh > 0, stored_wh / fleet.charge_efficiency, stored_wh * fleet.discharge_efficiency
        )
        solar_wh = physics.solar_with_w(battery_wh / hours) * hours
        flow_wh = (physics.load_w * hours - solar_wh + battery_wh) * physics.grid_present
        row = min(int((began + now) / 2 // INTERVAL_S), len(self.start_s) - 1)
        self.imported_wh[row] += np.maximum(flow_wh, 0.0)
        self.exported_wh[row] += np.maximum(-flow_wh, 0.0)
        self._other_wh[row] += self._other_w[row] * hours * physics.grid_present.mean()
        self.soc[row] = physics.soc
        unpowered = ~physics.grid_present & (physics.soc <= 0) & (physics.sun_w < _DARK_BELOW * physics.load_w)
        self.dark_s += unpowered * (now - began)

    @property
    def feeder_w(self) -> Floats:
        """What all the homes and the other load draw together, in each interval."""
        power_w: Floats = ((self.imported_wh - self.exported_wh).sum(axis=1) + self._other_wh) * 3600 / INTERVAL_S
        return power_w

    def peak_w(self, first: int = 0, last: int | None = None) -> float:
        """The highest quarter of an hour in those intervals."""
        feeder_w = self.feeder_w[first:last]
        window = min(_PEAK_WINDOW, len(feeder_w))
        return float(np.convolve(feeder_w, np.ones(window) / window, "valid").max())

    @property
    def sun_wh(self) -> Floats:
        return self._physics.sun_wh

    @property
    def solar_lost_wh(self) -> Floats:
        return self._physics.solar_lost_wh

    @property
    def limit_violations(self) -> int:
        return self._physics.limit_violations
