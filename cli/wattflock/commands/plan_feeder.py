import logging
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated

import numpy as np
from cyclopts import Parameter

from wattflock.flags.battery import BatteryFlags
from wattflock.flags.options import Json, within
from wattflock.flags.series import SeriesFlags
from wattflock.output import print_result, write_csv
from wattflock.progress import progress
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.series import load_w, price_per_mwh
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.feeder.alignment import over_steps, step_name
from wattflock_controller.planning.feeder.check import FlowCheck
from wattflock_controller.planning.feeder.losses import resistance_at
from wattflock_controller.planning.feeder.planner import FeederForecast, FeederNetwork, FeederPolicy, plan_feeder
from wattflock_controller.planning.feeder.result import FeederResult
from wattflock_controller.planning.feeder.schedule import STEP_SIZES
from wattflock_controller.planning.feeder.units_file import Placement, read_placements
from wattflock_controller.planning.feeder.vehicles import VehicleCharging
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _GridFlags:
    transformer_kva: Annotated[float | None, within(0, 1e9, above=True)] = None
    """The rating of one unit's transformer."""
    bus: int | None = None
    """That transformer's bus in the network, by its index."""
    units: Annotated[Path | None, Parameter(name="--placements", alias="--units")] = None
    """In place of those two, a table with id, bus and transformer_kva, and perhaps load_scale and a fleet's columns."""
    network: str | None = None
    """A pandapower JSON file, or case33bw. Without it, the feeder has no losses and no limits."""
    feeder_scale: Annotated[float, within(0, 1000)] = 1.0
    """The network's loads follow the load file's shape, and peak at this multiple of their own values."""
    min_voltage: Annotated[float | None, within(0, 1.5, above=True)] = None
    """In pu. Without it, each bus's min_vm_pu, or else 0.95."""
    max_voltage: Annotated[float | None, within(0, 2, above=True)] = None
    """In pu. Without it, each bus's max_vm_pu, or else 1.05."""
    feeder_loss: Annotated[bool, Parameter(negative="--no-feeder-loss")] = True
    """Plan for the change in the feeder's losses. The profit counts it either way."""

    def placements(self) -> list[Placement]:
        if not self.network and (self.bus is not None or self.min_voltage or self.max_voltage):
            raise InputError("--bus, --min-voltage and --max-voltage need a --network, such as case33bw")
        if self.units and self.transformer_kva is None and self.bus is None:
            return read_placements(self.units)
        if self.units or self.transformer_kva is None:
            raise InputError("give either --transformer-kva, with --bus on a network, or --placements")
        return [Placement("unit", self.bus, 1000 * self.transformer_kva)]

    def feeder(self) -> FeederNetwork | None:
        if not self.network:
            return None
        return FeederNetwork(
            source=self.network,
            load_scale=self.feeder_scale,
            min_voltage_pu=self.min_voltage,
            max_voltage_pu=self.max_voltage,
        )


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _ForecastFlags:
    load_select: str | None = None
    """The load's column, if its file has several."""
    load_from: date | None = None
    """The load's date that stands for the prices' first, if the two are of different times."""
    loading: Annotated[float | None, within(0, 100)] = None
    """Scale the load so that it peaks at this fraction of each transformer's rating."""
    ev_share: Annotated[float | None, within(0, 100)] = None
    """Add electric vehicles, which draw this fraction of the mean load while they charge. The paper's is 0.3."""
    ev_from_hour: Annotated[float | None, within(0, 24)] = None
    """When they begin to charge each day, on the prices' local clock. Without it, 17."""
    ev_hours: Annotated[float | None, within(0, 24, above=True)] = None
    """For how long they charge. Without it, 4."""
    actual: Path | None = None
    """Real-time prices. Each plan then knows only its first step's, and the profit is settled at them."""
    celsius: Annotated[float | None, within(-60, 100)] = None
    """The battery's temperature. Its efficiency is that at 25 °C."""
    temperatures: Path | None = None
    """The same as a series, with the load's dates."""
    doubling_c: Annotated[float, within(0, above=True)] = 25.0
    """The cooling, in °C, that doubles the battery's resistance."""

    def read(self, prices: Series, load: Path, flags: SeriesFlags) -> FeederForecast:
        return FeederForecast(
            steps=prices,
            price_per_mwh=price_per_mwh(prices),
            actual_per_mwh=self.actual_per_mwh(prices, flags),
            load_w=self.demand_w(prices, load, flags.day_first),
            loading=self.loading,
            resistance=self.resistance(prices, flags.day_first),
            vehicles=self.vehicles(),
        )

    def vehicles(self) -> VehicleCharging | None:
        stated = {"share": self.ev_share, "from_hour": self.ev_from_hour, "hours": self.ev_hours}
        given = {name: value for name, value in stated.items() if value is not None}
        if given and self.ev_share is None:
            raise InputError("--ev-from-hour and --ev-hours need --ev-share, such as 0.3")
        return VehicleCharging(**given) if given else None

    def demand_w(self, prices: Series, load: Path, day_first: bool | None) -> Floats:
        series = SeriesFlags(select=self.load_select, day_first=day_first).whole(load, quietly=True)
        fix = "Fill the gap, narrow --from and --to, or give --load-from to use other days"
        return over_steps(prices, series, load_w(series), fix, self.load_from)

    def actual_per_mwh(self, prices: Series, flags: SeriesFlags) -> Floats | None:
        if self.actual is None:
            return None
        series = flags.whole(self.actual)
        return over_steps(prices, series, price_per_mwh(series), "Fill the gap, or narrow --from and --to")

    def resistance(self, prices: Series, day_first: bool | None) -> Floats:
        if self.temperatures is None:
            return resistance_at(np.array(25.0 if self.celsius is None else self.celsius), self.doubling_c)
        if self.celsius is not None:
            raise InputError("give --celsius or --temperatures, not both")
        series = SeriesFlags(day_first=day_first).whole(self.temperatures, quietly=True)
        celsius = over_steps(prices, series, series.values, "Fill the gap, or give --celsius", self.load_from)
        if celsius.min() < -60 or celsius.max() > 70:
            raise InputError(f"{self.temperatures} runs from {celsius.min():g} to {celsius.max():g}. Give it in °C")
        return resistance_at(celsius, self.doubling_c)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _PolicyFlags:
    reserve_hours: Annotated[float | None, within(0, 8760)] = None
    """A dynamic reserve: keep the next so many hours of load, above --soc-min."""
    reserve_kwh: Annotated[float | None, within(0, 1e12)] = None
    """A static reserve, above --soc-min. With both, the greater holds."""
    min_profit: Annotated[float, within(0, 1e9)] = 0.0
    """Per MWh, counting charge and discharge: a cycle that earns less is not run."""
    step: Annotated[float | None, within(0.001, 1)] = None
    """One step size for the heuristic, as a fraction of the capacity. Without it, coarse steps and then fine."""
    replan_hours: Annotated[float, within(0, 24, above=True)] = 1.0
    """How much of each 24-hour plan is run before the next is made."""

    def policy(self, *, feeder_loss: bool) -> FeederPolicy:
        return FeederPolicy(
            reserve_hours=self.reserve_hours or 0,
            reserve_wh=1000 * (self.reserve_kwh or 0),
            min_profit_per_mwh=self.min_profit,
            replan_hours=self.replan_hours,
            step_sizes=(self.step,) if self.step else STEP_SIZES,
            plan_for_feeder_loss=feeder_loss,
        )


