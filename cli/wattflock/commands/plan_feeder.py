import logging
import time
from dataclasses import dataclass, replace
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
from wattflock_controller.planning import Battery
from wattflock_controller.planning.feeder.alignment import over_steps, step_name
from wattflock_controller.planning.feeder.fit import Connection, fit_feeder
from wattflock_controller.planning.feeder.losses import resistance_at
from wattflock_controller.planning.feeder.power_flow import Network
from wattflock_controller.planning.feeder.reserve import dynamic_reserve_wh, static_reserve_wh
from wattflock_controller.planning.feeder.schedule import STEP_SIZES, FeederTerms, FeederUnit, plan_unit
from wattflock_controller.planning.feeder.units_file import Placement, read_placements
from wattflock_protocols import InputError

_log = logging.getLogger(__name__)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _GridFlags:
    transformer_kva: Annotated[float | None, within(0, 1e9, above=True)] = None
    """The rating of one unit's transformer."""
    bus: int | None = None
    """That transformer's bus in the network, by its index."""
    units: Path | None = None
    """In place of those two, a table with id, bus and transformer_kva, and perhaps load_scale and a fleet's columns."""
    network: str | None = None
    """A pandapower JSON file, or case33bw. Without it, the feeder has no losses and no limits."""
    feeder_scale: Annotated[float, within(0, 1000)] = 1.0
    """The network's loads follow the load file's shape, and peak at this multiple of their own values."""
    min_voltage: Annotated[float | None, within(0, 1.5, above=True)] = None
    """In pu. Without it, each bus's min_vm_pu, or else 0.95."""
    feeder_loss: Annotated[bool, Parameter(negative="--no-feeder-loss")] = True
    """Plan for the change in the feeder's losses. The profit counts it either way."""

    def placements(self) -> list[Placement]:
        if not self.network and (self.bus is not None or self.min_voltage):
            raise InputError("--bus and --min-voltage need a --network, such as case33bw")
        if self.units and self.transformer_kva is None and self.bus is None:
            return read_placements(self.units)
        if self.units or self.transformer_kva is None:
            raise InputError("give either --transformer-kva, with --bus on a network, or --units")
        return [Placement("unit", self.bus, 1000 * self.transformer_kva)]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class _ForecastFlags:
    load_select: str | None = None
    """The load's column, if its file has several."""
    load_from: date | None = None
    """The load's date that stands for the prices' first, if the two are of different times."""
    loading: Annotated[float | None, within(0, 100)] = None
    """Scale the load so that it peaks at this fraction of each transformer's rating."""
    actual: Path | None = None
    """Real-time prices. Each plan then knows only its first step's, and the profit is settled at them."""
    celsius: Annotated[float | None, within(-60, 100)] = None
    """The battery's temperature. Its efficiency is that at 25 °C."""
    temperatures: Path | None = None
    """The same as a series, with the load's dates."""
    doubling_c: Annotated[float, within(0, above=True)] = 25.0
    """The cooling, in °C, that doubles the battery's resistance."""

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

    def reserve_wh(self, battery: Battery, hours: Floats, demand_w: Floats) -> Floats:
        if not self.reserve_hours and not self.reserve_kwh:
            return np.zeros(len(hours))
        static_wh = static_reserve_wh(battery, np.full(len(hours), 1000 * (self.reserve_kwh or 0)))
        return np.maximum(static_wh, dynamic_reserve_wh(battery, hours, demand_w, self.reserve_hours or 0))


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
    battery, flags, grid = battery or BatteryFlags(), flags or SeriesFlags(), grid or _GridFlags()
    forecast, policy = forecast or _ForecastFlags(), policy or _PolicyFlags()
    places, series = grid.placements(), flags.read(prices)
    if places[0].battery and battery != BatteryFlags():
        raise InputError(f"{grid.units} describes the batteries. Leave out the battery flags, or those columns")
    expected, actual = price_per_mwh(series), forecast.actual_per_mwh(series, flags)
    hours, demand_w = series.duration_s / 3600, forecast.demand_w(series, load, flags.day_first)
    shape, resistance = demand_w / (np.abs(demand_w).max() or 1), forecast.resistance(series, flags.day_first)
    units = {}
    for place in places:
        storage = place.battery or battery.battery()
        own_w = place.load_scale * (demand_w if forecast.loading is None else forecast.loading * place.rating_w * shape)
        reserve_wh, free = policy.reserve_wh(storage, hours, own_w), FeederTerms.none(len(hours))
        units[place.id] = FeederUnit(storage, hours, own_w, place.rating_w, reserve_wh, free, resistance)

    connections = [_connection(place, units[place.id].battery) for place in places if grid.network]
    network = Network(grid.network, grid.min_voltage) if grid.network else None
    began, level, binding = time.perf_counter(), grid.feeder_scale * shape, {}
    if network:
        fit = fit_feeder(network, connections, level, lambda step: step_name(series, step))
        units = {name: replace(units[name], feeder=terms) for name, terms in zip(units, fit.terms, strict=True)}
        binding = dict(zip(units, fit.binding, strict=True))
    fitted = time.perf_counter()
    plans = {
        name: plan_unit(
            unit if grid.feeder_loss else replace(unit, feeder=unit.feeder.lossless()),
            expected,
            actual_per_mwh=actual,
            min_profit_per_mwh=policy.min_profit,
            replan_hours=policy.replan_hours,
            step_sizes=(policy.step,) if policy.step else STEP_SIZES,
        )
        for name, unit in progress(units.items(), len(units))
    }
    timing = {"fit_s": round(fitted - began, 2), "plan_s": round(time.perf_counter() - fitted, 2)}

    settled = expected if actual is None else actual
    result = _totals(units, plans, settled)
    if network:
        result |= {"power_flows": fit.power_flows, "check": _check(network, connections, plans, level, series)}
    if csv:
        inputs = prices, load, grid.units, forecast.actual, forecast.temperatures, battery.fleet
        write_csv(csv, _columns(series, settled, units, plans), *inputs, Path(grid.network) if grid.network else None)
    if plot:
        from wattflock.plots.feeder import plot_feeder

        plot_feeder(plot, series, settled, list(units.values()), list(plans.values()))
    given_up = _given_up(units, plans, binding, series)
    result["given_up"] = given_up if as_json else [f"{one['limit']} of {one['unit']}" for one in given_up]
    print_result(result | timing | {"gaps": len(series.gaps())}, as_json=as_json)


