# The table of real files is easier to check with a row a line.
# ruff: noqa: E501
import io
from datetime import UTC, date, datetime

import numpy as np
import openpyxl
import pytest

from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.series import price_per_mwh
from wattflock_controller.feeds.summary import summarise, utc_text
from wattflock_protocols import InputError


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "file.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_series(path, **options)

    return read


def starts(series):
    return [utc_text(start_s)[5:16] for start_s in series.start_s]


# Rows, dates and first values are from the publishers' descriptions and from looking at the files.
@pytest.mark.parametrize(
    ("name", "select", "kind", "unit", "rows", "start", "end", "first"),
    [
        ("pjm_prices/da_hrl_lmps_2025.csv.gz", None, "price", "USD/MWh", 8737, "2025-01-01T05", "2025-12-31T06", 21.024537),
        ("pjm_prices/rt_hrl_lmps_2022-07.xlsx", None, "price", "USD/MWh", 744, "2022-07-01T04", "2022-08-01T04", 50.745045),
        ("pjm_prices/regulation_market_results_2022-07.xlsx", None, "price", "USD/MW", 744, "2022-07-01T04", "2022-08-01T04", 20.96),
        ("pjm_prices/reserve_market_results_2024-08.csv.gz", None, "price", "USD/MW", 8928, "2024-08-01T04", "2024-09-01T04", 21.46),
        ("pjm_prices/reg_market_results_2023-04.csv", None, "mileage", None, 719, "2023-04-01T04", "2023-05-01T04", 20.8),
        ("pjm_signal/regd_2020-07-22.csv.gz", None, "signal", None, 43_200, "2020-07-22T04", "2020-07-23T04", -0.9693666),
        ("pjm_signal/08 2017.csv", None, "signal", None, 28_802, "2017-08-01T20", "2017-08-03T04", -1),
        ("nyiso/DAP_LONGIL_2015_2021.csv.gz", None, "price", "USD/MWh", 61_368, "2015-01-01T05", "2022-01-01T05", 43.73),
        ("nyiso/20170312damlbmp_zone.csv", "capitl", "price", "USD/MWh", 23, "2017-03-12T05", "2017-03-13T04", 49.12),
        ("nyiso/20171105damlbmp_zone.csv", "CAPITL", "price", "USD/MWh", 25, "2017-11-05T04", "2017-11-06T05", 27.78),
        ("nyiso/2017_damlbmp_zone_daily_files.zip", "CAPITL", "price", "USD/MWh", 8760, "2017-01-01T05", "2018-01-01T05", 42.06),
        ("nyiso/20220301realtime_zone_csv.zip", "N.Y.C.", "price", "USD/MWh", None, "2022-03-01T05", "2022-04-01T04", 87.31),
        ("nyiso/20240413damasp.csv", None, "price", "USD/MW", 24, "2024-04-13T04", "2024-04-14T04", 5),
        ("nyiso/20240413rtasp.csv", None, "price", "USD/MW", None, "2024-04-13T04", "2024-04-14T04", 0),
        ("other_prices/entsoe_Day-ahead*", None, "price", "EUR/MWh", 8760, "2018-12-31T23", "2019-12-31T23", 28.32),
        ("other_prices/entsoe_GUI*", None, "price", "EUR/MWh", 8784, "2023-12-31T23", "2024-12-31T23", 38.37),
        ("other_prices/nordpool*", "DK1", "price", "EUR/MWh", 8760, "2016-12-31T23", "2017-12-31T23", 20.96),
        ("other_prices/smard*", "Deutschland", "price", "EUR/MWh", 17_544, "2022-12-31T23", "2024-12-31T23", -5.17),
        ("other_prices/aemo*", None, "price", "AUD/MWh", 8928, "2024-09-30T14", "2024-10-31T14", 104.1),
        ("other_prices/aemo*", "demand", "load", "MW", 8928, "2024-09-30T14", "2024-10-31T14", 7403.93),
        ("other_prices/ercot*", "HB_HOUSTON", "price", "USD/MWh", 347 * 24, "2025-01-01T06", "2025-12-14T06", 22.87),
        ("other_prices/caiso*", "NP15", "price", "USD/MWh", 743, "2019-03-01T08", "2019-04-01T07", None),
        ("loads/building1retail.csv", None, "load", "kW", 34_940, "2010-01-01T01", None, 165.1),
        ("loads/building6pre.csv", None, "load", "kW", None, "2009-01-02T00", None, 23.3),
        ("loads/ausgrid*", "GC", "load", None, 17_568, "2011-07-01T00", "2012-07-01T00", 0.392),
        ("loads/pakistan*", None, "load", "MW", 168, "2018-07-24T00", "2018-07-31T00", 19_120),
    ],
)  # fmt: skip
def test_real_files_are_read_as_they_are(data, name, select, kind, unit, rows, start, end, first):
    path = next(data.glob(name), data / name)  # with no match, the reader's error names what is missing
    series = read_series(path, select=select)
    found = summarise(series)
    assert (found.kind, found.unit, found.start[:13]) == (kind, unit, start)
    assert (found.rows, found.end[:13]) == (rows or found.rows, end or found.end[:13])
    assert first is None or series.values[0] == pytest.approx(first)
    assert found.gaps == (
        name in ("pjm_prices/reg_market_results_2023-04.csv", "pjm_signal/08 2017.csv", "loads/building6pre.csv")
    )


