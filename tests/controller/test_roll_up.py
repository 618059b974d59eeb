"""Rolling up settled energy changes nothing that anybody reads. Most tests run on SQLite and on PostgreSQL."""

import json
import random
import time
import zlib
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import event, func, select

from tests.support.application import client, fixed, opened, token_for
from tests.support.fleet import info
from tests.support.prices import prices_from
from tests.support.waiting import until
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.services.programs import Program
from wattflock_controller.store import roll_up, schema
from wattflock_controller.store.backup import back_up
from wattflock_controller.store.database import open_database, read_state, upsert
from wattflock_controller.store.interval_blocks import unpack
from wattflock_controller.store.metered_energy import read_unit
from wattflock_controller.store.restore import restore_backup
from wattflock_controller.store.settlements import settle_stored
from wattflock_controller.store.thinning import thin
from wattflock_controller.web.csv_export import energy_csv
from wattflock_protocols import InputError

START = datetime(2024, 2, 29, 19, tzinfo=UTC)  # midnight in Karachi, so a period ends within a UTC day
START_MS = schema.to_ms(START.timestamp())
HOUR_MS = 3_600_000
UNITS = ("g/a", "h/b")
HOURS = range(-24, 96)


def terms(first_day, days):
    start = START + timedelta(first_day)
    prices = prices_from(start, 3600, [10 * hour for hour in range(24 * days)])
    return Terms(start, start + timedelta(days), 0.5, energy_prices=prices)


SETTLED = terms(0, 2)


def interval(unit, hour, **changes):
    """Its floats have all 17 digits, and every third interval lacks the baseline and the ratings."""
    draw = random.Random(f"{unit}{hour}").random
    row = dict.fromkeys(schema.intervals.c.keys())
    row |= {"unit": unit, "journal_id": "zähler", "counter": hour + 100, "start_ms": START_MS + hour * HOUR_MS}
    row |= {"duration_s": 1800.0, "clock_trusted": hour % 7 > 0, "received_ms": START_MS, "soc": draw()}
    row |= dict.fromkeys(("charged_wh", "leased_charged_wh"), 100 * draw())
    row |= dict.fromkeys(("discharged_wh", "leased_discharged_wh"), 500 * draw())
    if hour % 3:
        row |= {name: draw() for name in schema.BASELINE_COLUMNS} | dict.fromkeys(schema.RATINGS, 5000.0)
    return row | changes


def store(engine, *rows):
    with engine.begin() as connection:
        upsert(connection, schema.intervals, rows, keep_first=True)


def turn_on(engine, days=1):
    with engine.begin() as connection:
        upsert(connection, schema.state, [{"key": roll_up.POLICY, "value": days}])


def step(engine, now_s=None):
    with engine.begin() as connection:
        return thin(connection, now_s or time.time())


def roll_all_up(engine):
    turn_on(engine)
    while step(engine):
        pass


