"""Ratings nested within ratings, and levelling SOC beneath them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags, Floats, Rows

_HALVINGS = 14  # a ten-thousandth of SOC. The total is exact however many there are


@dataclass(frozen=True)
class Tree:
    """The rated nodes of the grid, such as feeders and transformers.

    Node 0 is the grid at large, with no rating. A parent comes before its children.
    """

    parent: Rows
    rating_w: Floats

    @cached_property
    def paths(self) -> list[list[int]]:
        """The path from the top down to each node, without node 0."""
        paths: list[list[int]] = [[]]
        for node, parent in enumerate(self.parent.tolist()[1:], 1):
            paths.append([*paths[parent], node])
        return paths

    @cached_property
    def layers(self) -> list[Rows]:
        """For each depth, deepest first: the node of that depth that each node lies under, or 0."""
        depths = range(max(map(len, self.paths)))
        return [np.array([path[depth] if depth < len(path) else 0 for path in self.paths]) for depth in depths[::-1]]

    def add_up(self, node: Rows, values: Floats | Flags) -> Floats:
        """The sum beneath each node, of values that sit at `node`."""
        own = np.bincount(node, values, len(self.parent))
        sums: Floats = sum(
            (np.bincount(layer, own, len(own)).astype(np.float64) for layer in self.layers), np.zeros(len(own))
        )
        sums[0] = own.sum()
        return sums

    def least_above(self, values: Floats) -> Floats:
        """For each node, the least on its path."""
        values = np.append(np.inf, values[1:])
        least: Floats = np.minimum.reduce([np.full(len(values), np.inf), *(values[layer] for layer in self.layers)])
        return least


class PowerRange(NamedTuple):
    """The powers that each unit may take, and what is needed to level them."""

    low_w: Floats
    high_w: Floats
    soc: Floats
    w_per_soc: Floats
    base_w: Floats  # its power when nothing is asked of it: 0, or its baseline

    def of(self, units: Flags) -> "PowerRange":
        return PowerRange(*(column[units] for column in self))

    @property
    def rest_w(self) -> Floats:
        """The power in each unit's range that is nearest to `base_w`."""
        return np.minimum(np.maximum(self.low_w, self.base_w), self.high_w)


def hold_ratings(tree: Tree, node: Rows, other_w: Floats, units: PowerRange) -> PowerRange:
    """Narrow the units' ranges until any powers within them hold every rating, in both directions.

    `other_w` is the rest of each node's flow. No total that could have been reached is lost. Where a rating cannot be
    held the units do their best, and a lower node comes before a higher one.
    """
    units = PowerRange(*(column.copy() for column in units))
    for layer in tree.layers:
        group = layer[node]
        for bound_w, way in ((units.high_w, 1), (units.low_w, -1)):
            room_w = way * tree.rating_w - other_w
            excess_w = way * (np.bincount(group, bound_w, len(room_w)) - room_w)
            blocked = (excess_w > 0)[group]
            if blocked.any():
                bound_w[blocked] = level_each(group[blocked], room_w, units.of(blocked))
    return units


def level_each(group: Rows, wanted_w: Floats, units: PowerRange) -> Floats:
    """Bring each group as near to its total as it can come. The emptiest charge most, and the fullest give most."""

    def totals_w(power_w: Floats) -> Floats:
        return np.bincount(group, power_w, len(wanted_w)).astype(np.float64, copy=False)

    def at(level: Floats) -> Floats:
        return np.minimum(np.maximum(units.base_w + units.w_per_soc * (level[group] - units.soc), low_w), high_w)

    rest_w = units.rest_w
    charging = (wanted_w >= totals_w(rest_w))[group]
    low_w = np.where(charging, rest_w, units.low_w)
    high_w = np.where(charging, units.high_w, rest_w)
    lowest = (units.soc + (low_w - units.base_w) / units.w_per_soc).min(initial=0.0)
    width = (units.soc + (high_w - units.base_w) / units.w_per_soc).max(initial=1.0) - lowest
    level = np.full(len(wanted_w), lowest)
    for _ in range(_HALVINGS):
        width /= 2
        level += width * (totals_w(at(level + width)) < wanted_w)
    under_w = at(level)
    over_w = at(level + width)
    span_w = totals_w(over_w - under_w)
    part = np.divide(wanted_w - totals_w(under_w), span_w, out=np.zeros(len(span_w)), where=span_w > 0)
    power_w: Floats = np.clip(under_w + np.clip(part, 0, 1)[group] * (over_w - under_w), low_w, high_w)
    return power_w
