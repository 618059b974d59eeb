# The tables of shapes are easier to check with a row a line.
# ruff: noqa: E501
"""What a file says of its clock, its unit and its shape outside the usual places. All the files are made up."""

import pytest

from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.feeds.units import unit_in
from wattflock_controller.grid.topology import GridSettings, load_topology
from wattflock_protocols import InputError

NEM12 = "100,NEM12,202406160000,A,B\n200,6123456789,E1,E1,E1,N1,123,kWh,30,\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "file.csv").write_text(content, encoding="utf-8")
        return path

    return save


def noon(header, row="2024-06-14 {hour}:00,{value}"):
    return "\n".join([header, row.format(hour=12, value=1), row.format(hour=13, value=2)])


@pytest.mark.parametrize(
    ("content", "timezone", "start", "note"),
    [
        (noon("time,kW", "Fri Jun 14 2024 {hour}:00:00 GMT+0200 (Central European Summer Time),{value}"), None, "10:00", ""),
        (noon("time,kW", "2024-06-14 {hour}:00 UTC+02:00,{value}"), None, "10:00", ""),
        (noon("time,kW", "Fri 14/06/2024 {hour}:00,{value}"), "UTC", "12:00", ""),
        (noon("Date,Time,kW", "2024-06-14,{hour}30,{value}"), "UTC", "12:30", ""),
        (noon("Time Bucket (America/New_York),kW"), "UTC", "16:00", ""),
        (noon("Time (CET/CEST),kW"), "Europe/Lisbon", "10:00", ""),
        (noon("Time (CET),kW"), "UTC+01:00", "11:00", ""),
        (noon("Time (EST),kW"), "America/New_York", "16:00", "summer time"),
        (noon("Time (EST),kW"), "UTC", "17:00", "UTC-05:00 all year"),
        (noon("Time (ACST),kW"), None, "02:30", "UTC+09:30 all year"),
        (noon("All times in UTC\ntime,kW"), "Europe/Berlin", "12:00", ""),
        (noon("time,timezone,kW", "2024-06-14 {hour}:00,UTC,{value}"), "Europe/Berlin", "12:00", ""),
        (noon("time,utc_offset,kW", "2024-06-14 {hour}:00,+02:00,{value}"), "Europe/London", "10:00", ""),
        ("Time Stamp,Time Zone,MW\n2024-11-03 01:00,EDT,1\n2024-11-03 01:00,EST,2", None, "05:00", ""),
        ("name,time,kW\na,1718366400000000000,1\na,1718370000000000000,2", None, "12:00", ""),
    ],
)  # fmt: skip
def test_the_clock_that_a_file_names_is_used(saved, content, timezone, start, note):
    series = read_series(saved(content), timezone=timezone)
    assert (utc_text(series.start_s[0])[11:16], list(series.duration_s), list(series.values)) == (
        start,
        [3600] * 2,
        [1, 2],
    )
    assert note in series.notes[0] if note else not series.notes


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *(("Mains (kWatts)", "kW"), ("Power Phase W (kW)", "kW"), ("5kW Inverter Energy (Wh)", "Wh")),
        *(("Roof (5 kW) kWh", "kWh"), ("Load (1000 kWh)", None), ("万kW", None), ("Yield (kWh/kWp)", None)),
        *(("Pris (kr/kWh)", "/kWh"), ("Cost per kWh", "/kWh"), ("Energy / kWh", "kWh"), ("R/kWh", "ZAR/kWh")),
        *(("R$/MWh", "BRL/MWh"), ("zł/MWh", "PLN/MWh"), ("Rp./kWh", "cents/kWh")),
    ],
)
def test_a_unit_is_told_from_a_rating_a_multiple_and_a_price(heading, unit):
    assert unit_in(heading) == unit


