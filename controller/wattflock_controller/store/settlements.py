"""Settling from the database, and keeping each revision."""

import logging
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from operator import itemgetter
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, Engine, Select, and_, func, select

from wattflock_controller.accounts.intervals import Intervals
from wattflock_controller.accounts.qualification import ROLLING_WINDOW_S, PeriodScore
from wattflock_controller.accounts.rules import RULES, Rules
from wattflock_controller.accounts.settlement import (
    Cycles,
    RegulationPay,
    Settlement,
    Terms,
    period_scores,
    regulation_pay,
    settle,
)
from wattflock_controller.accounts.statements import Revision
from wattflock_controller.foundation.arrays import Floats
from wattflock_controller.services.programs import Program
from wattflock_protocols import Info, InputError

from . import schema
from .database import audit
from .interval_blocks import IntervalRow
from .metered_energy import read_unit
from .thinning import thinned_until_ms

_log = logging.getLogger(__name__)

_HOUR_MS = 3_600_000
_DAY_MS = 86_400_000
_LONGEST_INTERVAL_MS = 86_400_000
_LONGEST_MONTH_MS = 31 * 86_400_000
_INTERVAL_COLUMNS = (  # in the order of the fields of `Intervals`
    *("start_ms", "received_ms", "duration_s", "clock_trusted"),
    *("leased_charged_wh", "leased_discharged_wh", "charged_wh", "discharged_wh", "soc"),
    *schema.RATINGS,
    *(name for name in Intervals._fields if name in schema.BASELINE_COLUMNS),
)


def settle_stored(engine: Engine, terms: Terms, actor: str) -> tuple[Revision, bool]:
    """The period's settlement, and whether it is new. If nothing has changed, nothing is written."""
    table = schema.settlements
    start_ms, end_ms = (schema.to_ms(moment.timestamp()) for moment in (terms.start, terms.end))
    with engine.connect() as connection:
        overlapping = select(table.c.id, table.c.start_ms, table.c.end_ms).where(
            table.c.start_ms < end_ms, table.c.end_ms > start_ms
        )
        found = connection.execute(overlapping.order_by(table.c.id.desc()).limit(1)).first()
        last = load_revision(connection, found.id) if found else None
        if last and found and (found.start_ms, found.end_ms) != (start_ms, end_ms):
            period = f"{last.settlement.start} to {last.settlement.end}"
            raise InputError(
                f"this overlaps the settlement of {period}, and would pay twice. Use the same dates to correct it"
            )
        terms = replace(terms, unprotected_until=_unprotected_until(connection, terms, start_ms))
        regulation = _regulation_pay(connection, terms, start_ms, end_ms, last)
        settlement = settle(terms, _units(connection, start_ms, end_ms), regulation.cents)
    settlement.hours_disqualified = regulation.hours_disqualified
    settlement.regulation_scores = list(regulation.scores)
    if not settlement.statements:
        raise InputError(f"no metered energy is stored for {terms.start} to {terms.end}")
    # A revision that was stored without its scores is not corrected only to add them.
    if last and last.settlement in (settlement, settlement.model_copy(update={"regulation_scores": []})):
        return last, False

    number, now_ms = last.number + 1 if last else 1, schema.to_ms(time.time())
    row = {"start_ms": start_ms, "end_ms": end_ms, "revision": number, "created_ms": now_ms}
    totals = {
        "currency": settlement.currency,
        "revenue_cents": settlement.revenue_cents,
        "owners_cents": settlement.owners_cents,
    }
    with engine.begin() as connection:
        insert = table.insert().values(row | totals | {"settlement": settlement.model_dump(mode="json")})
        revision = load_revision(connection, connection.execute(insert.returning(table.c.id)).scalar_one())
        audit(connection, actor, "settled", f"{terms.start} to {terms.end}, revision {number}")
    assert revision is not None
    return revision, True


