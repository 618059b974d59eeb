"""One row that the database will never take holds up no other, and an outage loses none."""

import io
import json
import zipfile
from datetime import UTC, datetime

import openpyxl
import pytest
from sqlalchemy import select, text

from tests.support.application import client, opened, token_for
from tests.support.fleet import info
from tests.support.waiting import until
from wattflock_controller.store import schema
from wattflock_controller.store.database import open_database
from wattflock_controller.store.writer import Writer
from wattflock_protocols import Interval, Metered
from wattflock_protocols.topics import Address
from wattflock_simulator.cluster.postgres import Postgres


def entry(detail):
    return {"time_ms": 1, "actor": "test", "action": "test", "detail": detail}


def column(engine, name):
    with engine.connect() as connection:
        return connection.scalars(select(name).order_by(name)).all()


def set_aside(folder):
    return [json.loads(line) for line in (folder / "rejected-rows.jsonl").read_text().splitlines()]


async def test_a_workbook_with_nul_in_its_heading_is_refused_at_the_door(postgres, tmp_path):
    book, saved, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in [("time", "price HERE (EUR/MWh)"), *((f"2026-03-01T0{hour}:00Z", 50) for hour in range(4))]:
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as before, zipfile.ZipFile(changed, "w") as after:
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(b"HERE", b"_x0000_"))
    url = postgres.new_database()
    token = token_for(tmp_path, url=url)
    async with opened(tmp_path, database={"url": url}) as application, client(application.url, token) as api:
        answer = await api.put("series/prices", content=changed.getvalue())
        assert (answer.status_code, "NUL" in answer.text) == (422, True), answer.text
        application.controller.operator_state.audit("test", "noted", "any\0text")
        await application.context.stored()
        assert "any\\x00text" in column(application.context.engine, schema.audit.c.detail)


async def test_a_rejected_row_is_set_aside_and_those_around_it_are_stored_once(database_url, tmp_path):
    engine = open_database(database_url, tmp_path)
    writer, acks = Writer(engine, tmp_path), []
    writer.confirm = acks.extend
    for detail in ("a", None, "b", "half \ud800", "c"):
        writer.put(schema.audit, entry(detail))
    writer.put(schema.state, {"key": "odd", "value": {1j}})
    writer.put(schema.state, {"key": "later", "value": 1})
    figures = dict.fromkeys(("span_s", "base_w", "assigned_w", "up_w", "down_w", "stored_wh", "units_online"), 1)
    now_ms = schema.to_ms(datetime.now(UTC).timestamp())  # since the writer thins old cycles as soon as it has them
    for after_ms, delivered_w in ((1, 5), (2, None), (3, 5)):
        writer.add_history(figures | {"time_ms": now_ms + after_ms, "delivered_w": delivered_w})
    energy = dict.fromkeys(("charged_wh", "discharged_wh", "leased_charged_wh", "leased_discharged_wh"), 1)
    good = Interval(counter=1, start=datetime.now(UTC), duration_s=300, clock_trusted=True, **energy)
    for unit, interval in (("bad", good.model_copy(update={"counter": 2**70})), ("good", good)):
        metered = Metered.model_construct(journal_id="j", intervals=(interval, good.model_copy(update={"counter": 2})))
        writer.add_energy(Address("g", unit), info(), metered)
    with writer.running():
        await until(lambda: column(engine, schema.history.c.time_ms) == [now_ms + 1, now_ms + 3])
    assert column(engine, schema.audit.c.detail) == ["a", "b", "c"]
    assert {"later", "odd"}.intersection(column(engine, schema.state.c.key)) == {"later"}
    assert (column(engine, schema.intervals.c.unit), len(acks)) == (["g/good"] * 2, 2)
    tables = [line["table"] for line in set_aside(tmp_path)]
    assert tables == ["audit", "audit", "state", "intervals", "intervals", "history"]
    assert (writer.problem, "rejected-rows.jsonl" in Writer(engine, tmp_path).rejected.problem) == (None, True)
    (tmp_path / "rejected-rows.jsonl").unlink()
    assert Writer(engine, tmp_path).rejected.problem is None
    engine.dispose()


async def test_energy_that_is_neither_stored_nor_set_aside_stays_with_its_agent(tmp_path):
    engine = open_database(None, tmp_path)
    writer, acks = Writer(engine, tmp_path / "missing"), []
    writer.confirm = acks.extend
    energy = dict.fromkeys(("charged_wh", "discharged_wh", "leased_charged_wh", "leased_discharged_wh"), 1)
    good = Interval(counter=1, start=datetime.now(UTC), duration_s=300, clock_trusted=True, **energy)
    for unit, first in (("bad", good.model_copy(update={"counter": 2**70})), ("good", good)):
        metered = Metered.model_construct(journal_id="j", intervals=(first, good.model_copy(update={"counter": 2})))
        writer.add_energy(Address("g", unit), info(), metered)
    with writer.running():
        await until(lambda: acks)
    assert [address for address, _ in acks] == [Address("g", "good")]
    assert "could not be set aside" in writer.rejected.problem
    engine.dispose()


async def test_an_outage_is_seen_with_nothing_to_write_and_the_queue_keeps_its_decisions(tmp_path, monkeypatch):
    monkeypatch.setattr("wattflock_controller.store.writer._PING_EVERY_S", 0)
    monkeypatch.setattr("wattflock_controller.store.writer._BATCH_S", 0.05)
    monkeypatch.setattr("wattflock_controller.store.writer._MOST_RECORDS", 100)
    server = Postgres()
    try:
        engine = open_database(server.new_database(), tmp_path)
        with (writer := Writer(engine, tmp_path)).running():
            await until(lambda: writer._thin_at > writer._round_began)
            server.kill()
            await until(lambda: writer.problem)
            writer.put(schema.state, {"key": "first", "value": 1})
            for number in range(300):
                writer.put(schema.audit, entry(f"{number:03}"))
                writer.put(schema.state, {"key": "count", "value": number})
            await until(lambda: len(writer._records) <= 100 and writer.rejected.problem)
            server.start()
            await until(lambda: not writer.problem)
        logged = [line["row"]["detail"] for line in set_aside(tmp_path)] + column(engine, schema.audit.c.detail)
        assert logged == [f"{number:03}" for number in range(300)]
        with engine.connect() as connection:
            assert dict(connection.execute(select(schema.state)).all()) == {"first": 1, "count": 299}
        engine.dispose()
    finally:
        server.close()


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ("ALTER TABLE audit RENAME TO away", "ALTER TABLE away RENAME TO audit"),
        ("ALTER DATABASE {} SET default_transaction_read_only = on", "ALTER DATABASE {} RESET ALL"),
    ],
    ids=["a table is missing", "read only"],
)
async def test_a_fault_of_the_whole_database_sets_nothing_aside(postgres, tmp_path, fault, cure):
    engine = open_database(postgres.new_database(), tmp_path)
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as admin:
        admin.execute(text(fault.format(engine.url.database)))
        with (writer := Writer(engine, tmp_path)).running():
            writer.put(schema.audit, entry("kept"))
            await until(lambda: writer.problem)
            admin.execute(text(cure.format(engine.url.database)))
            engine.dispose()
            await until(lambda: not writer.problem)
    assert (column(engine, schema.audit.c.detail), writer.rejected.problem) == (["kept"], None)
    engine.dispose()
