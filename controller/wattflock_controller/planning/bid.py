"""How much regulation a fleet can offer, judged on past signals."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.accounts import age
from wattflock_controller.accounts.score import errors_pjm_2025
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.foundation.arrays import Floats, Rows
from wattflock_protocols import InputError

from .base_point import INTERVAL_S, base_point_w
from .battery import Battery
from .repayments import Homes

STEP_S = 10.0
_PERIOD_STEPS = 180  # PJM scores each half hour
LEAST_SIGNAL_HOURS = 22  # for a life: a whole day, even one with a short gap or a change of the clocks
_OFFER_STEP_KW = 100


class Followed(NamedTuple):
    """A row for each step, and a column for each capacity."""

    signal_w: Floats
    response_w: Floats
    soc: Floats
    time_s: Floats  # of each step, from the signal's start


class Advice(NamedTuple):
    capacity_w: float
    tried_w: Floats
    scores: Floats  # that the wanted share of half hours reach, for each capacity tried
    repaid_per_h: float | None = None  # to the owners, at that capacity
    net_per_h: float | None = None  # what that capacity earns, less the repayment

    @property
    def capacity_kw(self) -> float:
        """The capacity, to the nearest watt."""
        return round(self.capacity_w / 1000, 3)


def offer_kw(capacity_kw: float) -> float:
    """The capacity, rounded down to a size that PJM takes."""
    return capacity_kw // _OFFER_STEP_KW * _OFFER_STEP_KW


def follow(battery: Battery, signal: Recording, capacities_w: Floats, delay_s: float = 2.0) -> Followed:
    """One battery following a signal about the live controller's base point. Gaps in the signal are left out."""
    times_s = np.arange(0, signal.time_s[-1] + 1e-6, STEP_S)
    rows = _rows_at(signal, times_s)
    late_rows = _rows_at(signal, times_s - delay_s)
    fresh = times_s - signal.time_s[rows] < 2 * signal.step_s
    values = np.clip(signal.values, -1, 1)
    asked = -np.outer(values[rows[fresh]], capacities_w)
    acted = -np.outer(values[late_rows[fresh]], capacities_w)

    w_per_soc = battery.capacity_wh * 3600 / STEP_S
    in_w = w_per_soc / battery.charge_efficiency
    out_w = w_per_soc * battery.discharge_efficiency
    soc = np.full(len(capacities_w), battery.soc)
    socs = np.empty_like(asked)
    for step in range(len(asked)):
        if step % round(INTERVAL_S / STEP_S) == 0:
            deficit_wh = battery.capacity_wh * ((battery.soc_min + battery.soc_max) / 2 - soc)
            base_w = base_point_w(deficit_wh, battery.charge_w - capacities_w, battery.discharge_w - capacities_w)
        most_in_w = np.clip((battery.soc_max - soc) * in_w, 0, battery.most_charge_w(soc))
        most_out_w = np.clip((soc - battery.soc_min) * out_w, 0, battery.discharge_w)
        power_w = np.minimum(np.maximum(base_w + acted[step], -most_out_w), most_in_w)
        soc = soc + power_w / np.where(power_w > 0, in_w, out_w)
        socs[step] = soc
        acted[step] = power_w - base_w
    return Followed(asked, acted, socs, times_s[fresh])


def _rows_at(signal: Recording, times_s: Floats) -> Rows:
    """The signal's latest row at each time, or its first row for a time before it begins."""
    return np.maximum(signal.time_s.searchsorted(times_s + 1e-6) - 1, 0)


def life_years(battery: Battery, signal: Recording, assigned_share: float) -> float | None:
    """How long a battery would last, following such a signal all the time with that share of its power.

    None if the signal is too short to stand for years.
    """
    soc = follow(battery, signal, np.array([assigned_share * min(battery.charge_w, battery.discharge_w)])).soc[:, 0]
    hours = len(soc) * STEP_S / 3600
    return age(soc).life_years(hours) if hours >= LEAST_SIGNAL_HOURS else None


def advise_bid(
    battery: Battery,
    signal: Recording,
    score: float,
    confidence: float,
    delay_s: float = 2.0,
    *,
    homes: Homes | None = None,
    price_per_mwh: float | None = None,
    start_s: float = 0.0,
) -> Advice:
    """The largest capacity, up to the battery's power, that scores `score` in that share of half hours.

    With `price_per_mwh`, which regulation pays for each MW and hour, it is the one of those that earns the most after
    repaying the `homes`. That may be 0. `start_s` is when the signal begins, for their tariff's hours.
    """
    tried_w = min(battery.charge_w, battery.discharge_w) * np.arange(1, 101) / 100
    if not tried_w[-1]:
        raise InputError("the fleet needs power in both directions to regulate")
    signal_w, response_w, soc, time_s = follow(battery, signal, tried_w, delay_s)
    periods = np.array_split(np.arange(len(signal_w)), max(len(signal_w) // _PERIOD_STEPS, 1))
    by_period = [1 - errors_pjm_2025(signal_w[rows], response_w[rows], tried_w).mean(axis=0) for rows in periods]
    scores = np.quantile(by_period, 1 - confidence, axis=0, method="lower")
    good = np.logical_and.accumulate(scores >= score)
    if not good.any() or (homes is None and price_per_mwh is None):
        return Advice(float(tried_w[good].max(initial=0.0)), tried_w, scores)

    repaid_per_h = np.zeros(good.sum())
    if homes:
        repaid_per_h = np.array([_repaid_per_h(battery, homes, start_s + time_s, one) for one in soc.T[good]])
    if price_per_mwh is None:
        return Advice(float(tried_w[good][-1]), tried_w, scores, float(repaid_per_h[-1]))
    net_per_h = price_per_mwh * (tried_w * np.mean(by_period, axis=0))[good] / 1e6 - repaid_per_h
    best = int(net_per_h.argmax())
    if net_per_h[best] <= 0:
        return Advice(0.0, tried_w, scores, 0.0, 0.0)
    return Advice(float(tried_w[best]), tried_w, scores, float(repaid_per_h[best]), float(net_per_h[best]))


def _repaid_per_h(battery: Battery, homes: Homes, times_s: Floats, soc: Floats) -> float:
    """The energy that is missing at the end must be bought back too."""
    change = homes.bill_change(times_s, battery.energy_wh(soc) * 3600 / STEP_S, STEP_S)
    missing_wh = (battery.soc - soc[-1]) * battery.capacity_wh / battery.charge_efficiency
    change += missing_wh * homes.retail_prices(times_s[-1:]).import_per_mwh[0] / 1e6
    return float(max(change, 0.0) * 3600 / (len(soc) * STEP_S))