def find_events(engine: Engine, start: datetime, end: datetime, ids: Sequence[int]) -> list[tuple[float, float]]:
    """When the programs with those ids ran in the period. With no ids, every `fixed` program that discharged."""
    table = schema.programs
    with engine.connect() as connection:
        stored = connection.scalars(select(table.c.program).where(table.c.over_ms > schema.to_ms(start.timestamp())))
        programs = [Program.model_validate(program) for program in stored]
    events = {}
    for program in programs:
        service = program.service.model_dump()
        chosen = program.id in ids if ids else service["kind"] == "fixed" and service["power_w"] < 0
        first_s, last_s = max(program.start, start).timestamp(), min(program.over_at, end).timestamp()
        if chosen and first_s < last_s:
            events[program.id] = first_s, last_s
    if missing := sorted(set(ids) - events.keys()):
        raise InputError(f"program {missing[0]} did not run from {start} to {end}")
    if not events:
        raise InputError("no fixed program discharged in this period. Name the events' programs with --event")
    return list(events.values())


def load_revision(connection: Connection, revision_id: int) -> Revision | None:
    table = schema.settlements
    if (row := connection.execute(select(table).where(table.c.id == revision_id)).first()) is None:
        return None
    before = select(table.c.settlement).where(table.c.start_ms == row.start_ms, table.c.revision == row.revision - 1)
    previous = connection.scalar(before)
    return Revision(
        row.id,
        row.revision,
        datetime.fromtimestamp(row.created_ms / 1000, UTC),
        Settlement.model_validate(row.settlement),
        Settlement.model_validate(previous) if previous else None,
    )


def unit_intervals(connection: Connection, unit: str, info: Info, start_ms: int, end_ms: int) -> Intervals:
    """An interval belongs to the period in which it begins. `info` is for those stored with no ratings."""
    rows = read_unit(connection, unit, start_ms - _LONGEST_INTERVAL_MS, end_ms)
    paid = (row for row in rows if row["start_ms"] < start_ms and _worked(row))
    paid_until_ms = max((row["start_ms"] + 1000 * row["duration_s"] for row in paid), default=0)
    pick = itemgetter(*_INTERVAL_COLUMNS)
    own = np.array([pick(row) for row in rows if row["start_ms"] >= start_ms], np.float64)
    columns = dict(zip(_INTERVAL_COLUMNS, own.reshape(-1, len(_INTERVAL_COLUMNS)).T, strict=True))
    for rating in schema.RATINGS:
        columns[rating][np.isnan(columns[rating])] = getattr(info, rating)
    start, received, *rest = columns.values()
    return Intervals._make((start / 1000, received / 1000, *rest, paid_until_ms / 1000))


def _worked(row: IntervalRow) -> bool:
    leased = row["leased_charged_wh"] + row["leased_discharged_wh"] > 0
    return leased or any(row[f"baseline_{name}"] not in (None, row[name]) for name in ("charged_wh", "discharged_wh"))


def _units(connection: Connection, start_ms: int, end_ms: int) -> Iterator[tuple[str, Intervals]]:
    for unit, info in sorted(connection.execute(select(schema.units)).all(), key=lambda row: row.unit):
        intervals = unit_intervals(connection, unit, Info.model_validate(info), start_ms, end_ms)
        if len(intervals.start_s):
            yield unit, intervals


def _unprotected_until(connection: Connection, terms: Terms, start_ms: int) -> dict[str, int]:
    """The last month for which each home had lost its protected rate, by the earlier periods' latest revisions."""
    months = max((t.protected.lost_for_months for t in terms.agreements.tariffs if t.protected), default=0)
    c = schema.settlements.c
    recent = c.end_ms <= start_ms, c.end_ms > start_ms - months * _LONGEST_MONTH_MS
    latest = select(func.max(c.id)).where(*recent).group_by(c.start_ms)
    return {
        line.unit: line.repayment.unprotected_until
        for stored in connection.scalars(select(c.settlement).where(c.id.in_(latest)).order_by(c.start_ms))
        for statement in Settlement.model_validate(stored).statements
        for line in statement.units
        if line.repayment and line.repayment.unprotected_until is not None
    }


