"""ENTSO-E's XML, as `inspect` and an upload read it."""

import zipfile
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.price_server import NO_DATA, document, time_series
from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.formats.entsoe_xml import read_periods
from wattflock_protocols import InputError

DAY = datetime(2026, 6, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)
PLAIN = document(time_series(DAY, [1, 2, 3]))


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "prices.xml").write_text(text)
        return read_series(tmp_path / "prices.xml")

    return read_text


def rows(series, since=DAY):
    """The start and the length in minutes, and the price."""
    return list(zip((series.start_s - since.timestamp()) / 60, series.duration_s / 60, series.values, strict=True))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "main_auction"),
    [("BE_60M", ["60min"]), ("BE_60M_15M_mix", ["15min", "60min"]), ("DE_60M_15M_overlap", ["60min"])],
)
def test_the_samples_are_read_as_entsoe_py_reads_them(data, name, main_auction):
    from entsoe.parsers import parse_prices  # its parser alone, which asks no server

    path = data / f"integrations/entsoe/{name}.xml"
    theirs = {
        step: [(at.timestamp(), 60 * int(step[:2]), price) for at, price in prices.items()]
        for step, prices in parse_prices(path.read_text()).items()
    }
    ours = read_series(path)
    expected = sorted(row for step in main_auction for row in theirs[step])
    assert list(zip(ours.start_s, ours.duration_s, ours.values, strict=True)) == expected
    assert (ours.unit, ours.kind) == ("EUR/MWh", "price")
    of_every_auction = [
        ((period.start + place * period.step).timestamp(), period.step.total_seconds(), price)
        for period in read_periods(name, path.read_text())
        for place, price in enumerate(period.prices)
    ]
    assert sorted(of_every_auction) == sorted(row for step in theirs.values() for row in step)


def test_a_missing_point_repeats_the_one_before_only_on_curve_a03(read):
    prices = [None, 1.234, None, -7, None]
    assert rows(read(document(time_series(DAY, prices)))) == [
        (60, 60, 1.234),
        (120, 60, 1.234),
        (180, 60, -7),
        (240, 60, -7),
    ]
    assert rows(read(document(time_series(DAY, prices, curve="A01")))) == [(60, 60, 1.234), (180, 60, -7)]


def test_each_interval_has_its_stated_length(read):
    series = read(document(time_series(DAY, [1, 2], 15), time_series(DAY + HOUR, [3])))
    assert rows(series) == [(0, 15, 1), (15, 15, 2), (60, 60, 3)]


@pytest.mark.parametrize(("year", "expected"), [(2024, [1, 2]), (2026, [5, 5, 5, 6, 2])])
def test_of_two_resolutions_the_coupled_auction_s_is_read(read, year, expected):
    day = DAY.replace(year=year)
    series = read(document(time_series(day, [1, 2]), time_series(day, [5, None, None, 6], 15)))
    assert list(series.values) == expected
    assert "another resolution" in series.notes[0]


def test_xml_in_a_zip_is_read_unless_it_lies_beside_a_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("prices.xml", PLAIN)
    assert list(read_series(tmp_path / "a.zip").values) == [1, 2, 3]
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("prices.csv", "time,price\n2026-06-01 00:00,8\n2026-06-01 01:00,9\n")
    assert list(read_series(tmp_path / "a.zip").values) == [8, 9]


BAD = {
    "ENTSO-E answered: No matching data": NO_DATA,
    "not whole, valid XML": PLAIN[:-40],
    "DOCTYPE": PLAIN.replace("\n", '\n<!DOCTYPE a [<!ENTITY b "c">]>', 1),
    "type is A44": PLAIN.replace("A44", "A25"),
    "no prices in it": document(),
    "position 9 is outside": PLAIN.replace("<position>3", "<position>9"),
    "position 2 comes twice": PLAIN.replace("<position>3", "<position>2"),
    "'nan', which is not a number": document(time_series(DAY, [1, "nan"])),
    "too many": PLAIN.replace("<end>2026", "<end>9026"),
    "resolution is 'P1D'": PLAIN.replace("PT60M", "P1D"),
    "curve type": PLAIN.replace("A03", "A05"),
    "no time zone": PLAIN.replace("Z</start>", "</start>"),
    "EUR/MWh and PLN/MWh": document(time_series(DAY, [1]), time_series(DAY + HOUR, [1], currency="PLN")),
    "comes twice, with 2 and 3": document(time_series(DAY, [1, 2]), time_series(DAY, [1, 3])),
    "overlap": document(time_series(DAY, [1, 2]), time_series(DAY + HOUR / 2, [1, 3])),
    "2 zones": document(time_series(DAY, [1, 2]), time_series(DAY, [1, 3], zone="10YNL----------L")),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_document_is_refused_with_its_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(BAD[cause])
