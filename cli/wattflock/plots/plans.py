"""The plots that `plan` writes. Importing this is slow, so it is done only when one is asked for."""

from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wattflock.output import writing
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import load_w
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.foundation.reports import styled
from wattflock_controller.planning import ArbitragePlan
from wattflock_controller.planning.bid import Advice
from wattflock_controller.planning.peak.comparison import Bills, Day
from wattflock_controller.planning.peak.joint import Billing
from wattflock_controller.planning.peak.joint_planner import JointResult
from wattflock_controller.planning.peak.months import Month
from wattflock_protocols import InputError


def plot_arbitrage(path: Path, prices: Series, plan: ArbitragePlan, start_soc: float) -> None:
    title = f"Arbitrage on {prices.name}: a profit of {plan.profit:,.2f} {prices.currency or ''}"
    top = f"Price ({prices.unit or 'per MWh'})", {"Price": prices.values}
    save(_schedule(title, prices, top, plan.power_w, np.append(start_soc, plan.soc)), path)


def plot_peak(path: Path, load: Series, power_w: Floats, soc: Floats, start_soc: float) -> None:
    demand_w = load_w(load)
    prefix, scale = _prefix(demand_w)
    top = f"Load ({prefix}W)", {"Without": demand_w / scale, "With the battery": (demand_w + power_w) / scale}
    save(_schedule(f"Peak shaving on {load.name}", load, top, power_w, np.append(start_soc, soc)), path)


def _schedule(title: str, series: Series, top: tuple[str, dict[str, Floats]], power_w: Floats, soc: Floats) -> Figure:
    figure, (prefix, scale) = Figure(figsize=(10, 6.5), layout="constrained"), _prefix(power_w)
    given, power, charge = figure.subplots(3, sharex=True)
    for label, values in top[1].items():
        draw_steps(given, series, values, values, label)
    if len(top[1]) > 1:
        given.legend(loc="lower right", ncols=2)
    draw_steps(power, series, power_w / scale, power_w / scale)
    draw_steps(charge, series, 100 * soc[:-1], 100 * soc[1:])
    given.set(title=title.replace("$", r"\$"), ylabel=top[0])
    power.set_ylabel(f"Power ({prefix}W, + charges)")
    charge.set_ylabel("SOC (%)")
    show_time(charge, series)
    return figure


def draw_steps(axes: Axes, series: Series, first: Floats, last: Floats, label: str | None = None) -> None:
    """Each step's two ends, and then a break in the line where a gap follows."""
    gap = np.where(np.append(series.start_s[1:] - series.end_s[:-1] > 1e-3, True), np.nan, 1.0)
    days = np.column_stack((series.start_s, series.end_s, series.end_s)).ravel() / 86_400
    axes.plot(days, np.column_stack((first, last, last * gap)).ravel(), linewidth=1, label=label)


def show_time(axes: Axes, series: Series) -> None:
    zone = find_zone(series.timezone or "UTC")
    axes.set_xlabel(f"Time ({series.timezone or 'as in the file'})")
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=zone))  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]


def _prefix(power_w: Floats) -> tuple[str, float]:
    return ("M", 1e6) if np.abs(power_w).max() >= 1e7 else ("k", 1e3)


def plot_joint(path: Path, result: JointResult, billing: Billing) -> None:
    figure = Figure(figsize=(9, 7), layout="constrained")
    savings, peaks = figure.subplots(2)
    if billing == "day":
        _draw_daily_savings(savings, result.bills, len(result.days))
    else:
        _draw_monthly_savings(savings, result.months)
    _draw_daily_peaks(peaks, result.days)
    save(figure, path)


def _draw_daily_savings(axes: Axes, bills: Bills, days: int) -> None:
    axes.set_ylabel(f"Saving from a bill of {bills.original.total:,.2f}")
    axes.set_title(f"Savings, as the mean of {days} day{'s' * (days > 1)}: q = {bills.q():.2%}")
    regulation, peak, joint, foreseen = (bills.original.total - bill.total for bill in bills[1:])
    savings = {
        "Regulation": regulation,
        "Peak shaving": peak,
        "Their sum": regulation + peak,
        "Both, online": joint,
        "Both, foreseen": foreseen,
    }
    _draw_bars(axes, savings)


def _draw_monthly_savings(axes: Axes, months: list[Month]) -> None:
    idle = sum(month.bill_without.total for month in months)
    axes.set_ylabel(f"Saving from a bill of {idle:,.2f}")
    axes.set_title(f"Savings on the real bill of {len(months)} month{'s' * (len(months) > 1)}")
    savings = {
        "Demand charge": sum(month.bill_without.demand - month.bill.demand for month in months),
        "Regulation": sum(month.bill.regulation for month in months),
        "Energy": sum(month.bill_without.energy - month.bill.energy for month in months),
        "Wear": -sum(month.bill.wear for month in months),
        "In all": idle - sum(month.bill.total for month in months),
    }
    _draw_bars(axes, savings)


def _draw_bars(axes: Axes, amounts: dict[str, float]) -> None:
    axes.bar_label(axes.bar(list(amounts), list(amounts.values())), fmt="{:z,.2f}")
    axes.margins(y=0.12)


def _draw_daily_peaks(axes: Axes, days: list[Day]) -> None:
    peaks_w = np.array([(day.bills.original.peak_w, day.bills.joint.peak_w, day.plan.threshold_w) for day in days])
    prefix, scale = _prefix(peaks_w)
    for label, marker, values_w in zip(("Without", "With the battery", "Threshold"), "ox_", peaks_w.T, strict=True):
        axes.plot(values_w / scale, marker, markersize=7, label=label)
    labelled = range(0, len(days), 1 + len(days) // 7)
    axes.set_xticks(labelled, [str(days[place].day) for place in labelled])
    axes.set(title="Each day's peak", ylabel=f"Highest window ({prefix}W)")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3)


def plot_bid(path: Path, advice: Advice, score: float, confidence: float) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="Capacity (kW)", ylabel=f"Score that {confidence:.0%} of half hours reach")
    axes.plot(advice.tried_w / 1000, advice.scores)
    axes.axhline(score, color="0.4", linestyle="--", label="Required")
    axes.axvline(
        advice.capacity_w / 1000, color="0.4", linestyle=":", label=f"Advised: {advice.capacity_w / 1000:,.0f} kW"
    )
    axes.legend()
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {path}: end its name with .png, .svg or .pdf")
    with writing(path):
        styled(figure).savefig(path, dpi=120)
