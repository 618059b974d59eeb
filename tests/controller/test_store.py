"""Every test here runs on SQLite and on PostgreSQL."""

import asyncio
import time
from datetime import UTC, datetime, timedelta

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import event, func, select, text

from tests.support.application import client, cycling, fixed, opened, plan, token_for
from tests.support.fleet import info, telemetry
from tests.support.waiting import until
from wattflock_controller.services.programs import Plan
from wattflock_controller.store import schema
from wattflock_controller.store.database import open_database
from wattflock_controller.store.thinning import thin
from wattflock_controller.store.writer import Writer
from wattflock_protocols import Ack, InputError, Interval, Metered
from wattflock_protocols.topics import Address

HOME = Address("street", "home")
DAY_MS = 86_400_000


@pytest.fixture
def engine(database_url, tmp_path):
    engine = open_database(database_url, tmp_path)
    yield engine
    engine.dispose()


def metered(*counters, journal_id="j"):
    energy = {
        "charged_wh": 0,
        "leased_charged_wh": 0,
        "leased_discharged_wh": 0,
        "duration_s": 300,
        "clock_trusted": True,
    }
    start = datetime.now(UTC) - timedelta(minutes=30)
    intervals = (Interval(counter=counter, start=start, discharged_wh=counter, **energy) for counter in counters)
    return Metered(journal_id=journal_id, intervals=tuple(intervals))


def history_row(time_ms, delivered_w, target_w=None):
    zeros = dict.fromkeys(("base_w", "assigned_w", "up_w", "down_w", "stored_wh", "units_online"), 0)
    return zeros | {"time_ms": time_ms, "span_s": 2, "delivered_w": delivered_w, "target_w": target_w}


def scalar(engine, query):
    with engine.connect() as connection:
        return connection.scalar(query)


def test_the_migrations_make_today_s_schema(engine):
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_database_from_a_newer_release_is_refused(engine, database_url, tmp_path):
    with engine.begin() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(InputError, match="newer wattflock"):
        open_database(database_url, tmp_path)


async def test_an_interval_is_stored_once_and_confirmed_only_once_it_is(engine):
    writer, confirmed = Writer(engine), []
    total = select(func.sum(schema.intervals.c.discharged_wh))
    writer.confirm = lambda acks: confirmed.append((acks, scalar(engine, total)))
    with writer.running():
        for count, batch in enumerate([metered(1, 2), metered(1, 2, 3), metered(1, journal_id="next boot")], 1):
            writer.add_energy(HOME, info(), batch)
            await until(lambda count=count: len(confirmed) == count)
    acks = [Ack(journal_id="j", counter=2), Ack(journal_id="j", counter=3), Ack(journal_id="next boot", counter=1)]
    assert confirmed == [([(HOME, ack)], total_wh) for ack, total_wh in zip(acks, [3, 6, 7], strict=True)]


def test_old_history_is_averaged_and_recent_history_and_energy_are_kept(engine):
    now_ms = 20_000 * DAY_MS
    old, older, recent = now_ms - 63 * DAY_MS, now_ms - 500 * DAY_MS, now_ms - 61 * DAY_MS
    rows = [history_row(old, 100), history_row(old + 2000, 300, target_w=50), history_row(old + 300_000, 7)]
    rows += [history_row(older + 10, 5), history_row(recent, 1), history_row(recent + 2000, 2)]
    interval = metered(1).intervals[0].model_dump(exclude={"start"})
    with engine.begin() as connection:
        connection.execute(schema.history.insert(), rows)
        connection.execute(
            schema.intervals.insert(),
            interval | {"unit": "a/b", "journal_id": "j", "start_ms": older, "received_ms": older},
        )
        while thin(connection, now_ms / 1000):
            pass
        columns = schema.history.c
        kept = connection.execute(
            select(columns.time_ms, columns.span_s, columns.delivered_w, columns.target_w).order_by("time_ms")
        )
        assert list(map(tuple, kept)) == [
            (older, 2, 5, None), (old, 4, 200, 50), (old + 300_000, 2, 7, None),
            (recent, 2, 1, None), (recent + 2000, 2, 2, None),
        ]  # fmt: skip
    assert scalar(engine, select(func.count()).select_from(schema.intervals)) == 1


