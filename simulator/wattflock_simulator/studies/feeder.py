"""Community storage on a feeder: section 6 of Arghandeh and others."""

import math
import time
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from wattflock_controller.feeds import Series, read_series
from wattflock_controller.feeds.series import load_w, price_per_mwh
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning import Battery
from wattflock_controller.planning.feeder.alignment import over_steps, step_name
from wattflock_controller.planning.feeder.fit import Connection, fit_feeder
from wattflock_controller.planning.feeder.planner import FeederForecast, FeederPolicy, build_unit
from wattflock_controller.planning.feeder.power_flow import Network
from wattflock_controller.planning.feeder.schedule import STEP_SIZES, FeederTerms, FeederUnit, plan_unit
from wattflock_controller.planning.feeder.units_file import Placement
from wattflock_controller.planning.feeder.vehicles import VehicleCharging
from wattflock_controller.planning.pandapower_io import BUILT_IN_FEEDER
from wattflock_protocols import InputError

from .finding import Finding, Inputs

_FAR_BUS = 17
_ONE_WAY = math.sqrt(0.9)
_BATTERY = Battery(
    capacity_wh=50e3, charge_w=25e3, discharge_w=25e3, soc=1, charge_efficiency=_ONE_WAY, discharge_efficiency=_ONE_WAY
)
_PLACE = Placement("the unit", _FAR_BUS, rating_w=50e3, battery=_BATTERY)
_SETTING = (
    "One unit of 50 kWh and 25 kW, with a round trip of 90% at full power, under a 50 kVA transformer in July 2017, at "
    "Long Island's prices. The load's own first July is scaled to the transformer. Unless stated, it peaks at 50% of "
    "the rating, and the reserve is its next hour."
)
_UNPUBLISHED = (
    "The paper's Michigan prices, load and feeder are not published, nor is its battery's resistance. So its dollars "
    "cannot be reproduced, and only their order and ratios can be compared."
)


@dataclass(frozen=True)
class July:
    prices: Series
    shape: Floats  # the load over its peak

    @classmethod
    def read(cls, day_ahead: Path, load: Path) -> "July":
        prices = _prices(day_ahead).between(date(2017, 7, 1), date(2017, 7, 31))
        series = read_series(load)
        begins = series.local(series.start_s[0]).date()
        first = date(begins.year + (begins > date(begins.year, 7, 1)), 7, 1)
        demand_w = over_steps(prices, series, load_w(series), f"This study needs all of July {first.year}", first)
        if demand_w.max() <= 0:
            raise InputError(f"{load} has no load in July {first.year}, which this study needs")
        return cls(prices, demand_w / demand_w.max())

    def unit(
        self, loading: float = 0.5, reserve_hours: float = 1, vehicles: VehicleCharging | None = None
    ) -> FeederUnit:
        demand_w = loading * _PLACE.rating_w * self.shape
        forecast = FeederForecast(
            steps=self.prices, price_per_mwh=price_per_mwh(self.prices), load_w=demand_w, vehicles=vehicles
        )
        return build_unit(_PLACE, forecast, FeederPolicy(reserve_hours=reserve_hours))

    def fit(self, network: Network) -> FeederTerms:
        far = Connection(_PLACE.id, _FAR_BUS, _BATTERY.charge_w)
        return fit_feeder(network, [far], self.shape, lambda step: step_name(self.prices, step)).terms[0]


def _prices(path: Path) -> Series:
    return read_series(path, select="LONGIL")


def _july(inputs: Inputs, finding: Finding) -> July | None:
    if inputs.long_island and inputs.load:
        return July.read(inputs.long_island, inputs.load)
    finding.not_reproduced.append("Give --long-island and --load for this study.")
    return None


def reserve_and_loading(inputs: Inputs) -> Finding:
    finding = Finding(
        "What a backup reserve costs",
        f"{_SETTING} It is planned every 6 hours and settled at day-ahead prices. A static reserve is the dynamic "
        "one's highest. The paper finds that profit falls as the reserve and the loading rise. Above 100%, "
        "relieving the transformer takes the reserve, and sells it in dear hours.",
        not_reproduced=[_UNPUBLISHED + " Its Figures 3 to 6 are plots, with one figure in the text."],
    )
    if not (july := _july(inputs, finding)):
        return finding
    price = price_per_mwh(july.prices)

    def compare(unit: FeederUnit) -> dict[str, object]:
        fixed = replace(unit, reserve_wh=np.full(len(price), unit.reserve_wh.max()))
        dynamic, static = (one.profit(plan_unit(one, price, replan_hours=6), price) for one in (unit, fixed))
        return {
            "Highest reserve (kWh)": round(fixed.reserve_wh[0] / 1000, 1),
            "Dynamic (USD)": round(dynamic, 2),
            "Static (USD)": round(static, 2) + 0,
            "Static earns less by (%)": round(100 * (1 - static / dynamic)) if dynamic > 0 else None,
        }

    by_hours = [{"Reserve (hours)": hours} | compare(july.unit(reserve_hours=hours)) for hours in (0, 0.5, 1, 2, 4)]
    by_loading = [
        {"Peak loading (%)": percent} | compare(july.unit(percent / 100)) | {"In the paper (%)": {80: 39}.get(percent)}
        for percent in (20, 40, 60, 80, 100, 120)
    ]
    for title, rows in (("Profit by hours of reserve", by_hours), ("Profit by transformer loading", by_loading)):
        finding.tables[title] = rows
        across = next(iter(rows[0]))
        axes = finding.plot(title=title, xlabel=across, ylabel="USD in the month")
        for name, style in (("Dynamic", "o-"), ("Static", "s--")):
            axes.plot(*np.array([(row[across], row[f"{name} (USD)"]) for row in rows]).T, style, label=name)
        axes.legend()
    return finding


