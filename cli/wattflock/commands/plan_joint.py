import logging
from datetime import date, timedelta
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
from wattflock_controller.planning.peak.comparison import Bills, Day, expected_day, past_days
from wattflock_controller.planning.peak.joint import Market, Site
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
    scenarios: Annotated[int, within(1, 100)] = 10,
    policy: Policy = "budget",
    csv: Path | None = None,
    plot: Path | None = None,
    as_json: Json = False,
) -> None:
    """Find the regulation capacity to bid and the peak threshold for a day, and compare the bills.

    It plans the day after the load ends. With --from or --to it goes through past days instead: each is planned
    without its own load or signal, and then run on them. Every figure is a mean for one day.

    Example: `wattflock plan joint samples/load.csv --signal samples/signal.csv --kwh 200 --kw 100 --demand-charge 12
    --energy-price 47 --wear-cost 41.7`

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
    scenarios
        How many days of signal stand for them all.
    policy
        How the threshold is held: on the energy left in the window's budget, or by the paper's Algorithm 1.
    csv
        Write each day's plan and bills.
    plot
        Draw the bills, as .png, .svg or .pdf.
    """
    storage, flags = (battery or BatteryFlags()).battery(), flags or SeriesFlags()
    market = Market(capacity_price_per_mwh=capacity_price, mismatch_penalty_per_mwh=mismatch_penalty)
    site = Site(storage, (tariff or TariffFlags()).tariff(storage), market)
    loads = (forecast or ForecastFlags()).forecaster(load, flags.whole(load), flags, site.tariff.window_s)
    signals = signal_days(read_signal(signal))
    earliest, coming = loads.first_day(), loads.next_day()
    first, last = flags.first or flags.last or coming, flags.last or max(coming - timedelta(1), flags.first or coming)
    if last < earliest or first > coming:
        raise InputError(f"{load} has the history to plan {earliest} to {coming}, and no other days")
    if first < earliest or last > coming:
        _log.warning("%s has the history to plan only %s to %s", load, earliest, coming)
    dates = [day for day in loads.dates if max(first, earliest) <= day <= last and day < coming]
    if not dates:
        days = [expected_day(site, loads, coming, signals, scenarios, policy)]
    elif len(signals) < 2:
        raise InputError(f"{signal} has one day. To run on a day that the plan has not seen, two are needed")
    else:
        days = list(progress(past_days(site, loads, dates, signals, scenarios, policy), len(dates)))
    if not days:
        raise InputError(f"{load} has no day without gaps or zeros in those dates")

    mean, rows = Bills.mean([day.bills for day in days]), list(map(_row, days))
    if csv:
        write_csv(
            csv,
            {name: [row[name] for row in rows] for name in rows[0]},
            load,
            signal,
            battery.fleet if battery else None,
        )
    if plot:
        from wattflock.plots.plans import plot_joint

        plot_joint(plot, mean, len(days))
    followed = [day.followed for day in days if day.followed is not None]
    result = {
        "from": str(days[0].day),
        "days": len(days),
        "capacity_kw": round(float(np.mean([day.plan.capacity_w for day in days])) / 1000, 3),
        "threshold_kw": round(float(np.mean([day.plan.threshold_w for day in days])) / 1000, 3),
        "bills": {name: round(bill.total, 2) for name, bill in mean._asdict().items()},
        "q": round(mean.q(), 6),
        "days_superlinear": sum(day.bills.superlinear() for day in days),
        "signal_followed": round(float(np.mean(followed)), 4) if followed else None,
    }
    print_result(result, as_json=as_json)


def _row(day: Day) -> dict[str, date | float]:
    plan = {"capacity_kw": round(day.plan.capacity_w / 1000, 3), "threshold_kw": round(day.plan.threshold_w / 1000, 3)}
    bills = {f"bill_{name}": round(bill.total, 2) for name, bill in day.bills._asdict().items()}
    return {
        "date": day.day,
        **plan,
        "peak_kw": round(day.bills.joint.peak_w / 1000, 3),
        **bills,
        "q": round(day.bills.q(), 6),
    }