def plain_hours(engine):
    """The hours that are not rolled up."""
    with engine.connect() as connection:
        starts_ms = connection.scalars(select(schema.intervals.c.start_ms)).all()
    return {(start_ms - START_MS) // HOUR_MS for start_ms in starts_ms}


def everything(engine, unit="g/a"):
    with engine.connect() as connection:
        return read_unit(connection, unit, 0, 2**50)


@pytest.fixture
def engine(database_url, tmp_path):
    """Five days of two units, of which the second and third are settled."""
    engine = open_database(database_url, tmp_path)
    with engine.begin() as connection:
        connection.execute(schema.units.insert(), [{"unit": unit, "info": info().model_dump()} for unit in UNITS])
    store(engine, *(interval(unit, hour) for unit in UNITS for hour in HOURS))
    settle_stored(engine, SETTLED, "me")
    yield engine
    engine.dispose()


def test_only_settled_energy_that_is_old_enough_is_rolled_up_and_only_if_that_is_turned_on(engine):
    assert (step(engine), plain_hours(engine)) == (False, set(HOURS))
    turn_on(engine, days=30)
    while step(engine, datetime(2024, 4, 1, 23, tzinfo=UTC).timestamp()):
        pass
    assert set(HOURS) - plain_hours(engine) == set(range(29))  # until 2 March, UTC
    roll_all_up(engine)
    assert set(HOURS) - plain_hours(engine) == set(range(48))
    for unit in UNITS:
        assert everything(engine, unit) == [interval(unit, hour) for hour in HOURS]


def test_settling_again_changes_nothing_after_any_step_and_each_step_is_bounded(engine, monkeypatch):
    monkeypatch.setattr(roll_up, "_STEP_ROWS", 10)
    turn_on(engine)
    left = [2 * len(HOURS)]
    while step(engine):
        assert settle_stored(engine, SETTLED, "me")[1] is False
        with engine.connect() as connection:
            left.append(connection.scalar(select(func.count()).select_from(schema.intervals)))
        assert 0 < left[-2] - left[-1] < 20
    assert left[-1] == 2 * (len(HOURS) - 48)


def test_a_correction_counts_a_late_interval_and_not_one_that_is_sent_again(engine):
    roll_all_up(engine)
    store(engine, interval("g/a", 1, received_ms=5, discharged_wh=900.0, leased_discharged_wh=900.0))
    for _ in range(2):  # while the second copy is a row, and once it is rolled up too
        assert settle_stored(engine, SETTLED, "me")[1] is False
        roll_all_up(engine)
    first = settle_stored(engine, SETTLED, "me")[0].settlement

    energy = {"charged_wh": 0, "leased_charged_wh": 0, "discharged_wh": 1000, "leased_discharged_wh": 1000}
    store(engine, interval("g/a", 30, journal_id="late", start_ms=START_MS + 30 * HOUR_MS + 1_800_000, **energy))
    second, changed = settle_stored(engine, SETTLED, "me")
    assert (changed, second.settlement.energy_cents - first.energy_cents) == (True, 30)  # 1 kWh at 300 a MWh
    roll_all_up(engine)
    assert (30 in plain_hours(engine), settle_stored(engine, SETTLED, "me")) == (False, (second, False))


def test_time_that_a_rolled_up_interval_was_paid_for_is_not_paid_again_in_the_next_period(engine):
    store(engine, interval("g/a", 47, journal_id="long", duration_s=7200.0))
    roll_all_up(engine)
    line = settle_stored(engine, terms(2, 1), "me")[0].statements[0].units[0]
    paid = [interval("g/a", hour) for hour in range(49, 72) if hour % 7]
    assert line.discharged_kwh == pytest.approx(sum(row["discharged_wh"] for row in paid) / 1000)


async def test_the_config_turns_it_on_and_off_and_the_api_answers_as_before(engine, database_url, tmp_path):
    start = START + timedelta(hours=28)
    program = Program(id=1, name="p", created_by="me", service=fixed(-1), start=start, end=start + timedelta(1))
    sums = dict.fromkeys(("asked_wh", "delivered_wh", "missed_wh", "assigned_wh"), 0)
    ran = [sums | {"program_id": 1, "start_ms": START_MS + h * HOUR_MS + 60_000, "span_s": 240} for h in (28, 29, 50)]
    with engine.begin() as connection:
        connection.execute(schema.programs.insert(), {"id": 1, "over_ms": START_MS, "program": program.as_stored()})
        connection.execute(schema.program_history.insert(), ran)
    token = token_for(tmp_path, url=database_url)

    async def answers(application):
        async with client(application.url, token) as api:
            pages = [(await api.get(f"units/g/a/intervals?limit=40&offset={n}")).json() for n in (0, 40, 80, 120)]
            export = await api.get("exports/energy.csv?start=2024-02-29T10:30:00Z&end=2024-03-04T00:00:00Z")
            return pages, sorted(export.text.splitlines()), (await api.get("programs/1/report")).json()

    async with opened(tmp_path, database={"url": database_url}) as application:
        pages, export, report = before = await answers(application)
        cut_short = energy_csv(application.context, 0, 2**50)
        roll_all_up(engine)
        with pytest.raises(RuntimeError, match="may lack rows"):
            list(cut_short)
        assert await answers(application) == before
    assert (list(map(len, pages)), len(export)) == ([40, 40, 40, 0], 1 + 2 * 85)
    expected_wh = {unit: sum(interval(unit, hour)["discharged_wh"] for hour in (28, 29, 50)) for unit in UNITS}
    assert {row["unit"]: row["discharged_wh"] for row in report["units"]} == pytest.approx(expected_wh, abs=0.001)

    settle_stored(engine, terms(2, 1), "me")
    async with opened(tmp_path, database={"url": database_url, "roll_up_after_days": 7}) as application:
        await until(lambda: application.controller.writer.flushed() and 71 not in plain_hours(engine))
        assert await answers(application) == before
    with engine.connect() as connection:
        assert read_state(connection, roll_up.POLICY) == 7
    async with opened(tmp_path, database={"url": database_url}):
        pass
    settle_stored(engine, terms(3, 1), "me")
    assert (step(engine), 95 in plain_hours(engine)) == (False, True)


def test_a_backup_holds_the_rolled_up_energy(engine, database_url, postgres, tmp_path):
    roll_all_up(engine)
    (config := tmp_path / "c.toml").touch()
    backup, _ = back_up(database_url, tmp_path, config, tmp_path / "backup.zip")
    other_kind = None if database_url else postgres.new_database()
    restore_backup(backup, other_kind, tmp_path / "new", "me")
    restored = open_database(other_kind, tmp_path / "new")
    assert everything(restored) == [interval("g/a", hour) for hour in HOURS]
    assert settle_stored(restored, SETTLED, "me")[1] is False
    restored.dispose()


def test_a_block_that_cannot_be_read_stops_a_correction(engine):
    roll_all_up(engine)
    for change, words in [({"packed": b"x"}, "g/a on 2024-02-29 is damaged"), ({"format": 2}, "newer wattflock")]:
        with engine.begin() as connection:
            connection.execute(schema.interval_blocks.update().values(change))
        with pytest.raises(InputError, match=words):
            settle_stored(engine, SETTLED, "me")


def test_rows_stay_if_their_copy_is_not_exact(engine, monkeypatch):
    pack = roll_up.pack
    monkeypatch.setattr(roll_up, "pack", lambda rows: pack([row | {"soc": round(row["soc"], 9)} for row in rows]))
    with pytest.raises(ValueError, match="not exact"):
        roll_all_up(engine)
    assert plain_hours(engine) == set(HOURS)


def test_a_reader_misses_nothing_that_is_rolled_up_between_its_queries(engine):
    with engine.connect() as connection:
        queries = []

        @event.listens_for(connection, "before_cursor_execute")
        def roll_up_before_the_second(_connection, _cursor, statement, *_):
            queries.append(statement.startswith("SELECT"))
            if sum(queries) == 2:
                roll_all_up(engine)

        assert read_unit(connection, "g/a", 0, 2**50) == [interval("g/a", hour) for hour in HOURS]
    assert 0 not in plain_hours(engine)


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
def test_the_controllers_of_a_cluster_take_turns_and_never_wait(engine):
    turn_on(engine)
    with engine.begin() as first, engine.begin() as second:
        second.exec_driver_sql("SET LOCAL lock_timeout = '1s'")
        assert (thin(first, time.time()), thin(second, time.time())) == (True, False)
    assert step(engine)


def test_format_1_stays_readable():
    columns = {"counter": [7, 1], "start_ms": [1000, 300], "received_ms": [9, -2], "soc": [0.1, None]}
    rows = unpack({"format": 1, "packed": zlib.compress(json.dumps(columns).encode())})
    assert [[row[name] for name in (*columns, "imported_wh")] for row in rows] == [
        [7, 1000, 9, 0.1, None],
        [8, 1300, 7, None, None],
    ]