def test_local_years_and_days_of_long_island(data):
    prices = read_series(data / "nyiso/DAP_LONGIL_2015_2021.csv.gz").between(date(2016, 1, 1), date(2018, 12, 31))
    assert (len(prices), round(prices.values.mean(), 3)) == (26_304, 39.405)
    assert np.bincount([day.stop - day.start for day in prices.days()])[23:].tolist() == [3, 1090, 3]


PLAIN = "time,price (EUR/MWh)\n2024-02-13 00:00,1200.5\n2024-02-13 01:00,-3\n2024-02-13 02:00,7\n"


def workbook():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [["Prices"], [], ["time", "price (EUR/MWh)"]]:
        book.active.append(row)
    for hour, price in enumerate([1200.5, -3, 7]):
        book.active.append([datetime(2024, 2, 13, hour), price])  # noqa: DTZ001
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.upper(),
        workbook(),
        "Prices of 2024\n\n" + PLAIN.replace("\n", "\n,\n"),
        PLAIN.replace(",", ";").replace("1200.5", "1.200,5").replace("2024-02-13", "13.02.2024"),
        PLAIN.replace("2024-02-13 00:00", "2/13/24 12:00 AM").replace("2024-02-13 0", "2/13/2024 "),
        PLAIN.replace("2024-02-13", "13 Feb 2024"),
        PLAIN.replace("2024-02-13 ", "2024/02/13,").replace("time", "date,time"),
        PLAIN.replace("time", "hour ending")
        .replace("02:00", "03:00")
        .replace("01:00", "02:00")
        .replace("00:00", "01:00"),
        "price (EUR/MWh),time\n7,2024-02-13T02:00Z\n-3,2024-02-13T01:00Z\n1200.5,2024-02-13T00:00Z",
        "time,price_eur_per_mwh\n1707782400,1200.5\n1707786000,-3\n1707789600,7",
        "time,price (€/MWh)\n45335,1200.5\n45335.0416667,-3\n45335.0833333,7",
    ],
)
def test_a_plain_table_reads_the_same_however_it_was_saved(read, content):
    series = read(content)
    assert (starts(series), list(series.values)) == (["02-13T00:00", "02-13T01:00", "02-13T02:00"], [1200.5, -3, 7])
    assert (series.kind, series.currency, list(series.duration_s)) == ("price", "EUR", [3600] * 3)


def test_a_folder_is_read_as_one_file(tmp_path):
    for name, rows in {"b.csv": PLAIN, "a.csv": PLAIN.replace("02-13", "02-14"), "notes.md": "hello"}.items():
        (tmp_path / name).write_text(rows)
    assert starts(read_series(tmp_path))[2:4] == ["02-13T02:00", "02-14T00:00"]


AUTUMN = "time,kW\n2024-10-27 01:00,1\n2024-10-27 02:00,2\n2024-10-27 02:00,3\n2024-10-27 03:00,4"


