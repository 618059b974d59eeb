"""What a feeder's plan earns, what it loses, and which limits it gives up."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .check import FlowCheck
from .schedule import FeederUnit


class GivenUp(NamedTuple):
    """A limit that one unit's schedule does not hold."""

    limit: str  # "transformer", "feeder" or "reserve"
    hours: float
    worst_step: int
    worst: float  # by how much it is missed then: in Wh for the reserve, and in W for the others
    element: str | None  # for the feeder, the bus or the branch that limits the unit most then


@dataclass(frozen=True)
class UnitResult:
    unit: FeederUnit
    power_w: Floats
    profit: float
    binding: list[str]  # the element of the feeder that limits the unit most, in each step. Empty with no network

    @property
    def transformer_loading(self) -> float:
        return float(np.abs(self.unit.load_w + self.power_w).max() / self.unit.rating_w)

    @property
    def transformer_loading_without(self) -> float:
        return float(np.abs(self.unit.load_w).max() / self.unit.rating_w)

    @property
    def battery_loss_wh(self) -> float:
        lost_w = self.power_w - self.unit.losses.stored_w(self.power_w)
        return float(lost_w @ self.unit.hours)

    @property
    def added_feeder_loss_wh(self) -> float:
        return float(self.unit.feeder.added_loss_w(self.power_w) @ self.unit.hours)

    def given_up(self) -> list[GivenUp]:
        found = []
        for limit, missed in self.unit.given_up(self.power_w).items():
            if missed.any():
                hours = float(self.unit.hours[missed > 0].sum())
                step = int(missed.argmax())
                element = self.binding[step] if limit == "feeder" else None
                found.append(GivenUp(limit, hours, step, missed[step], element))
        return found


@dataclass(frozen=True, kw_only=True)
class FeederResult:
    units: dict[str, UnitResult]
    price_per_mwh: Floats  # at which the profit is settled
    power_flows: int  # that the fit needed
    check: FlowCheck | None  # None with no network
    fit_s: float
    plan_s: float

    @property
    def profit(self) -> float:
        return sum(unit.profit for unit in self.units.values())

    @property
    def transformer_loading(self) -> float:
        """The highest of any transformer, as a share of its rating."""
        return max(unit.transformer_loading for unit in self.units.values())

    @property
    def transformer_loading_without(self) -> float:
        """The highest with the batteries idle."""
        return max(unit.transformer_loading_without for unit in self.units.values())

    @property
    def battery_loss_wh(self) -> float:
        return sum(unit.battery_loss_wh for unit in self.units.values())

    @property
    def added_feeder_loss_wh(self) -> float:
        return sum(unit.added_feeder_loss_wh for unit in self.units.values())
