"""Settling hand-made measurements, on SQLite and on PostgreSQL."""

import csv
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from alembic import command
from sqlalchemy import func, select

from tests.support.application import client, opened, token_for
from tests.support.fleet import info
from tests.support.prices import prices_from
from wattflock_controller.accounts.agreements import Agreements, Household
from wattflock_controller.accounts.settlement import Cycles, Terms, regulation_revenue_cents
from wattflock_controller.store import database, schema
from wattflock_controller.store.database import open_database
from wattflock_controller.store.settlements import settle_stored
from wattflock_controller.store.thinning import thin
from wattflock_protocols import InputError

DAY = datetime(2026, 3, 1, tzinfo=UTC)
DAY_MS = schema.to_ms(DAY.timestamp())
TERMS = Terms(DAY, DAY + timedelta(days=1), 0.5, energy_prices=prices_from(DAY, 3600, [100, 1100]))


def meter(engine, unit, minute, charged_kwh=0, discharged_kwh=0, **changes):
    start_ms = DAY_MS + 60_000 * minute
    row = {
        "unit": unit,
        "journal_id": "j",
        "counter": minute + 100,
        "start_ms": start_ms,
        "duration_s": 600,
        "soc": 0.5,
    }
    row |= {
        "leased_charged_wh": 1000 * charged_kwh,
        "leased_discharged_wh": 1000 * discharged_kwh,
        "clock_trusted": True,
    }
    with engine.begin() as connection:
        connection.execute(
            schema.intervals.insert(), row | {"charged_wh": 99_999, "discharged_wh": 0, "received_ms": 0} | changes
        )


@pytest.fixture
def engine(database_url, tmp_path):
    """Unit a buys 10 kWh at 100 and sells 10 at 1,100. Unit b sells 5 across the change, at 600. That earns 13.00."""
    engine = open_database(database_url, tmp_path)
    ratings = {
        "g/a": info(max_charge_w=250_000, max_discharge_w=250_000),
        "g/b": info(capacity_wh=30_000, max_charge_w=50_000, max_discharge_w=50_000),
        "g/idle": info(),
    }
    with engine.begin() as connection:
        connection.execute(
            schema.units.insert(), [{"unit": unit, "info": i.model_dump()} for unit, i in ratings.items()]
        )
    meter(engine, "g/a", -10, discharged_kwh=99)  # the day before
    meter(engine, "g/a", 0, charged_kwh=10, soc=0.9)
    meter(engine, "g/a", 60, discharged_kwh=10, soc=0.1)
    meter(engine, "g/b", 55, discharged_kwh=5)
    meter(engine, "g/idle", 500)
    yield engine
    engine.dispose()


def pay(revision):
    return {statement.owner: statement.pay_cents for statement in revision.statements}


@pytest.mark.parametrize(
    ("basis", "cents"), [("contribution", [520, 130]), ("power", [542, 108]), ("capacity", [163, 487])]
)
def test_revenue_is_shared_to_the_cent_among_those_that_worked(engine, basis, cents):
    revision, _ = settle_stored(engine, replace(TERMS, basis=basis), "me")
    assert revision.settlement.revenue_cents == 1300
    assert pay(revision) == {"g/a": cents[0], "g/b": cents[1], "g/idle": 0}
    assert revision.statements[0].units[0].capacity_lost == pytest.approx(0.5 * 0.16 / 1000)


def test_running_again_changes_nothing_and_late_data_is_a_visible_correction(engine):
    first, _ = settle_stored(engine, TERMS, "me")
    assert settle_stored(engine, TERMS, "me") == (first, False)
    meter(engine, "g/b", 70, discharged_kwh=15, duration_s=1200)
    second, changed = settle_stored(engine, TERMS, "me")
    assert (changed, second.number, pay(second)) == (True, 2, {"g/a": 738, "g/b": 737, "g/idle": 0})
    assert "Correction: +6.07 USD" in second.html(second.statements[1])
    rows = list(csv.DictReader(second.csv().splitlines()))
    assert [(row["pay"], row["correction"]) for row in rows] == [("7.38", "2.18"), ("7.37", "6.07"), ("0.0", "0.0")]

    merged, _ = settle_stored(
        engine, replace(TERMS, agreements=Agreements(dict.fromkeys(("g/a", "g/b"), Household("=family")))), "me"
    )
    assert [merged.correction_cents(statement) for statement in merged.statements] == [1475, 0, -738, -737]
    assert "'=family,14.75" in merged.csv()
    with pytest.raises(InputError, match="would pay twice"):
        settle_stored(engine, replace(TERMS, end=DAY + timedelta(days=2)), "me")


