"""One target among several controllers, each of which then splits its part among its own units.

A controller's curve is the power that it would give at each SOC level. The curves are added, the level that meets the
target is read off, and each controller is told its own power at that level. All use the same levels, so the one that
is found lies in the same step as the one that a single controller would find.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

# A step moves a two-hour battery by 0.8% of its rating. Only one that lasts minutes reaches beyond the even steps.
_BEYOND = 0.5 * 1.01 ** np.arange(1, 800)
LEVELS = np.concatenate((np.arange(1501) / 1000, 1 + _BEYOND))


class Branch(NamedTuple):
    """Power in one direction at each of LEVELS from `first` on. Before, it is 0, and afterwards it stays."""

    first: int
    power_w: Floats

    @classmethod
    def of(cls, height: Floats, w_per_soc: Floats, most_w: Floats) -> "Branch":
        """The branch sum(clip(w_per_soc * (level - height), 0, most_w)).

        It takes one pass: each unit adds its slope at the level where it starts, and removes it at `most_w`.
        """
        able = most_w > 0
        if not able.any():
            return cls(0, np.zeros(1))
        height = height[able]
        slope = w_per_soc[able]
        bends = np.concatenate((height, height + most_w[able] / slope))
        change = np.concatenate((slope, -slope))
        steps = LEVELS.searchsorted(bends).clip(max=len(LEVELS) - 1)
        first = max(int(steps.min()) - 1, 0)
        bins = steps - first
        slopes = np.bincount(bins, change).cumsum()
        offsets = np.bincount(bins, change * bends).cumsum()
        power_w = slopes * LEVELS[first : first + len(slopes)] - offsets
        return cls(first, np.maximum.accumulate(power_w).clip(min=0))

    def at(self, step: int) -> float:
        """The power at LEVELS[step]."""
        if step < self.first:
            return 0.0
        return float(self.power_w[min(step - self.first, len(self.power_w) - 1)])


class Curve(NamedTuple):
    fixed_w: float  # whatever the level: from units that are silent, held or stepped, and what the limits force
    charge: Branch
    discharge: Branch  # against 1 - SOC
    stepped_w: float  # of `fixed_w`
    stepped_range_w: tuple[float, float]


class Part(NamedTuple):
    power_w: float
    sustained_w: float


def share(curves: Sequence[Curve], power_w: float, sustained_w: float) -> list[Part]:
    """Each controller's part of the target. The parts add up to the target, even where it cannot be met."""
    fixed_w = np.array([curve.fixed_w for curve in curves])
    way = 1 if power_w >= fixed_w.sum() else -1
    branches = [curve.charge if way > 0 else curve.discharge for curve in curves]
    parts_w = fixed_w + way * _at_one_level(branches, abs(power_w - fixed_w.sum()))
    # What the continuous units cannot give is asked of the seats that have stepped units.
    stepped_w = np.array([np.ptp(curve.stepped_range_w) for curve in curves]) + 1e-9
    parts_w += (power_w - parts_w.sum()) * stepped_w / stepped_w.sum()
    return list(map(Part, parts_w.tolist(), _sustained_w(curves, sustained_w).tolist()))


def _at_one_level(branches: Sequence[Branch], wanted_w: float) -> Floats:
    rises_w = np.zeros(len(LEVELS))
    for first, power_w in branches:
        rises_w[first : first + len(power_w)] += np.diff(power_w, prepend=0.0)
    total_w = rises_w.cumsum()
    over = min(int(total_w.searchsorted(wanted_w)), len(LEVELS) - 1)
    under_w = np.array([branch.at(over - 1) for branch in branches])
    over_w = np.array([branch.at(over) for branch in branches])
    part = min((wanted_w - under_w.sum()) / rises_w[over], 1.0) if rises_w[over] > 0 else 1.0
    parts_w: Floats = under_w + part * (over_w - under_w)
    return parts_w


def _sustained_w(curves: Sequence[Curve], sustained_w: float) -> Floats:
    """Each controller's part of the sustained target.

    A controller keeps what its stepped units give and takes a share of the change, since each change writes to flash.
    """
    way = 1 if sustained_w >= 0 else -1
    given_w = np.array([max(way * curve.stepped_w, 0.0) for curve in curves])
    gap_w = abs(sustained_w) - given_w.sum()
    most_w = np.array([way * curve.stepped_range_w[way > 0] for curve in curves])
    weights = (given_w if gap_w < 0 else np.maximum(most_w - given_w, 0.0)) + 1e-9
    parts_w: Floats = way * (given_w + gap_w * weights / weights.sum())
    return parts_w
