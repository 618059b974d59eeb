"""Old history is averaged, old alarms go, and settled energy is rolled up. Nothing else is ever touched."""

from sqlalchemy import Connection, delete, func, select

from . import schema
from .database import read_state, upsert
from .queries import averaged_history
from .roll_up import roll_up

_DAY_MS = 86_400_000
_EVERY_CYCLE_KEPT_MS = 62 * _DAY_MS  # a month, and another in which to settle it
_THINNED_MS = 300_000
_ALARMS_KEPT_MS = 400 * _DAY_MS
_DONE_UNTIL = "history_thinned_until_ms"
_THINNING = 0x7468696E  # a lock's number


def thinned_until_ms(connection: Connection) -> int:
    return int(read_state(connection, _DONE_UNTIL) or 0)


def thin(connection: Connection, now_s: float) -> bool:
    """One short step. Returns whether there may be more to do."""
    shared = connection.dialect.name == "postgresql"
    if shared and not connection.scalar(select(func.pg_try_advisory_xact_lock(_THINNING))):
        return False  # another controller of the cluster is doing it
    alarms = schema.alarms
    now_ms = schema.to_ms(now_s)
    connection.execute(delete(alarms).where(alarms.c.cleared_ms < now_ms - _ALARMS_KEPT_MS))
    return _thin_history(connection, now_ms) or roll_up(connection, now_s)


def _thin_history(connection: Connection, now_ms: int) -> bool:
    """Up to a day of it."""
    history = schema.history
    done_ms = thinned_until_ms(connection)
    oldest_ms = connection.scalar(select(func.min(history.c.time_ms)).where(history.c.time_ms >= done_ms))
    limit_ms = (now_ms - _EVERY_CYCLE_KEPT_MS) // _THINNED_MS * _THINNED_MS
    if oldest_ms is None or oldest_ms >= limit_ms:
        return False
    start_ms = oldest_ms // _THINNED_MS * _THINNED_MS
    end_ms = min(start_ms + _DAY_MS, limit_ms)
    averages = [dict(row) for row in connection.execute(averaged_history(start_ms, end_ms, _THINNED_MS)).mappings()]
    connection.execute(delete(history).where(history.c.time_ms >= start_ms, history.c.time_ms < end_ms))
    connection.execute(history.insert(), averages)
    upsert(connection, schema.state, [{"key": _DONE_UNTIL, "value": end_ms}])
    return True
