"""Finds the next outage of many groups at many times. Timetables give thousands of outages, too many for a loop."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wattflock_controller.foundation.arrays import Floats

_GROUP_STRIDE_S = 2**36  # later than any time, so that one sorted array can hold the times of every group
_WHOLE_FLEET = 0


class _Sorted(NamedTuple):
    """The outages that ask for one SOC, by group and then by end. Each time has its group's stride added."""

    end_s: NDArray[np.int64]
    first_start_s: NDArray[np.int64]  # of this outage and all that follow it


class OutageIndex:
    def __init__(self, outages: Iterable[tuple[str | None, float, float, float]]) -> None:
        """Each outage is its group, its SOC, its start and its end. Times are rounded outwards to a second."""
        self._numbers: dict[str | None, int] = {None: _WHOLE_FLEET}
        rows_by_soc = defaultdict(list)
        for group, soc, start_s, end_s in outages:
            number = self._numbers.setdefault(group, len(self._numbers))
            rows_by_soc[soc].append((number, start_s, end_s))
        self._by_soc = {soc: _sort(np.array(rows)) for soc, rows in rows_by_soc.items()}

    def __bool__(self) -> bool:
        return bool(self._by_soc)

    def next_starts(self, groups: Sequence[str], times_s: Floats) -> Iterator[tuple[float, Floats]]:
        """Each SOC that is asked for, with the start of the first outage for that SOC that is not over.

        The starts have a row for each group and a column for each time. They are infinite where there is no outage.
        """
        strides_s = _GROUP_STRIDE_S * self._numbers_of(groups)[:, None]
        whole_s = np.floor(times_s).astype(np.int64)
        for soc, outages in self._by_soc.items():
            found_s = outages.first_start_s[outages.end_s.searchsorted(strides_s + whole_s, "right")] - strides_s
            starts_s = np.where(found_s < _GROUP_STRIDE_S, found_s, np.inf)
            yield soc, np.minimum(starts_s[1:], starts_s[0])

    def first_starts_s(self, groups: Sequence[str], times_s: Floats) -> Floats:
        """The same as `next_starts`, whatever the SOC."""
        first_s = np.full((len(groups), len(times_s)), np.inf)
        for _, starts_s in self.next_starts(groups, times_s):
            first_s = np.minimum(first_s, starts_s)
        return first_s

    def starts_and_ends_s(self, groups: Sequence[str]) -> tuple[Floats, Floats]:
        """The times at which those groups lose the grid, and those at which they may get it back."""
        starts_s, ends_s = np.zeros(0), np.zeros(0)
        for outages in self._by_soc.values():
            wanted = np.isin(outages.end_s // _GROUP_STRIDE_S, self._numbers_of(groups))
            starts_s = np.union1d(starts_s, outages.first_start_s[:-1][wanted] % _GROUP_STRIDE_S)
            ends_s = np.union1d(ends_s, outages.end_s[wanted] % _GROUP_STRIDE_S)
        return starts_s, ends_s

    def _numbers_of(self, groups: Sequence[str]) -> NDArray[np.int64]:
        """The whole fleet's number comes first."""
        return np.array([_WHOLE_FLEET, *(self._numbers.get(group, _WHOLE_FLEET) for group in groups)], np.int64)


def _sort(rows: Floats) -> _Sorted:
    strides_s = _GROUP_STRIDE_S * rows[:, 0].astype(np.int64)
    start_s = strides_s + np.floor(rows[:, 1]).astype(np.int64)
    end_s = strides_s + np.ceil(rows[:, 2]).astype(np.int64)
    order = end_s.argsort()
    start_s = np.append(start_s[order], np.iinfo(np.int64).max)
    return _Sorted(end_s[order], np.minimum.accumulate(start_s[::-1])[::-1])
