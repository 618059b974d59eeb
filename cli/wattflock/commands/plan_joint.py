import logging
from datetime import date
from pathlib import Path
from typing import Annotated

import numpy as np

from wattflock.flags.battery import BatteryFlags
from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.flags.site import ForecastFlags, TariffFlags
from wattflock.output import print_result, write_csv
from wattflock.progress import progress
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.peak.comparison import Day
from wattflock_controller.planning.peak.joint import Billing, Market, MismatchAt, Site
from wattflock_controller.planning.peak.joint_planner import JointResult, dates_to_plan, plan_joint
from wattflock_controller.planning.peak.months import Month
from wattflock_controller.planning.peak.scenarios import signal_days
from wattflock_controller.planning.peak.threshold import Policy
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)


def joint(
    load: Path,
    /,
    *,
    signal: Path,
    battery: BatteryFlags | None = None,
    flags: SeriesFlags | None = None,
    tariff: TariffFlags | None = None,
    forecast: ForecastFlags | None = None,
    capacity_price: Annotated[float, within(0, 1e9)] = 50.0,
    mismatch_penalty: Annotated[float, within(0, 1e9)] = 130.0,
    mismatch_at: MismatchAt = "battery",
    score: Annotated[float, within(0, 1)] = 0.8,
    confidence: Annotated[float, within(0, 1, above=True)] = 0.95,
    billing: Billing = "day",
    peak_so_far_kw: Annotated[float | None, within(0, 1e12)] = None,
    scenarios: Annotated[int, within(1, 100)] = 10,
    policy: Policy = "budget",
    csv: Path | None = None,
    baseline_csv: Path | None = None,
    plot: Path | None = None,
    as_json: Json = False,
) -> None:
    """Find the regulation capacity to bid and the peak threshold for a day, and compare the bills.

    It plans the day after the load ends. With --from or --to it goes through past days instead: each is planned
    without its own load or signal, and then run on them. `months` has each month's real bill. The capacity, the
    threshold and the other bills are means for one day.

    Example: `wattflock plan joint samples/load.csv --signal samples/signal.csv --kwh 200 --kw 100 --demand-charge 12
    --energy-price 47 --wear-cost 41.7 --billing month --peak-so-far-kw 380`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    load
        The site's past load: three weeks at least.
    signal
        Past days of regulation signal.
    capacity_price
        For each MW and hour on offer.
    mismatch_penalty
        Per MWh by which the battery misses the signal.
    mismatch_at
        Where the response is measured. At the meter, the load's departure from its baseline counts too, as in the
        paper.
    score
        The least pjm-2025 score that a half hour must reach. With 0, no score is held.
    confidence
        The share of half hours that must reach that score.
    billing
        What the plan pays for: a thirtieth of the demand charge on each day's own peak, as in the paper, or the whole
        charge on the month's peak, as on a real bill.
    peak_so_far_kw
        The month's peak before the first day. Without it, the highest window of the load on the month's earlier days.
    scenarios
        How many days of signal stand for them all.
    policy
        How the threshold is held: on the energy left in the window's budget, or by the paper's Algorithm 1.
    csv
        Write each day's plan and bills.
    baseline_csv
        Write the baseline to declare for each window, which is the load's forecast.
    plot
        Draw the savings and each day's peak, as .png, .svg or .pdf.
    """
    storage = (battery or BatteryFlags()).battery()
    flags = flags or SeriesFlags()
    market = Market(
        capacity_price_per_mwh=capacity_price,
        mismatch_penalty_per_mwh=mismatch_penalty,
        mismatch_at=mismatch_at,
        least_score=score,
        confidence=confidence,
    )
    site = Site(storage, (tariff or TariffFlags()).tariff(storage), market, billing=billing)
    loads = (forecast or ForecastFlags()).forecaster(load, flags.whole(load), flags, site.tariff.window_s)
    signals = signal_days(read_signal(signal))
    dates = dates_to_plan(loads, flags.first, flags.last, str(load))
    result = plan_joint(
        site,
        loads,
        dates,
        signals,
        scenarios=scenarios,
        policy=policy,
        peak_so_far_w=None if peak_so_far_kw is None else 1000 * peak_so_far_kw,
        signal_source=str(signal),
        progress=progress,
    )
    if not result.days:
        raise InputError(f"{load} has no day without gaps or zeros in those dates")

    _warn_of_higher_peaks(result.months, billing)

    inputs = load, signal, battery.fleet if battery else None
    if csv:
        rows = [_row(day, site) for day in result.days]
        write_csv(csv, {name: [row[name] for row in rows] for name in rows[0]}, *inputs)
    if baseline_csv:
        _write_baseline(baseline_csv, loads, result.days, *inputs)
    if plot:
        from wattflock.plots.plans import plot_joint

        plot_joint(plot, result, billing)
    print_result(_report(result, site), as_json=as_json)


