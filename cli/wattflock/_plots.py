"""The plots that `plan` writes. Importing this is slow, so it is done only when one is asked for."""

from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from wattflock_controller._reports import styled
from wattflock_controller.feeds import Series
from wattflock_controller.feeds._stamps import find_zone
from wattflock_controller.planning import ArbitragePlan
from wattflock_controller.planning._bid import Advice
from wattflock_protocols import InputError

from ._output import writing


def plot_arbitrage(path: Path, prices: Series, plan: ArbitragePlan, start_soc: float) -> None:
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    price, power, soc = figure.subplots(3, sharex=True)
    # Each step's two ends, and then a break in the line where a gap follows.
    gap = np.where(np.append(prices.start_s[1:] - prices.end_s[:-1] > 1e-3, True), np.nan, 1.0)
    days = np.column_stack((prices.start_s, prices.end_s, prices.end_s)).ravel() / 86_400
    for axes, first, last, label in (
        (price, prices.values, prices.values, f"Price ({prices.unit or 'per MWh'})"),
        (power, plan.power_w / 1000, plan.power_w / 1000, "Power (kW, + charges)"),
        (soc, 100 * np.append(start_soc, plan.soc[:-1]), 100 * plan.soc, "SOC (%)"),
    ):
        axes.plot(days, np.column_stack((first, last, last * gap)).ravel(), linewidth=1)
        axes.set_ylabel(label)
    zone = find_zone(prices.timezone or "UTC")
    soc.xaxis.set_major_locator(locator := dates.AutoDateLocator(tz=zone))  # type: ignore[no-untyped-call]
    soc.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    soc.set_xlabel(f"Time ({prices.timezone or 'as in the file'})")
    price.set_title(
        f"Arbitrage on {prices.name}: a profit of {plan.profit:,.2f} {prices.currency or ''}".replace("$", r"\$")
    )
    _save(figure, path)


def plot_bid(path: Path, advice: Advice, score: float, confidence: float) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="Capacity (kW)", ylabel=f"Score that {confidence:.0%} of half hours reach")
    axes.plot(advice.tried_w / 1000, advice.scores)
    axes.axhline(score, color="0.4", linestyle="--", label="Required")
    axes.axvline(
        advice.capacity_w / 1000, color="0.4", linestyle=":", label=f"Advised: {advice.capacity_w / 1000:,.0f} kW"
    )
    axes.legend()
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {path}: end its name with .png, .svg or .pdf")
    with writing(path):
        styled(figure).savefig(path, dpi=120)