@pytest.mark.parametrize(
    ("content", "message", "settled_by", "start"),
    [
        (
            "t,kW\n01/02/2024 00:00,1\n01/02/2024 01:00,2",
            "--day-first or --month-first",
            {"day_first": True},
            "02-01T00:00",
        ),
        (
            "t,zone,kW\n2024-01-01,a,1\n2024-01-01,b,2\n2024-01-02,b.,2",
            "2 zones.*--select: a, b",
            {"select": "b"},
            "01-01T00:00",
        ),
        ("t,x,y\n2024-01-01,1,2\n2024-01-02,1,2", "2 value columns.*--select: x, y", {"select": "Y"}, "01-01T00:00"),
        (AUTUMN, "line 4: .* comes twice.*--timezone", {"timezone": "Europe/Berlin"}, "10-26T23:00"),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, content, message, settled_by, start):
    with pytest.raises(InputError, match=message):
        read(content)
    assert starts(read(content, **settled_by))[0] == start


def test_stamps_with_changing_offsets_need_a_zone_only_for_their_days(read):
    series = read("t,price\n2024-03-31T01:00+01:00,1\n2024-03-31T03:00+02:00,2")
    assert starts(series) == ["03-31T00:00", "03-31T01:00"]
    with pytest.raises(InputError, match="--timezone"):
        list(series.days())


def test_a_clock_that_never_changes_is_read_in_standard_time(read):
    series = read("t,kW\n2010-03-14 01:00,1\n2010-03-14 02:00,2\n2010-03-14 03:00,3", timezone="America/Los_Angeles")
    assert (starts(series), "standard time" in series.notes[0]) == (["03-14T09:00", "03-14T10:00", "03-14T11:00"], True)


def test_a_blank_and_a_missing_row_are_gaps_and_never_zeros(read):
    hours = {hour: "" if hour == 3 else 5 for hour in range(12) if hour not in (7, 8)}
    series = read("t,price\n" + "\n".join(f"2024-01-01 {hour:02}:00,{price}" for hour, price in hours.items()))
    midnight_s = datetime(2024, 1, 1, tzinfo=UTC).timestamp()
    assert (((np.array(series.gaps()) - midnight_s) / 3600).tolist(), set(series.values)) == ([[3, 4], [7, 9]], {5})
    assert series.mean_over(midnight_s + np.array([0, 9000]), midnight_s + np.array([5400, 12_600])) == pytest.approx(
        [5, np.nan], nan_ok=True
    )


def test_entsoe_in_another_zone_changes_from_hours_to_quarters(read):
    times = [f"{hour:02}:00" for hour in range(6)] + [
        f"{hour:02}:{minute:02}" for hour in (6, 7, 8) for minute in (0, 15, 30, 45)
    ]
    rows = [f'"01/10/2025 {time}:00 - 01/10/2025 23:00:00","BZN|GR","1"' for time in times]
    series = read("\n".join(['"MTU (EET/EEST)","Area","Day-ahead Price (EUR/MWh)"', *rows]))
    assert (starts(series)[0], list(series.duration_s)) == ("09-30T21:00", [3600] * 6 + [900] * 12)


def test_nyiso_real_time_through_the_autumn_change_with_an_extra_interval(read):
    stamps = ["00:55", *(f"01:{minute:02}" for minute in [*range(0, 60, 5), 0, 2, 5, 10])]
    rows = [f"11/06/2022 {stamp}:00,WEST,1,{number}" for number, stamp in enumerate(stamps)]
    series = read("\n".join(["Time Stamp,Name,PTID,LBMP ($/MWHr)", *rows]))
    assert (starts(series)[0], starts(series)[-3:], series.gaps()) == (
        "11-06T04:50",
        ["11-06T06:00", "11-06T06:02", "11-06T06:05"],
        [],
    )
    assert list(series.values) == list(range(len(stamps)))


@pytest.mark.parametrize("heading", ["Price (ct/kWh)", "p/kWh", "cents per kWh", "price_c_per_kwh", "öre/kWh"])
def test_prices_in_cents(read, heading):
    assert list(price_per_mwh(read(f"time,{heading}\n2024-01-01 00:00,12.5\n2024-01-01 01:00,2"))) == [125, 20]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Hour Ending,Price ($/MWh)", "2024-03-10,{:02}:00,1"),
        ("Date,HE,Price ($/MWh)", "2024-03-10,{},1"),
        ("Date,Hour,Price ($/MWh)", "2024-03-10,{},1"),
        ("DeliveryDate,HourEnding,SettlementPoint,SettlementPointPrice,DSTFlag", "03/10/2024,{:02}:00,HB_WEST,1,N"),
    ],
)
def test_hours_that_end_on_a_day_of_23(read, header, row):
    series = read(
        "\n".join([header, *(row.format(hour) for hour in range(1, 25) if hour != 3)]), timezone="America/Chicago"
    )
    assert (starts(series)[0], starts(series)[-1], series.gaps(), series.notes) == (
        "03-10T06:00",
        "03-11T04:00",
        [],
        (),
    )


