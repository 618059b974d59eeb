"""Every unit on a feeder, planned and checked: what `wattflock plan feeder` computes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.battery import Battery
from wattflock_controller.planning.progress import Progress, no_progress
from wattflock_protocols import InputError

from .alignment import step_name
from .check import check_plan
from .fit import Connection, fit_feeder
from .power_flow import Network
from .reserve import dynamic_reserve_wh, static_reserve_wh
from .result import FeederResult, UnitResult
from .schedule import STEP_SIZES, FeederTerms, FeederUnit, plan_unit
from .units_file import Placement
from .vehicles import VehicleCharging


@dataclass(frozen=True, kw_only=True)
class FeederForecast:
    """What the plan expects. Each array has a value for each step of `steps`."""

    steps: Series
    price_per_mwh: Floats
    load_w: Floats  # under each transformer
    loading: float | None = None  # if given, the load is scaled to peak at this share of each transformer's rating
    actual_per_mwh: Floats | None = None  # if given, the profit is settled at these prices
    resistance: Floats | float = 1.0  # over that at which a battery has its stated efficiency
    vehicles: VehicleCharging | None = None  # their load is added after the load is scaled

    def with_vehicles(self, load: Floats) -> Floats:
        return load + self.vehicles.load_w(self.steps, load) if self.vehicles else load

    @property
    def load_shape(self) -> Floats:
        """The load over its peak."""
        peak_w: float = np.abs(self.load_w).max() or 1
        return self.load_w / peak_w


@dataclass(frozen=True, kw_only=True)
class FeederPolicy:
    """How each unit is run. With both reserves, the greater holds."""

    reserve_hours: float = 0.0  # keep the next so many hours of load
    reserve_wh: float = 0.0
    min_profit_per_mwh: float = 0.0
    replan_hours: float = 1.0
    step_sizes: Sequence[float] = STEP_SIZES
    plan_for_feeder_loss: bool = True  # the profit counts that loss either way


@dataclass(frozen=True, kw_only=True)
class FeederNetwork:
    """The network that the transformers are connected to."""

    source: str  # the built-in feeder's name, or a pandapower JSON file
    load_scale: float = 1.0  # its loads follow the forecast's shape, and peak at this multiple of their own values
    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None


def plan_feeder(
    placements: Sequence[Placement],
    forecast: FeederForecast,
    policy: FeederPolicy,
    network: FeederNetwork | None = None,
    progress: Progress = no_progress,
) -> FeederResult:
    """Schedule the battery of each placement. With no network, the feeder has no losses and no limits."""
    units = {place.id: build_unit(place, forecast, policy) for place in placements}
    binding: dict[str, list[str]] = {name: [] for name in units}
    when = partial(step_name, forecast.steps)
    power_flows = 0
    fit_s = 0.0
    if network:
        connections = [_connection(place, units[place.id].battery) for place in placements]
        feeder = Network(network.source, network.min_voltage_pu, network.max_voltage_pu)
        level = forecast.with_vehicles(network.load_scale * forecast.load_shape)
        began_s = time.perf_counter()
        fit = fit_feeder(feeder, connections, level, when)
        fit_s = time.perf_counter() - began_s
        units = {name: replace(units[name], feeder=terms) for name, terms in zip(units, fit.terms, strict=True)}
        binding = dict(zip(units, fit.binding, strict=True))
        power_flows = fit.power_flows

    began_s = time.perf_counter()
    plans = {name: _schedule(unit, forecast, policy) for name, unit in progress(units.items(), len(units))}
    plan_s = time.perf_counter() - began_s

    settled = forecast.price_per_mwh if forecast.actual_per_mwh is None else forecast.actual_per_mwh
    results = {
        name: UnitResult(unit, plans[name], unit.profit(plans[name], settled), binding[name])
        for name, unit in units.items()
    }
    check = None
    if network:
        buses = [connection.bus for connection in connections]
        check = check_plan(feeder, buses, np.column_stack(list(plans.values())), level, when, progress)
    return FeederResult(
        units=results, price_per_mwh=settled, power_flows=power_flows, check=check, fit_s=fit_s, plan_s=plan_s
    )


def build_unit(place: Placement, forecast: FeederForecast, policy: FeederPolicy) -> FeederUnit:
    """The placement's battery with its own load and reserve, on a feeder that has no losses and no limits yet."""
    if place.battery is None:
        raise InputError(f"{place.id} needs a battery")
    hours = forecast.steps.duration_s / 3600
    load_w = forecast.load_w
    if forecast.loading is not None:
        load_w = forecast.loading * place.rating_w * forecast.load_shape
    load_w = forecast.with_vehicles(place.load_scale * load_w)
    reserve_wh = _reserve_wh(place.battery, hours, load_w, policy)
    no_feeder = FeederTerms.none(len(hours))
    return FeederUnit(place.battery, hours, load_w, place.rating_w, reserve_wh, no_feeder, forecast.resistance)


def _reserve_wh(battery: Battery, hours: Floats, load_w: Floats, policy: FeederPolicy) -> Floats:
    if not policy.reserve_hours and not policy.reserve_wh:
        return np.zeros(len(hours))
    static_wh = static_reserve_wh(battery, np.full(len(hours), policy.reserve_wh))
    dynamic_wh = dynamic_reserve_wh(battery, hours, load_w, policy.reserve_hours)
    return np.maximum(static_wh, dynamic_wh)


def _connection(place: Placement, battery: Battery) -> Connection:
    if place.bus is None:
        raise InputError("give --bus, the index of the unit's bus in the network")
    return Connection(place.id, place.bus, max(battery.charge_w, battery.discharge_w))


def _schedule(unit: FeederUnit, forecast: FeederForecast, policy: FeederPolicy) -> Floats:
    if not policy.plan_for_feeder_loss:
        unit = replace(unit, feeder=unit.feeder.lossless())
    return plan_unit(
        unit,
        forecast.price_per_mwh,
        actual_per_mwh=forecast.actual_per_mwh,
        min_profit_per_mwh=policy.min_profit_per_mwh,
        replan_hours=policy.replan_hours,
        step_sizes=policy.step_sizes,
    )
