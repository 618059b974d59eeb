# The table of files is easier to check with a row a line.
# ruff: noqa: E501
"""Each file in tests/awkward is made up, to show one shape that real exports have."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import command
from wattflock_controller.feeds import read_series
from wattflock_controller.feeds.series import load_w, price_per_mwh
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.grid.topology import GridSettings, load_topology
from wattflock_protocols import InputError

FILES = Path(__file__).parents[1] / "awkward"
NEW_YORK, CHICAGO, INDIA = "America/New_York", "America/Chicago", "Asia/Kolkata"
BATTERY = "--kwh", 5, "--kw", 2, "--demand-charge", 10


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("greenbutton_title.csv", {"timezone": NEW_YORK}, {"rows": 4, "start": "06-14T04:00", "mean": 0.5, "unit": "kWh"}),
        ("title_with_number.csv", {"timezone": "UTC"}, {"rows": 2, "mean": 0.75, "unit": "kWh"}),
        ("sma_header_rows.csv", {}, {"name": "GridMs.TotW [W]", "mean": 4000, "unit": "W"}),
        ("ha_two_sensors.csv", {"select": "house_power"}, {"rows": 3, "mean": 2000}),
        ("ha_unavailable.csv", {}, {"rows": 2, "mean": 2000, "gaps": 1}),
        ("same_heading.csv", {"select": "#2"}, {"mean": 6}),
        ("hour_ending_spring.csv", {"day_first": False, "timezone": CHICAGO}, {"rows": 4, "start": "03-10T06:00", "end": "03-10T10:00", "gaps": 0}),
        ("hour_utc.csv", {"timezone": "Europe/Copenhagen"}, {"start": "06-14T00:00", "unit": "EUR/MWh"}),
        ("key_column.csv", {"select": "DK1"}, {"rows": 2, "mean": 15.5}),
        ("spp_interval_end.csv", {"timezone": CHICAGO}, {"start": "06-14T05:00"}),
        ("ercot_real_time.csv", {}, {"rows": 4, "step_s": 900, "start": "06-14T05:00", "mean": 25.5, "unit": "USD/MWh"}),
        ("iex_blocks.csv", {"timezone": INDIA}, {"rows": 4, "step_s": 900, "start": "06-13T18:30", "mean": 3022.5, "currency": "INR"}),
        ("rupees.csv", {"timezone": INDIA}, {"currency": "INR"}),
        ("rupees.csv", {"timezone": "UTC"}, {"currency": "Rs"}),
        ("rupees.csv", {"timezone": "UTC", "unit": "LKR/MWh"}, {"currency": "LKR", "notes": []}),
        ("footer.csv", {}, {"rows": 2, "mean": 2}),
        ("from_to.csv", {}, {"rows": 2, "step_s": 900, "mean": 0.75, "start": "06-14T00:00"}),
        ("hours_across.csv", {"select": "X.HUB"}, {"rows": 24, "start": "06-14T05:00", "mean": 13}),
        ("html_table.xls", {"select": "SYS"}, {"rows": 2, "mean": 15.5, "unit": "EUR/MWh"}),
        ("awattar.json", {}, {"rows": 2, "mean": 15.5, "unit": "EUR/MWh", "start": "06-14T00:00"}),
        ("thousands_point.csv", {"timezone": "UTC", "decimal_mark": "comma"}, {"max": 1200}),
    ],
)  # fmt: skip
def test_what_inspect_shows(name, options, expected):
    found = summarise(read_series(FILES / name, **options)).model_dump()
    found |= {key: found[key][5:16] for key in ("start", "end")}
    assert {key: found[key] for key in expected} == expected


@pytest.mark.parametrize(
    ("name", "question"),
    [
        ("same_heading.csv", r"2 value columns.*--select: Power \(W\), Power \(W\) #2"),
        ("ha_two_sensors.csv", "--select: sensor.battery_soc, sensor.house_power"),
        ("thousands_point.csv", "line 3: load_kw is 1.050: is the point a decimal mark.*--decimal-mark"),
    ],
)
def test_what_inspect_asks(name, question):
    with pytest.raises(InputError, match=question):
        read_series(FILES / name)


@pytest.mark.parametrize(
    ("name", "peak_kw"),
    [("units_column.csv", 4), ("unit_spelt_out.csv", 4), ("unit_camel_case.csv", 4), ("register.csv", 2)],
)
def test_a_meter_s_export_gives_its_true_peak(name, peak_kw):
    assert load_w(read_series(FILES / name, timezone="UTC")).max() == 1000 * peak_kw


@pytest.mark.parametrize(("name", "per_mwh"), [("unit_row.csv", [100, 300]), ("price_no_unit.csv", [30_000, 50_000])])
def test_prices_are_for_the_energy_that_the_file_names(name, per_mwh):
    assert list(price_per_mwh(read_series(FILES / name, timezone="UTC"))) == per_mwh


def test_a_repeated_hour_that_is_sorted_is_put_in_order():
    series = read_series(FILES / "autumn_sorted.csv", timezone="Europe/Lisbon")
    assert (summarise(series).start, list(series.values)) == ("2024-10-26T23:30:00+00:00", [1, 2, 3, 4, 5, 6])


def test_plan_peak_differences_a_register_and_says_so_and_keeps_a_market_s_month():
    done = command.run("plan", "peak", FILES / "register.csv", *BATTERY, "--timezone", "UTC", "--json", check=True)
    assert ('"peak_kw_without": 2.0' in done.stdout, "is a running total" in done.stderr) == (True, True)
    found = command.result("plan", "peak", FILES / "utc_month.csv", *BATTERY)
    assert (found["months"], found["bill_without"]) == (1, 10_000)


@pytest.mark.parametrize(
    ("name", "signal"),
    [
        ("nyiso_ace.csv", [0.205, -0.105, -0.405]),
        ("nyiso_ace_us.csv", [-0.205, -0.105, 0.405]),
        ("pjm_ace.csv", [0.205, -0.105]),
    ],
)
def test_an_area_control_error_becomes_a_signal(tmp_path, name, signal):
    done = command.run("ace", FILES / name, "--full-scale", 100, "--out", tmp_path / "signal.csv", check=True)
    assert done.stderr == ""
    assert [
        float(row["signal"]) for row in csv.DictReader((tmp_path / "signal.csv").read_text().splitlines())
    ] == signal


def test_a_frequency_is_no_area_control_error(tmp_path):
    assert "frequency in Hz" in command.refusal(
        "ace", FILES / "frequency_hz.csv", "--out", tmp_path / "s", "--timezone", "UTC"
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("grid_thousands_comma.csv", "line 2: there are more cells than the header"),
        ("grid_thousands_point.csv", "line 2: rating_kw is 2.000: is the point a decimal mark"),
        ("grid_misspelt.csv", "did you mean other_load_kw"),
    ],
)
def test_a_topology_sets_live_limits_and_is_never_guessed(name, message):
    with pytest.raises(InputError, match=message):
        load_topology(GridSettings(topology=FILES / name))


def test_the_other_tables_get_the_same_checks():
    merit = "--merit-order", FILES / "merit_thousands_comma.csv"
    refusal = command.refusal("plan", "peak", FILES / "utc_month.csv", "--kwh", 1000, "--kw", 1000, *merit)
    assert "more cells than the header" in refusal
    assert "did you mean soc_min" in command.refusal("allocate", FILES / "fleet_min_soc.csv", "--kwh", -10)
    assert command.result("allocate", FILES / "fleet_hash_id.csv", "--kwh", 4)["kwh"] == {"#12 Mall Road": 2, "b": 2}


def test_a_stray_cell_far_below_a_table_costs_no_memory():
    """As a limit on the whole process, because the memory would be the workbook library's own."""
    script = (
        "import resource, sys; from wattflock_controller.feeds import read_series;"
        "before = resource.getrusage(0).ru_maxrss; print(len(read_series(sys.argv[1])));"
        "print((resource.getrusage(0).ru_maxrss - before) // 1024)"
    )
    rows, grew_mb = subprocess.check_output([sys.executable, "-c", script, FILES / "stray_bottom.xlsx"]).split()
    assert (int(rows), int(grew_mb) < 30) == (2, True)
