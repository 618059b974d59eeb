"""The truth about simulated batteries: numpy columns with a row a home, and a clock that is passed in."""

import math
from collections.abc import Sequence

import numpy as np

from wattflock_controller.dispatch import Fleet
from wattflock_controller.foundation.arrays import Floats

from .homes import Home

_TAPER_FROM_SOC = 0.9
_NOISE = 0.003  # of the rating: one standard deviation of a power reading
_LOAD_STEP_S = 10.0
_LOAD_MEMORY_S = 600.0
_LONGEST_STEP_S = 30.0
_STILL_W = 1.0


class Physics:
    """The limits in a Home are the owner's wishes. Physics breaks them if told to, and counts each time."""

    def __init__(self, homes: Sequence[Home], now: float, seed: int = 0) -> None:
        def column(name: str) -> Floats:
            return np.array([getattr(home, name) for home in homes], dtype=np.float64)

        count = len(homes)
        self.homes = homes
        self.now = now
        self.fleet = Fleet(
            capacity_wh=column("capacity_wh"),
            charge_w=column("max_charge_w"),
            discharge_w=column("max_discharge_w"),
            soc=column("soc"),
            soc_min=column("soc_min"),
            soc_max=column("soc_max"),
            charge_efficiency=column("charge_efficiency"),
            discharge_efficiency=column("discharge_efficiency"),
        )
        self.power_w = np.zeros(count)
        self.load_w = column("usual_load_w")
        self.throughput_wh = np.zeros(count)  # while forced
        self.limit_violations = 0
        self.violating = np.zeros(count, dtype=bool)

        # Set by the devices. A forced battery gives `command_w`, less the load if it carries the house.
        self.forced_until = np.full(count, -np.inf)
        self.command_w = np.zeros(count)
        self.carries_load = np.zeros(count, dtype=bool)
        # Left to its owner's settings, a battery charges up to a backup level and then rests.
        self.backup_soc = self.fleet.soc_min + 0.05
        self.backup_charge_w = 0.3 * self.fleet.charge_w

        # Faults.
        self.grid_present = np.ones(count, dtype=bool)
        self.lag_s = column("lag_s")
        self.strength = np.ones(count)  # the share of its rating that a unit can really give

        self._rng = np.random.default_rng(seed)
        self._usual_load_w = self.load_w.copy()
        self._load_swing = np.zeros(count)
        self._load_jump_w = np.zeros(count)  # its last change, which no agent could have seen coming
        self._load_changed_at = now
        self._wanted_w = np.zeros(count)
        self._forced = np.zeros(count, dtype=bool)

    @property
    def soc(self) -> Floats:
        return self.fleet.soc

    def delivered_w(self) -> float:
        """The true power of the batteries that are under remote control."""
        return float(self.power_w @ self._forced)

    def units_forced(self) -> int:
        return int(self._forced.sum())

    def read_soc(self, rows: int | slice) -> Floats:
        """As a device shows it: in whole percent."""
        return np.rint(100 * self.soc[rows]) / 100

    def read_power_w(self, rows: int | slice) -> Floats:
        rating_w = self.fleet.discharge_w[rows]
        return self.power_w[rows] + _NOISE * rating_w * self._rng.standard_normal(np.shape(rating_w))

    def advance(self, now: float) -> None:
        """Run on to `now` under the commands last obeyed."""
        while self.now < now:
            watchdog = self.forced_until.min(where=self.forced_until > self.now, initial=np.inf)
            self._run_until(min(now, self.now + _LONGEST_STEP_S, watchdog))
            if self.now < now or self.now == watchdog:
                self.obey()

    def obey(self) -> None:
        """Start acting on the present commands."""
        fleet = self.fleet
        self._forced = forced = (self.forced_until > self.now) & self.grid_present
        asked_w = self.command_w - self.load_w * self.carries_load
        violating = forced & (
            (asked_w > 1.02 * fleet.charge_w + self._load_jump_w * self.carries_load)
            | (asked_w < -1.02 * fleet.discharge_w - self._load_jump_w * self.carries_load)
            | ((self.soc < fleet.soc_min) & (asked_w < -_STILL_W))
            | ((self.soc > fleet.soc_max) & (asked_w > _STILL_W))
        )
        self.limit_violations += int(np.count_nonzero(violating > self.violating))
        self.violating = violating

        taper = np.minimum((1 - self.soc) / (1 - _TAPER_FROM_SOC), self.strength)
        wanted_w = np.where(forced, asked_w, self.backup_charge_w * (self.soc < self.backup_soc))
        wanted_w = np.minimum(np.maximum(wanted_w, -self.strength * fleet.discharge_w), taper * fleet.charge_w)
        wanted_w = np.where(self.grid_present, wanted_w, -self.load_w)
        self._wanted_w = np.where(self.soc > 0, wanted_w, np.maximum(wanted_w, 0.0))

    def _run_until(self, now: float) -> None:
        step_s, self.now = now - self.now, now
        gap_w = self.power_w - self._wanted_w
        left = np.exp(-step_s / self.lag_s)
        energy_wh = (self._wanted_w * step_s + gap_w * self.lag_s * (1 - left)) / 3600
        self.power_w = self._wanted_w + gap_w * left
        self.fleet.soc = np.minimum(np.maximum(self.fleet.soc_after(energy_wh), 0.0), 1.0)
        self.throughput_wh += np.abs(energy_wh) * self._forced
        if now >= self._load_changed_at + _LOAD_STEP_S:
            self._wander_load(now)

    def _wander_load(self, now: float) -> None:
        kept = math.exp((self._load_changed_at - now) / _LOAD_MEMORY_S)
        fresh = math.sqrt(1 - kept**2) * self._rng.standard_normal(len(self.homes))
        self._load_swing = kept * self._load_swing + fresh
        load_w = self._usual_load_w * (1 + 0.5 * np.tanh(0.5 * self._load_swing))
        self.load_w, self._load_jump_w = load_w, np.abs(load_w - self.load_w)
        self._load_changed_at = now
