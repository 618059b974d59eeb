"""From a local clock, which skips an hour in spring and repeats one in autumn, to UTC."""

from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple

import numpy as np

from wattflock_controller.foundation.arrays import Floats

_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_DAY_S = 86_400


class Localised(NamedTuple):
    seconds: Floats  # NaN for a time that the clock skips
    sorted_together: bool  # the two passes of a repeated hour were interleaved, so their order is a guess


def localise(wall_s: Floats, zone: tzinfo) -> Localised:
    """`wall_s` counts seconds since 1970 on the local clock, in the order of the file, which may run backwards."""
    if len(wall_s) > 1 and wall_s[0] > wall_s[-1]:
        forwards = localise(wall_s[::-1], zone)
        return forwards._replace(seconds=forwards.seconds[::-1])
    days, day_of = np.unique(wall_s // _DAY_S, return_inverse=True)
    edges_s = np.array(
        [[_offsets_s(zone, day * _DAY_S - 1)[0], _offsets_s(zone, (day + 1) * _DAY_S)[1]] for day in days]
    )
    edges_s = edges_s.reshape(-1, 2)
    seconds = wall_s - edges_s[day_of, 0]
    sorted_together = False
    for day in np.flatnonzero(edges_s[:, 0] != edges_s[:, 1]):
        rows = np.flatnonzero(day_of == day)
        before_s, after_s = np.array([_offsets_s(zone, each_s) for each_s in wall_s[rows].tolist()]).T
        second_pass = np.zeros(len(rows), bool)
        second_pass[before_s > after_s], interleaved = _second_pass(wall_s[rows][before_s > after_s])
        sorted_together |= interleaved
        seconds[rows] = np.where(before_s < after_s, np.nan, wall_s[rows] - np.where(second_pass, after_s, before_s))
    return Localised(seconds, sorted_together)


def standard_time(zone: tzinfo) -> tzinfo:
    offsets = [datetime(2020, month, 1, tzinfo=UTC).astimezone(zone).utcoffset() for month in (1, 7)]
    return timezone(min(offset for offset in offsets if offset is not None))


def _second_pass(wall_s: Floats) -> tuple[list[bool], bool]:
    """The second pass begins where the stamps step back. If they never do, each stamp's second row belongs to it."""
    steps_s = np.diff(wall_s, prepend=-np.inf)
    if (steps_s < 0).any():
        return (np.cumsum(steps_s < 0) % 2 == 1).tolist(), False
    return (steps_s == 0).tolist(), bool((steps_s == 0).sum() > 1)


def _offsets_s(zone: tzinfo, wall_s: float) -> tuple[float, float]:
    """Before and after a change of the clock. They differ only within the hour that is skipped or repeated."""
    stamp = _EPOCH + timedelta(seconds=float(wall_s))
    before, after = zone.utcoffset(stamp), zone.utcoffset(stamp.replace(fold=1))
    assert before is not None and after is not None  # noqa: PT018
    return before.total_seconds(), after.total_seconds()
