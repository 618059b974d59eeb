"""What is read back for the report of one program, and the score in the history."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import BigInteger, ColumnElement, Connection, Select, exists, func, literal_column, select

from wattflock_controller.foundation.arrays import Flags, Floats
from wattflock_controller.services.programs import Program

from . import schema
from .metered_energy import days_in, read_unit, rolled_up_until_ms, units_in
from .thinning import thinned_until_ms

_LONGEST_ROW_MS = 300_000
_LONGEST_INTERVAL_MS = 3_600_000


class ProgramRows(NamedTuple):
    start_s: Floats
    span_s: Floats
    asked_wh: Floats
    delivered_wh: Floats
    missed_wh: Floats
    assigned_wh: Floats


class UnitEnergy(NamedTuple):
    unit: str
    charged_wh: float
    discharged_wh: float


def load_program(connection: Connection, program_id: int) -> Program | None:
    stored = connection.scalar(select(schema.programs.c.program).where(schema.programs.c.id == program_id))
    return stored and Program.model_validate(stored)


def program_rows(connection: Connection, program_id: int) -> ProgramRows:
    table = schema.program_history
    columns = table.c.start_ms / 1000.0, *(table.c[name] for name in ProgramRows._fields[1:])
    rows = connection.execute(select(*columns).where(table.c.program_id == program_id).order_by(table.c.start_ms)).all()
    return ProgramRows(*np.array(rows, np.float64).reshape(-1, len(columns)).T)


def program_score(connection: Connection, program_id: int, rows: ProgramRows) -> float | None:
    """None if it did not regulate, or if that history has been thinned."""
    if not rows.assigned_wh.any() or 1000 * rows.start_s[0] < thinned_until_ms(connection):
        return None
    time_ms = schema.history.c.time_ms
    within = time_ms.between(schema.to_ms(rows.start_s[0]), schema.to_ms(rows.start_s[-1] + rows.span_s[-1]))
    score = connection.scalar(
        select(_score()).where(*_regulating(), within, _while_running(program_id, time_ms, time_ms))
    )
    return None if score is None else max(float(score), 0.0)


def scores_in_steps(start_ms: int, end_ms: int, step_ms: int) -> Select[Any]:
    """The score of each step of the history in which the fleet regulated."""
    time_ms, step = schema.history.c.time_ms, literal_column(str(int(step_ms)), BigInteger)
    bucket = time_ms // step * step
    query = select(bucket.label("time_ms"), _score().label("score"))
    return query.where(*_regulating(), time_ms >= start_ms, time_ms < end_ms).group_by(bucket)


def units_in_program(connection: Connection, program: Program, rows: ProgramRows) -> list[UnitEnergy]:
    """The energy under a lease, in each unit's metered intervals that overlap the program. The busiest come first."""
    if not len(rows.start_s):
        return []
    intervals = schema.intervals.c
    end_ms = intervals.start_ms + 1000 * intervals.duration_s
    first_ms, last_ms = schema.to_ms(rows.start_s[0]), schema.to_ms(rows.start_s[-1] + rows.span_s[-1])
    rolled_up_ms = rolled_up_until_ms(connection)
    query = (
        select(intervals.unit, func.sum(intervals.leased_charged_wh), func.sum(intervals.leased_discharged_wh))
        .where(intervals.start_ms.between(max(first_ms - _LONGEST_INTERVAL_MS, rolled_up_ms), last_ms))
        .where(intervals.leased_charged_wh + intervals.leased_discharged_wh > 0)
        .where(_while_running(program.id, intervals.start_ms, end_ms))
        .group_by(intervals.unit)
    )
    older = _older_energy(connection, program, rows, first_ms - _LONGEST_INTERVAL_MS, min(last_ms + 1, rolled_up_ms))
    totals_wh = defaultdict[str, Floats](lambda: np.zeros(2))
    for unit, *energy_wh in chain(connection.execute(query).all(), older):
        totals_wh[unit] += energy_wh
    # Rounded as the meters are, so that the order of adding does not show.
    ours = [UnitEnergy(unit, *total.round(3).tolist()) for unit, total in totals_wh.items() if _may_use(program, unit)]
    return sorted(ours, key=lambda row: (-row.charged_wh - row.discharged_wh, row.unit))


def _older_energy(
    connection: Connection, program: Program, rows: ProgramRows, start_ms: int, end_ms: int
) -> Iterator[UnitEnergy]:
    """What the query of `units_in_program` finds, for a time that may be rolled up. A unit comes once for each day."""
    begun_ms = np.round(1000 * rows.start_s)
    ran_until_ms = np.append(-np.inf, np.maximum.accumulate(begun_ms + 1000 * rows.span_s))

    def ran(first_ms: Floats | float, last_ms: Floats | float) -> Flags:
        overlaps: Flags = ran_until_ms[np.searchsorted(begun_ms, last_ms, side="right")] > first_ms
        return overlaps

    pick = itemgetter("start_ms", "duration_s", "leased_charged_wh", "leased_discharged_wh")
    for day in days_in(start_ms, end_ms):
        if not ran(day[0], day[1] + _LONGEST_INTERVAL_MS):
            continue
        for unit in (unit for unit in units_in(connection, *day) if _may_use(program, unit)):
            found = np.array([pick(row) for row in read_unit(connection, unit, *day)], np.float64).reshape(-1, 4)
            first_ms, duration_s, charged_wh, discharged_wh = found.T
            counted = ran(first_ms, first_ms + 1000 * duration_s) & (charged_wh + discharged_wh > 0)
            if counted.any():
                yield UnitEnergy(unit, charged_wh[counted].sum(), discharged_wh[counted].sum())


def _may_use(program: Program, unit: str) -> bool:
    return program.groups is None or unit.partition("/")[0] in program.groups


def _while_running(program_id: int, first_ms: ColumnElement[Any], last_ms: ColumnElement[Any]) -> ColumnElement[bool]:
    rows = schema.program_history.c
    begun = rows.start_ms.between(first_ms - 2 * _LONGEST_ROW_MS, last_ms)
    return exists().where(rows.program_id == program_id, begun, rows.start_ms + 1000 * rows.span_s > first_ms)


def _regulating() -> tuple[ColumnElement[bool], ...]:
    """A row that averages minutes hides the errors, so it is not scored."""
    history = schema.history.c
    return history.assigned_w > 0, history.target_w.is_not(None), history.span_s < 60


def _score() -> ColumnElement[Any]:
    """By the formula of `pjm-2025`, over every cycle."""
    history = schema.history.c
    asked_w = history.target_w - history.grid_limit_w
    scale_w = (func.avg(func.abs(asked_w - history.base_w)) + func.avg(history.assigned_w)) / 2
    return 1 - func.avg(func.abs(history.delivered_w - asked_w)) / scale_w
