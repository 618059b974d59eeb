"""Backing up and restoring, on SQLite, on PostgreSQL and from one to the other."""

import errno
import json
import os
import re
import threading
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zipfile import ZipFile

import pytest
from alembic.command import upgrade
from sqlalchemy import inspect, null, select

from tests.support import command
from tests.support.fleet import info
from tests.support.prices import prices_from
from wattflock.main import main
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.store import backup as backup_module
from wattflock_controller.store import restore as restore_module
from wattflock_controller.store import schema
from wattflock_controller.store.backup import back_up
from wattflock_controller.store.database import make_engine, migrations
from wattflock_controller.store.restore import restore_backup
from wattflock_controller.store.settlements import settle_stored
from wattflock_controller.store.writer import Writer
from wattflock_protocols import InputError, Interval, Metered
from wattflock_protocols.topics import Address

DAY = datetime(2026, 3, 1, tzinfo=UTC)
TERMS = Terms(DAY, DAY + timedelta(days=1), 0.5, energy_prices=prices_from(DAY, 3600, [100, 1100]))
AUDIT = {"time_ms": 1, "actor": "me", "action": "did", "detail": ""}
KINDS = ["sqlite", "postgresql"]


class Home:
    """A controller's config, data_dir and database. Only the config exists at first."""

    def __init__(self, root, url):
        root.mkdir()
        self.url, self.folder, self.config, self.out = url, root / "data", root / "c.toml", root / "backup.zip"
        self.config.write_text('data_dir = "data"\n' + (f'database.url = "{url}"\n' if url else ""))
        self.engine = make_engine(url, self.folder)

    def migrated(self, revision="head"):
        self.folder.mkdir()
        with self.engine.begin() as connection:
            upgrade(migrations(connection), revision)
        return self

    def add(self, table, *rows):
        with self.engine.begin() as connection:
            for row in rows:
                connection.execute(table.insert().values(row))
        return self

    def rows(self, *columns):
        with self.engine.connect() as connection:
            return sorted(map(tuple, connection.execute(select(*columns))))

    def sql(self, statement):
        with self.engine.begin() as connection:
            result = connection.exec_driver_sql(statement)
            return result.all() if result.returns_rows else None

    def back_up(self, out=None):
        return back_up(self.url, self.folder, self.config, out or self.out)[0]

    def restore(self, path):
        restore_backup(path, self.url, self.folder, "me")
        return self


@pytest.fixture
def home(request, tmp_path):
    homes = []

    def make(kind="sqlite"):
        url = request.getfixturevalue("postgres").new_database() if kind == "postgresql" else None
        homes.append(Home(tmp_path / str(len(homes)), url))
        return homes[-1]

    yield make
    for made in homes:
        made.engine.dispose()


@pytest.fixture
def backup(home):
    source = home().migrated().add(schema.audit, AUDIT).add(schema.units, {"unit": "g/a", "info": {}})
    (source.folder / "authority.pem").write_text("the key")
    (source.folder / "emergency-stop").write_text("night-shift\n")
    return source.back_up()


def history_row(time_ms, **changes):
    columns = ("span_s", "delivered_w", "base_w", "assigned_w", "up_w", "down_w", "stored_wh", "units_online")
    return dict.fromkeys(columns, 0) | {"time_ms": time_ms} | changes


def metered(counter, minute, charged_wh=0, discharged_wh=0):
    energy = {"charged_wh": charged_wh, "discharged_wh": discharged_wh}
    energy |= {f"leased_{name}": value for name, value in energy.items()}
    start = DAY + timedelta(minutes=minute)
    interval = Interval(counter=counter, start=start, duration_s=600, clock_trusted=True, soc=1 / 3, **energy)
    return Metered(journal_id="j", intervals=(interval,))