@pytest.mark.parametrize(
    "content",
    [
        "time (UTC+05:00),price\n2024-01-15 05:00,1\n2024-01-15 06:00,2",
        "Zeit (GMT+1),price\n2024-01-15 01:00,1\n2024-01-15 02:00,2",
        "time,price\n2024-01-15 00:00 (UTC),1\n15.01.2024 01:00 (UTC),2",
        "time,price\n2024011505,1\n2024011506,2",
        '"MTU (UTC)","Area","Sequence","Day-ahead Price (EUR/MWh)"\n'
        + "\n".join(f"15/01/2024 0{hour}:00,DE-LU,Sequence Sequence {n},{n}" for hour in (0, 1) for n in (1, 2)),
    ],
)
def test_a_zone_that_the_file_names_comes_before_the_flag(read, content):
    assert starts(read(content, timezone="Asia/Karachi")) == ["01-15T00:00", "01-15T01:00"]


def test_bare_numbers_count_what_their_heading_says(read):
    assert list(read("hour,price\n0,5\n1,6\n2,7").duration_s) == [3600] * 3
    with pytest.raises(InputError, match="read as seconds"):
        price_per_mwh(read("period,price\n1,5\n2,6\n3,7"))


def test_gaps_close_together_are_all_gaps(read):
    series = read(
        "t,price\n" + "\n".join(f"2024-01-01 {hour:02}:00,5" for hour in range(24) if hour not in (8, 10, 12, 14))
    )
    assert ([end - start for start, end in series.gaps()], set(series.duration_s)) == ([3600] * 4, {3600})


@pytest.mark.parametrize(
    "files",
    [
        [
            f"Elspot Prices in {money}/MWh\n,Hours,SYS,SE1\n0{day}/01/2017,00 - 01,1,1\n0{day}/01/2017,01 - 02,1,1"
            for day, money in ((1, "EUR"), (2, "NOK"))
        ],
        [
            f"Time Stamp,Name,PTID,LBMP ($/MWHr)\n01/0{day}/2017 00:00,WEST,1,1\n01/0{day}/2017 {then},WEST,1,1"
            for day, then in ((1, "01:00"), (2, "00:05"))
        ],
    ],
)
def test_files_that_differ_in_currency_or_in_their_stamps_are_not_merged(tmp_path, files):
    for number, content in enumerate(files):
        (tmp_path / f"{number}.csv").write_text(content)
    with pytest.raises(InputError, match="one at a time"):
        read_series(tmp_path, select="SYS" if "SYS" in files[0] else None)


def test_standard_time_found_in_one_file_holds_for_all(tmp_path):
    for number, day in enumerate(("03-10", "07-01")):
        (tmp_path / f"{number}.csv").write_text(f"t,price\n2024-{day} 01:00,1\n2024-{day} 02:00,1")
    assert starts(read_series(tmp_path, timezone="America/Chicago"))[2] == "07-01T07:00"


@pytest.mark.parametrize(
    "content",
    [
        ";Hours;;;\n01/01/2017;00 - 01;1;2;3",
        "t,v\nJan 1 2024 00:00,1\nJan 1 2024 00:00 +9999,1",
        f"t,v\n0,1\n{'9' * 400},1",
    ],
)
def test_nonsense_is_refused_in_words(read, content):
    with pytest.raises(InputError, match=r"file\.csv"):
        read(content)
