"""Household bills, against sums by hand."""

from datetime import UTC, datetime

import numpy as np
import pytest

from wattflock_controller.accounts.agreements import read_households
from wattflock_controller.accounts.bill import Flows, compare_bills, monthly_bill
from wattflock_controller.accounts.tariff import example_tariffs, load_tariff
from wattflock_protocols import InputError

PLAIN = 'format = 1\nname = "t"\ncurrency = "USD"\nexport_per_kwh = 0.05\n'


def tariff(tmp_path, text):
    (tmp_path / "t.toml").write_text(PLAIN + text)
    return load_tariff(tmp_path / "t.toml")


def flows(*rows):
    """Each row is a time in 2026, and the kWh imported and exported."""
    times_s = np.array([datetime.fromisoformat(f"2026-{at}").replace(tzinfo=UTC).timestamp() for at, _, _ in rows])
    return times_s, Flows(*1000 * np.array([row[1:] for row in rows], float).T)


@pytest.mark.parametrize(
    ("netting", "amount"),
    [("none", 7 * 0.17 - 6 * 0.05), ("30min", 5 * 0.17 - 4 * 0.05), ("day", 4 * 0.17 - 3 * 0.05), ("month", 0.17)],
)
def test_an_export_cancels_an_import_only_within_the_netting_period(tmp_path, netting, amount):
    rows = ("03-01T10:05", 3, 0), ("03-01T10:20", 0, 2), ("03-01T10:35", 0, 4), ("03-02T10:05", 4, 0)
    bill = monthly_bill(tariff(tmp_path, f'import_per_kwh = 0.17\nnetting = "{netting}"'), *flows(*rows))
    assert bill.amount == pytest.approx([amount])


@pytest.mark.parametrize(
    ("at", "per_kwh"),
    [("07-01T13:30", 0.3), ("07-01T12:30", 0.1), ("07-01T20:30", 0.3), ("07-04T13:30", 0.1), ("01-07T13:30", 0.1)],
)
def test_time_of_use_follows_the_local_clock_the_season_and_the_weekday(tmp_path, at, per_kwh):
    """Karachi is five hours ahead of UTC, and 4 July is a Saturday."""
    period = '[[periods]]\nhours = "18:00-02:00"\nmonths = [6, 7]\ndays = "weekdays"\nimport_per_kwh = 0.3'
    by_time = tariff(tmp_path, f'import_per_kwh = 0.1\ntimezone = "Asia/Karachi"\n{period}')
    assert monthly_bill(by_time, *flows((at, 1, 0))).amount == pytest.approx([per_kwh])


@pytest.mark.parametrize(("kwh", "rupees"), [(90, 90 * 11), (200, 1100 + 1300), (201, 201 * 33), (450, 450 * 42)])
def test_pakistan_s_slabs(kwh, rupees):
    assert monthly_bill(load_tariff("pakistan-slabs"), *flows(("03-05T10:00", kwh, 0))).amount == [rupees]


def test_a_home_that_the_fleet_pushes_over_200_kwh_is_owed_six_more_months():
    (times_s, real), (_, baseline) = flows(("03-05T10:00", 52, 0)), flows(("03-05T10:00", 48, 0))
    bills = compare_bills(load_tariff("pakistan-slabs"), times_s, real, baseline, unseen_kwh=150)
    protected = 1100 + 98 * 13
    assert bills[:3] == (202 * 33, protected, 6 * (198 * 29 - protected))


@pytest.mark.parametrize("name", example_tariffs())
def test_each_example_says_that_it_is_one(name):
    assert load_tariff(name).example


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "either import_per_kwh or slabs"),
        ("import_per_kw = 1", "did you mean import_per_kwh"),
        ("import_per_kwh = 1\n[[periods]]\nimport_per_kwh = 2", "timezone is missing"),
        ('import_per_kwh = 1\ntimezone = "Mars"', "should be a time zone"),
        ('timezone = "UTC"\nslabs = [{up_to_kwh = 100, import_per_kwh = 1}]', "only the last slab should have none"),
        ('import_per_kwh = 1\ntimezone = "UTC"\n[[periods]]\nhours = "6pm-9pm"\nimport_per_kwh = 2', "24-hour clock"),
    ],
)
def test_a_mistake_in_a_tariff_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        tariff(tmp_path, text)


def test_the_owners_table_names_each_home_s_tariff_and_refuses_a_misspelt_column(tmp_path):
    own = tariff(tmp_path, "import_per_kwh = 0.2")
    (tmp_path / "owners.csv").write_text("unit,owner,tariff,other_kwh\ng/a,A,t.toml,\ng/b,B,flat,150\ng/c,C,,\n")
    households = read_households(tmp_path / "owners.csv")
    assert list(households.values()) == [("A", own, 0), ("B", load_tariff("flat"), 150), ("C", None, 0)]
    (tmp_path / "owners.csv").write_text("unit,owner,tarif\ng/a,A,flat\n")
    with pytest.raises(InputError, match="did you mean tariff"):
        read_households(tmp_path / "owners.csv")