def vehicles(inputs: Inputs) -> Finding:
    finding = Finding(
        "Electric vehicles under the transformer",
        f"{_SETTING} Here the load peaks at the rating, and vehicles charge from 17:00 to 21:00 on top of it. The unit "
        "is planned every 6 hours. In the paper's Figure 7, vehicles at 30% of the average load overload the "
        "transformer for those four hours, and the unit removes the overload.",
        not_reproduced=[
            "Figure 7 is a plot of a load that is not published. The paper does not say whether its 30% is the "
            "vehicles' power or their daily energy, so both are shown. The result depends on how high your load is "
            "in the evening. An overload remains where it needs more than the unit's 25 kW or 50 kWh."
        ],
    )
    if not (july := _july(inputs, finding)):
        return finding
    price = price_per_mwh(july.prices)
    rows = finding.tables["By the vehicles' load"] = []
    for name, share in (("None", 0), ("30% of the mean power", 0.3), ("30% of the energy", 0.3 * 24 / 4)):
        unit = july.unit(loading=1, vehicles=VehicleCharging(share))
        power_w = plan_unit(unit, price, replan_hours=6)
        missed = unit.given_up(power_w)
        rows.append(
            {
                "Vehicles": name,
                "Peak without storage (kW)": round(unit.load_w.max() / 1000, 1),
                "Peak with storage (kW)": round((unit.load_w + power_w).max() / 1000, 1),
                "Overload without (h)": float(unit.hours @ (unit.given_up(0 * power_w)["transformer"] > 0)),
                "Overload with (h)": float(unit.hours @ (missed["transformer"] > 0)),
                "Reserve missed (h)": float(unit.hours @ (missed["reserve"] > 0)),
                "Profit (USD)": round(unit.profit(power_w, price), 2),
            }
        )
        if share:
            _plot_worst_day(finding, f"Vehicles at {name}", july.prices, unit, power_w)
    return finding


def _plot_worst_day(finding: Finding, title: str, prices: Series, unit: FeederUnit, power_w: Floats) -> None:
    days = np.array([prices.local(start_s).day for start_s in prices.start_s])
    worst = days[unit.load_w.argmax()]
    edges_h = np.append(0, unit.hours[days == worst].cumsum())
    axes = finding.plot(title=f"{title}, on July {worst}", xlabel="Hour of the day", ylabel="Transformer load (kW)")
    for label, style, flow_w in (("Without storage", "--", unit.load_w), ("With storage", "-", unit.load_w + power_w)):
        axes.stairs(flow_w[days == worst] / 1000, edges_h, baseline=None, linestyle=style, linewidth=1.5, label=label)
    axes.axhline(unit.rating_w / 1000, color="0.4", linestyle=":", label="Rating")
    axes.legend()


def forecast_loss_and_step(inputs: Inputs) -> Finding:
    finding = Finding(
        "Price forecasts, feeder losses and step size",
        f"{_SETTING} It is planned every hour. For feeder losses, it sits at the far end of the 33-bus feeder of Baran "
        "and Wu, whose loads follow the same shape. Step sizes are compared at day-ahead prices.",
        not_reproduced=[
            _UNPUBLISHED + " It does not say whether its Table 2 credits losses to the plan that ignores them."
        ],
    )
    if not (july := _july(inputs, finding)):
        return finding
    unit = july.unit()
    day_ahead = price_per_mwh(july.prices)
    price = day_ahead
    if inputs.real_time:
        series = _prices(inputs.real_time)
        price = over_steps(july.prices, series, price_per_mwh(series), "This study needs all of July 2017")
    else:
        finding.not_reproduced.append("Give --real-time to compare forecasts. Losses are valued at day-ahead prices.")
    foreseen_w = plan_unit(unit, price)
    if inputs.real_time:
        finding.tables["By price forecast, settled at real-time prices"] = [
            {"Forecast": name, "Profit (USD)": round(unit.profit(power_w, price), 2), "The paper's": paper}
            for name, power_w, paper in (
                ("Day-ahead alone", plan_unit(unit, day_ahead), None),
                ("Day-ahead, and this hour's real price", plan_unit(unit, day_ahead, actual_per_mwh=price), 101),
                ("Perfect", foreseen_w, 185),
            )
        ]
    lossy = replace(unit, feeder=july.fit(Network(BUILT_IN_FEEDER)))
    finding.tables["With and without feeder loss, with a perfect forecast"] = [
        {"Feeder loss": name, "Profit (USD)": round(profit, 2), "The paper's": paper}
        for name, profit, paper in (
            ("Neither planned for nor counted", unit.profit(foreseen_w, price), 182),
            ("Counted, but not planned for", lossy.profit(foreseen_w, price), None),
            ("Planned for and counted", lossy.profit(plan_unit(lossy, price), price), 185),
        )
    ]
    rows = finding.tables["By step size"] = []
    for percent, paper, paper_s in ((2, 101, 90), (5, 101, 65), (10, 101, 57), (20, 100, 55), (0, None, None)):
        began = time.perf_counter()
        power_w = plan_unit(unit, day_ahead, step_sizes=(percent / 100,) if percent else STEP_SIZES)
        rows.append(
            {
                "Step (% of capacity)": percent or "Coarse to fine",
                "Profit (USD)": round(unit.profit(power_w, day_ahead), 2),
                "The paper's": paper,
                "Time (s)": round(time.perf_counter() - began, 2),
                "The paper's time": paper_s,
            }
        )
    return finding
