"""The papers' experiments, run again."""

from collections.abc import Callable
from typing import Literal, TypeAlias

from .feeder import forecast_loss_and_step, reserve_and_loading, vehicles
from .finding import Finding, Inputs
from .markets import arbitrage, npv, regulation
from .network import network_cases
from .peaks import peak_durations, peak_shape, price_sensitivity, saving_and_life
from .scheduling import ageing, fairness

StudyName: TypeAlias = Literal[
    "fairness",
    "ageing",
    "regulation",
    "arbitrage",
    "npv",
    "peak-shape",
    "peak-durations",
    "price-sensitivity",
    "battery-life",
    "feeder-reserve",
    "feeder-method",
    "feeder-vehicles",
    "network",
]

STUDIES: dict[StudyName, Callable[[Inputs], Finding]] = {
    "fairness": fairness,
    "ageing": ageing,
    "regulation": regulation,
    "arbitrage": arbitrage,
    "npv": npv,
    "peak-shape": peak_shape,
    "peak-durations": peak_durations,
    "price-sensitivity": price_sensitivity,
    "battery-life": saving_and_life,
    "feeder-reserve": reserve_and_loading,
    "feeder-method": forecast_loss_and_step,
    "feeder-vehicles": vehicles,
    "network": network_cases,
}
