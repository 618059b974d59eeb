"""Brings the units' reports to the instant of each cycle, so that a score compares powers of the same moment.

At a cycle, the last reports are up to a poll old. Once a unit's next report has come, its power at the cycle lies on
the line between the two. So each cycle's delivered power is corrected a little later, from measurements alone.
"""

from typing import NamedTuple

import numpy as np

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.dispatch.target import Basis
from wattflock_controller.foundation.arrays import Floats

_LONGEST_GAP_S = 20.0  # a unit that is silent for longer is not counted in the gap


class Correction(NamedTuple):
    age_s: float  # of the cycle
    power_w: float  # to add to its delivered power


class Alignment:
    def __init__(self) -> None:
        self._cycles_at = np.zeros(0)
        self._corrections_w = np.zeros(0)
        # Of each unit's report before its newest.
        self._measured_at = self._heard_at = self._silent_at = self._counted_w = np.zeros(0)

    def update(self, table: FleetTable, basis: Basis, now: float, *, scored: bool) -> list[Correction]:
        """Call it with the table that the cycle at `now` adds up. Returns the corrections that are now final."""
        if not (scored or len(self._cycles_at)):
            return []
        counted_w = (
            table.change_w if basis == "grid" else table.power_w * (table.in_scope & ~np.isnan(table.in_force_w))
        )
        if scored and len(self._cycles_at):
            self._correct(table, counted_w)
        self._measured_at, self._heard_at = table.measured_at, table.heard_at.copy()
        self._silent_at, self._counted_w = table.silent_at, counted_w.copy()

        final = (self._cycles_at < now - _LONGEST_GAP_S) | (not scored)
        ages_s = now - self._cycles_at[final]
        corrections = list(map(Correction, ages_s.tolist(), self._corrections_w[final].tolist()))
        self._cycles_at = np.append(self._cycles_at[~final], [now] * scored)
        self._corrections_w = np.append(self._corrections_w[~final], [0.0] * scored)
        return corrections

    def _correct(self, table: FleetTable, counted_w: Floats) -> None:
        known = len(self._heard_at)
        new = (table.heard_at[:known] > self._heard_at) & ~np.isnan(counted_w[:known] + self._counted_w)
        rows = np.flatnonzero(new & (table.heard_at[:known] < self._silent_at + _LONGEST_GAP_S))
        until = table.measured_at[rows]
        since = self._measured_at[rows]
        # A unit that reports slowly reports a change at its next poll, so the change came after the poll before.
        since = np.where(table.report_s[rows] > 0, np.maximum(since, until - table.poll_s[rows]), since)
        cycles_at = self._cycles_at[:, np.newaxis]
        done = np.clip((cycles_at - since) / np.maximum(until - since, 1e-3), 0.0, 1.0)
        left_out = cycles_at >= self._silent_at[rows]
        before_w = self._counted_w[rows]
        self._corrections_w += (done * (counted_w[rows] - before_w) + left_out * before_w).sum(axis=1)
