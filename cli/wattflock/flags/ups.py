"""The flags that describe plain UPSs, which regulate by taking turns."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from cyclopts import Parameter

from wattflock_controller.feeds.signals import Recording
from wattflock_controller.planning.stepped_offer import SteppedOffer, SteppedUnits, mileage_per_h, stepped_offer
from wattflock_protocols import InputError

from .options import within


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class UpsFlags:
    ups: Annotated[int | None, within(1, 1e8)] = None
    """The number of plain UPSs, alone or beside the battery."""
    ups_load_kw: Annotated[float | None, within(0, 100, above=True)] = None
    """The mean load of the house that one UPS carries."""
    ups_charge_kw: Annotated[float | None, within(0, 100, above=True)] = None
    """The lowest charge level of one UPS that is above that load."""
    writes_per_day: Annotated[int, within(2, 10_000)] = 24
    """Each UPS's write budget."""
    hold: Annotated[float, within(1, 86_400)] = 900.0
    """Seconds for which a UPS must hold a level."""
    hours_per_day: Annotated[float, within(0, 24, above=True)] = 24.0
    """For how long the UPSs regulate. In fewer hours, the same budget gives more capacity."""

    def offer(self, signal: Recording) -> SteppedOffer:
        if self.ups is None or self.ups_load_kw is None or self.ups_charge_kw is None:
            raise InputError("for UPSs, give --ups, --ups-load-kw and --ups-charge-kw")
        writes = self.writes_per_day - 1  # the last is kept for giving the UPS back
        figures = self.ups, 1000 * self.ups_load_kw, 1000 * self.ups_charge_kw, writes, self.hold
        units = SteppedUnits(*(np.array([figure], np.float64) for figure in figures))
        return stepped_offer(units, mileage_per_h(signal), self.hours_per_day)
