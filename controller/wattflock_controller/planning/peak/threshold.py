"""Holding a site under a threshold in real time: Algorithm 1 of Shi, Xu, Wang and Zhang, and its correction."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .joint import JointPlan, Response, Site

Policy: TypeAlias = Literal["budget", "paper"]


def ceiling_w(
    threshold_w: float, excess_ws: float, left_s: float, window_s: float, borrow_w: float, soonest_s: float
) -> float:
    """The most that a site may draw now, if it is `excess_ws` over its threshold so far in this window.

    That is the rate which would just use up the window's budget, so long as the fleet has `soonest_s` to act. Early on
    it may borrow, since a signal that charges now will likely discharge soon. The loan is repaid by the window's end,
    at no more than `borrow_w`.
    """
    return threshold_w - excess_ws / max(left_s, soonest_s) + borrow_w * max(left_s - soonest_s, 0) / window_s


def underestimate_w(misses_w: Sequence[float], window_s: float, headroom_w: float = 0.0) -> float:
    """How far to raise a planned threshold, from the load less its forecast in each window so far.

    A threshold that is too low costs more than one that is too high, so it follows the last hour's error only upwards.
    An error that fits in the headroom needs no higher threshold.
    """
    windows = max(round(3600 / window_s), 1)
    return max(sum(misses_w[-windows:]) / windows - headroom_w, 0.0)


def headroom_w(forecast_w: Floats, peak_so_far_w: float) -> float:
    """By how much the whole day's load may be over its forecast, and still set no new peak for the billing period."""
    return max(peak_so_far_w - float(forecast_w.max()), 0.0)


def run_plan(
    site: Site, plan: JointPlan, load_w: Floats, forecast_w: Floats, signal: Floats, policy: Policy
) -> Response:
    """A day online: the battery follows the plan, and does not know what comes next."""
    battery = site.battery
    planned = plan.responses[0]
    stored_wh = planned.charged_wh * battery.charge_efficiency - planned.discharged_wh / battery.discharge_efficiency
    fullest = battery.soc + float(stored_wh.cumsum().max(initial=0.0)) / battery.capacity_wh
    return respond(
        site, load_w, signal, plan.capacity_w, plan.threshold_w, policy, forecast_w, fullest, plan.peak_so_far_w
    )


def respond(
    site: Site,
    load_w: Floats,
    signal: Floats,
    capacity_w: float,
    threshold_w: float = math.inf,
    policy: Policy = "budget",
    forecast_w: Floats | None = None,
    refill_soc: float | None = None,
    peak_so_far_w: float = 0.0,
) -> Response:
    """Follow the signal as far as power and SOC allow, which is Theorem 1, but keep under the threshold.

    The paper's rule takes off the amount by which the window's mean so far is over, and so removes only half of a
    steady excess. Ours also raises the threshold to any peak that it failed to prevent, since that is paid for.

    At the meter, the forecast is the baseline. Our rule then also makes up for the load's departure from the baseline,
    and the paper's rule does not.
    """
    battery, window_s, steps = site.battery, site.tariff.window_s, len(signal) // len(load_w)
    step_s, asked_w, powers_w, soc, peak_w = window_s / steps, -capacity_w * signal, [], battery.soc, peak_so_far_w
    w_per_soc = battery.capacity_wh * 3600 / step_s
    in_w, out_w = w_per_soc / battery.charge_efficiency, w_per_soc * battery.discharge_efficiency
    misses_w = [] if forecast_w is None else (load_w - forecast_w).tolist()
    spare_w = 0.0 if forecast_w is None else headroom_w(forecast_w, peak_so_far_w)
    at_meter = site.market.mismatch_at == "meter" and capacity_w > 0 and forecast_w is not None
    over_baseline_w = np.repeat(misses_w, steps) if at_meter else 0.0
    aims_w = (asked_w - over_baseline_w if policy == "budget" else asked_w).reshape(-1, steps)
    for window, (now_w, signals_w) in enumerate(zip(load_w.tolist(), aims_w.tolist(), strict=True)):
        limit_w, grid_ws = threshold_w, 0.0
        if policy == "budget":
            limit_w = max(threshold_w + underestimate_w(misses_w[:window], window_s, spare_w), peak_w)
        for step, signal_w in enumerate(signals_w):
            if threshold_w == math.inf:
                wanted_w = signal_w
            elif not capacity_w:  # with no signal to charge it, it refills
                wanted_w = min(max((refill_soc or battery.soc) - soc, 0) * in_w, limit_w - now_w)
            elif policy == "paper":
                wanted_w = signal_w - max(grid_ws / (max(step, 1) * step_s) - limit_w, 0)
            else:
                excess_ws, left_s = grid_ws - limit_w * step * step_s, window_s - step * step_s
                wanted_w = min(signal_w, ceiling_w(limit_w, excess_ws, left_s, window_s, capacity_w, step_s) - now_w)
            most_in_w = min(max(battery.soc_max - soc, 0) * in_w, battery.charge_w)
            most_out_w = min(max(soc - battery.soc_min, 0) * out_w, battery.discharge_w)
            powers_w.append(given_w := min(max(wanted_w, -most_out_w), most_in_w))
            soc += given_w / (in_w if given_w > 0 else out_w)
            grid_ws += (now_w + given_w) * step_s
        peak_w = max(peak_w, grid_ws / window_s)
    hours, power_w = np.full(len(signal), step_s / 3600), np.array(powers_w)
    flows_wh = np.maximum(power_w, 0) * hours, np.maximum(-power_w, 0) * hours
    return Response(hours, np.arange(len(signal)) // steps, asked_w * hours, *flows_wh, over_baseline_w * hours)
