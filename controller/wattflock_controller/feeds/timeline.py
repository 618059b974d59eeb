"""The samples of all of a series' tables, in UTC and in order, with each moment once."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wattflock_controller.foundation.arrays import Floats
from wattflock_protocols import InputError

from .local_time import Localised, localise, standard_time
from .options import ReadOptions
from .rows import Row
from .samples import Samples, is_outside
from .selection import listed
from .stamps import find_zone
from .stated_clock import clock_of
from .table import Table

_RUN = 6  # steps
_DAY_S = 86_400


class Timeline(NamedTuple):
    seconds: Floats
    numbers: Floats  # a row for each: the value, and then the extras. NaN where blank
    dated: bool
    stamps_are_ends: bool
    clock_known: bool
    fixed_offset: str | None  # that all its stamps name
    notes: list[str]


def check_alike(traits: list[tuple[Table, object]]) -> None:
    for table, trait in traits:
        if trait != traits[0][1]:
            raise InputError(
                f"{table.name} differs from {traits[0][0].name} in layout or unit. Give them one at a time"
            )


def timeline_of(samples: list[Samples], options: ReadOptions) -> Timeline:
    samples = [each for each in samples if len(each.lines)] or samples[:1]
    layout, dated = samples[0].part.layout, samples[0].dated
    conventions = [(each.part.table, (_stamps_are_ends(each, options), each.dated)) for each in samples]
    check_alike(list(conventions))
    ends = conventions[0][1][0]
    notes = [note for each in samples for note in each.notes]
    needs_clock = dated and any(np.isnan(each.offset_s).any() for each in samples)
    clock = clock_of(layout, options.timezone, notes if needs_clock else [])
    zone = find_zone(clock if clock and dated else "UTC")
    in_utc = [_in_utc(each, zone, ends=ends) for each in samples]
    if any(_skipped(each, found) for each, found in zip(samples, in_utc, strict=True)):
        notes.append("It has values in an hour that summer time skips, so it is read in standard time all year.")
        in_utc = [_in_utc(each, standard_time(zone), ends=ends) for each in samples]
    if any(found.sorted_together for found in in_utc):
        notes.append("The hour that autumn repeats is sorted, so each stamp's first row is taken for the earlier one.")
    offsets_s = np.unique(np.concatenate([np.unique(each.offset_s) for each in samples]))
    clock_known = bool(clock) or not dated or not np.isnan(offsets_s).any()
    if not clock_known:
        notes.append("Its stamps name no zone, and are taken as UTC. Give --timezone if they are local.")
    if dated and not (ends or options.stamps or layout.gives_starts) and _look_like_ends(samples):
        notes.append("Its stamps are taken as starts, but they end on a midnight. If they are ends, give --stamps end.")
    seconds, numbers = _merged(samples, [found.seconds for found in in_utc], options, notes, clock_known=clock_known)
    fixed = _offset_name(offsets_s[0]) if len(offsets_s) == 1 and not np.isnan(offsets_s[0]) else None
    if layout.zone_abbreviation:
        fixed = fixed or clock
    return Timeline(seconds, numbers, dated, ends, clock_known, fixed, notes)


def durations_s(starts_s: Floats) -> Floats:
    """Each lasts until the next, unless that is well beyond the usual step there. Then the rest is a gap."""
    steps_s = np.diff(starts_s)
    usual_s = np.sort(steps_s)[(len(steps_s) - 1) // 2]
    # A longer step is the usual one only within a run of such, so that a few gaps in a row are still gaps.
    shortest_s = sliding_window_view(np.pad(steps_s, _RUN - 1), _RUN).min(axis=1)
    longest_s = np.maximum(sliding_window_view(shortest_s, _RUN).max(axis=1), usual_s)
    before_s = np.append(usual_s, longest_s[:-1])
    found_s = np.where(steps_s < 1.5 * longest_s, steps_s, np.minimum(before_s, longest_s))
    return np.append(found_s, min(np.median(steps_s[-5:]), longest_s[-1]))


def _stamps_are_ends(samples: Samples, options: ReadOptions) -> bool:
    layout = samples.part.layout
    if layout.gives_starts or samples.are_ranges:
        return False
    if options.stamps:
        return options.stamps == "end"
    if layout.stamps_are_ends or layout.stamps_are_ends_below_s is None:
        return layout.stamps_are_ends
    steps_s = np.diff(np.unique(samples.wall_s))
    return len(steps_s) > 0 and bool(np.median(steps_s) < layout.stamps_are_ends_below_s)


def _look_like_ends(samples: list[Samples]) -> bool:
    """The first is one step after a midnight, and the last is on one."""
    wall_s = np.unique(np.concatenate([each.wall_s for each in samples]))
    plain = samples[0].part.layout.name == "plain table" and not samples[0].are_ranges and len(wall_s) > 2
    return bool(plain and wall_s[-1] % _DAY_S == 0 and wall_s[0] % _DAY_S == wall_s[1] - wall_s[0])


def _in_utc(samples: Samples, zone: tzinfo, *, ends: bool) -> Localised:
    """At a change of the clock, some publishers write an interval's end on the clock that the interval ran on."""
    local = np.isnan(samples.offset_s)
    tried = []
    for earlier_s in (0.0, 0.001)[: 1 + ends]:
        seconds = samples.wall_s - samples.offset_s
        found = localise(samples.wall_s[local] - earlier_s, zone) if local.any() else Localised(seconds[local], False)
        seconds[local] = np.round(found.seconds + earlier_s, 6 if not earlier_s else 3)
        tried.append(found._replace(seconds=seconds + samples.later_s))
    if len(tried) == 1:
        return tried[0]
    return max(tried, key=lambda each: len(np.unique(each.seconds[~np.isnan(each.seconds)])))


