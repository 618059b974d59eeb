"""Deleting an upload, over real HTTP."""

import time
from datetime import UTC, datetime, timedelta

from sqlalchemy import select

from tests.support.application import client, opened, plan, token_for
from wattflock_controller.feeds.catalog import SeriesCatalog
from wattflock_controller.feeds.options import ReadOptions
from wattflock_controller.store import schema
from wattflock_controller.store.database import open_database
from wattflock_controller.store.queries import load
from wattflock_controller.store.uploads import to_row
from wattflock_controller.store.writer import Writer
from wattflock_controller.web.routes.money import _read_upload


def prices(name, days_ago=0):
    """Read in this process, since a worker takes seconds to start."""
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) - timedelta(days=days_ago)
    rows = [f"{(start + timedelta(hours=hour)).isoformat()},{20 + hour}" for hour in range(6)]
    return _read_upload(name, "\n".join(["time,price (USD/MWh)", *rows]).encode(), ReadOptions())


async def test_an_upload_is_deleted_unless_a_program_ahead_uses_it(tmp_path):
    token = token_for(tmp_path)
    async with opened(tmp_path) as application, client(application.url, token) as api:
        controller, context = application.controller, application.context
        for name in ("spot", "spare", "other", "kept"):
            series, summary = prices(name)
            controller.runner.catalog.add(name, series, summary)
            controller.writer.put(schema.uploads, to_row(name, series))
        for name, after_s in (("Today", 0), ("Later", 3600)):
            program = plan({"kind": "arbitrage", "prices": "spot"}, after_s, name=name)
            assert (await api.post("programs", json=program)).status_code == 201

        assert [(await api.delete("series/spare")).status_code for _ in range(2)] == [204, 404]
        assert (await api.delete("series/live")).status_code == 404
        for number, name in ((1, "Today"), (2, "Later")):
            refusal = await api.delete("series/spot")
            assert (refusal.status_code, f"Program {number}, “{name}”" in refusal.text) == (409, True)
            if number == 1:  # from here on, the check of the inputs fails with or without the upload
                controller.runner.catalog.add("spot", *prices("spot", days_ago=9))
                assert (await api.delete("series/other")).status_code == 204
            await api.post(f"programs/{number}/stop")
        assert (await api.delete("series/spot")).status_code == 204

        assert list((await api.get("series")).json()) == list(controller.runner.catalog.prices) == ["kept"]
        assert list(load(context.engine, time.time()).uploads) == ["kept"]
        last = context.rows(select(schema.audit).order_by(schema.audit.c.id))[-1]
        assert (last["actor"], last["action"]) == ("token operator", "deleted upload spot")


def test_deletions_and_uploads_that_wait_for_the_database_keep_their_order(tmp_path):
    engine, (series, _) = open_database(None, tmp_path), prices("spot")
    writer = Writer(engine)
    writer.put(schema.uploads, to_row("gone", series))
    writer.delete(schema.uploads, name="gone")
    writer.delete(schema.uploads, name="back")
    writer.put(schema.uploads, to_row("back", series))
    with writer.running():
        writer.flushed().result(30)
    assert list(load(engine, time.time()).uploads) == ["back"]
    engine.dispose()


def test_a_recording_of_the_config_outlives_an_upload_of_its_name():
    recording = object()
    catalog = SeriesCatalog({"regd": recording}, {"regd": prices("regd")[0]})
    catalog.remove("regd")
    assert (catalog.recordings, catalog.prices, catalog.uploads) == ({"regd": recording}, {}, {})
