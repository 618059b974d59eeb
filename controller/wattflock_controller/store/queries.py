"""What is read back from the database."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import BigInteger, Engine, Select, case, func, literal_column, or_, select

from wattflock_controller.feeds import Series
from wattflock_controller.services.programs import Program
from wattflock_controller.services.sites import KEPT_DAYS, Window
from wattflock_protocols import Info
from wattflock_protocols.topics import Address

from . import schema
from .learnt import Learnt, load_learnt
from .uploads import from_row

PAST_PROGRAMS_KEPT = 100


@dataclass(frozen=True)
class Stored:
    """What a controller needs in order to go on where the last one stopped."""

    units: dict[Address, Info] = field(default_factory=dict)
    programs: Sequence[Program] = ()
    open_alarms: Sequence[dict[str, Any]] = ()
    last_alarm_id: int = 0
    state: dict[str, Any] = field(default_factory=dict)
    uploads: dict[str, Series] = field(default_factory=dict)
    windows: Sequence[Window] = ()
    learnt: Learnt = field(default_factory=Learnt)


def load(engine: Engine, now_s: float, groups: Container[str] | None = None) -> Stored:
    """With the units of those groups, or of all."""
    programs, alarms = schema.programs, schema.alarms
    with engine.connect() as connection:
        last_program_id = connection.scalar(select(func.max(programs.c.id))) or 0
        ahead = programs.c.over_ms > schema.to_ms(now_s)
        recent = select(programs.c.id).where(~ahead).order_by(programs.c.over_ms.desc()).limit(PAST_PROGRAMS_KEPT)
        wanted = or_(ahead, programs.c.id.in_(recent), programs.c.id == last_program_id)  # no id is used twice
        still_open = or_(alarms.c.cleared_ms.is_(None), alarms.c.acknowledged_ms.is_(None))
        since_ms = schema.to_ms(now_s - KEPT_DAYS * 86_400)
        lately = select(schema.windows).where(schema.windows.c.start_ms >= since_ms).order_by(schema.windows.c.start_ms)
        return Stored(
            units={
                Address(*unit.split("/")): Info.model_validate(info)
                for unit, info in connection.execute(select(schema.units))
                if groups is None or unit.partition("/")[0] in groups
            },
            programs=list(map(Program.model_validate, connection.scalars(select(programs.c.program).where(wanted)))),
            open_alarms=[
                dict(row)
                for row in connection.execute(select(alarms).where(still_open).order_by(alarms.c.id)).mappings()
            ],
            last_alarm_id=connection.scalar(select(func.max(alarms.c.id))) or 0,
            state={key: value for key, value in connection.execute(select(schema.state))},  # noqa: C416
            uploads={row["name"]: from_row(row) for row in connection.execute(select(schema.uploads)).mappings()},
            windows=[Window(site, start_ms / 1000, *rest) for site, start_ms, *rest in connection.execute(lately)],
            learnt=load_learnt(connection, now_s, groups),
        )


def averaged_history(start_ms: int, end_ms: int, step_ms: int) -> Select[Any]:
    """History in steps, each the average over the time that was recorded in it."""
    history = schema.history
    step = literal_column(str(int(step_ms)), BigInteger)  # PostgreSQL cannot group by an expression with parameters
    bucket, span = history.c.time_ms // step * step, history.c.span_s
    averages = [
        (func.sum(column * span) / func.sum(case((column.is_not(None), span)))).label(column.name)
        for column in history.c
        if column.name not in ("time_ms", "span_s")
    ]
    query: Select[Any] = select(bucket.label("time_ms"), func.sum(span).label("span_s"), *averages)
    return query.where(history.c.time_ms >= start_ms, history.c.time_ms < end_ms).group_by(bucket).order_by(bucket)
