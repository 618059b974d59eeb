"""The database's size for each unit-year of five-minute intervals, without the roll-up and with it.

Ten units' made-up intervals for a fifth of a year are stored in the order of their arrival, and rolled up by the real
code. The sizes include the indexes, and leave out free space, which the database uses again.
"""

import argparse
import random
import tempfile
import time
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path
from typing import Any

from sqlalchemy import Engine, Table, func, select
from year_agents import made_up_interval

from wattflock.output import print_result
from wattflock_controller.store import roll_up, schema
from wattflock_controller.store.database import open_database, upsert
from wattflock_controller.store.thinning import thin
from wattflock_simulator.cluster.postgres import Postgres

UNITS, DAYS, INTERVAL_S = 10, 73, 300
START_S = 1_735_689_600
SAMPLE_ROWS = 20_000


def used_bytes(engine: Engine, *tables: Table) -> int:
    with engine.connect() as connection:
        if engine.dialect.name == "postgresql":
            return sum(connection.scalar(select(func.pg_total_relation_size(table.name))) or 0 for table in tables)
        pages = "SELECT sum(pgsize) FROM dbstat JOIN sqlite_master USING (name) WHERE tbl_name = ?"
        return sum(connection.exec_driver_sql(pages, (table.name,)).scalar_one() for table in tables)


def store_intervals(engine: Engine) -> None:
    ended_s = [float(START_S)] * UNITS
    for day in range(DAYS):
        rows = []
        for counter in range(288 * day + 1, 288 * (day + 1) + 1):
            for unit, start_s in enumerate(ended_s):
                ended_s[unit] = START_S + counter * INTERVAL_S + random.uniform(0, 2)  # at a poll
                leased_w = random.uniform(-3000, 3000) if counter % 288 < 72 else 0.0  # for six hours of the day
                row = made_up_interval(counter, start_s, ended_s[unit] - start_s, leased_w, random.random())
                row["start_ms"] = schema.to_ms(datetime.fromisoformat(row.pop("start")).timestamp())
                row["received_ms"] = schema.to_ms(ended_s[unit] + random.random())
                row |= {"unit": f"street-01/home-{unit:04}", "journal_id": "9f2c41d07ab3"}
                rows.append(row | dict(zip(schema.RATINGS, (10_000.0, 5000.0, 5000.0), strict=True)))
        with engine.begin() as connection:
            connection.execute(schema.intervals.insert(), rows)


def roll_all_up(engine: Engine) -> float:
    """Returns the processor time of the longest step, in this process."""
    period = {"start_ms": 1000 * START_S, "end_ms": 1000 * (START_S + DAYS * 86_400), "revision": 1, "created_ms": 0}
    money = {"currency": "", "revenue_cents": 0, "owners_cents": 0, "settlement": {}}
    with engine.begin() as connection:
        connection.execute(schema.settlements.insert(), period | money)
        upsert(connection, schema.state, [{"key": roll_up.POLICY, "value": 1}])
    longest_s = 0.0
    more = True
    while more:
        began = time.thread_time()
        with engine.begin() as connection:
            more = thin(connection, START_S + (DAYS + 2) * 86_400)
        longest_s = max(longest_s, time.thread_time() - began)
    with engine.connect() as connection:
        if left := connection.scalar(select(func.count()).select_from(schema.intervals)):
            raise SystemExit(f"{left} intervals were not rolled up")
    return longest_s


def row_bytes(engine: Engine, table: Table) -> float:
    """Of a table that grows with time, and not with the fleet."""

    def value(name: str, number: int) -> Any:
        keys = {"site": "substation", "program_id": number // 288}
        return 1000 * (START_S + number) if name.endswith("_ms") else keys.get(name, random.random())

    rows = [{column.name: value(column.name, number) for column in table.c} for number in range(SAMPLE_ROWS)]
    with engine.begin() as connection:
        connection.execute(table.insert(), rows)
    return used_bytes(engine, table) / SAMPLE_ROWS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--postgresql", action="store_true", help="start a PostgreSQL server, in place of SQLite")
    options = parser.parse_args()
    random.seed(1)
    with ExitStack() as stack:
        url = stack.enter_context(closing(Postgres())).new_database() if options.postgresql else None
        engine = open_database(url, Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(engine.dispose)
        store_intervals(engine)
        plain = used_bytes(engine, schema.intervals)
        longest_s = roll_all_up(engine)
        unit_years = UNITS * DAYS / 365
        cycle_bytes = row_bytes(engine, schema.history)
        figures = {
            "unit_year_mb": plain / unit_years / 1e6,
            "unit_year_rolled_up_mb": used_bytes(engine, schema.interval_blocks) / unit_years / 1e6,
            "longest_step_cpu_s": longest_s,
            "history_62_days_mb": cycle_bytes * 62 * 43_200 / 1e6,
            "thinned_history_year_mb": cycle_bytes * 365 * 288 / 1e6,
            "program_year_mb": row_bytes(engine, schema.program_history) * 365 * 288 / 1e6,
            "site_year_mb": row_bytes(engine, schema.windows) * 365 * 96 / 1e6,
        }
    print_result({name: round(figure, 2) for name, figure in figures.items()}, as_json=True)


if __name__ == "__main__":
    main()