def rewritten(path, name, change):
    """A copy with one member changed, and with checksums that are right."""
    with ZipFile(path) as old, ZipFile(path.with_name("changed.zip"), "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return path.with_name("changed.zip")


def with_manifest(path, **changes):
    return rewritten(path, "manifest.json", lambda text: json.dumps(json.loads(text) | changes))


def statements(engine):
    revision, _ = settle_stored(engine, TERMS, "me")
    pay = {statement.owner: statement.pay_cents for statement in revision.statements}
    revision = replace(revision, created=DAY)  # a page says in which minute it was made
    return pay, [(revision.html(shown), revision.csv(shown)) for shown in [None, *revision.statements]]


@contextmanager
def storing(engine):
    """A real writer, and a function that returns once it has stored a cycle of history and an interval."""
    writer, confirmed, cycles = Writer(engine), threading.Semaphore(0), []
    writer.confirm = lambda _: confirmed.release()
    ratings = info(max_charge_w=250_000, max_discharge_w=250_000)

    def store(unit, minute, **energy):
        cycles.append(len(cycles) + 1)
        writer.put(schema.units, {"unit": f"g/{unit}", "info": ratings.model_dump()})
        writer.put(schema.history, history_row(schema.to_ms(datetime.now(UTC).timestamp()) * 1000 + cycles[-1]))
        writer.flushed().result(30)
        writer.add_energy(Address("g", unit), ratings, metered(cycles[-1], minute, **energy))
        writer.flushed()  # wakes it
        assert confirmed.acquire(timeout=30), writer.problem

    with writer.running():
        yield store


@pytest.mark.parametrize("source_kind", KINDS)
def test_a_backup_taken_under_load_restores_to_the_same_statements(home, source_kind, monkeypatch):
    """Unit a buys 10 kWh at 100 and sells 10 at 1,100. Unit b sells 5 across the change, at 600. Owners get half."""
    source, write_rows = home(source_kind).migrated(), backup_module.write_rows

    def write_rows_under_load(archive, table, batches):
        def interrupted():
            store(f"before-{table}", 2000, charged_wh=1)
            for batch in batches:
                store(f"amid-{table}", 2000, charged_wh=1)  # with the cursor open: a blocked writer fails here
                yield batch

        return write_rows(archive, table, interrupted())

    monkeypatch.setattr(backup_module, "write_rows", write_rows_under_load)
    with storing(source.engine) as store:
        store("a", 0, charged_wh=10_000)
        store("a", 60, discharged_wh=10_000)
        store("b", 55, discharged_wh=5000)
        tables = schema.units, schema.history, schema.intervals
        before = [source.rows(table) for table in tables]
        path = source.back_up()
    assert [len(rows) for rows in before] == [2, 3, 3]
    assert all(len(source.rows(table)) > len(schema.metadata.tables) for table in tables)

    original = statements(source.engine)
    assert original[0] == {"g/a": 520, "g/b": 130}
    for kind in KINDS:
        target = home(kind).restore(path)
        assert [target.rows(table) for table in tables] == before
        assert statements(target.engine) == original


def test_every_value_comes_back_exactly_through_both_databases(home):
    floats = [0.1 + 0.2, 5e-324, 1.7976931348623157e308, -1 / 3, float("inf"), None]
    values = [None, 0.1 + 0.2, 2**53 + 1, "12", True, {"z": [1.0, None], "a": {"base64": "\u0633\n"}}]
    text, blob = 'a\tb\r\n\\N "\u2028\U0001f50b', bytes(range(256))
    source = home().migrated().add(schema.audit, AUDIT | {"id": 41, "detail": text})
    source.add(schema.history, *(history_row(2**62 + i, target_w=value) for i, value in enumerate(floats)))
    source.add(schema.state, *({"key": str(i), "value": value} for i, value in enumerate([*values, null()])))
    source.add(schema.uploads, {"name": "u", "about": {}, "columns": blob})
    later, target = home("postgresql"), home().migrated()
    for each in (source, later, target):  # as a later migration would
        each.sql('CREATE TABLE later ("order" INTEGER, flag BOOLEAN)')
    source.sql("INSERT INTO later VALUES (1, true), (2, false), (3, NULL)")

    later.restore(source.back_up())
    target.restore(later.back_up())
    for restored in (later, target):
        history, state, audit = schema.history.c, schema.state.c, schema.audit.c
        assert restored.rows(history.time_ms, history.target_w) == list(enumerate(floats, 2**62))
        assert repr([value for _, value in restored.rows(schema.state)]) == repr([*values, None])
        assert [key for key, is_null in restored.rows(state.key, state.value.is_(None)) if is_null] == ["6"]
        assert restored.rows(schema.uploads) == [("u", {}, blob)]
        assert restored.sql("SELECT * FROM later ORDER BY 1") == [(1, True), (2, False), (3, None)]
        assert restored.rows(audit.id, audit.detail)[0] == (41, text)
    assert later.rows(audit.id, audit.action) == [(41, "did"), (42, "restored a backup")]
    with pytest.raises(InputError, match="does not make: later"):
        home().restore(source.out)


@pytest.mark.parametrize("kind", KINDS)
def test_an_older_database_is_left_as_it_is_and_its_backup_is_migrated(home, kind):
    source = home(kind).migrated("0001").add(schema.history, history_row(7, delivered_w=5))
    target = home(kind).migrated().restore(source.back_up())
    assert source.sql("SELECT * FROM alembic_version") == [("0001",)]
    assert target.rows(schema.history.c.delivered_w, schema.history.c.grid_limit_w) == [(5, 0)]
    assert set(schema.metadata.tables) < set(inspect(target.engine).get_table_names())


def test_a_file_that_cannot_be_restored_is_refused_and_nothing_is_made(home, backup):
    target, whole, bad = home(), backup.read_bytes(), backup.with_name("bad.zip")

    def refused(path, message):
        with pytest.raises(InputError, match=message):
            target.restore(path)
        assert not target.folder.exists()

    refused(bad, "cannot read .*No such file")
    refused(target.config, "not a backup")
    ZipFile(bad, "w").close()
    refused(bad, "not a backup")
    bad.write_bytes(whole[:-30])
    refused(bad, "cut short")
    for name in (b"tables/audit.jsonl", b"data_dir/authority.pem"):
        at = whole.index(name) + len(name) + (24 if name.startswith(b"tables") else 2)  # past any zip64 header
        bad.write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        refused(bad, "damaged")
    refused(with_manifest(backup, format=2, tables=None), "newer wattflock")
    refused(with_manifest(backup, revision="9999"), "newer wattflock")
    refused(with_manifest(backup, tables={}), "damaged .*is missing")
    refused(rewritten(backup, "tables/units.jsonl", lambda _: ""), "damaged .*0 rows, not 1")


@pytest.mark.parametrize("kind", KINDS)
def test_a_restore_that_fails_late_leaves_nothing_and_one_over_rows_is_refused(home, backup, kind, monkeypatch):
    target = home(kind).migrated("0002")
    for change, message in [(lambda _: '["g/a",null]', "cannot restore units"), (lambda row: row + b"[1", "damaged")]:
        with pytest.raises(InputError, match=message):
            target.restore(rewritten(backup, "tables/units.jsonl", change))
    with monkeypatch.context() as patch:
        private_file = restore_module.private_file
        patch.setattr(restore_module, "private_file", lambda path: private_file(path) if path.suffix else disk_full())
        with pytest.raises(InputError, match="No space"):
            target.restore(backup)
    assert (target.sql("SELECT * FROM alembic_version"), target.rows(schema.audit)) == ([("0002",)], [])

    target.add(schema.state, {"key": "mine", "value": 1})
    with pytest.raises(InputError, match="already has rows in state"):
        target.restore(backup)
    assert (target.rows(schema.state), target.rows(schema.audit)) == ([("mine", 1)], [])
    assert not [path for path in target.folder.iterdir() if not path.name.startswith("wattflock.db")]


def test_another_fleet_s_key_is_never_replaced(home, backup):
    target = home()
    target.folder.mkdir()
    (key := target.folder / "authority.pem").write_text("another key")
    with pytest.raises(InputError, match="not the key in the backup"):
        target.restore(backup)
    assert (list(target.folder.iterdir()), key.read_text()) == ([key], "another key")
    key.write_text("the key")
    assert target.restore(backup).rows(schema.units) == [("g/a", {})]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
def test_what_root_restores_belongs_to_the_owner_of_the_folder(home, backup):
    target = home()
    os.chown(target.folder.parent, 1234, 5678)
    made = [target.restore(backup).folder, *target.folder.iterdir()]
    assert (len(made), {(path.stat().st_uid, path.stat().st_gid) for path in made}) == (4, {(1234, 5678)})


@pytest.mark.parametrize("kind", KINDS)
def test_a_mistyped_config_is_an_error_and_not_an_empty_backup(home, kind):
    source = home(kind)
    with pytest.raises(InputError, match=r"Check data_dir and database\.url"):
        source.back_up()
    assert list(source.config.parent.iterdir()) == [source.config]


def disk_full(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_a_backup_replaces_neither_a_good_one_with_a_failure_nor_what_it_reads(home, monkeypatch):
    source = home().migrated()
    good = source.back_up().read_bytes()
    for own in (source.config, source.folder / "wattflock.db", source.folder / "authority.pem"):
        with pytest.raises(InputError, match="controller's own files"):
            source.back_up(own)
    os.mkfifo(source.folder / "pipe")
    with pytest.raises(InputError, match="not a plain file"):
        source.back_up(source.folder / "pipe")
    monkeypatch.setattr(backup_module, "write_rows", disk_full)
    with pytest.raises(InputError, match=r"backup\.zip: No space"):
        source.back_up()
    assert (source.out.read_bytes(), len(list(source.out.parent.iterdir()))) == (good, 3)


@pytest.mark.filterwarnings("ignore:Cyclopts application invoked without tokens")
def test_the_commands_carry_the_database_the_key_and_the_stop(home, backup, tmp_path, monkeypatch, capsys):
    source, target = home().restore(backup), home()
    taken = command.result("backup", "--config", source.config, "--out", tmp_path)
    (path,) = tmp_path.glob("*.zip")
    assert re.fullmatch(r"wattflock-\d{8}T\d{6}Z\.zip", path.name)
    assert (taken["backup"], taken["rows"]) == (str(path), 3)
    with ZipFile(path) as archive:
        assert archive.read("controller.toml") == source.config.read_bytes()
        assert json.loads(archive.read("manifest.json"))["format"] == 1

    monkeypatch.setattr("sys.argv", ["wattflock", "restore", str(path), "--config", str(target.config), "--json"])
    monkeypatch.setattr("signal.signal", lambda *_: None)
    with suppress(SystemExit):
        main()  # a second process would spend seconds on imports
    assert json.loads(capsys.readouterr().out)["files"] == ["authority.pem", "emergency-stop"]
    key, latch = target.folder / "authority.pem", target.folder / "emergency-stop"
    assert (key.read_text(), latch.read_text()) == ("the key", "night-shift\n")
    assert [made.stat().st_mode & 0o777 for made in (path, key, target.folder)] == [0o600, 0o600, 0o700]
