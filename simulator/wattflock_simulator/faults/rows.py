"""A row that the database refuses for good, and whether the rows after it are stored."""

import itertools
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from sqlalchemy import Engine, select

from wattflock_controller.store import schema
from wattflock_simulator.cluster.local_cluster import LocalCluster

from .clocks import true_time

REFUSED, LATER = "refused-row", "later-row"  # the names of programs
_AHEAD = timedelta(days=30)  # beyond any jump of a clock, so that they never run
_RULES = {
    "postgresql": f"ALTER TABLE programs ADD CONSTRAINT refused CHECK (strpos(program::text, '{REFUSED}') = 0)",
    "sqlite": f"CREATE TRIGGER refused BEFORE INSERT ON programs WHEN instr(NEW.program, '{REFUSED}') "
    "BEGIN SELECT RAISE(ABORT, 'this row is refused'); END",
}


def refuse_rows(engine: Engine) -> None:
    """The controller cannot know this rule, so no check of its own input can keep the row from the database."""
    with engine.begin() as connection:
        connection.exec_driver_sql(_RULES[engine.dialect.name])


class Programs:
    """Small programs that serve only as rows."""

    def __init__(self, cluster: LocalCluster) -> None:
        self._cluster = cluster
        self._hours = itertools.count()

    async def add(self, name: str) -> bool:
        """Whether a coordinator took it."""
        start = datetime.fromtimestamp(true_time(), UTC) + _AHEAD + timedelta(hours=next(self._hours))
        end = start + timedelta(seconds=10)
        service = {"kind": "schedule", "steps": [{"after_s": 0, "power_w": 0}]}
        program = {"name": name, "service": service, "start": start.isoformat(), "end": end.isoformat()}
        with suppress(OSError):
            await self._cluster.call("POST", "programs", program)
            return True
        return False

    def stored(self) -> set[str]:
        with self._cluster.engine.connect() as connection:
            return {program["name"] for program in connection.scalars(select(schema.programs.c.program))}
