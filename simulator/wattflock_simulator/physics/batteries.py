"""The truth about simulated batteries: numpy columns with a row a home, and a clock that is passed in."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from wattflock_controller.dispatch import Fleet
from wattflock_controller.foundation.arrays import Flags, Floats

from .delay_line import TICK_S, DelayLine
from .homes import Home

_TAPER_FROM_SOC = 0.9
_NOISE = 0.003  # of the rating: one standard deviation of a power reading
_LOAD_STEP_S = 10.0
_LOAD_MEMORY_S = 600.0
_LONGEST_STEP_S = 30.0
_STILL_W = 1.0
_SAG_LAG_S = 30.0
_TOP_UP_BELOW = 0.02  # under the backup level


class Physics:
    """The limits in a Home are the owner's wishes. Physics breaks them if told to, and counts each time.

    All powers are at the AC side, so a home draws `load_w - solar_w + power_w` from the grid.
    """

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
        self.takes_solar = np.zeros(count, dtype=bool)  # and all the solar power on top
        self.fixes_port = np.zeros(count, dtype=bool)  # and solar that the battery cannot take is lost
        # Left to its owner's settings, a battery charges up to a backup level, and stores solar that the house cannot
        # use. In self-consumption it also covers the load, down to that level.
        self.covers_load = np.array([home.mode == "self_consumption" for home in homes], dtype=bool)
        self.idle = np.array([home.mode == "idle" for home in homes], dtype=bool)
        self.backup_soc = np.array([home.backup_soc or home.soc_min + 0.05 for home in homes], dtype=np.float64)
        self.backup_charge_w = 0.3 * self.fleet.charge_w

        # Solar. With no weather, `sun_w` stays as it is set.
        self.weather: Callable[[float], Floats] | None = None
        self.sun_w = column("solar_peak_w")  # what the panels could give
        self.ac_port_w = np.array([home.ac_port_w or home.max_discharge_w for home in homes], dtype=np.float64)
        self.max_export_w = column("max_export_w")
        self.ac_coupled = np.zeros(count, dtype=bool)  # the panels have an inverter of their own
        self.sun_wh = np.zeros(count)
        self.solar_lost_wh = np.zeros(count)
        self.solar_lost_to_commands_wh = np.zeros(count)  # beyond what the owner's mode would have lost at that SOC

        # Faults.
        self.grid_present = np.ones(count, dtype=bool)
        self.lag_s = column("lag_s")
        self.strength = np.ones(count)  # the share of its rating that a unit can really give

        self._rng = np.random.default_rng(seed)
        self._usual_load_w = self.load_w.copy()
        self._steady_load = np.zeros(count, dtype=bool)
        self._solar_peak_w = self.sun_w.copy()
        self._full_sag = column("soc_sag")
        self._sag = np.zeros(count)
        self._sags = bool(self._full_sag.any())
        self._owners_wanted_w = np.zeros(count)
        self._outlet_w = self._owners_outlet_w = self.ac_port_w  # the most that solar and battery may give together
        self._load_swing = np.zeros(count)
        self._load_jump_w = np.zeros(count)  # its last change, which no agent could have seen coming
        self._load_changed_at = now
        self._wanted_w = np.zeros(count)
        self._forced = np.zeros(count, dtype=bool)

        # Slow devices.
        dead_time_s, reading_age_s = column("dead_time_s"), column("reading_age_s")
        self._commands = DelayLine(dead_time_s, np.zeros((5, count)), now) if dead_time_s.any() else None
        self._readings = DelayLine(reading_age_s, self.power_w, now) if reading_age_s.any() else None
        self._ramp_w_per_s = column("ramp_per_s") * np.maximum(self.fleet.discharge_w, 1.0)
        self._ramps = bool(np.isfinite(self._ramp_w_per_s).any())
        self.has_slow_devices = bool(self._commands or self._readings or self._ramps)

    @property
    def soc(self) -> Floats:
        return self.fleet.soc

    @property
    def shown_power_w(self) -> Floats:
        """The power at the moment at which each device last measured it."""
        return self._readings.delayed() if self._readings else self.power_w

    @property
    def solar_w(self) -> Floats:
        """What the panels give. The inverter throws away the rest of `sun_w`."""
        return self._harvest_w(self.power_w, self._outlet_w)

    @property
    def solar_lost_to_commands_w(self) -> Floats:
        """Once the batteries have settled on their commands, beyond what the owners' modes would lose."""
        owners_harvest_w = self._harvest_w(self._owners_wanted_w, self._owners_outlet_w)
        return np.maximum(owners_harvest_w - self._harvest_w(self._wanted_w, self._outlet_w), 0.0)

    def solar_with_w(self, power_w: Floats) -> Floats:
        """What the panels would give with the batteries at these powers."""
        return self._harvest_w(power_w, self._outlet_w)

    @property
    def grid_w(self) -> Floats:
        """What each home's meter shows. Positive imports."""
        return (self.load_w - self.solar_w + self.power_w) * self.grid_present

    def hold_load(self, rows: int | slice, load_w: Floats | float) -> None:
        """Sets a load, which then no longer wanders."""
        self._load_jump_w[rows] = np.abs(load_w - self.load_w[rows])
        self.load_w[rows] = load_w
        self._steady_load[rows] = True

    def delivered_w(self) -> float:
        """The true power of the batteries that are under remote control."""
        return float(self.power_w @ self._forced)

    def units_forced(self) -> int:
        return int(self._forced.sum())

    def read_soc(self, rows: int | slice) -> Floats:
        """As a device shows it: in whole percent."""
        percent: Floats = np.rint(100 * (self.soc[rows] + self._sag[rows]))
        return np.minimum(np.maximum(percent, 0.0), 100.0) / 100

    def read_power_w(self, rows: int | slice) -> Floats:
        rating_w = self.fleet.discharge_w[rows]
        return self.shown_power_w[rows] + _NOISE * rating_w * self._rng.standard_normal(np.shape(rating_w))

    def advance(self, now: float) -> None:
        """Run on to `now` under the commands last obeyed."""
        longest_s = TICK_S if self.has_slow_devices else _LONGEST_STEP_S
        while self.now < now:
            watchdog = self.forced_until.min(where=self.forced_until > self.now, initial=np.inf)
            self._run_until(min(now, self.now + longest_s, watchdog))
            if self.now < now or self.now == watchdog:
                self.obey()

    def obey(self) -> None:
        """Start acting on the present commands."""
        fleet, soc = self.fleet, self.soc
        command_w, commanded, carries_load, takes_solar, fixes_port = self._acting_commands()
        self._forced = forced = commanded & self.grid_present
        drawn_w = command_w - self.load_w * carries_load
        asked_w = drawn_w + self.sun_w * takes_solar
        # Solar that flows into a battery by itself breaks no wish of the owner's.
        chosen_w = np.minimum(asked_w, np.maximum(drawn_w, 0.0))
        unforeseen_w = self._load_jump_w * carries_load
        violating = forced & (
            (chosen_w > 1.02 * fleet.charge_w + unforeseen_w)
            | (chosen_w < -1.02 * fleet.discharge_w - unforeseen_w)
            | ((soc < fleet.soc_min) & (chosen_w < -_STILL_W))
            | ((soc > fleet.soc_max) & (chosen_w > _STILL_W))
        )
        self.limit_violations += int(np.count_nonzero(violating > self.violating))
        self.violating = violating

        to_grid_w = np.where(self.grid_present, self.max_export_w, 0.0)
        port_w = self.ac_port_w + self.sun_w * self.ac_coupled
        self._owners_outlet_w = outlet_w = np.minimum(port_w, self.load_w + to_grid_w)
        self._outlet_w = np.where(forced & fixes_port, np.minimum(outlet_w, -drawn_w), outlet_w)
        most_w = np.minimum((1 - soc) / (1 - _TAPER_FROM_SOC), self.strength) * fleet.charge_w
        rating_w = np.where(self.grid_present, self.strength * fleet.discharge_w, np.inf)
        least_w = -np.minimum(rating_w, outlet_w) * (soc > 0)
        self._owners_wanted_w = np.minimum(np.maximum(self._owners_wish_w(), least_w), most_w)
        self._wanted_w = np.where(forced, np.minimum(np.maximum(asked_w, least_w), most_w), self._owners_wanted_w)

    def _acting_commands(self) -> tuple[Floats, Flags, Flags, Flags, Flags]:
        """The commands whose dead time is over."""
        flags = self.forced_until > self.now, self.carries_load, self.takes_solar, self.fixes_port
        if self._commands is None:
            return self.command_w, *flags
        self._commands.put(np.vstack((self.command_w, *flags)), self.now)
        delayed = self._commands.delayed()
        commanded, carries_load, takes_solar, fixes_port = delayed[1:] > 0
        return delayed[0], commanded, carries_load, takes_solar, fixes_port

    def _owners_wish_w(self) -> Floats:
        surplus_w = self.sun_w - self.load_w
        above_backup = self.soc > self.backup_soc
        low = self.soc < self.backup_soc - _TOP_UP_BELOW * self.covers_load
        least_w = np.where(self.covers_load & above_backup, -np.inf, self.backup_charge_w * low)
        on_grid_w = np.maximum(surplus_w, least_w) * ~self.idle
        return np.where(self.grid_present, on_grid_w, surplus_w)

    def _harvest_w(self, power_w: Floats, outlet_w: Floats) -> Floats:
        """The battery's command goes first, and solar gets whatever room is left."""
        return np.minimum(np.maximum(power_w + outlet_w, 0.0), self.sun_w)

    def _run_until(self, now: float) -> None:
        step_s, self.now = now - self.now, now
        gap_w = self.power_w - self._wanted_w
        left = np.exp(-step_s / self.lag_s)
        energy_wh = (self._wanted_w * step_s + gap_w * self.lag_s * (1 - left)) / 3600
        power_w = self._wanted_w + gap_w * left
        if self._ramps:
            most_w = self._ramp_w_per_s * step_s
            # In a power cut, the inverter takes the house at once.
            too_fast = (np.abs(power_w - self.power_w) > most_w) & self.grid_present
            power_w = np.where(too_fast, np.clip(power_w, self.power_w - most_w, self.power_w + most_w), power_w)
            energy_wh = np.where(too_fast, (self.power_w + power_w) / 2 * step_s / 3600, energy_wh)
        self.power_w = power_w
        if self._readings:
            self._readings.put(power_w, now)
        self.fleet.soc = np.minimum(np.maximum(self.fleet.soc_after(energy_wh), 0.0), 1.0)
        self.throughput_wh += np.abs(energy_wh) * self._forced
        if self.sun_w.any():
            self._count_solar(energy_wh * 3600 / step_s, step_s / 3600)
        if self._sags:
            settled = self._full_sag * self.power_w / self.fleet.discharge_w
            self._sag = settled + (self._sag - settled) * math.exp(-step_s / _SAG_LAG_S)
        if now >= self._load_changed_at + _LOAD_STEP_S:
            self._wander_load(now)
            if self.weather:
                self.sun_w = self._solar_peak_w * self.weather(now)

    def _count_solar(self, mean_power_w: Floats, hours: float) -> None:
        harvest_w = self._harvest_w(mean_power_w, self._outlet_w)
        owners_harvest_w = self._harvest_w(self._owners_wanted_w, self._owners_outlet_w)
        self.sun_wh += self.sun_w * hours
        self.solar_lost_wh += (self.sun_w - harvest_w) * hours
        self.solar_lost_to_commands_wh += np.maximum(owners_harvest_w - harvest_w, 0.0) * hours * self._forced

    def _wander_load(self, now: float) -> None:
        kept = math.exp((self._load_changed_at - now) / _LOAD_MEMORY_S)
        fresh = math.sqrt(1 - kept**2) * self._rng.standard_normal(len(self.homes))
        self._load_swing = kept * self._load_swing + fresh
        load_w = self._usual_load_w * (1 + 0.5 * np.tanh(0.5 * self._load_swing))
        load_w = np.where(self._steady_load, self.load_w, load_w)
        self.load_w, self._load_jump_w = load_w, np.abs(load_w - self.load_w)
        self._load_changed_at = now