def _skipped(samples: Samples, found: Localised) -> bool:
    return bool((np.isnan(found.seconds) & ~np.isnan(samples.numbers[:, 0])).any())


def _merged(
    samples: list[Samples], seconds_of: list[Floats], options: ReadOptions, notes: list[str], *, clock_known: bool
) -> tuple[Floats, Floats]:
    """Exports overlap, and one day's closing midnight is the next day's first row. Of such rows the last counts."""
    seconds, numbers = np.concatenate(seconds_of), np.concatenate([each.numbers for each in samples])
    has_value = ~np.isnan(numbers[:, 0])
    order = np.lexsort((has_value, seconds))
    order = order[~np.isnan(seconds[order])]
    repeated = np.diff(seconds[order]) == 0
    clashes = np.flatnonzero(repeated & has_value[order[:-1]] & (np.diff(numbers[order, 0]) != 0))
    if len(clashes) and not samples[0].part.layout.column_per_day:
        wall_s = np.concatenate([each.wall_s for each in samples])
        for place in clashes.tolist():
            if not (samples[0].dated and is_outside(wall_s[order[place]], (options.first, options.last))):
                raise _clash(samples, order[place : place + 2].tolist(), clock_known=clock_known)
        numbers[np.isin(seconds, seconds[order[clashes]])] = np.nan
        notes.append(f"{len(clashes)} stamps outside the dates come twice with different values, and are left out.")
    last = order[np.append(~repeated, True)] if len(order) else order
    return seconds[last], numbers[last]


def _clash(samples: list[Samples], places: list[int], *, clock_known: bool) -> InputError:
    (_, before, _, was), (each, row, text, value) = (_row_at(samples, place) for place in places)
    part = each.part
    for label in part.layout.labels:
        if row.cell(label) != before.cell(label):
            names = listed({other.cell(label) for other in part.rows()} - {""})
            return part.table.error(
                row, f"{text} has a row for each of several series. Pick one with --select: {names}"
            )
    hint = "" if clock_known else " If its clock changes, give --timezone."
    return part.table.error(row, f"{text} comes twice, with {was:g} and {value:g}.{hint}")


def _row_at(samples: list[Samples], place: int) -> tuple[Samples, Row, str, float]:
    for each in samples:
        if place < len(each.lines):
            line = each.lines[place]
            row, text = next(found for found in each.part.stamped() if found[0].line == line)
            return each, row, text, each.numbers[place, 0]
        place -= len(each.lines)
    raise IndexError(place)


def _offset_name(offset_s: float) -> str:
    minutes = round(offset_s / 60)
    return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
