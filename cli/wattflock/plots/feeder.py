"""The plot that `plan feeder` writes."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wattflock_controller.feeds import Series
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.feeder.result import FeederResult

from .plans import draw_steps, save, show_time


def plot_feeder(path: Path, prices: Series, result: FeederResult) -> None:
    units = [planned.unit for planned in result.units.values()]
    plans = [planned.power_w for planned in result.units.values()]
    figure = Figure(figsize=(10, 9 if result.check else 7), layout="constrained")
    panels = figure.subplots(4 if result.check else 3, sharex=True)
    price, load, stored = panels[:3]

    def draw(axes: Axes, values: Floats, label: str, first: float | None = None) -> None:
        draw_steps(axes, prices, values if first is None else np.append(first, values[:-1]), values, label)

    load_kw = np.sum([unit.load_w for unit in units], axis=0) / 1000
    stored_wh = [unit.battery.capacity_wh * unit.soc(power_w) for unit, power_w in zip(units, plans, strict=True)]
    stored_kwh = np.sum(stored_wh, axis=0) / 1000
    floors_wh = [unit.reserve_wh.clip(min=unit.battery.capacity_wh * unit.battery.soc_min) for unit in units]
    reserve_kwh = np.sum(floors_wh, axis=0) / 1000
    draw(price, result.price_per_mwh, "Price")
    draw(load, load_kw + np.sum(plans, axis=0) / 1000, "With storage")
    draw(load, load_kw, "Without")
    load.axhline(sum(unit.rating_w for unit in units) / 1000, color="0.4", linestyle="--", label="Rating")
    draw(stored, stored_kwh, "Stored", sum(unit.battery.capacity_wh * unit.battery.soc for unit in units) / 1000)
    draw(stored, reserve_kwh, "Reserve", reserve_kwh[0])
    counted = "1 unit" if len(units) == 1 else f"{len(units)} units"
    title = f"{counted} on a feeder: a profit of {result.profit:,.2f} {prices.currency or ''}"
    price.set(title=title, ylabel=f"Price ({prices.currency or 'money'}/MWh)")
    load.set_ylabel("Transformer load (kW)")
    stored.set_ylabel("Energy (kWh)")
    if result.check:
        draw(panels[3], result.check.highest_pu, "Highest bus")
        draw(panels[3], result.check.lowest_pu, "Lowest bus")
        panels[3].set_ylabel("Voltage (pu)")
    for axes in panels[1:]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderaxespad=0)
    show_time(panels[-1], prices)
    save(figure, path)
