"""The flags that describe a site's tariff, and how its load is forecast."""

import logging
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from wattflock_controller.feeds import Series
from wattflock_controller.planning import Battery
from wattflock_controller.planning.forecast import Forecaster
from wattflock_controller.planning.peak.tariff import Tariff, wear_cost_per_mwh
from wattflock_protocols import InputError

from .options import within
from .series import SeriesFlags

_log = logging.getLogger(__name__)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class TariffFlags:
    demand_charge: Annotated[float | None, within(0, 1e9)] = None
    """The charge per kW of a month's highest demand window."""
    energy_price: Annotated[float, within(0, 1e9)] = 0.0
    """The price of energy, per MWh."""
    wear_cost: Annotated[float | None, within(0, 1e9)] = None
    """The cost of battery wear, per MWh charged or discharged. Without it, 0."""
    cell_price: Annotated[float | None, within(0, 1e9)] = None
    """The price of the cells, per kWh. With --cycles and the SOC limits, it gives the wear cost."""
    cycles: Annotated[float, within(1)] = 10_000
    """How many cycles the cells last, between the SOC limits."""
    demand_minutes: Annotated[Literal[5, 15, 30, 60], Parameter(alias="--window")] = 15
    """The minutes over which demand is averaged."""

    def wear_cost_per_mwh(self, battery: Battery) -> float:
        if self.cell_price is None:
            return self.wear_cost or 0.0
        if self.wear_cost is not None or battery.soc_min == battery.soc_max:
            raise InputError("--cell-price needs a range of SOC, and no --wear-cost")
        return wear_cost_per_mwh(self.cell_price / 1000, self.cycles, battery.soc_max - battery.soc_min)

    def tariff(self, battery: Battery) -> Tariff:
        if self.demand_charge is None:
            raise InputError("give --demand-charge")
        return Tariff(
            energy_price_per_mwh=self.energy_price,
            demand_charge_per_kw=self.demand_charge,
            wear_cost_per_mwh=self.wear_cost_per_mwh(battery),
            window_s=60 * self.demand_minutes,
        )


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ForecastFlags:
    temperature: str | None = None
    """The load file's column of temperatures. A day to come needs rows with a forecast of them."""
    holiday: list[date] = field(default_factory=list)
    """A holiday, past or to come. Give it once for each."""

    def forecaster(self, path: Path, load: Series, flags: SeriesFlags, window_s: float) -> Forecaster:
        warn_of_zeros(load, "They are taken as dropouts")
        warmth = replace(flags, select=self.temperature).whole(path, quietly=True) if self.temperature else None
        if warmth and warmth.name == load.name:
            raise InputError(f"--temperature picks {load.name}, which is the load")
        return Forecaster(load, window_s, warmth, self.holiday)


def warn_of_zeros(load: Series, treatment: str) -> None:
    if len(zeros_s := load.start_s[load.values == 0]):
        first = load.local(zeros_s[0]).strftime("%Y-%m-%d %H:%M")
        _log.warning(
            "%s: it reads exactly zero at %s, and %d more times. %s", load.source, first, len(zeros_s) - 1, treatment
        )
