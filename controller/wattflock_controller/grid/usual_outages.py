"""Learns the hours in which a group usually has no grid, from what its units report."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime, tzinfo
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattflock_controller.dispatch.table import FleetTable
from wattflock_controller.foundation.arrays import Floats

from .timetable import DAY_MIN, Slot, joined

QUARTER_S = 900
_KEPT_QUARTERS = 7 * 96 + 1  # a week, and the quarter of an hour that is not over
_CUT_FROM_S = 120.0  # of a quarter of an hour. Less is a flicker
_WATCHED_FROM_S = 450.0
_LEAST_DAYS = 3
_FORGOTTEN_AFTER_DAYS = 3
_LONGEST_SHED_QUARTERS = 48  # a longer cut is a fault, and says nothing of the usual hours


class UsualHours(NamedTuple):
    slots: tuple[Slot, ...]
    days_cut: int  # the evidence, for the quarter of an hour that has the least
    days_watched: int


class PowerCutRecord:
    """One group's last week. A row is a quarter of an hour: its number since 1970, seconds watched, seconds cut."""

    def __init__(self, rows: Floats | None = None) -> None:
        self.rows = np.zeros((_KEPT_QUARTERS, 3)) if rows is None else rows.reshape(_KEPT_QUARTERS, 3).copy()

    def note(self, wall_s: float, span_s: float, *, cut: bool) -> None:
        number = int(wall_s // QUARTER_S)
        row = self.rows[number % _KEPT_QUARTERS]
        if row[0] != number:
            row[:] = number, 0.0, 0.0
        row[1] += span_s
        row[2] += span_s * cut

    def usual_hours(self, zone: tzinfo, wall_s: float) -> UsualHours | None:
        """The quarters of the local day that were cut on enough days, on half of the days at least, and lately."""
        seen = self._seen(wall_s)
        if not any(cut for _, cut in seen):
            return None
        days_by_minute = defaultdict(list)
        for number, cut in seen:
            local = datetime.fromtimestamp(number * QUARTER_S, zone)
            days_by_minute[60 * local.hour + local.minute].append(cut)
        usual = {
            minute: days
            for minute, days in days_by_minute.items()
            if sum(days) >= max(_LEAST_DAYS, len(days) / 2) and any(days[-_FORGOTTEN_AFTER_DAYS:])
        }
        if not usual:
            return None
        spans = joined((minute, minute + QUARTER_S // 60) for minute in usual)
        if len(spans) > 1 and spans[0][0] == 0 and spans[-1][1] == DAY_MIN:
            spans = [*spans[1:-1], (spans[-1][0], DAY_MIN + spans[0][1])]
        weakest = min(usual.values(), key=sum)
        return UsualHours(tuple(Slot(int(start), int(end)) for start, end in spans), sum(weakest), len(weakest))

    def _seen(self, wall_s: float) -> list[tuple[int, bool]]:
        """Each past quarter of an hour that counts, in order, and whether it was cut. One unheard does not count."""
        number, watched_s, cut_s = self.rows[self.rows[:, 0].argsort()].T
        age = wall_s // QUARTER_S - number
        cut = cut_s >= _CUT_FROM_S
        counted = (age > 0) & (age < _KEPT_QUARTERS) & (cut | (watched_s >= _WATCHED_FROM_S))
        quarters = zip(number[counted].astype(int).tolist(), cut[counted].tolist(), strict=True)
        seen: list[tuple[int, bool]] = []
        for was_cut, run in groupby(quarters, key=lambda quarter: quarter[1]):
            in_a_row = list(run)
            if not (was_cut and len(in_a_row) > _LONGEST_SHED_QUARTERS):
                seen += in_a_row
        return seen


def groups_cut(table: FleetTable, now: float, groups: Mapping[str, int]) -> dict[str, bool]:
    """Whether most of the units that are heard from have no grid. A group that is all silent is left out."""
    heard = table.online(now) & table.in_service & (table.power_cut | ~np.isnan(table.soc))
    units: NDArray[np.intp] = np.bincount(table.group[heard], minlength=len(groups))
    cut = np.bincount(table.group[heard & table.power_cut], minlength=len(groups))
    return {name: bool(2 * cut[number] > units[number]) for name, number in groups.items() if units[number]}
