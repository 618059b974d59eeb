"""Today's code opens the files that release 0.1.0 stored, and finds all that was in them."""

import csv
import json
import shutil
import sqlite3
import time
from contextlib import closing
from datetime import timedelta

import pytest
from cryptography import x509
from sqlalchemy import text

from tests.compatibility.make_files import PASSWORD, STORED, at, clock_at, new_key_and_request
from tests.support import command
from tests.support.application import client, opened
from tests.support.household import Household
from tests.support.prices import prices_from
from tests.support.waiting import virtual_time
from wattflock_agent.network.identity import Identity
from wattflock_agent.storage.journal import Journal
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.settings import FleetSettings
from wattflock_controller.store.database import open_database
from wattflock_controller.store.settlements import settle_stored
from wattflock_protocols.enrolment import Request

FILES = STORED / "0.1.0"
SECRETS = json.loads((FILES / "throwaway-secrets.json").read_text())
THE_DAY = {"start": "2025-06-01T00:00:00Z", "end": "2025-06-02T00:00:00Z"}


def copied(name, folder):
    """Git does not keep a file private, and wattflock refuses a key that others can read."""
    folder.mkdir(exist_ok=True)
    path = shutil.copyfile(FILES / name, folder / name)
    path.chmod(0o600)
    return path


def picked(rows, *keys):
    """Only these keys are compared, since a later release may add others."""
    return [tuple(row[key] for key in keys) for row in rows]


@pytest.fixture(params=["database", "backup into SQLite", "backup into PostgreSQL"])
def stored(request, tmp_path):
    """A data folder and a database's URL. The clock stands just after the files were made, so nothing is too old."""
    data_dir = tmp_path / "data"
    url = request.getfixturevalue("postgres").new_database() if "PostgreSQL" in request.param else None
    if request.param == "database":
        copied("wattflock.db", data_dir)
        copied("authority.pem", data_dir)
    else:
        config = tmp_path / "controller.toml"
        config.write_text("data_dir = 'data'\n" + (f"[database]\nurl = '{url}'\n" if url else ""))
        restored = command.result("restore", copied("backup.zip", tmp_path), "--config", config)
        assert picked([restored], "revision", "rows", "files") == [("0005", 77, ["authority.pem", "emergency-stop"])]
    with clock_at(at("10:50")):
        yield data_dir, url


async def test_a_controller_goes_on_where_the_released_one_stopped(stored):
    data_dir, url = stored
    async with (
        opened(data_dir, database={"url": url}) as application,
        client(application.url, SECRETS["api_token"]) as api,
    ):

        async def get(path, **parameters):
            response = (await api.get(path, params=parameters)).raise_for_status()
            is_csv = path.endswith(".csv")
            return list(csv.DictReader(response.text.splitlines())) if is_csv else response.json()

        application.controller.cycle(time.monotonic())
        for check in (check_programs, check_decisions, check_uploads, check_measurements, check_settlements):
            await check(get)
        async with client(application.url) as browser:
            for name, role in (("admin", "operator"), ("guest", "viewer")):
                signed_in = await browser.post("session", json={"name": name, "password": PASSWORD})
                assert signed_in.json()["role"] == role


async def check_programs(get):
    programs = sorted(await get("programs"), key=lambda program: program["id"])
    assert picked(programs, "id", "start", "end", "status") == [
        (1, "2025-06-01T10:00:00Z", "2025-06-01T10:15:00Z", "finished"),
        (2, "2025-06-01T10:20:00Z", "2025-06-01T10:40:00Z", "finished"),
        (3, "2025-06-01T12:00:00Z", "2025-06-01T12:10:00Z", "scheduled"),
        (4, "2025-06-01T13:00:00Z", "2025-06-01T13:10:00Z", "stopped"),
        (5, "2025-06-01T14:00:00Z", "2025-06-01T15:00:00Z", "scheduled"),
        (6, "2025-06-01T15:00:00Z", "2025-06-01T16:00:00Z", "scheduled"),
        (7, "2025-06-01T16:00:00Z", "2025-06-01T16:10:00Z", "scheduled"),
        (8, "2025-06-01T17:00:00Z", "2025-06-01T18:00:00Z", "scheduled"),
    ]
    assert picked(programs[:1], "name", "created_by") == [("The 10:00 program", "token market-feed")]
    services = [program["service"] for program in programs]
    expected = [
        {"kind": "fixed", "power_w": -7200},
        {"kind": "peak", "threshold_w": 9000, "site": None, "timezone": "Asia/Karachi", "billing_day": 5},
        {"kind": "regulation", "up_w": 3000, "down_w": 2000, "signal": "signal"},
        {"kind": "schedule"},
        {"kind": "arbitrage", "prices": "prices", "wear_cost_per_mwh": 25, "end_soc": 0.6, "horizon_h": 24},
        {"kind": "feeder", "prices": "prices", "min_profit_per_mwh": 7},
        {"kind": "groups"},
        {"kind": "peak", "threshold_w": 8000, "site": "shop", "capacity_w": 1000, "window_s": 900},
    ]
    for service, wanted in zip(services, expected, strict=True):
        assert {key: service[key] for key in wanted} == wanted
    assert picked(services[3]["steps"], "after_s", "power_w") == [(0, 500), (60, -5)]
    assert picked(services[6]["steps"], "after_s", "power_w") == [(0, {"lane": -1500})]
    assert picked([services[7]["daily_plan"]], "load", "signals", "demand_charge_per_kw") == [("load", "signal", 12)]