@pytest.mark.parametrize(
    ("content", "options", "unit", "values"),
    [
        (noon("time,Price ($/MWh)"), {"timezone": "Australia/Perth"}, "AUD/MWh", [1, 2]),
        (noon("time,Price (US$/MWh)"), {"timezone": "Australia/Perth"}, "USD/MWh", [1, 2]),
        ("time,$/MWh\n2024-06-14 00:00,($1.50)\n2024-06-14 01:00,$2.50\n2024-06-14 02:00,$3.00", {}, "USD/MWh", [-1.5, 2.5, 3]),
        (noon("MTU (UTC),Day-ahead Price [Currency/MWh],Currency", "14.06.2024 {hour}:00,{value},GBP"), {}, "GBP/MWh", [1, 2]),
        (noon("time,W", '"=""{hour}:00""",{value}'), {}, "W", [1, 2]),
        (noon("H,Date,Hour Ending,Location ID,Price,Loss\nH,Date,HE,String,Number,Number", "D,06/14/2024,{hour},4000,{value},3"), {}, None, [1, 2]),
        (noon("I,TRADING,PRICE,3,SETTLEMENTDATE,REGIONID,RRP", "D,TRADING,PRICE,3,2024/06/14 {hour}:00:00,SA1,{value}\nD,TRADING,PRICE,3,2024/06/14 {hour}:00:00,VIC1,9\nD,TRADING,OTHER,3,2024/06/14 {hour}:00:00,SA1,7"), {"select": "SA1"}, "AUD/MWh", [1, 2]),
        ("entity_id,type,unit,2024-06-14T00:00Z,2024-06-14T01:00Z,2024-06-14T02:00Z\nsensor.grid,grid,kWh,3,1,2\nsensor.pv,solar,kWh,0,0,1", {"select": "sensor.grid"}, "kWh", [3, 1, 2]),
        (noon("Phase A\nTime,Wh", "2024-06-14 {hour}:00,7") + "\n" + noon("Phase B\nTime,Wh"), {"select": "Phase B"}, "Wh", [1, 2]),
        ("USAGE_DATE,REVISION_DATE,START_TIME,KWH\n06/14/2024,06/15/2024 07:31:02,00:00,3\n06/14/2024,06/15/2024 07:31:02,00:15,1\n06/15/2024,06/16/2024 07:30:00,00:00,2", {}, "kWh", [3, 1, 2]),
    ],
)  # fmt: skip
def test_a_shape_is_read(saved, content, options, unit, values):
    series = read_series(saved(content), **options)
    assert (series.unit, list(series.values)) == (unit, values)


def test_nem12_is_read_by_the_interval_and_null_data_is_no_zero(saved):
    series = read_series(saved(f"{NEM12}300,20240614,{'2,1,' * 24}A,,\n300,20240615,{'0,' * 48}N,,\n900"))
    assert (utc_text(series.start_s[0]), series.duration_s[0]) == ("2024-06-13T14:00:00+00:00", 1800)
    assert (series.unit, list(series.values)) == ("kWh", [2, 1] * 24)


def test_a_marker_of_missing_data_gets_a_note(saved):
    assert "-9999" in read_series(saved("time,kW\n2024-06-14T00:00Z,5\n2024-06-14T01:00Z,-9999")).notes[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Date,Meter reading (kWh)\n2024-01-01,1000\n2024-02-01,1300\n2024-03-01,1650", "a running total"),
        (noon("time,Cumulative energy"), "--running-total and --unit"),
        (noon("time,Power", "2024-06-14 {hour}:00,{value} kW"), "'1 kW' has its unit in the cell"),
        (f"{NEM12}300,20240614,{'1,' * 96}A", "needs 48 values"),
    ],
)
def test_a_doubt_is_named(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_series(saved(content))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        *(("t1,,2,000", "is rating_kw 2,000"), ("t1,,12,000,", "is rating_kw 12,000")),
        *(("t1,,12,500,", "is rating_kw 12,500"), ("t1,,1,500", "is rating_kw 1,500")),
        ("t1,,100,unknown", "other_load_kw of t1 is 'unknown'"),
    ],
)
def test_a_topology_takes_no_thousands_for_two_figures_and_no_unknown_for_zero(saved, row, cause):
    path = saved(f"id,parent,rating_kw,other_load_kw\nt0,,200,150\n{row}\n")
    with pytest.raises(InputError, match=f"line 3: .*{cause}"):
        load_topology(GridSettings(topology=path))


def test_a_short_year_that_comes_first_is_not_read_as_a_day(saved):
    path = saved("time,kW\n24/06/14 23:00,1\n24/06/15 00:00,2\n24/06/15 01:00,3")
    with pytest.raises(InputError, match="'24/06/15 00:00' seems to begin with the year"):
        read_series(path, timezone="UTC")


def test_a_unit_rate_is_a_price():
    assert unit_in("Unit rate (kWh)") == unit_in("Price (kWh)") == "/kWh"
