"""What the fleet will have to repay its owners for using their batteries, as a planner needs it."""

from collections.abc import Sequence

import numpy as np

from wattflock_controller.accounts.agreements import Agreements
from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.planning.homes_arbitrage import RetailPrices
from wattflock_protocols.topics import Address

_QUARTER_HOURS_S = np.arange(0, 86_400, 900.0)


class OwnersCosts:
    def __init__(self, agreements: Agreements | None = None) -> None:
        self._agreements = agreements or Agreements()
        self.wear_cost_per_mwh = self._agreements.wear_cost_per_mwh
        self._tariffs = self._agreements.tariffs
        self._tariff_of_row: list[int] = []  # a place in `_tariffs`, or the length of that list for none

    @property
    def has_tariffs(self) -> bool:
        return bool(self._tariffs)

    def add_units(self, addresses: Sequence[Address]) -> None:
        places = {id(tariff): place for place, tariff in enumerate(self._tariffs)}
        for address in addresses:
            tariff = self._agreements.of(f"{address.group}/{address.unit}").tariff
            self._tariff_of_row.append(places.get(id(tariff), len(places)))

    def check_currency(self, currency: str | None) -> None:
        for tariff in self._tariffs:
            tariff.check_currency(currency)

    def retail_prices(self, table: FleetTable, now: float, times_s: Floats) -> RetailPrices:
        """The owners' prices, averaged by the capacity of this controller's usable units.

        A home with no tariff is repaid nothing, so it adds nothing.
        """
        own = slice(len(self._tariff_of_row))
        capacity_wh = (table.capacity_wh * (table.usable(now) & (table.continuous | table.stepped)))[own]
        weights = np.bincount(np.array(self._tariff_of_row, np.intp), capacity_wh, len(self._tariffs) + 1)
        if not weights.any():  # all usable units are in other seats
            weights = np.append(np.ones(len(self._tariffs)), not self._tariffs)
        per_mwh = np.zeros((2, len(times_s)))
        for tariff, weight in zip(self._tariffs, weights / weights.sum(), strict=False):
            per_mwh += 1000 * weight * np.array(tariff.marginal_per_kwh(times_s))
        return RetailPrices(*per_mwh)

    def cycling_cost_per_mwh(self, table: FleetTable, now: float, wall_s: float) -> float:
        """For a planner that knows only a cost of wear: the most that is repaid for each MWh moved, either way."""
        retail = self.retail_prices(table, now, wall_s + _QUARTER_HOURS_S)
        round_trip = float(np.mean(table.charge_efficiency * table.discharge_efficiency)) if len(table) else 1.0
        lost_per_mwh = retail.import_per_mwh.mean() - round_trip * retail.export_per_mwh.mean()
        return self.wear_cost_per_mwh + float(lost_per_mwh) / (1 + round_trip)