async def check_decisions(get):
    assert (await get("status"))["emergency_stop_by"] == "token market-feed"
    assert picked((await get("units"))["units"], "group", "id", "profile", "state") == [
        ("hill", "home-9", "growatt-spf", "offline"),
        ("lane", "home-1", "sunspec", "offline"),
        ("lane", "home-2", "sunspec", "out_of_service"),
    ]
    assert picked([(await get("units/lane/home-1"))["info"]], "capacity_wh", "soc_min") == [(10_000, 0.2)]
    outage = (await get("outages"))["1"]
    assert picked([outage], "name", "start", "group", "soc") == [("Storm", "2025-06-01T20:00:00Z", "lane", 0.9)]
    first_alarm = (await get("alarms"))[-1]
    assert picked([first_alarm], "kind", "acknowledged_by") == [("power_cut", "token market-feed")]
    audit = [entry for entry in reversed(await get("audit")) if entry["action"] != "restored a backup"]
    assert len(audit) == 28
    assert picked([audit[0], audit[9], audit[25]], "time", "actor", "action", "detail") == [
        ("2025-06-01T09:00:00Z", "setup", "set a user", "admin, as operator"),
        ("2025-06-01T09:00:00Z", "admin", "revoked", "lane/home-3"),
        ("2025-06-01T10:45:00Z", "token market-feed", "pressed the emergency stop", ""),
    ]


async def check_uploads(get):
    uploads = await get("series")
    assert sorted(uploads) == ["load", "prices", "signal"]
    assert picked([uploads[name] for name in sorted(uploads)], "kind", "unit", "rows", "min", "max") == [
        ("load", "kW", 24, 1, 24),
        ("price", "USD/MWh", 24, 40, 1000),
        ("signal", None, 20, -0.5, 0.5),
    ]


async def check_measurements(get):
    history = await get("history", start="2025-06-01T09:59:00Z", end="2025-06-01T10:01:00Z")
    assert history["target_w"] == [None, -7200, -7200, -7200]
    assert (history["delivered_w"], history["stored_wh"]) == ([-7200] * 4, [21_000] * 4)
    assert len(await get("exports/history.csv", start="2025-06-01T09:00:00Z", end="2025-06-01T10:45:00Z")) == 8
    for unit, energy_wh in (("home-1", 400), ("home-2", 200)):
        assert picked(await get(f"units/lane/{unit}/intervals"), "start", "leased_discharged_wh", "soc") == [
            ("2025-06-01T10:10:00Z", energy_wh, 0.68),
            ("2025-06-01T10:05:00Z", energy_wh, 0.72),
            ("2025-06-01T10:00:00Z", energy_wh, 0.76),
        ]
    [window] = await get("exports/demand.csv", **THE_DAY)
    assert (float(window["load_w"]), float(window["grid_w"])) == (10_000, 10_000 - 7200)


async def check_settlements(get):
    """1.2 kWh and 0.6 kWh at 1,000 USD/MWh earned 180 cents. The owners' share was first 50%, and then 60%."""
    assert picked(await get("settlements"), "id", "revision", "currency", "revenue_cents", "owners_cents") == [
        (2, 2, "USD", 180, 108),
        (1, 1, "USD", 180, 90),
    ]
    assert picked(await get("settlements/2/index.csv"), "owner", "pay", "correction") == [
        ("lane/home-1", "0.72", "0.12"),
        ("lane/home-2", "0.36", "0.06"),
    ]
    assert picked(await get("settlements/1/statement-1.csv"), "unit", "discharged_kwh") == [("lane/home-1", "1.2")]