def _regulation_pay(
    connection: Connection, terms: Terms, start_ms: int, end_ms: int, last: Revision | None
) -> RegulationPay:
    first_ms = connection.scalar(select(func.min(schema.history.c.time_ms)).where(_regulating(start_ms, end_ms)))
    if first_ms is None:
        return RegulationPay()
    if terms.regulation_prices is None:
        raise InputError("the fleet regulated in this period. Give --regulation-prices")
    if first_ms < thinned_until_ms(connection):
        if last is None:
            raise InputError("this period's history has been thinned, so its regulation can no longer be scored")
        _log.warning(
            "this period's history has been thinned, so regulation is paid as in revision %d, whatever its prices",
            last.number,
        )
        kept = last.settlement
        return RegulationPay(kept.regulation_cents, kept.hours_disqualified, kept.regulation_scores)
    rules = RULES[terms.rules]
    earlier = _earlier_scores(connection, rules, start_ms) if rules.disqualified_below else []
    return regulation_pay(terms, _cycles(connection, start_ms, end_ms), earlier)


def _earlier_scores(connection: Connection, rules: Rules, start_ms: int) -> list[PeriodScore]:
    """Enough of the regulation before `start_ms` to fill the rolling window, if there is that much.

    Thinned rows are never scored, because their averages hide errors. The settlements of that time stand in for them.
    """
    c = schema.history.c
    unthinned_ms = min(math.ceil(thinned_until_ms(connection) / _HOUR_MS) * _HOUR_MS, start_ms)
    scores: list[PeriodScore] = []
    until_ms = start_ms
    while not _fills_window(scores):
        latest_ms = connection.scalar(select(func.max(c.time_ms)).where(_regulating(unthinned_ms, until_ms)))
        if latest_ms is None:
            return _settled_scores(connection, unthinned_ms) + scores
        day_ms = max(latest_ms // _DAY_MS * _DAY_MS, unthinned_ms)
        scores = period_scores(rules, _cycles(connection, day_ms, until_ms)) + scores
        until_ms = day_ms
    return scores


def _settled_scores(connection: Connection, until_ms: int) -> list[PeriodScore]:
    """From the latest revisions, enough of the scores before `until_ms` to fill the rolling window."""
    c = schema.settlements.c
    latest = select(func.max(c.id)).where(c.start_ms < until_ms).group_by(c.start_ms).order_by(c.start_ms.desc())
    scores: list[PeriodScore] = []
    for revision_id in connection.scalars(latest).all():
        stored = connection.scalar(select(c.settlement["regulation_scores"]).where(c.id == revision_id)) or []
        scores = [score for score in map(PeriodScore._make, stored) if score.start_s < until_ms / 1000] + scores
        if _fills_window(scores):
            break
    return scores


def _fills_window(scores: Sequence[PeriodScore]) -> bool:
    return sum(score.served_s for score in scores) >= ROLLING_WINDOW_S


def _regulating(start_ms: int, end_ms: int) -> ColumnElement[bool]:
    c = schema.history.c
    return and_(c.time_ms >= start_ms, c.time_ms < end_ms, c.assigned_w > 0, c.target_w.is_not(None))


def _cycles(connection: Connection, start_ms: int, end_ms: int) -> Cycles:
    c = schema.history.c
    query = select(
        c.time_ms, c.span_s, c.target_w - c.grid_limit_w - c.base_w, c.delivered_w - c.base_w, c.assigned_w
    ).where(_regulating(start_ms, end_ms))
    time_ms, *rest = _columns(connection, query.order_by(c.time_ms))
    return Cycles(time_ms / 1000, *rest)


def _columns(connection: Connection, query: Select[*tuple[Any, ...]]) -> Floats:
    rows = [tuple(row) for row in connection.execute(query)]
    return np.array(rows, dtype=np.float64).reshape(len(rows), len(query.selected_columns)).T
