"""The schedules that the limits allow (Eq. 5 to 8, 10), narrowed by one limit after another."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wattflock_controller.foundation.arrays import Floats

Band = tuple[Floats, Floats]  # the least and the most, in each step


@dataclass
class Corridor:
    """Bounds on each step's change in stored energy, and on the energy at its end. Some schedule always meets them."""

    start_wh: float
    least_wh: Floats
    most_wh: Floats
    floor_wh: Floats
    ceiling_wh: Floats

    @classmethod
    def of(cls, start_wh: float, min_wh: float, max_wh: float, own: Band, wanted: Sequence[Band]) -> "Corridor":
        """The unit's own limits, and then as much of each wanted band as those before it leave possible."""
        least, most = gentle = own
        for band in wanted:
            gentle = band[0].clip(*gentle), band[1].clip(*gentle)
        # A unit that starts out of range returns as fast as the grid allows, and until then moves no other way.
        floor = np.minimum(min_wh, start_wh + gentle[1].clip(min=0).cumsum())
        ceiling = np.maximum(max_wh, start_wh + gentle[0].clip(max=0).cumsum())
        corridor = cls(start_wh, least.copy(), most.copy(), floor, ceiling)
        for band in wanted:
            corridor._narrow(*band)
        return corridor

    def hold(self, reserve_wh: Floats, end_wh: float) -> None:
        """Keep as much of the reserve as can be kept, and then end as near to `end_wh` as that allows."""
        self.floor_wh = np.maximum(
            self.floor_wh, np.minimum(reserve_wh, self.start_wh + self.nearest(self.most_wh).cumsum())
        )
        lowest, highest = (self.start_wh + self.nearest(bound).sum() for bound in (self.least_wh, self.most_wh))
        self.floor_wh[-1] = self.ceiling_wh[-1] = min(max(end_wh, lowest), highest)

    def nearest(self, wished_wh: Floats) -> Floats:
        """The changes wished for, each altered only as far as it or a later step requires."""
        stored, changes = self.start_wh, []
        for wished, low, high in zip(
            wished_wh.clip(self.least_wh, self.most_wh).tolist(), *self._viable(), strict=True
        ):
            after = stored + wished
            after = low if after < low else high if after > high else after
            changes.append(after - stored)
            stored = after
        return np.array(changes)

    def _viable(self) -> tuple[list[float], list[float]]:
        """The energy at each step's end from which every later bound can still be met."""
        up, down = self.most_wh.cumsum(), self.least_wh.cumsum()
        low = np.maximum.accumulate((self.floor_wh - up)[::-1])[::-1] + up
        high = np.minimum.accumulate((self.ceiling_wh - down)[::-1])[::-1] + down
        return low.tolist(), high.tolist()

    def _narrow(self, least_wh: Floats, most_wh: Floats) -> None:
        """Earlier steps come first: an overload now is surer than one that is forecast."""
        if (least_wh <= self.least_wh).all() and (most_wh >= self.most_wh).all():
            return
        lowest = highest = self.start_wh  # that the steps so far can reach
        columns = (column.tolist() for column in (self.least_wh, self.most_wh, least_wh, most_wh))
        for step, (least, most, wanted_least, wanted_most, low, high) in enumerate(
            zip(*columns, *self._viable(), strict=True)
        ):
            can_least, can_most = max(least, low - highest), min(most, high - lowest)
            self.least_wh[step] = least = max(least, min(wanted_least, can_most))
            self.most_wh[step] = most = max(least, min(most, max(wanted_most, can_least)))
            lowest, highest = max(lowest + least, low), min(highest + most, high)