async def test_a_restart_finds_programs_units_alarms_and_decisions_as_they_were(database_url, tmp_path):
    async with opened(tmp_path, database={"url": database_url}) as application:
        controller = application.controller
        controller.mqtt.receive(HOME.topic("info"), info(profile="solis").encode(), True)
        controller.mqtt.receive(HOME.topic("telemetry"), telemetry(grid_present=False).encode(), False)
        program = controller.operator_state.add_program(Plan.model_validate(plan(fixed(-700))), "me", None)
        controller.cycle(time.monotonic())
        controller.operator_state.set_in_service("street", False, "me")
        controller.operator_state.emergency_stop("me")
        alarms, epoch = controller.operator_state.alarms(), controller.assignment.epoch
    (tmp_path / "emergency-stop").unlink()  # so that it is the database that remembers

    async with opened(tmp_path, database={"url": database_url}) as application:
        controller = application.controller
        assert (controller.operator_state.programs(), controller.operator_state.alarms()) == ([program], alarms)
        assert ([alarm.kind for alarm in alarms], controller.assignment.epoch > epoch) == (["power_cut"], True)
        assert controller.cycle(time.monotonic()).target.power_w is None
        controller.operator_state.resume("me")
        snapshot = controller.cycle(time.monotonic())
        assert (snapshot.target.power_w, snapshot.units[0].info.profile, snapshot.count_states()["out_of_service"]) == (
            -700,
            "solis",
            1,
        )


async def test_history_and_exports_come_back_through_the_api(engine, database_url, tmp_path):
    start = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(minutes=50)
    start_ms = schema.to_ms(start.timestamp())
    with engine.begin() as connection:
        connection.execute(schema.history.insert(), [history_row(start_ms + 2000 * i, i) for i in range(1200)])
    token = token_for(tmp_path, "viewer", database_url)
    async with opened(tmp_path, database={"url": database_url}) as application, client(application.url, token) as api:
        application.controller.writer.add_energy(HOME, info(), metered(*range(48)))
        application.controller.operator_state.audit("=cmd()", "typed", '@SUM(A1)\n"quoted"')
        await until(lambda: scalar(engine, select(func.count()).select_from(schema.intervals)))
        await asyncio.wrap_future(application.controller.writer.flushed())
        span = {"start": start.isoformat(), "end": (start + timedelta(minutes=2)).isoformat()}
        assert (await api.get("history", params=span | {"points": 2})).json()["delivered_w"] == [14.5, 44.5]
        history, energy, audit = [
            (await api.get(f"exports/{name}.csv")).text for name in ("history", "energy", "audit")
        ]
    assert [line.split(",")[3] for line in history.splitlines()] == ["delivered_w", *(f"{i}.0" for i in range(1200))]
    assert history.splitlines()[1].startswith(start.isoformat(timespec="milliseconds"))
    assert len(energy.splitlines()) == 49
    assert ''','=cmd(),typed,"'@SUM(A1)\n""quoted"""''' in audit


async def test_with_the_database_down_or_full_dispatch_goes_on_and_nothing_is_lost(database_url, tmp_path, request):
    token = token_for(tmp_path, "operator", database_url)
    async with (
        cycling(tmp_path, database={"url": database_url}, dispatch={"cycle_s": 0.05}) as application,
        client(application.url, token) as api,
    ):
        controller, engine = application.controller, application.controller.writer._engine
        if database_url:
            postgres = request.getfixturevalue("postgres")
            await asyncio.to_thread(postgres.kill)
        else:

            def full(connection, *_):
                connection.execute(f"PRAGMA max_page_count = {pages}")

            pages = 1
            event.listen(engine, "checkout", full)
            controller.operator_state.audit("test", "filled the disk", "x" * 100_000)
        try:
            await until(lambda: [alarm for alarm in controller.operator_state.alarms() if alarm.kind == "database"])
            assert (await api.post("programs", json=plan(fixed(0)))).status_code == 201
            await until(lambda: controller.snapshot.target.power_w == 0)
            assert (await api.post("emergency-stop")).status_code == 204
            await until(lambda: controller.snapshot.target.power_w is None)
            assert (await api.get("../../healthz")).json() == {
                "role": "coordinator",
                "cycling": True,
                "broker": True,
                "database": False,
                "problems": ["database"],
            }
            assert (await api.get("audit")).status_code == (503 if database_url else 200)
            assert (tmp_path / "emergency-stop").exists()
        finally:
            pages = 10**6
            if database_url:
                await asyncio.to_thread(postgres.start)
        await until(lambda: not controller.writer.problem)
        actions = [entry["action"] for entry in (await api.get("audit")).json()]
        assert actions[:2] == ["pressed the emergency stop", "added program 1"]
        cycles = len(controller.snapshot.recent) - 1
        await until(lambda: scalar(engine, select(func.count()).select_from(schema.history)) >= cycles)


@pytest.mark.parametrize(
    ("url", "message"),
    [("mysql://x/y", "write postgresql://"), ("postgresql://me:secret@127.0.0.1:1/x", r"me:\*\*\*@")],
)
def test_a_database_that_cannot_be_used_is_named_without_its_password(tmp_path, url, message):
    with pytest.raises(InputError, match=message):
        open_database(url, tmp_path)


@pytest.mark.parametrize(
    "url", ["postgresql://me:sesame@127.0.0.1:1/db", "postgresql://me@127.0.0.1:1/db?password=sesame"]
)
def test_a_password_is_not_in_the_error(url, tmp_path):
    with pytest.raises(InputError, match="cannot open the database") as error:
        open_database(url, tmp_path)
    assert "sesame" not in str(error.value)
