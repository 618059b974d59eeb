"""The shadow battery: it runs the owner's mode on the real load and sun, with a SOC of its own. Time is passed in.

While the fleet has had no effect, the shadow *follows* the real battery, and only notes the error that it would have
made. From the first lease it runs by itself, until the two batteries behave alike at the same SOC again. So the
recharge after a release counts as the fleet's doing.
"""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

from wattflock_agent.devices.driver import Reading
from wattflock_protocols import Info
from wattflock_protocols.messages import OwnerMode

from .owners_mode import Habits, OwnersMode

MODE_UNKNOWN = "The owner's mode is not known yet, so the unit has no baseline. Set owner.mode."
LOAD_UNKNOWN = "The device reports neither the load nor a meter, so the unit has no baseline."
OFTEN_WRONG = (
    "The battery does not behave as its owner's mode says, so the unit has no baseline. "
    "Check owner.mode, and turn off any schedule on the device."
)

_SMOOTHING_S = 60.0
_STEADY_AFTER_S = 180.0  # since a lease or a power cut
_ERROR_MEMORY_S = 6 * 3600.0
_RECHARGED_AFTER_S = 6 * 3600.0  # with its owner. The model is weakest on a recharge, which is over by then
_TOLERATED_ERROR = 0.03  # of the rating, on average over that time
_LONGEST_GAP_S = 300.0
_HALF_STEP = 0.005  # most devices give SOC in whole percent
_MOST_CORRECTION = 0.1  # of the energy moved, so that a SOC which sags with voltage cannot drag the estimate along
_MET_WITHIN = 0.001
_MET_AT_REST_WITHIN = 0.015


class Baseline(NamedTuple):
    power_w: float  # the real battery's power less this is what the fleet changes at the meter
    soc: float
    error_w: float | None  # predicted less measured, while the shadow follows
    released_w: float  # what the real battery would do if it were with its owner now