def _warn_of_higher_peaks(months: list[Month], billing: Billing) -> None:
    for month in months:
        idle_kw = round(month.bill_without.peak_w / 1000, 1)
        peak_kw = round(month.bill.peak_w / 1000, 1)
        if peak_kw > idle_kw:
            advice = " Give --billing month to plan for the month's demand charge." if billing == "day" else ""
            _log.warning("The peak of %s rises from %s to %s kW.%s", f"{month.first:%Y-%m}", idle_kw, peak_kw, advice)


def _report(result: JointResult, site: Site) -> dict[str, object]:
    report: dict[str, object] = {
        "from": str(result.days[0].day),
        "days": len(result.days),
        "days_in_market": result.days_in_market,
        "capacity_kw": round(result.capacity_w / 1000, 3),
        "threshold_kw": round(result.threshold_w / 1000, 3),
    }
    if site.billing == "day":  # these bills are on each day's own peak, which a plan for the month does not lower
        report["bills"] = {name: round(bill.total, 2) for name, bill in result.bills._asdict().items()}
        report["q"] = round(result.bills.q(), 6)
        report["days_superlinear"] = result.days_superlinear
    report["signal_followed"] = _rounded(result.followed)
    report["mean_score"] = _rounded(result.mean_score)
    report["least_score"] = site.market.least_score
    report["half_hours_at_score"] = _rounded(result.share_reaching(site.market.least_score))
    report["months"] = {f"{month.first:%Y-%m}": _month(month) for month in result.months}
    return report


def _month(month: Month) -> dict[str, float]:
    return {
        "days": month.days,
        "peak_kw": round(month.bill.peak_w / 1000, 3),
        "peak_kw_without": round(month.bill_without.peak_w / 1000, 3),
        "bill": round(month.bill.total, 2),
        "bill_without": round(month.bill_without.total, 2),
    }


def _row(day: Day, site: Site) -> dict[str, date | float | None]:
    row: dict[str, date | float | None] = {
        "date": day.day,
        "capacity_kw": round(day.plan.capacity_w / 1000, 3),
        "threshold_kw": round(day.plan.threshold_w / 1000, 3),
        "peak_kw": round(day.bills.joint.peak_w / 1000, 3),
    }
    if site.billing == "day":
        row |= {f"bill_{name}": round(bill.total, 2) for name, bill in day.bills._asdict().items()}
        row["q"] = round(day.bills.q(), 6)
    row["peak_kw_without"] = round(day.bills.original.peak_w / 1000, 3)
    row["mean_score"] = _rounded(JointResult([day], []).mean_score)
    return row


def _rounded(share: float | None) -> float | None:
    return None if share is None else round(share, 4)


def _write_baseline(path: Path, loads: Forecaster, days: list[Day], *inputs: Path | None) -> None:
    every_start_s = np.concatenate([loads.start_s[loads.dates.index(day.day)] for day in days])
    start_s, rows = np.unique(every_start_s, return_index=True)  # a day may skip an hour
    baseline_w = np.concatenate([day.baseline_w for day in days])[rows]
    write_csv(path, {"start": map(utc_text, start_s), "baseline_w": baseline_w.round(1)}, *inputs)