def feeder(
    prices: Path,
    load: Path,
    /,
    *,
    battery: BatteryFlags | None = None,
    flags: SeriesFlags | None = None,
    grid: _GridFlags | None = None,
    forecast: _ForecastFlags | None = None,
    policy: _PolicyFlags | None = None,
    csv: Path | None = None,
    plot: Path | None = None,
    as_json: Json = False,
) -> None:
    """Schedule units on a feeder, for the most profit that transformers, the feeder and a backup reserve allow.

    Limits that conflict are given up in this order, and reported: profit, the reserve, the feeder, the transformer.
    A unit's own limits and --soc-min never are.

    Example: `wattflock plan feeder samples/prices.csv samples/homes.csv --load-select net_kw --kwh 50 --kw 25
    --transformer-kva 50 --reserve-hours 2 --plot plan.png`

    Run `wattflock samples` first, to write the example's synthetic input.

    Parameters
    ----------
    prices
        The forecast of energy prices, such as day-ahead prices. Its steps are the plan's.
    load
        The load under each transformer. With no unit in its heading, it is in kW.
    csv
        Write each unit's schedule.
    plot
        Draw their sum, as .png, .svg or .pdf.
    """
    battery = battery or BatteryFlags()
    flags = flags or SeriesFlags()
    grid = grid or _GridFlags()
    forecast = forecast or _ForecastFlags()
    policy = policy or _PolicyFlags()
    if battery.taper_from is not None:
        raise InputError("--taper-from: this planner has no model of a taper. Lower --soc-max in its place")
    places = grid.placements()
    series = flags.read(prices)
    if places[0].battery and battery != BatteryFlags():
        raise InputError(f"{grid.units} describes the batteries. Leave out the battery flags, or those columns")
    expected = forecast.read(series, load, flags)
    places = [place._replace(battery=place.battery or battery.battery()) for place in places]

    result = plan_feeder(places, expected, policy.policy(feeder_loss=grid.feeder_loss), grid.feeder(), progress)

    if csv:
        network_file = Path(grid.network) if grid.network else None
        inputs = prices, load, grid.units, forecast.actual, forecast.temperatures, battery.fleet, network_file
        write_csv(csv, _columns(series, result), *inputs)
    if plot:
        from wattflock.plots.feeder import plot_feeder

        plot_feeder(plot, series, result)
    given_up = _given_up(series, result)
    report = _totals(result)
    if result.check:
        report["power_flows"] = result.power_flows
        report["check"] = _checked(series, result.check)
        if as_json:
            report["breaches"] = result.check.breaches
    report["given_up"] = given_up if as_json else [f"{one['limit']} of {one['unit']}" for one in given_up]
    report["fit_s"] = round(result.fit_s, 2)
    report["plan_s"] = round(result.plan_s, 2)
    report["gaps"] = len(series.gaps())
    print_result(report, as_json=as_json)


