"""What a plan would add to the owners' bills, for planners that know no more of the homes than a tariff and a load."""

from typing import NamedTuple

import numpy as np

from wattflock_controller.accounts.tariff import HomeTariff
from wattflock_controller.foundation.arrays import Floats

from .homes_arbitrage import RetailPrices


class Homes(NamedTuple):
    """Homes whose batteries would be idle without the fleet."""

    tariff: HomeTariff
    load_w: float  # of them all, at any hour

    def retail_prices(self, times_s: Floats) -> RetailPrices:
        return RetailPrices(*(1000 * per_kwh for per_kwh in self.tariff.marginal_per_kwh(times_s)))

    def bill_change(self, times_s: Floats, power_w: Floats, step_s: float) -> float:
        """For batteries that run at these powers. An export cancels an import within the tariff's netting period."""
        windows = times_s // (self.tariff.netting_s or step_s)
        _, first, window = np.unique(windows, return_index=True, return_inverse=True)
        net_wh = np.bincount(window, (self.load_w + power_w) * step_s / 3600)
        usual_wh = np.bincount(window) * self.load_w * step_s / 3600
        import_per_mwh, export_per_mwh = self.retail_prices(times_s[first])
        more_imported_wh = np.maximum(net_wh, 0.0) - usual_wh
        return float(more_imported_wh @ import_per_mwh + np.minimum(net_wh, 0.0) @ export_per_mwh) / 1e6
