# The table of shapes is easier to check with a row a line.
# ruff: noqa: E501
"""More shapes of exports, made up after those of meters, inverters and markets."""

from datetime import date

import pytest

from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.options import ReadOptions
from wattflock_controller.feeds.reader import read_with
from wattflock_controller.feeds.summary import utc_text
from wattflock_controller.feeds.units import unit_in
from wattflock_protocols import InputError

HALF_HOURS = ",".join(f"{minutes // 60 % 24}:{minutes % 60:02}" for minutes in range(30, 1441, 30))
LONDON = {"timezone": "Europe/London"}


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "file.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def hourly(heading, values):
    return f"time,{heading}\n" + "\n".join(f"2024-06-{14 + n // 24} {n % 24}:00,{v}" for n, v in enumerate(values))


@pytest.mark.parametrize(
    ("content", "options", "start", "step_s", "unit", "values"),
    [
        ("Consumption (kWh), Start, End\n0.5, 2024-06-14T00:00:00+01:00, 2024-06-14T00:30:00+01:00\n1, 2024-06-14T00:30:00+01:00, 2024-06-14T01:00:00+01:00", {}, "06-13T23:00", 1800, "kWh", [0.5, 1]),
        ("MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time\n10001234567,000123,1.5,Active Import Interval (kW),14-06-2024 01:00\n10001234567,000123,0,Active Export Interval (kW),14-06-2024 01:00\n10001234567,000123,0.5,Active Import Interval (kW),14-06-2024 00:30", {"select": "import"}, "06-14T00:00", 1800, "kW", [0.5, 1.5]),
        ("Name,A\nMeter Number,0512\nReading Start,6/14/2024 00:00\nTotal Usage,1.5\nUOM,kWh\nMeter Number,Date,Start Time,Duration,Consumption,Generation,Net\n0512,6/14/2024,12:00 AM,15,0.5,,0.5\n0512,6/14/2024,12:15 AM,15,1,,1", {}, "06-14T00:00", 900, "kWh", [0.5, 1]),
        ("Date/Time,Energy Produced (Wh)\n06/14/2024,\"1,500\"\n06/15/2024,\"12,250.5\"\nTotal,\"13,750\"", {}, "06-14T00:00", 86_400, "Wh", [1500, 12_250.5]),
        ("timestamp,System overview [0],Battery [512]\nAfrica/Johannesburg (+02:00),AC Consumption L1,Voltage\n,W,V\n2024-06-14 00:00:00,300,52.1\n2024-06-14 00:01:00,400,52.2", {}, "06-13T22:00", 60, "W", [300, 400]),
        ("Date;Time;Global_active_power;Voltage\n16/12/2006;17:24:00;4.216;234.84\n16/12/2006;17:25:00;5.360;233.63\n16/12/2006;17:26:00;?;?", {"unit": "kW"}, "12-16T17:24", 60, "kW", [4.216, 5.36]),
        ("\\\\Hourly Demand Report,,\n\\\\Created at 2024-06-15 07:30:00,,\nDate,Hour,Demand MW\n2024-06-14,23,5\n2024-06-14,24,6", {}, "06-14T22:00", 3600, "MW", [5, 6]),
        ("Date,Hour,Demand MW\n2024-06-14,1,5\n2024-06-14,2,6", {"stamps": "end"}, "06-14T00:00", 3600, "MW", [5, 6]),
        ("Date,Hour,Load MW\n" + "\n".join(f"2024-10-27,{hour},{hour}" for hour in range(1, 26)), LONDON, "10-26T23:00", 3600, "MW", list(range(1, 26))),
        ("Hour Ending,load_mw\n11/03/2024 01:00,1\n11/03/2024 02:00,2\n11/03/2024 02:00 DST,3\n11/03/2024 03:00,4", {"day_first": False, "timezone": "America/Chicago"}, "11-03T05:00", 3600, "MW", [1, 2, 3, 4]),
        ("Date,Block,Price (INR/MWh)\n14-06-2024,00:00-00:15,1\n,00:15-00:30,2\n,00:30-00:45,3", {}, "06-14T00:00", 900, "INR/MWh", [1, 2, 3]),
        ("time,kW\n2024-06-14 00:00-00:15,1\n2024-06-14 00:15-00:30,2", {}, "06-14T00:00", 900, "kW", [1, 2]),
        ("time,kW\n2024-06-14 00:00-05:00,1\n2024-06-14 00:15-05:00,2", {}, "06-14T05:00", 900, "kW", [1, 2]),
        ("time,kW\n2024-06-14 23:00,1\n2024-06-14 24:00,2", {}, "06-14T22:00", 3600, "kW", [1, 2]),
        ("time,kW\n2024-06-14 05:00 PST,1\n2024-06-14 06:00 PST,2", {"timezone": "Asia/Karachi"}, "06-14T00:00", 3600, "kW", [1, 2]),
        ("Year,Month,Day,Hour,Minute,Power (kW)\n2024,6,14,0,0,1\n2024,6,14,0,30,2", {}, "06-14T00:00", 1800, "kW", [1, 2]),
        (f"Customer,Category,date,{HALF_HOURS}\n1,GC,14/06/2024,{'1,' * 48}\n1,GG,14/06/2024,{'2,' * 48}", {"select": "GG", "unit": "kWh"}, "06-14T00:00", 1800, "kWh", [2] * 48),
        ("Use in kWh\n,14/06/2024,15/06/2024\n00:00,5,7\n12:00,6,2", {}, "06-14T00:00", 43_200, "kWh", [5, 6, 7, 2]),
        ('{"hourly_units": {"power": "kW"}, "hourly": {"time": ["2024-06-14T00:00", "2024-06-14T01:00"], "power": [1, 2]}}', {}, "06-14T00:00", 3600, "kW", [1, 2]),
        ('{"unix_seconds": [1718323200, 1718326800], "price": [1.125, 200], "unit": "EUR / MWh"}', {}, "06-14T00:00", 3600, "EUR/MWh", [1.125, 200]),
        ('{"watts": {"2024-06-14 00:00:00": 1, "2024-06-14 01:00:00": 2}}', {}, "06-14T00:00", 3600, "W", [1, 2]),
        ('{"t": "2024-06-14T00:00Z", "kW": 1}\n{"t": "2024-06-14T01:00Z", "kW": 2}', {}, "06-14T00:00", 3600, "kW", [1, 2]),
        ("#,time,kW\n1,2024-06-14 00:00,1\n2,2024-06-14 01:00,2\n#3,broken,7", {}, "06-14T00:00", 3600, "kW", [1, 2]),
        (hourly("Import kWh", [7000, 7001, 0, 7004, 7005]), {"running_total": True}, "06-14T00:00", 3600, "kWh", [1, 3, 1]),
        (hourly("Yield today (kWh)", [*range(24), *range(24)]), {}, "06-14T00:00", 3600, "kWh", [1] * 46),
        (hourly("Charger (kWh)", [0, 0, 3, 3.5, 0, 0] * 8), {}, "06-14T00:00", 3600, "kWh", [0, 0, 3, 3.5, 0, 0] * 8),
    ],
)  # fmt: skip
def test_a_shape_is_read(saved, content, options, start, step_s, unit, values):
    series = read_series(saved(content), **options)
    assert (utc_text(series.start_s[0])[5:16], series.duration_s[0]) == (start, step_s)
    assert (series.unit, list(series.values)) == (unit, values)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Date,Hour,Demand MW\n2024-06-14,1,5\n2024-06-14,2,6", "--stamps start or --stamps end"),
        (hourly("Energy (kWh)", range(8)), "--running-total, or --no-running-total"),
        (hourly("reading", range(7000, 7008)), "--running-total and --unit"),
        ("time,Type,kWh\n2024-06-14 00:00,in,1\n2024-06-14 00:00,out,2", "several series.*--select: in, out"),
        ("time,use,units\n2024-06-14 00:00,1,therms\n2024-06-15 00:00,2,therms", "'therms', which is no power"),
        ("time,use,units\n2024-06-14 00:00,1,kWh\n2024-06-15 00:00,2,Wh", "values in Wh and kWh"),
        ("time,kW\n2024-06-14 00:00,2,000\n2024-06-14 01:00,950", "line 2: there are more cells"),
        ("time,kW\n2024-06-14 05:00 IST,1\n2024-06-14 06:00 IST,2", "which zone IST is"),
        ("<html><body>503 Service Unavailable</body></html>", "web page with no table"),
        ('<?xml version="1.0"?><feed/>', "is XML"),
        ('{"error": "no such key"}', "is JSON, and has no list"),
        ('{"data": [', "not valid JSON"),
        (b"\xd0\xcf\x11\xe0\x00", "old Excel workbook"),
    ],
)
def test_a_refusal_names_the_true_cause(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_series(saved(content))


@pytest.mark.parametrize("bad", ["2024-06-1x 05:00,5", "2024-06-14 05:00,oops", "2024-06-14 04:00,99", "soon,5"])
def test_a_bad_row_matters_only_within_the_dates(saved, bad):
    path = saved(hourly("kW", [5] * 72).replace("2024-06-14 5:00,5", bad))
    series = read_with(path, ReadOptions(first=date(2024, 6, 15)))
    assert (len(series.between(date(2024, 6, 15), None)), "outside the dates" in " ".join(series.notes)) == (48, True)
    with pytest.raises(InputError, match="line 7"):
        read_with(path, ReadOptions(last=date(2024, 6, 14)))


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *(("consumptionkwh", "kWh"), ("PeakW", "W"), ("Wirkenergie in Kilowattstunden", "kWh"), ("Load [GW]", "GW")),
        *(("MW-h", "MWh"), ("price_eur_mwh", "EUR/MWh"), ("Euro per megawatt hour", "EUR/MWh"), ("A$/MWh", "AUD/MWh")),
        *(("Irradiance (W/m2)", None), ("System kWp", None), ("kVArh", None), ("wattflock", None), ("West", None)),
    ],
)
def test_a_unit_is_found_however_it_is_spelt(heading, unit):
    assert unit_in(heading) == unit