def test_the_fleet_keeps_its_authority_and_its_members(stored, tmp_path):
    data_dir, url = stored
    identity = Identity.load(copied("identity.pem", tmp_path))
    engine = open_database(url, data_dir)
    certificates = CertificateService(engine, FleetSettings(host="localhost", listen="127.0.0.1"), data_dir)
    assert certificates.authority_pem == identity.authority
    [(name, member)] = certificates.enrolled.members.items()
    assert (name, member.ratings.capacity_wh, member.ratings.max_charge_w) == ("lane/home-1", 10_000, 4000)
    assert certificates.enrolled.revoked_serials == {0x5266CCEFCB873FE1F020CEBB4A261ADB97E554DF}
    assert certificates.grant(Request(csr=identity.csr)).certificate == identity.grant.certificate

    _, csr = new_key_and_request()
    assert certificates.grant(Request(csr=csr, secret=SECRETS["unused_enrolment_secret"])).name == "lane/home-2"

    with clock_at(at("10:50") + timedelta(days=100)):  # when the unit's certificate has expired
        renewed = x509.load_pem_x509_certificate(certificates.grant(Request(csr=identity.csr)).certificate.encode())
    renewed.verify_directly_issued_by(x509.load_pem_x509_certificate(identity.authority.encode()))
    assert f"{renewed.not_valid_after_utc:%Y-%m-%d}" == "2025-12-08"
    engine.dispose()


def test_no_row_of_the_database_is_lost_in_migrating(tmp_path):
    with closing(sqlite3.connect(copied("wattflock.db", tmp_path))) as released:
        tables = [name for (name,) in released.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        before = {name: released.execute(f'SELECT count(*) FROM "{name}"').fetchone()[0] for name in tables}
    assert sum(before.values()) == 78  # with the one that holds the revision
    engine = open_database(None, tmp_path)
    with engine.connect() as today:
        after = {name: today.scalar(text(f'SELECT count(*) FROM "{name}"')) for name in tables}
    engine.dispose()
    assert [name for name in tables if after[name] < before[name]] == []


def test_the_identity_opens_though_its_certificate_has_expired(tmp_path):
    identity = Identity.load(copied("identity.pem", tmp_path))
    assert (identity.grant.name, identity.grant.enrolment_port) == ("lane/home-1", 8884)
    assert [str(broker) for broker in identity.brokers] == ["mqtts://localhost:8883"]
    certificate = x509.load_pem_x509_certificate(identity.grant.certificate.encode())
    assert certificate.subject.rfc4514_string() == "CN=lane.home-1.c0509b074c9707a56466c79066af1fe6"
    assert f"{certificate.not_valid_after_utc:%Y-%m-%d}" == "2025-08-30"


def test_the_journal_keeps_its_settings_its_write_counts_and_its_energy(tmp_path):
    with closing(Journal(copied("journal.db", tmp_path), now=0.0)) as journal:
        assert journal.saved == {"output_priority": (2,), "charge_source": (0,), "utility_charge_a": (15,)}
        # Two settings were written, in the agent's fourth and fifth second. Each write counts for a day.
        assert journal.free_at("utility_charge_a", allowed=0) == 86_399
        assert journal.free_at("charge_source", allowed=0) == 86_400
        assert journal.free_at("charge_source", allowed=1) < 0
        metered = journal.unconfirmed()
    assert metered.journal_id == "620e0bf29e85"
    intervals = [interval.model_dump(mode="json") for interval in metered.intervals]
    assert picked(intervals, "counter", "start", "duration_s", "charged_wh", "leased_charged_wh", "soc") == [
        (1, "2025-06-01T10:00:00Z", 301, 88.211, 84.982, 0.61),
        (2, "2025-06-01T10:05:01Z", 300, 90.337, 90.337, 0.62),
    ]


@virtual_time
async def test_an_agent_gives_back_the_settings_that_the_released_one_had_changed(tmp_path):
    home = Household("growatt-spf", copied("journal.db", tmp_path), poll_s=30)
    home.device.settings |= {2: 1, 38: 20}  # as the killed agent left the inverter
    await home.start()
    await home.until(lambda: home.journal.saved is None)
    assert home.device.settings == {1: 2, 2: 0, 38: 15}
    await home.stop()


def test_settling_a_released_period_again_makes_no_new_revision(tmp_path):
    copied("wattflock.db", tmp_path)
    engine = open_database(None, tmp_path)
    start = at("00:00")
    terms = Terms(start, start + timedelta(days=1), 0.6, energy_prices=prices_from(start, 3600, [1000] * 24))
    revision, is_new = settle_stored(engine, terms, "me")
    assert (revision.number, is_new) == (2, False)
    engine.dispose()
