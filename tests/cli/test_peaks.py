import csv
from pathlib import Path

import pytest

from tests.support import command

BATTERY = ["--kwh", 200, "--kw", 100, "--soc-min", 0.1, "--soc-max", 0.9]
TARIFF = ["--demand-charge", 12, "--energy-price", 47, "--wear-cost", 41.7]
RETAIL, REGD = "loads/building1retail.csv", "pjm_signal/regd_2020-07-16_to_29_reconstructed.csv.gz"


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_plan_peak_gives_the_prototype_s_july(data, tmp_path):
    files = ["--csv", tmp_path / "s.csv", "--plot", tmp_path / "p.png"]
    result = command.result(
        "plan", "peak", data / RETAIL, *BATTERY, *TARIFF, "--from", "2010-07-01", "--to", "2010-07-31", *files
    )
    assert [round(result[key], 2) for key in ("peak_kw_without", "peak_kw", "bill_without", "bill")] == [
        416.8,
        363.33,
        15_456.80,
        14_921.76,
    ]
    assert max(float(row["load_w"]) + float(row["power_w"]) for row in rows_of(tmp_path / "s.csv")) == pytest.approx(
        363_331, abs=1
    )


def test_plan_peak_for_pakistan_s_week(data):
    plants = Path(__file__).parents[2] / "examples/merit-order.csv"
    week = data / "loads/pakistan_ntdc_2018-07-24_to_30.csv"
    result = command.result("plan", "peak", week, "--kwh", 4e6, "--kw", 1e6, "--merit-order", plants, "--cut-kw", 1000)
    assert result["generation_cost"]["marginal"] < result["generation_cost_without"]["marginal"]
    assert result["kwh_for_cut"] == pytest.approx(1000 / 0.9**0.5)  # only the highest hour is within 1 MW of the peak
    assert "--demand-charge" in command.refusal("plan", "peak", week, *BATTERY)
    assert "too little history" in command.refusal("forecast", week)


@pytest.mark.parametrize("flag", ["--demand-minutes", "--window"])
def test_windows_follow_a_clock_that_is_half_an_hour_off(tmp_path, flag):
    rows = [
        f"2024-01-01 {hour:02}:{minute:02},{400 if hour == 10 else 100}" for hour in (9, 10, 11) for minute in (0, 30)
    ]
    (load := tmp_path / "load.csv").write_text("\n".join(["time,kW", *rows]))
    result = command.result("plan", "peak", load, *BATTERY, *TARIFF, flag, 60, "--timezone", "Asia/Kolkata")
    assert result["peak_kw_without"] == 400


def test_plan_joint_runs_on_days_that_it_has_not_seen(data, tmp_path):
    files = ["--signal", data / REGD, "--csv", tmp_path / "days.csv", "--plot", tmp_path / "p.svg"]
    result = command.result(
        "plan",
        "joint",
        data / RETAIL,
        *BATTERY,
        *TARIFF,
        *files,
        "--from",
        "2010-02-17",
        "--to",
        "2010-02-19",
        "--scenarios",
        3,
        "--score",
        0,
    )
    bills = result["bills"]
    assert [row["date"] for row in rows_of(tmp_path / "days.csv")] == [
        "2010-02-17",
        "2010-02-19",
    ]  # the 18th has a zero
    assert bills["joint_foreseen"] < bills["joint"] < bills["peak_shaving"] < bills["original"]
    saved = {name: bills["original"] - bill for name, bill in bills.items()}
    assert result["q"] == pytest.approx(
        (saved["joint"] - saved["regulation"] - saved["peak_shaving"]) / bills["original"], abs=1e-4
    )


def test_plan_joint_for_the_month_gives_the_real_bill_and_the_baseline(data, tmp_path):
    """The 14th has July's peak of 416.8 kW."""
    baseline = tmp_path / "baseline.csv"
    files = ["--signal", data / REGD, "--baseline-csv", baseline, "--plot", tmp_path / "p.svg"]
    day = ["--from", "2010-07-20", "--to", "2010-07-20", "--scenarios", 1]
    result = command.result("plan", "joint", data / RETAIL, *BATTERY, *TARIFF, *files, *day, "--billing", "month")
    july = result["months"]["2010-07"]
    assert (july["peak_kw_without"], july["peak_kw"], result["threshold_kw"]) == (416.8, 416.8, 416.8)
    assert 12 * 416.8 < july["bill"] < july["bill_without"]
    assert (result["least_score"], result["mean_score"] > 0.8, "q" in result) == (0.8, True, False)
    assert (len(rows := rows_of(baseline)), rows[0]["start"][:16]) == (96, "2010-07-20T00:00")


def test_the_forecast_beats_last_week_on_a_real_building(data, tmp_path):
    result = command.result("forecast", data / RETAIL, "--csv", tmp_path / "f.csv")
    assert result["metric"].startswith("mean absolute percentage error")
    assert result["ten_fold"] < result["ten_fold_last_week"]
    assert result["later_days"] < result["later_days_last_week"]
    assert (len(rows := rows_of(tmp_path / "f.csv")), rows[0]["start"][:16]) == (96, "2010-12-31T00:00")


def test_the_peak_studies(data, tmp_path):
    names = "peak-shape", "peak-durations", "price-sensitivity", "battery-life"
    files = ["--load", data / RETAIL, "--signal", data / REGD, "--out", tmp_path / "s.html"]
    result = command.result("study", *names, *files, "--runs", 1)
    (shapes,) = result["peak-shape"].values()
    assert all(row["Both"] <= min(row["Regulation"], row["Peak shaving"]) <= 1 for row in shapes)
    ((caption, rows),) = result["battery-life"].items()
    assert caption.startswith("In a day")  # one run cannot stand for a year
    savings = [row["Saving (USD)"] for row in rows]
    assert savings == sorted(savings)
    assert (tmp_path / "s.html").read_text().count("<svg") == 2