class ShadowBattery:
    def __init__(
        self, info: Info, mode: OwnerMode | None, mode_soc: float | None = None, memory: dict[str, Any] | None = None
    ) -> None:
        self.problem: str | None = None  # why there is no baseline
        self._info = info
        self._model = OwnersMode(info, mode, mode_soc)
        self._following = True
        self._soc = math.nan
        self._real_soc = math.nan  # finer than the reading, by counting energy
        self._mean_error_w = 0.0  # its size, over hours
        self._read_at = -math.inf
        self._steady_at = -math.inf
        self._with_owner_s = 0.0  # since the last lease
        # Smoothed over a minute.
        self._power_w = 0.0
        self._demand_w = 0.0
        self._error_w = 0.0
        if memory:
            self._model.recall(Habits(**memory["habits"]))
            self._following, self._soc, self._real_soc, self._mean_error_w = memory["state"]

    @property
    def memory(self) -> dict[str, Any] | None:
        """What a restart must keep, or it would forgive the fleet a recharge that is still to come."""
        state = self._following, self._soc, self._real_soc, self._mean_error_w
        return None if math.isnan(self._soc) else {"habits": asdict(self._model.habits), "state": state}

    def observe(self, reading: Reading, leased: bool, now: float, *, filling: bool = False) -> Baseline | None:
        """With `filling`, the owner is charging the battery, and would have done so without the fleet too."""
        if reading.soc is None or reading.power_w is None or reading.grid_present is None:
            return None
        soc, real_w, demand_w = reading.soc, reading.power_w, reading.demand_w
        elapsed_s = now - self._read_at
        self._read_at = now
        if math.isnan(self._soc) and self._model.is_configured and reading.grid_present and not (leased or filling):
            self._model.learn(soc, demand_w, real_w)  # a lease may come before there is a steady minute to learn from
        if elapsed_s > _LONGEST_GAP_S:
            self._resume(soc, real_w, demand_w or 0.0, now)
            elapsed_s = 0.0
        if leased or filling or not reading.grid_present:
            self._steady_at = now + _STEADY_AFTER_S
        self._following = self._following and not leased
        self._with_owner_s = 0.0 if leased else self._with_owner_s + elapsed_s

        predicted_w = self._predict_w(reading, max(elapsed_s, self._info.poll_s) / 3600)
        if filling and reading.grid_present:
            predicted_w = self._filling_w(real_w)
        weight = 1 - math.exp(-elapsed_s / _SMOOTHING_S)
        self._power_w += weight * (real_w - self._power_w)
        self._demand_w += weight * ((demand_w or 0.0) - self._demand_w)
        self._error_w += weight * (predicted_w - real_w - self._error_w)
        steady = now >= self._steady_at
        if steady and abs(real_w - self._power_w) < self._model.noise_w:
            self._model.learn(self._real_soc, None if demand_w is None else self._demand_w, self._power_w)

        # Where the two batteries behave alike, the measurement is better than the model.
        tolerance_w = 0.15 * self._model.noise_w + 0.05 * abs(predicted_w)
        alike = steady and abs(self._error_w) < tolerance_w and abs(predicted_w - real_w) < self._model.noise_w
        shadow_w = real_w if self._following or alike else predicted_w
        self._advance(soc, real_w, shadow_w, elapsed_s)
        at_rest = abs(predicted_w) < self._model.noise_w
        if alike and abs(self._soc - self._real_soc) < (_MET_AT_REST_WITHIN if at_rest else _MET_WITHIN):
            self._following = True
        if self._following:
            self._soc = self._real_soc
            self._mean_error_w += (abs(self._error_w) - self._mean_error_w) * elapsed_s / _ERROR_MEMORY_S
        elif steady and self._with_owner_s > _RECHARGED_AFTER_S:
            # A wrong shadow may never meet the real battery again, so the model is also tried at the real SOC.
            expected_w = self._model.power_w(self._real_soc, self._demand_w, _SMOOTHING_S / 3600)
            self._mean_error_w += (abs(expected_w - self._power_w) - self._mean_error_w) * elapsed_s / _ERROR_MEMORY_S

        self.problem = self._find_problem(reading)
        if self.problem:
            return None
        error_w = self._error_w if self._following and steady else None
        released_w = self._model.power_w(self._real_soc, demand_w or 0.0, _SMOOTHING_S / 3600) if leased else real_w
        return Baseline(self._at_the_meter_w(reading, shadow_w), self._soc, error_w, released_w)

    def _predict_w(self, reading: Reading, hours: float) -> float:
        assert reading.power_w is not None
        if not reading.grid_present:  # it carries the house in any mode, even after the real battery has run out
            return reading.power_w if reading.demand_w is None or (reading.soc or 0) > 0 else -reading.demand_w
        return self._model.power_w(self._soc, reading.demand_w or 0.0, hours) or self._model.habits.rest_w

    def _filling_w(self, real_w: float) -> float:
        """The shadow charges as the real battery does, but it may be full sooner or later."""
        rest_w = self._model.habits.rest_w
        if self._following:
            return real_w
        if real_w > self._model.noise_w:
            return real_w if self._soc < self._info.soc_max - _HALF_STEP else rest_w
        return self._info.max_charge_w if self._soc < self._real_soc - _HALF_STEP else real_w

    def _at_the_meter_w(self, reading: Reading, shadow_w: float) -> float:
        """Only what would have passed the meter counts: nothing in a power cut, and no export beyond a limit."""
        assert reading.power_w is not None
        if self._following or not reading.grid_present:
            return reading.power_w
        if reading.max_export_w is None or reading.demand_w is None:
            return shadow_w
        least_w = min(-reading.max_export_w - reading.demand_w, reading.power_w)
        return max(shadow_w, least_w)

    def _advance(self, reading_soc: float, real_w: float, shadow_w: float, elapsed_s: float) -> None:
        real_change = self._soc_change(real_w, elapsed_s)
        counted = self._real_soc + real_change
        off_by = min(max(counted, reading_soc - _HALF_STEP), reading_soc + _HALF_STEP) - counted
        most = (
            math.inf if self._following and abs(real_w) < self._model.noise_w else _MOST_CORRECTION * abs(real_change)
        )
        correction = min(max(off_by, -most), most)
        self._real_soc = min(max(counted + correction, 0.0), 1.0)
        # The correction shows that the efficiencies are off. That applies to as much as the shadow moves the same way.
        share = min(max(shadow_w / real_w, 0.0), 1.0) if real_w else 0.0
        self._soc = min(max(self._soc + self._soc_change(shadow_w, elapsed_s) + share * correction, 0.0), 1.0)

    def _soc_change(self, power_w: float, elapsed_s: float) -> float:
        info = self._info
        power_w -= self._model.habits.rest_w
        stored_w = power_w * info.charge_efficiency if power_w > 0 else power_w / info.discharge_efficiency
        return stored_w * elapsed_s / 3600 / info.capacity_wh

    def _resume(self, soc: float, power_w: float, demand_w: float, now: float) -> None:
        """After a gap in the readings. A shadow in self-consumption is taken to have moved as the real battery did."""
        if self._following:
            self._soc = soc
        elif self._model.habits.mode == "self_consumption":
            self._soc = min(max(self._soc + soc - self._real_soc, 0.0), 1.0)
        self._real_soc = soc
        self._power_w = power_w
        self._demand_w = demand_w
        self._steady_at = now + _SMOOTHING_S

    def _find_problem(self, reading: Reading) -> str | None:
        mode = self._model.habits.mode
        needs_the_load = mode == "self_consumption" or (mode == "backup" and (reading.solar_w or 0.0) > 0)
        if reading.demand_w is None and needs_the_load:
            return LOAD_UNKNOWN
        if mode is None:
            return MODE_UNKNOWN
        rating_w = max(self._info.max_charge_w, self._info.max_discharge_w)
        return OFTEN_WRONG if self._mean_error_w > max(_TOLERATED_ERROR * rating_w, 50.0) else None
