from datetime import date
from pathlib import Path
from typing import Annotated

from wattflock.flags.battery import BatteryFlags
from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.flags.site import ForecastFlags, TariffFlags
from wattflock.output import print_result, write_csv
from wattflock.progress import progress
from wattflock_controller.feeds.signal_file import read_signal
from wattflock_controller.planning.peak.comparison import Day
from wattflock_controller.planning.peak.joint import Market, Site
from wattflock_controller.planning.peak.joint_planner import dates_to_plan, plan_joint
from wattflock_controller.planning.peak.scenarios import signal_days
from wattflock_controller.planning.peak.threshold import Policy
from wattflock_protocols import InputError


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
    storage = (battery or BatteryFlags()).battery()
    flags = flags or SeriesFlags()
    market = Market(capacity_price_per_mwh=capacity_price, mismatch_penalty_per_mwh=mismatch_penalty)
    site = Site(storage, (tariff or TariffFlags()).tariff(storage), market)
    loads = (forecast or ForecastFlags()).forecaster(load, flags.whole(load), flags, site.tariff.window_s)
    signals = signal_days(read_signal(signal))
    dates = dates_to_plan(loads, flags.first, flags.last, str(load))
    result = plan_joint(
        site, loads, dates, signals, scenarios=scenarios, policy=policy, signal_source=str(signal), progress=progress
    )
    if not result.days:
        raise InputError(f"{load} has no day without gaps or zeros in those dates")

    if csv:
        rows = [_row(day) for day in result.days]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        write_csv(csv, columns, load, signal, battery.fleet if battery else None)
    if plot:
        from wattflock.plots.plans import plot_joint

        plot_joint(plot, result.bills, len(result.days))
    report = {
        "from": str(result.days[0].day),
        "days": len(result.days),
        "capacity_kw": round(result.capacity_w / 1000, 3),
        "threshold_kw": round(result.threshold_w / 1000, 3),
        "bills": {name: round(bill.total, 2) for name, bill in result.bills._asdict().items()},
        "q": round(result.bills.q(), 6),
        "days_superlinear": result.days_superlinear,
        "signal_followed": None if result.followed is None else round(result.followed, 4),
    }
    print_result(report, as_json=as_json)


def _row(day: Day) -> dict[str, date | float]:
    return {
        "date": day.day,
        "capacity_kw": round(day.plan.capacity_w / 1000, 3),
        "threshold_kw": round(day.plan.threshold_w / 1000, 3),
        "peak_kw": round(day.bills.joint.peak_w / 1000, 3),
        **{f"bill_{name}": round(bill.total, 2) for name, bill in day.bills._asdict().items()},
        "q": round(day.bills.q(), 6),
    }