def test_energy_is_held_back_unless_something_vouches_for_its_clock(engine):
    meter(engine, "g/b", 70, discharged_kwh=1, clock_trusted=False)
    meter(engine, "g/b", 80, discharged_kwh=2, clock_trusted=False, received_ms=DAY_MS + 90 * 60_000 + 500)
    line = settle_stored(engine, TERMS, "me")[0].statements[1].units[0]
    assert (line.discharged_kwh, line.held_back_kwh) == (7, 1)


@pytest.mark.parametrize("claim", [{"discharged_kwh": 9.5}, {"discharged_kwh": 1, "charged_wh": 900}])
def test_energy_beyond_a_unit_s_rating_or_its_own_total_is_held_back(engine, claim):
    meter(engine, "g/b", 70, **claim)  # 50 kW for ten minutes is 8.33 kWh, and 11% and 10 s more are allowed
    revision, _ = settle_stored(engine, TERMS, "me")
    assert revision.settlement.revenue_cents == 1300
    assert revision.statements[1].units[0].held_back_kwh == claim["discharged_kwh"]


def test_no_time_is_paid_for_twice(engine):
    for journal in ("one", "two", "three"):
        meter(engine, "g/b", 70, discharged_kwh=8, journal_id=journal)
    meter(engine, "g/b", 79, discharged_kwh=7)  # a clock that was set back a minute: nine remain, for 7.5 kWh
    line = settle_stored(engine, TERMS, "me")[0].statements[1].units[0]
    assert (line.discharged_kwh, line.held_back_kwh) == (5 + 8 + 7, 16)


def test_time_that_the_period_before_has_paid_for_is_not_paid_again(engine):
    meter(engine, "g/b", -1, discharged_kwh=40, duration_s=3660)  # to 01:00, which is half of the 5 kWh's ten minutes
    line = settle_stored(engine, TERMS, "me")[0].statements[1].units[0]
    assert (line.discharged_kwh, line.held_back_kwh) == (0, 5)


def test_a_poll_s_energy_may_fall_into_the_next_interval_but_only_once(engine):
    for second, worth_s in ((0, 8), (10, 14), (20, 12)):  # of 10 s each at 50 kW. With the 11%, they hold 11.1 s
        meter(
            engine,
            "g/b",
            70,
            discharged_kwh=worth_s / 72,
            duration_s=10,
            start_ms=DAY_MS + 1000 * (4200 + second),
            counter=second,
        )
    assert settle_stored(engine, TERMS, "me")[0].statements[1].units[0].held_back_kwh == pytest.approx(
        12 / 72, abs=1e-6
    )


def test_a_new_battery_does_not_change_old_pay(engine):
    with engine.begin() as connection:
        connection.execute(schema.intervals.update().values(capacity_wh=4000))
    assert pay(settle_stored(engine, replace(TERMS, basis="capacity"), "me")[0]) == {
        "g/a": 325,
        "g/b": 325,
        "g/idle": 0,
    }


def test_a_short_interval_may_end_just_after_the_last_price(engine):
    meter(engine, "g/b", 119, discharged_kwh=0.1, start_ms=DAY_MS + 7_180_000, duration_s=22)
    assert settle_stored(engine, TERMS, "me")[0].settlement.revenue_cents == 1311


def test_a_few_minutes_of_regulation_are_paid_under_the_classic_rules_too():
    """A perfect 1 MW for 9 minutes either side of an hour, at 100 a MW."""
    time_s = DAY.timestamp() + 3600 + np.arange(-540, 540, 10.0)
    signal_w = 1e6 * np.sin(time_s / 50)
    terms = replace(TERMS, regulation_prices=prices_from(DAY, 3600, [100, 100], "USD/MW"), rules="pjm-classic")
    cycles = Cycles(time_s, np.full(108, 10.0), signal_w, signal_w, np.full(108, 1e6))
    assert regulation_revenue_cents(replace(terms, mileage_ratio=3), cycles) == 3000


def test_a_missing_price_is_an_error_and_a_loss_costs_the_owners_nothing(engine):
    with pytest.raises(InputError, match="interval from 2026-03-01T01:00"):
        settle_stored(engine, replace(TERMS, energy_prices=prices_from(DAY, 1800, [1, 1])), "me")
    revision, _ = settle_stored(engine, replace(TERMS, energy_prices=prices_from(DAY, 3600, [1000, 0])), "me")
    assert (revision.settlement.revenue_cents, set(pay(revision).values())) == (-750, {0})