def _totals(result: FeederResult) -> dict[str, object]:
    return {
        "profit": round(result.profit, 2) + 0,
        "profit_by_unit": {name: round(unit.profit, 2) + 0 for name, unit in result.units.items()},
        "transformer_loading": np.round(result.transformer_loading, 4),
        "transformer_loading_without": np.round(result.transformer_loading_without, 4),
        "battery_loss_kwh": round(result.battery_loss_wh / 1000, 3),
        "added_feeder_loss_kwh": round(result.added_feeder_loss_wh / 1000, 3),
    }


def _checked(prices: Series, check: FlowCheck) -> dict[str, object]:
    """Give the extremes of all the steps, and warn if a limit is broken."""
    hours = round(float(prices.duration_s[check.outside_limits].sum()) / 3600, 3)
    if check.breaches:
        _log.warning("the AC power flow is outside the feeder's limits for %g h, worst at %s", hours, check.breaches[0])
    return {
        "at": step_name(prices, int(check.lowest_pu.argmin())),
        "min_voltage_pu": round(float(check.lowest_pu.min()), 4),
        "max_voltage_pu": round(float(check.highest_pu.max()), 4),
        "max_loading": round(float(check.loading.max()), 4),
        "hours_outside_limits": hours,
    }


def _given_up(prices: Series, result: FeederResult) -> list[dict[str, object]]:
    """Describe each limit that is not held, and warn of it."""
    found = []
    for name, unit in result.units.items():
        for missed in unit.given_up():
            hours = round(missed.hours, 3)
            at = step_name(prices, missed.worst_step)
            element = missed.element or f"its {missed.limit}"
            _log.warning("%s: %s cannot be held for %g h, and is worst at %s", name, element, hours, at)
            entry: dict[str, object] = {"unit": name, "limit": missed.limit, "hours": hours, "worst_at": at}
            if missed.element:
                entry["element"] = missed.element
            else:
                entry["worst_kwh" if missed.limit == "reserve" else "worst_kw"] = round(missed.worst / 1000, 3)
            found.append(entry)
    return found


def _columns(prices: Series, result: FeederResult) -> dict[str, list[object]]:
    columns: dict[str, list[object]] = {}
    for name, planned in result.units.items():
        unit = planned.unit
        power_w = planned.power_w
        missed = unit.given_up(power_w)
        rows = {
            "id": [name] * len(prices),
            "start": map(utc_text, prices.start_s),
            "end": map(utc_text, prices.end_s),
            "price_per_mwh": result.price_per_mwh.round(6),
            "load_w": unit.load_w.round(3),
            "power_w": power_w.round(3) + 0,
            "soc": unit.soc(power_w).round(6) + 0,
            "reserve_wh": unit.reserve_wh.round(3),
            "added_feeder_loss_w": unit.feeder.added_loss_w(power_w).round(3) + 0,
            "given_up": [" ".join(limit for limit in missed if missed[limit][step]) for step in range(len(prices))],
        }
        if result.check:
            rows["feeder_min_voltage_pu"] = result.check.lowest_pu.round(6)
            rows["feeder_max_voltage_pu"] = result.check.highest_pu.round(6)
            rows["feeder_max_loading"] = result.check.loading.round(6)
        for heading, values in rows.items():
            columns.setdefault(heading, []).extend(values)
    return columns
