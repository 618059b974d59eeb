"""What an owner reads: a life only from enough data, one time zone, and a page that fits a phone."""

import csv
import re
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import pytest
from sqlalchemy import select

from tests.support import command
from tests.support.application import client, opened, token_for
from tests.support.browser import browser_page
from tests.support.fleet import info
from wattflock_controller.accounts.agreements import Agreements, Household
from wattflock_controller.accounts.settlement import Terms
from wattflock_controller.store import schema
from wattflock_controller.store.database import open_database
from wattflock_controller.store.settlements import settle_stored

START = datetime(2026, 3, 1, tzinfo=UTC)
MONTH = Terms(START, START + timedelta(days=31), 0.5)
HALF_A_DAY_S = 43_200


@pytest.fixture
def engine(tmp_path):
    engine = open_database(None, tmp_path)
    with engine.begin() as connection:
        connection.execute(schema.units.insert(), {"unit": "g/a", "info": info().model_dump()})
    yield engine
    engine.dispose()


def meter(engine, socs, each_s, start_s=START.timestamp()):  # noqa: B008
    usual = {"unit": "g/a", "journal_id": "j", "duration_s": each_s, "clock_trusted": True, "received_ms": 0}
    usual |= dict.fromkeys(("charged_wh", "discharged_wh", "leased_charged_wh", "leased_discharged_wh"), 0)
    rows = [
        usual | {"counter": number, "start_ms": schema.to_ms(start_s + number * each_s), "soc": soc}
        for number, soc in enumerate(socs)
    ]
    with engine.begin() as connection:
        connection.execute(schema.intervals.insert(), rows)


# Six days of these swings are 5.5 cycles of 80%, at 0.016% each. So 20% is lost in 6 * 20 / 0.088 days, or 3.7 years.
SIX_DAYS = [0.1, 0.9] * 6


@pytest.mark.parametrize(
    ("socs", "each_s", "life"),
    [
        pytest.param([0.5, 0.51] * 7, 5, "", id="70 seconds"),
        pytest.param([0.5] * 14, 5, "", id="70 idle seconds"),
        pytest.param(SIX_DAYS[:-1], HALF_A_DAY_S, "", id="five and a half days"),
        pytest.param([0.1, 0.9] + [None] * 20, HALF_A_DAY_S, "", id="eleven days, of which one has a SOC"),
        pytest.param(SIX_DAYS, HALF_A_DAY_S, "3.7", id="six days"),
    ],
)
def test_a_statement_gives_a_life_only_from_six_days_of_soc(engine, socs, each_s, life):
    meter(engine, socs, each_s)
    revision, _ = settle_stored(engine, MONTH, "me")
    (row,) = csv.DictReader(revision.csv().splitlines())
    shown = re.search('"Life at this rate">(.*)</td>', revision.html(revision.statements[0]))[1]
    assert (row["life_years"], shown) == (life, f"{life} years" if life else "Too little data")


def test_a_life_that_an_earlier_release_stored_from_70_seconds_is_left_out_with_no_new_revision(engine):
    meter(engine, [0.5, 0.51] * 7, 5)
    settle_stored(engine, MONTH, "me")
    with engine.begin() as connection:
        stored = connection.scalar(select(schema.settlements.c.settlement))
        stored["statements"][0]["units"][0]["life_years"] = 0.6
        connection.execute(schema.settlements.update().values(settlement=stored))
    revision, is_new = settle_stored(engine, MONTH, "me")
    assert (revision.statements[0].units[0].life_years, is_new) == (None, False)


@pytest.mark.parametrize("half_days", [11, 12])
async def test_the_api_gives_a_life_only_from_six_days(engine, tmp_path, half_days):
    meter(engine, SIX_DAYS[:half_days], HALF_A_DAY_S, time.time() - 14 * HALF_A_DAY_S)
    token = token_for(tmp_path)
    async with opened(tmp_path) as application, client(application.url, token) as api:
        application.controller.cycle(time.monotonic())
        response = await api.get("units/g/a/ageing")
    if half_days == 12:
        assert response.json()["life_years"] == pytest.approx(3.73, abs=0.01)
    else:
        numbers = response.json()["errors"][0]["numbers"]
        assert (response.status_code, numbers["cycles"], "life_years" in numbers) == (409, 5, False)


async def test_every_time_is_in_the_fleet_s_zone_in_the_files_and_in_the_control_room(engine, tmp_path):
    """The prices' days begin in New York, ten hours behind Karachi."""
    meter(engine, [0.5], 300, datetime(2026, 3, 1, 12, tzinfo=UTC).timestamp())
    (config := tmp_path / "controller.toml").write_text("data_dir = '.'\ntimezone = 'Asia/Karachi'")
    (prices := tmp_path / "prices.csv").write_text("time,price (USD/MWh)\n2026-03-01 00:00,1\n2026-03-01 01:00,1\n")
    flags = "--from", "2026-03-01", "--to", "2026-03-01", "--timezone", "America/New_York", "--out", tmp_path
    command.result("settle", "--config", config, "--prices", prices, "--share", 0.5, *flags)
    with engine.connect() as connection:
        made_s = connection.scalar(select(schema.settlements.c.created_ms)) / 1000
    made = datetime.fromtimestamp(made_s, timezone(timedelta(hours=5))).strftime("%Y-%m-%d %H:%M")
    token = token_for(tmp_path)
    async with opened(tmp_path, timezone="Asia/Karachi") as application, client(application.url, token) as api:
        for name in ("index.html", "statement-1.html"):
            page = (await api.get(f"settlements/1/{name}")).text
            assert page == (tmp_path / "2026-03-01_2026-03-01_revision-1" / name).read_text()
            times = re.findall(r"\d{4}-\d\d-\d\d [\d:+-]+", page.replace("\N{NO-BREAK SPACE}", " "))
            assert times == ["2026-03-01 10:00", "2026-03-02 10:00", made]
            assert ("Asia/Karachi" in page, "UTC" in page) == (True, False)


async def test_a_statement_and_its_index_fit_a_phone_and_a_sheet_of_paper(engine):
    meter(engine, SIX_DAYS, HALF_A_DAY_S)
    settle_stored(engine, MONTH, "me")
    revision, _ = settle_stored(engine, replace(MONTH, agreements=Agreements({"g/a": Household("w" * 64)})), "me")
    async with browser_page("about:blank") as page:
        for statement in (None, revision.statements[0]):
            await page.set_content(revision.html(statement))
            for media, width in (("screen", 360), ("print", 700)):  # A4, within margins of 12 mm
                await page.emulate_media(media=media)
                await page.set_viewport_size({"width": width, "height": 700})
                assert await page.evaluate("document.documentElement.scrollWidth") == width