def test_regulation_is_paid_at_each_half_hour_s_score(engine):
    """2 MW for an hour: perfect for the first half, and then with an error that scores 0.6."""
    zeros = dict.fromkeys(("up_w", "down_w", "stored_wh", "units_online"), 0) | {
        "span_s": 10,
        "base_w": 7,
        "assigned_w": 2e6,
    }
    rows = [
        {"time_ms": DAY_MS + 10_000 * i, "target_w": 1e6 + 7, "delivered_w": (1e6 if i < 180 else 0.4e6) + 7}
        for i in range(360)
    ]
    with engine.begin() as connection:
        connection.execute(schema.history.insert(), [zeros | row for row in rows])
    with pytest.raises(InputError, match="--regulation-prices"):
        settle_stored(engine, TERMS, "me")
    terms = replace(
        TERMS, regulation_prices=prices_from(DAY, 3600, [30, 0], "USD/MW", performance=[2, 0]), mileage_ratio=5
    )
    with pytest.raises(InputError, match="--mileage-ratio"):
        settle_stored(engine, replace(terms, mileage_ratio=None), "me")
    with pytest.raises(InputError, match="--rules paper-nyiso"):
        settle_stored(engine, replace(terms, regulation_prices=replace(terms.regulation_prices, layout="NYISO")), "me")
    assert settle_stored(engine, terms, "me")[0].settlement.regulation_cents == round(
        100 * 2 * 40 * (0.5 * 1 + 0.5 * 0.6)
    )


@pytest.mark.parametrize(
    "cycle",
    [
        pytest.param({"base_w": 500e3, "grid_limit_w": 0, "target_w": 1500e3, "delivered_w": 900e3}, id="base point"),
        pytest.param({"base_w": 0, "grid_limit_w": -600e3, "target_w": 400e3, "delivered_w": 400e3}, id="threshold"),
    ],
)
def test_regulation_is_scored_about_the_base_point_against_what_the_market_asked(engine, cycle):
    """For an hour the market asks for 1 MW above the base point, and gets 0.4 MW, whatever the reason.

    With 2 MW assigned, the error is 0.6 / (0.5 * 1 + 0.5 * 2) = 0.4. So 2 MW at 30 a MW earn 60% of 60.00.
    """
    usual = {"span_s": 10, "assigned_w": 2e6, "up_w": 0, "down_w": 0, "stored_wh": 0, "units_online": 0}
    rows = [usual | cycle | {"time_ms": DAY_MS + 10_000 * i} for i in range(360)]
    with engine.begin() as connection:
        connection.execute(schema.history.insert(), rows)
    prices = prices_from(DAY, 3600, [30, 0], "USD/MW", performance=[0, 0])
    revision, _ = settle_stored(engine, replace(TERMS, regulation_prices=prices, mileage_ratio=1), "me")
    assert revision.settlement.regulation_cents == 3600


def regulate(engine, first_hour, scores):
    """2 MW, at a score for each half hour. The signal is 1 MW, so an error of 1.5 MW scores 0."""
    usual = {"span_s": 300, "assigned_w": 2e6, "target_w": 1e6}
    usual |= dict.fromkeys(("base_w", "up_w", "down_w", "stored_wh", "units_online"), 0)
    rows = [
        usual | {"time_ms": DAY_MS + 300_000 * (12 * first_hour + i), "delivered_w": 1e6 - 1.5e6 * (1 - score)}
        for i, score in enumerate(np.repeat(scores, 6).tolist())
    ]
    with engine.begin() as connection:
        connection.execute(schema.history.insert(), rows)


def settle_regulation(engine, day=0, rules="pjm-2025"):
    """At 30 a MW, so that half an hour earns 30.00 times its score."""
    start = DAY + timedelta(days=day)
    prices = prices_from(start, 3600, [30] * 24, "USD/MW", performance=[0] * 24)
    terms = Terms(start, start + timedelta(days=1), 0.5, regulation_prices=prices, rules=rules, mileage_ratio=1)
    return settle_stored(engine, terms, "me")


def regulation_of(revision):
    return revision.settlement.regulation_cents, revision.settlement.hours_disqualified


@pytest.mark.parametrize(
    ("earlier", "scores", "cents", "hours"),
    [
        pytest.param([], [0.39, 0.39], 0, 1, id="under the limit"),
        pytest.param([], [0.4, 0.4], 2400, 0, id="at the limit"),
        pytest.param([], [0, 0, 0.8, 0.7], 2400, 1.5, id="a new fleet's good half hour is paid"),
        pytest.param([0.9] * 4, [0.3, 0.3], 1800, 0, id="one bad hour in a good record"),
        pytest.param([0.3] * 4, [0.6, 0.7], 2100, 0.5, id="earlier days count: 1.8 / 5, then 2.5 / 6"),
        pytest.param([1] * 9 + [0.395] * 200, [1, 1], 3000, 0.5, id="only 100 hours count: 0.398, then 0.401"),
    ],
)
def test_regulation_is_unpaid_while_the_rolling_score_is_under_0_40(engine, earlier, scores, cents, hours):
    if earlier:
        regulate(engine, -500, earlier)
    regulate(engine, 0, scores)
    revision, _ = settle_regulation(engine)
    assert regulation_of(revision) == (cents, hours)
    assert (f"{hours} h, because" in revision.html()) == (hours > 0)


