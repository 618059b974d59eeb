"""The part of the fleet that one program has, while several run at once."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Flags

from .table import FleetTable
from .target import Target


class Scope(NamedTuple):
    groups: frozenset[str] | None = None  # None: all
    without: frozenset[str] = frozenset()  # those that a higher priority has

    @property
    def key(self) -> str:
        """The same on every controller."""
        return f"{'*' if self.groups is None else ','.join(sorted(self.groups))}!{','.join(sorted(self.without))}"

    def units(self, table: FleetTable, numbers: Mapping[str, int]) -> Flags:
        """`numbers` has each group's number in the table."""
        named = self.without if self.groups is None else self.groups - self.without
        is_named = np.isin(table.group, [numbers[group] for group in named if group in numbers])
        return ~is_named if self.groups is None else is_named

    def of(self, table: FleetTable, numbers: Mapping[str, int]) -> FleetTable:
        return table if self == WHOLE_FLEET else table.within(self.units(table, numbers))


WHOLE_FLEET = Scope()


class ScopedTarget(NamedTuple):
    units: Flags
    target: Target | None  # None leaves the units as they are