def _connection(place: Placement, battery: Battery) -> Connection:
    if place.bus is None:
        raise InputError("give --bus, the index of the unit's bus in the network")
    return Connection(place.id, place.bus, max(battery.charge_w, battery.discharge_w))


def _totals(units: dict[str, FeederUnit], plans: dict[str, Floats], price: Floats) -> dict[str, object]:
    profits = {name: unit.profit(plans[name], price) for name, unit in units.items()}
    pairs = list(zip(units.values(), plans.values(), strict=True))
    battery_wh = sum((power_w - unit.losses.stored_w(power_w)) @ unit.hours for unit, power_w in pairs)
    feeder_wh = sum(unit.feeder.added_loss_w(power_w) @ unit.hours for unit, power_w in pairs)
    return {
        "profit": round(sum(profits.values()), 2) + 0,
        "profit_by_unit": {name: round(profit, 2) + 0 for name, profit in profits.items()},
        "transformer_loading": round(
            max(np.abs(unit.load_w + power).max() / unit.rating_w for unit, power in pairs), 4
        ),
        "transformer_loading_without": round(max(np.abs(unit.load_w).max() / unit.rating_w for unit, _ in pairs), 4),
        "battery_loss_kwh": round(float(battery_wh) / 1000, 3),
        "added_feeder_loss_kwh": round(float(feeder_wh) / 1000, 3),
    }


def _check(
    network: Network, units: list[Connection], plans: dict[str, Floats], level: Floats, prices: Series
) -> dict[str, object]:
    """A full power flow of the plan, in the step with the most load."""
    power_w = np.array(list(plans.values()))
    step = int((level * network.load_w + power_w.sum(axis=0)).argmax())
    at = step_name(prices, step)
    flow = network.solve(at, level[step], [unit.bus for unit in units], power_w[:, step].tolist())
    voltage_pu, loading = float(np.nanmin(flow.voltage_pu)), float(flow.loading.max(initial=0))
    return {"at": at, "min_voltage_pu": round(voltage_pu, 4), "max_loading": round(loading, 4)}


def _given_up(
    units: dict[str, FeederUnit], plans: dict[str, Floats], binding: dict[str, list[str]], prices: Series
) -> list[dict[str, object]]:
    found: list[dict[str, object]] = []
    for name, unit in units.items():
        for limit, missed in unit.given_up(plans[name]).items():
            if not missed.any():
                continue
            worst, hours = int(missed.argmax()), round(float(unit.hours[missed > 0].sum()), 3)
            at, element = step_name(prices, worst), binding[name][worst] if limit == "feeder" else f"its {limit}"
            _log.warning("%s: %s cannot be held for %g h, and is worst at %s", name, element, hours, at)
            size = {"worst_kwh" if limit == "reserve" else "worst_kw": round(missed[worst] / 1000, 3)}
            detail = {"element": element} if limit == "feeder" else size
            found.append({"unit": name, "limit": limit, "hours": hours, "worst_at": at} | detail)
    return found


def _columns(
    prices: Series, price: Floats, units: dict[str, FeederUnit], plans: dict[str, Floats]
) -> dict[str, list[object]]:
    columns: dict[str, list[object]] = {}
    for name, unit in units.items():
        power_w = plans[name]
        missed = unit.given_up(power_w)
        rows = {
            "id": [name] * len(prices),
            "start": map(utc_text, prices.start_s),
            "end": map(utc_text, prices.end_s),
            "price_per_mwh": price.round(6),
            "load_w": unit.load_w.round(3),
            "power_w": power_w.round(3) + 0,
            "soc": unit.soc(power_w).round(6) + 0,
            "reserve_wh": unit.reserve_wh.round(3),
            "added_feeder_loss_w": unit.feeder.added_loss_w(power_w).round(3) + 0,
            "given_up": [" ".join(limit for limit in missed if missed[limit][step]) for step in range(len(prices))],
        }
        for heading, values in rows.items():
            columns.setdefault(heading, []).extend(values)
    return columns