def test_the_rolling_score_outlasts_thinning(engine, caplog):
    """The day before scores 0.3 four times. Then 0.6 makes the mean 0.36, and 0.7 makes it 0.417."""
    regulate(engine, -24, [0.3] * 4)
    regulate(engine, 0, [0.6, 0.7])
    settle_regulation(engine, day=-1)
    settle_regulation(engine)
    for thinned_until in (DAY - timedelta(hours=23.25), DAY, DAY + timedelta(days=1)):
        with engine.begin() as connection:
            while thin(connection, (thinned_until + timedelta(days=62)).timestamp()):
                pass
        revision, is_new = settle_regulation(engine)
        assert (regulation_of(revision), is_new) == ((2100, 0.5), False)
    assert caplog.text.count("regulation is paid as in revision 1") == 1


def test_thinned_averages_are_not_scored(engine):
    regulate(engine, -24, [1] * 4)
    regulate(engine, 0, [0.3, 0.3])
    with engine.begin() as connection:
        thin(connection, (DAY + timedelta(days=62)).timestamp())
    assert regulation_of(settle_regulation(engine)[0]) == (0, 1)


def test_a_revision_that_was_stored_without_scores_still_stands(engine):
    regulate(engine, 0, [1, 1])
    older = settle_regulation(engine)[0].settlement.model_dump(
        mode="json", exclude={"hours_disqualified", "regulation_scores"}
    )
    with engine.begin() as connection:
        connection.execute(schema.settlements.update().values(settlement=older))
    assert not settle_regulation(engine)[1]


@pytest.mark.parametrize(("rules", "cents"), [("pjm-2025", 0), ("pjm-classic", 0), ("paper-pjm", 10_000)])
def test_a_fleet_that_delivers_nothing_is_paid_only_under_the_paper_s_rules(rules, cents):
    """Half of 1 MW is asked for an hour, at 100 a MW. The pjm-2025 score is 1 - 0.5 / 0.75, and the classic 2 / 3."""
    ones = np.ones(360)
    cycles = Cycles(DAY.timestamp() + 10 * np.arange(360), 10 * ones, 0.5e6 * ones, 0 * ones, 1e6 * ones)
    terms = replace(TERMS, regulation_prices=prices_from(DAY, 3600, [100, 100], "USD/MW"), rules=rules, mileage_ratio=1)
    assert regulation_revenue_cents(terms, cycles) == cents


async def test_statements_and_uploads_are_in_the_control_room_and_outlast_a_restart(engine, database_url, tmp_path):
    settle_stored(engine, replace(TERMS, agreements=Agreements({"g/b": Household("<b>shop")})), "me")
    token, signal = token_for(tmp_path, "operator", database_url), b"time_s,value\n0,0.5\n2,1\n"
    async with opened(tmp_path, database={"url": database_url}) as application, client(application.url, token) as api:
        (row,) = (await api.get("settlements")).json()
        page = (await api.get(f"settlements/{row['id']}/statement-1.html")).text
        assert (row["revenue_cents"], "&lt;b&gt;shop" in page, "1.30 USD" in page) == (1300, True, True)
        assert (await api.get(f"settlements/{row['id']}/statement-9.csv")).status_code == 404
        assert (await api.put("series/mine", content=signal)).json()["kind"] == "signal"
        refused = await api.put("series/mine", content=b"t,kW\n2024-01-01T00:00Z,1\n2024-01-01T01:00Z,2")
        assert (refused.status_code, "taken by a signal" in refused.text) == (409, True)
    async with opened(tmp_path, database={"url": database_url}) as application:
        assert list(application.controller.runner.catalog.recordings["mine"].values) == [0.5, 1]


def test_a_database_from_before_settlements_is_upgraded_whole(database_url, tmp_path, monkeypatch):
    upgrade = command.upgrade
    with monkeypatch.context() as patch:
        patch.setattr(database.command, "upgrade", lambda config, _head: upgrade(config, "0001"))
        meter(open_database(database_url, tmp_path), "g/a", 0)
    with open_database(database_url, tmp_path).connect() as connection:
        counts = [
            connection.scalar(select(func.count()).select_from(table)) for table in (schema.intervals, schema.uploads)
        ]
    assert counts == [1, 0]
