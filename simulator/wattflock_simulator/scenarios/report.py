"""A scenario's outcome as one page with plots, and a table of its homes."""

from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wattflock_controller.foundation.reports import csv_text, render, svg

from .outcome import HomeOutcome, Outcome
from .truth import INTERVAL_S

REPORT_FILES = ("report.html", "homes.csv")
_WITH, _WITHOUT = "#0b6bcb", "#8c959f"


def write_report(outcome: Outcome, folder: Path) -> None:
    plots = {"days": svg(plot_days(outcome)), "homes": svg(plot_homes(outcome))}
    page = render("wattflock_simulator", "scenario.html", outcome=outcome, summary=outcome.summary(), plots=plots)
    (folder / "report.html").write_text(page, encoding="utf-8")
    (folder / "homes.csv").write_text(csv_text([HomeOutcome._fields, *outcome.homes]), encoding="utf-8", newline="")


def plot_days(outcome: Outcome) -> Figure:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    feeder, change, soc = figure.subplots(3, sharex=True, height_ratios=(3, 2, 2))
    days = (outcome.with_fleet.start_s + INTERVAL_S / 2) / 86_400
    capacity_wh = [home.home.capacity_wh for home in outcome.scenario.homes]
    for run, label, colour in (
        (outcome.without_fleet, "Without", _WITHOUT),
        (outcome.with_fleet, "With the fleet", _WITH),
    ):
        feeder.plot(days, run.feeder_w / 1000, color=colour, linewidth=1.2, label=label)
        soc.plot(days, 100 * np.average(run.soc, axis=1, weights=capacity_wh), color=colour, linewidth=1.2)
    change.plot(days, outcome.true_change_w / 1000, color=_WITHOUT, linewidth=2.5, label="True")
    change.plot(days, outcome.reported_change_w / 1000, color=_WITH, linewidth=1, label="Reported")
    for axes in (feeder, change, soc):
        _shade_times(axes, outcome)
    feeder.set_ylabel("The feeder (kW)")
    feeder.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False)
    change.set_ylabel("Change at the grid (kW)")
    change.legend(handles=change.lines, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    soc.set(ylabel="Mean SOC (%)", xlabel=f"Time ({outcome.scenario.file.timezone})", xlim=(days[0], days[-1]))
    zone = outcome.scenario.zone
    locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    soc.xaxis.set_major_locator(locator)
    soc.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone, show_offset=False))  # type: ignore[no-untyped-call]
    return figure


def _shade_times(axes: Axes, outcome: Outcome) -> None:
    scenario = outcome.scenario
    shorter = [(plan.start, plan.end) for plan in scenario.plans if (plan.end - plan.start).days < 1]
    cuts = [(cut.outage.start, cut.outage.end) for cut in scenario.power_cuts]
    for label, colour, spans in (("Program", "#e3f0fc", shorter), ("Load shedding", "#fbe9e7", cuts)):
        for number, span in enumerate(spans):
            first, last = (moment.timestamp() / 86_400 for moment in span)
            axes.axvspan(first, last, color=colour, linewidth=0, zorder=0, label=None if number else label)


def plot_homes(outcome: Outcome) -> Figure:
    figure = Figure(figsize=(10, 6), layout="constrained")
    gain, dark, solar = figure.subplots(3, sharex=True)
    homes = outcome.homes
    numbers = np.arange(1, len(homes) + 1)
    gain.bar(numbers, np.array([home.net_gain for home in homes], dtype=np.float64), color=_WITH)
    gain.set_ylabel(f"Net gain ({outcome.settlement.currency})")
    dark.bar(numbers - 0.2, [home.dark_minutes_without for home in homes], 0.4, color=_WITHOUT, label="Without")
    dark.bar(numbers + 0.2, [home.dark_minutes for home in homes], 0.4, color=_WITH, label="With the fleet")
    dark.set(ylabel="Minutes with no power", ylim=(0, max(dark.get_ylim()[1], 1)))
    dark.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    solar.bar(numbers, [home.solar_lost_kwh for home in homes], color=_WITH)
    solar.set(ylabel="More solar lost (kWh)", xlabel="Home")
    for axes in (dark, solar):
        if not any(bar.get_height() for bars in axes.containers for bar in bars):
            axes.text(0.5, 0.5, "None, in any home", transform=axes.transAxes, ha="center", color=_WITHOUT)
    solar.locator_params(axis="x", integer=True)
    return figure
