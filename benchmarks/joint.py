"""Peak shaving beside regulation on real days: the online bill against perfect foresight, and what planning costs.

Usage: python benchmarks/joint.py LOAD REGD_DAYS

Every third day after the load's first two months is planned without its own load or signal, and then run on them.
The plans are the paper's: they hold no least score, and each day pays for its own peak. To find what causes the gap to
perfect foresight, each day is run again with its exact load as the forecast, and then with a plan that knows its signal
too.
"""

import json
import math
import resource
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import Battery
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.peak.comparison import plan_day
from wattflock_controller.planning.peak.joint import Market, Site
from wattflock_controller.planning.peak.joint_planner import plan_joint
from wattflock_controller.planning.peak.scenarios import signal_days
from wattflock_controller.planning.peak.tariff import Tariff
from wattflock_controller.planning.peak.threshold import respond, run_plan

TARIFF = Tariff(energy_price_per_mwh=47, demand_charge_per_kw=12, wear_cost_per_mwh=41.7)
MARKET = Market(capacity_price_per_mwh=50, mismatch_penalty_per_mwh=130)
BATTERIES = {"2 hours": (0.25, 2.0, 0.1), "3 minutes": (1.0, 0.05, 0.2)}  # power over the peak load, hours, SOC margin


def site_for(peak_w: float, share: float, hours: float, margin: float) -> Site:
    power_w, losses = share * peak_w, dict.fromkeys(("charge_efficiency", "discharge_efficiency"), math.sqrt(0.9))
    limits = {"soc": 0.5, "soc_min": margin, "soc_max": 1 - margin}
    return Site(
        Battery(capacity_wh=hours * power_w, charge_w=power_w, discharge_w=power_w, **limits, **losses), TARIFF, MARKET
    )


def better_informed(site: Site, load_w: Floats, signals: Floats, turn: int) -> tuple[float, float]:
    """The online bill if the plan knows the day's load, and if it also knows the day's signal."""
    totals = []
    for known in (np.delete(signals, turn, axis=0), signals[[turn]]):
        plan = plan_day(site, load_w, known, 10)
        response = run_plan(site, plan, load_w, load_w, signals[turn], "budget")
        totals.append(site.bill(load_w, response, plan.capacity_w).total)
    return totals[0], totals[1]


def main(load: Path, regd: Path) -> None:
    loads, signals = Forecaster(read_series(load), TARIFF.window_s), signal_days(read_signal(regd))
    dates = loads.dates[61 : loads.dates.index(loads.next_day()) : 3]
    for name, shape in BATTERIES.items():
        site, began = site_for(float(np.nanmax(loads.load_w)), *shape), time.perf_counter()
        plan_day(site, loads.forecast_w(dates[0]), signals, 10)
        plan_s = time.perf_counter() - began
        result = plan_joint(site, loads, dates, signals)
        bills = [day.bills for day in result.days]
        mean = result.bills
        turns = {day: number % len(signals) for number, day in enumerate(dates)}
        informed = [
            better_informed(site, loads.load_w[loads.dates.index(day.day)], signals, turns[day.day])
            for day in result.days
        ]
        exact_load, exact_plan = np.mean(informed, axis=0).tolist()
        figures = {
            "days": len(bills),
            "bills": {kind: round(bill.total, 2) for kind, bill in mean._asdict().items()},
            "over_foresight": round(mean.joint.total / mean.joint_foreseen.total - 1, 4),
            "with_exact_load": round(exact_load / mean.joint_foreseen.total - 1, 4),
            "with_exact_load_and_signal": round(exact_plan / mean.joint_foreseen.total - 1, 4),
            "q": round(mean.q(), 4),
            "superlinear": result.days_superlinear,
            "superlinear_foreseen": sum(day._replace(joint=day.joint_foreseen).superlinear() for day in bills),
            "plan_s": round(plan_s, 2),
            "peak_rss_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        }
        print(json.dumps({"battery": name} | figures), flush=True)

    no_load = np.zeros(96)
    for penalty in (130, 780, 900, 1500):
        site = replace(site_for(1e6, *BATTERIES["3 minutes"]), market=replace(MARKET, mismatch_penalty_per_mwh=penalty))
        gaps = []
        for signal in signals:
            responses = site.plan_regulation(96, signal, 5e5).responses[0], respond(site, no_load, signal, 5e5)
            best, policy = (bill.wear - bill.regulation for bill in (site.bill(no_load, one, 5e5) for one in responses))
            gaps.append(policy - best)
        print(json.dumps({"penalty": penalty, "theorem_1_gap_a_day": round(float(np.mean(gaps)), 6)}))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:3]))
