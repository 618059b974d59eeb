"""What the coming outages leave to a program, for its units as one battery."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .outage_index import OutageIndex
from .reserve import FILLING_SHARE, FULL_BEFORE_H, rising_soc

_MOST_EDGES = 600


class StepLimits(NamedTuple):
    """A value for each step of a plan."""

    connected: Floats  # the share of the units that has the grid
    floor_soc: Floats  # the reserve at the step's end


class OutageOutlook(NamedTuple):
    outages: OutageIndex
    capacity_wh: Mapping[str, float]  # of the program's usable units in each group, by which the groups are weighted
    usual_soc: float = 0.0  # the raised reserve when no outage is near
    soc_per_h: float = np.inf  # how fast the units have been found to fill

    def edges_s(self, first_s: float, last_s: float) -> Floats:
        """The times in that span at which a plan should begin a new step."""
        starts_s, ends_s = self.outages.starts_and_ends_s(list(self.capacity_wh))
        edges_s = np.unique(np.concatenate((starts_s - 3600 * FULL_BEFORE_H, starts_s, ends_s)))
        edges_s = edges_s[(edges_s > first_s) & (edges_s < last_s)]
        return edges_s if len(edges_s) <= _MOST_EDGES else np.linspace(first_s, last_s, _MOST_EDGES)[1:-1]

    def connected(self, times_s: Floats, before_h: float = 0.0) -> Floats:
        """The share of the units that has the grid at each time, and keeps it for `before_h` more."""
        starts_s = self.outages.first_starts_s(list(self.capacity_wh), times_s)
        share: Floats = np.clip(1 - self._shares @ (starts_s <= times_s + 3600 * before_h), 0.0, 1.0).round(9)
        return share

    def limits(
        self, start_s: Floats, end_s: Floats, owners_soc: float, soc_max: float, full_charge_per_h: float
    ) -> StepLimits | None:
        """None if no outage touches these steps. `full_charge_per_h` is the charging power over the capacity."""
        usual_soc = min(max(owners_soc, self.usual_soc), soc_max)
        raised = np.zeros((len(self.capacity_wh), len(end_s)))
        soc_per_h = min(FILLING_SHARE * full_charge_per_h, self.soc_per_h)
        last_moment_s = np.maximum(end_s - 1e-3, start_s)
        for soc, starts_s in self.outages.next_starts(list(self.capacity_wh), last_moment_s):
            wanted = rising_soc(min(soc, soc_max), soc_per_h, starts_s - end_s)
            raised = np.maximum(raised, wanted - usual_soc)
        connected = self.connected((start_s + end_s) / 2)
        if not raised.any() and (connected == 1).all():
            return None
        return StepLimits(connected, np.minimum(usual_soc + self._shares @ raised, soc_max))

    @property
    def _shares(self) -> Floats:
        capacity_wh = np.array(list(self.capacity_wh.values()), np.float64)
        shares: Floats = capacity_wh / (capacity_wh.sum() or 1.0)
        return shares


NO_OUTAGES = OutageOutlook(OutageIndex(()), {})
