"""Learns how each continuous unit answers its setpoints: nothing for a dead time, and then a first-order lag.

The setpoints are run through every lag of a small grid. A dead time is only a look further back in those results. Each
unit gets the pair that has explained its reports best. The dead time includes the link's delay and the age of the
device's readings, which the controller cannot tell apart.
"""

import math

import numpy as np

from wattflock_controller.foundation.arrays import Floats, Rows

from .table import FleetTable

# The first of each is the quick unit that every unit is taken to be, until its reports show otherwise.
_DEAD_TIMES_S = np.array([0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7.5])
_LAGS_S = np.array([0.5, 1, 2, 3, 4, 5, 6.5, 8, 10, 13])
_OLDEST_REPORT_S = 4.0
_MOVING = 0.01  # of the rating. A report says nothing of a unit's speed unless a slow unit would be this far behind
_FEWEST_REPORTS = 5
_MUST_GAIN = 0.3  # of the quick model's error. No model explains a weak or a stalled unit, so those stay quick
_REMEMBERED_REPORTS = 30
_KNOWN_AFTER_REPORTS = 60  # such a unit is looked at less often, to save time
_RECHECK_EVERY_CYCLES = 60
_MOST_UNITS_A_CYCLE = 2000


class ResponseLearner:
    """Call `update` before each decision, and `commanded` after it. Both cover one unbroken run of cycles."""

    def __init__(self, cycle_s: float) -> None:
        self._cycle_s = cycle_s
        self._length = math.ceil((_DEAD_TIMES_S[-1] + _OLDEST_REPORT_S) / cycle_s) + 2
        self._errors_w = np.zeros((0, len(_DEAD_TIMES_S), len(_LAGS_S)), np.float32)
        self._reports = np.zeros(0, np.intp)
        self._lag = np.zeros(0, np.intp)  # each unit's place in _LAGS_S
        self._cycles = 0
        self._running = False
        # Rings with a row for each of the last cycles.
        self._at = np.zeros(self._length)
        self._command_w = np.zeros((self._length, 0))
        self._lagged_w = np.zeros((self._length, len(_LAGS_S), 0), np.float32)  # as the cycle began

    def stop(self, table: FleetTable) -> None:
        """What has been learnt is kept."""
        if self._running:
            self._running = False
            table.model_w[:] = table.next_model_w[:] = np.nan

    def update(self, table: FleetTable, now: float) -> None:
        """Learns from the new reports, and fills in the table's columns for the model."""
        if not self._running or len(table) != len(self._lag):
            self._start(table, now)
        before = self._cycles % self._length
        self._cycles += 1
        slot = self._cycles % self._length
        left = np.exp((self._at[before] - now) / _LAGS_S).astype(np.float32)[:, np.newaxis]
        command_w = self._command_w[before].astype(np.float32)
        self._lagged_w[slot] = command_w + (self._lagged_w[before] - command_w) * left
        self._at[slot] = now
        self.commanded(table, now)
        self._learn(table, self._worth_learning(table, self._at[before], slot))
        self._predict(table, now, slot)

    def commanded(self, table: FleetTable, now: float) -> None:
        leased = table.leased(now)
        power_w = table.sent_w if leased.all() else np.where(leased, table.sent_w, np.nan_to_num(table.power_w))
        self._command_w[self._cycles % self._length] = power_w

    def _start(self, table: FleetTable, now: float) -> None:
        """A unit that is new to the rings is taken to have been steady."""
        added = len(table) - len(self._lag)
        self._errors_w = np.pad(self._errors_w, ((0, added), (0, 0), (0, 0)))
        self._reports = np.pad(self._reports, (0, added))
        self._lag = np.pad(self._lag, (0, added))
        self._command_w = np.pad(self._command_w, ((0, 0), (0, added)))
        self._lagged_w = np.pad(self._lagged_w, ((0, 0), (0, 0), (0, added)))
        new = slice(len(table) - added if self._running else 0, None)
        self._command_w[:, new] = self._lagged_w[:, :, new] = np.nan_to_num(table.power_w[new])
        if not self._running:
            self._at[self._oldest_first()] = now - self._cycle_s * np.arange(self._length, 0, -1)
        self._running = True

    def _oldest_first(self) -> Rows:
        slots: Rows = np.arange(self._cycles + 1, self._cycles + 1 + self._length) % self._length
        return slots

    def _worth_learning(self, table: FleetTable, since: float, slot: int) -> Rows:
        wanted = table.continuous & (table.heard_at > since)
        if self._cycles % _RECHECK_EVERY_CYCLES:
            wanted &= self._reports < _KNOWN_AFTER_REPORTS
        if wanted.any():
            wanted &= np.abs(self._lagged_w[slot, -1] - self._command_w[slot]) > _MOVING * table.rating_w
            wanted &= ~np.isnan(table.power_w + table.in_force_w) & (table.report_delay_s < _OLDEST_REPORT_S / 2)
        rows = np.flatnonzero(wanted)
        if len(rows) > _MOST_UNITS_A_CYCLE:
            rows = rows[np.argpartition(self._reports[rows], _MOST_UNITS_A_CYCLE)[:_MOST_UNITS_A_CYCLE]]
        return rows

    def _learn(self, table: FleetTable, rows: Rows) -> None:
        if not len(rows):
            return
        # Each array has a row for each unit, a column for each dead time, and a layer for each lag.
        times = (table.measured_at[rows, np.newaxis] - _DEAD_TIMES_S)[:, :, np.newaxis]
        predicted_w = self._lagged_at(times, rows[:, np.newaxis, np.newaxis], np.arange(len(_LAGS_S)))
        missed_w = np.abs(predicted_w - table.power_w[rows, np.newaxis, np.newaxis])
        self._errors_w[rows] = (1 - 1 / _REMEMBERED_REPORTS) * self._errors_w[rows] + missed_w
        self._reports[rows] += 1

        errors_w = self._errors_w[rows].reshape(len(rows), -1)
        convincing = (errors_w.min(axis=1) < (1 - _MUST_GAIN) * errors_w[:, 0]) & (
            self._reports[rows] >= _FEWEST_REPORTS
        )
        dead_time, self._lag[rows] = np.divmod(errors_w.argmin(axis=1) * convincing, len(_LAGS_S))
        table.dead_time_s[rows] = _DEAD_TIMES_S[dead_time]
        table.lag_s[rows] = _LAGS_S[self._lag[rows]]
        table.response_learnt[rows] = self._reports[rows] >= _FEWEST_REPORTS

    def _predict(self, table: FleetTable, now: float, slot: int) -> None:
        table.heading_w = self._lagged_w[slot].take(self._lag * len(table) + np.arange(len(table))).astype(np.float64)
        table.model_w = table.heading_w.copy()
        command_w = self._command_w[slot]
        table.next_model_w = command_w + (table.heading_w - command_w) * np.exp(-self._cycle_s / table.lag_s)
        if len(late := np.flatnonzero(table.dead_time_s)):
            acting_since = now - table.dead_time_s[late]
            table.model_w[late] = self._lagged_at(acting_since, late, self._lag[late])
            table.next_model_w[late] = self._lagged_at(acting_since + self._cycle_s, late, self._lag[late])

    def _lagged_at(self, times: Floats, rows: Rows, lags: Rows) -> Floats:
        """What the commands to those units come to at those times, after those lags. The arguments broadcast."""
        order = self._oldest_first()
        slots = order[np.maximum(self._at[order].searchsorted(times, "right") - 1, 0)]
        command_w = self._command_w[slots, rows]
        left = np.exp(np.minimum(self._at[slots] - times, 0.0) / _LAGS_S[lags])
        lagged_w: Floats = command_w + (self._lagged_w[slots, lags, rows] - command_w) * left
        return lagged_w
