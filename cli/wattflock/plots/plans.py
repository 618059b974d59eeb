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
from wattflock_controller.planning.peak.comparison import Bills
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


def plot_joint(path: Path, bills: Bills, days: int) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    axes = figure.add_subplot(ylabel=f"Saving from a bill of {bills.original.total:,.2f}")
    axes.set_title(f"Savings, as the mean of {days} day{'s' * (days > 1)}: q = {bills.q():.2%}")
    regulation, peak, joint, foreseen = (bills.original.total - bill.total for bill in bills[1:])
    savings = {
        "Regulation": regulation,
        "Peak shaving": peak,
        "Their sum": regulation + peak,
        "Both, online": joint,
        "Both, foreseen": foreseen,
    }
    axes.bar_label(axes.bar(list(savings), list(savings.values())), fmt="{:,.2f}")
    save(figure, path)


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
