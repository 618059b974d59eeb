import csv
import json

import pytest

from tests.support import command

PAPER = ["--kw", 1000, "--round-trip", 0.9, "--soc", 0.9, "--soc-min", 0.05, "--soc-max", 0.95]
HEADER = "id,capacity_kwh,charge_kw,discharge_kw,soc\n"


def test_plan_arbitrage_gives_the_paper_s_profit_with_a_schedule_and_a_plot(data, tmp_path):
    files = ["--csv", tmp_path / "schedule.csv", "--plot", tmp_path / "plot.png"]
    period = ["--from", "2016-01-01", "--to", "2018-12-31"]
    result = command.result(
        "plan", "arbitrage", data / "nyiso/DAP_LONGIL_2015_2021.csv.gz", "--kwh", 2000, *PAPER, *period, *files
    )
    rows = list(csv.DictReader((tmp_path / "schedule.csv").read_text().splitlines()))
    assert result["profit"] == pytest.approx(70_864, rel=1e-4)
    assert -sum(float(row["price_per_mwh"]) * float(row["power_w"]) for row in rows) / 1e6 == pytest.approx(
        result["profit"]
    )
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_score_gives_pjm_s_worked_example(data):
    expected = json.loads((data / "pjm_score/worked_example_expected.json").read_text())
    result = command.result("score", data / "pjm_score/worked_example.csv", "--rules", "pjm-classic")
    assert [result[key] for key in ("accuracy", "delay", "precision", "score")] == pytest.approx(
        [expected[key] for key in ("accuracy", "delay", "precision", "composite")], abs=1e-9
    )


def test_score_needs_a_capacity_from_the_trace_or_a_flag(tmp_path):
    (trace := tmp_path / "trace.csv").write_text("time_s,target_w,delivered_w\n0,2000,2000\n10,-6000,-4000\n20,0,\n")
    assert "--kw" in command.refusal("score", trace)
    assert command.result("score", trace, "--kw", 12).items() >= {"score": 0.875, "rows_with_blanks": 1}.items()


def test_owners_gives_the_regulation_paper_s_example(tmp_path):
    units = [f"s{n},0.5,1,1,0.5" for n in range(482)] + [f"l{n},1,2,2,0.5" for n in range(518)]
    (fleet := tmp_path / "fleet.csv").write_text(HEADER + "\n".join(units))
    result = command.result("owners", fleet, "--revenue", 289_198.16, "--share", 0.5)
    assert (result["npv"]["s0"], result["npv"]["l0"], result["yearly_pay"]["s0"]) == (161.10, 322.19, 95.26)
    assert round(result["break_even_share"], 4) == 0.2769


def test_an_area_control_error_becomes_a_signal_that_other_commands_read(tmp_path):
    rows = "".join(f"06/13/2019 00:{i // 10:02}:{i % 10 * 6:02},{(-100, 400)[i // 150 % 2]}\n" for i in range(600))
    (tmp_path / "ace.csv").write_text("Time Stamp,ACE (MW)\n" + rows)
    assert "wattflock ace" in command.refusal("simulate", "--signal", tmp_path / "ace.csv")
    command.result("ace", tmp_path / "ace.csv", "--full-scale", 200, "--out", signal := tmp_path / "signal.csv")
    assert command.result("inspect", signal).items() >= {"kind": "signal", "step_s": 6, "min": -1, "max": 0.5}.items()
    assert 0 < command.result("plan", "bid", signal, "--kwh", 100, "--kw", 1000)["capacity_kw"] < 1000
    (fleet := tmp_path / "fleet.csv").write_text(HEADER + "a,1,2,2,0.5")
    owners = "owners", fleet, "--revenue", 100, "--share", 1, "--life-from", signal
    assert "less than 22 hours of signal" in command.refusal(*owners)
    study = command.result("study", "npv", "--signal", signal, "--out", tmp_path / "s.html")["npv"]
    assert list(study["The share at which owners break even"][0]) == ["Case", "With five years (%)"]
    signal.write_text("time_s,value\n" + "".join(f"{6 * i},{(0.5, -1)[i // 150 % 2]}\n" for i in range(14_400)))
    assert command.result(*owners)["years"] < 1


def test_credits_from_nyiso_s_day_ahead_prices(data):
    path = data / "nyiso/20240413damasp.csv"
    by_hand = sum(float(row[-1]) for row in csv.reader(path.read_text().splitlines()) if row[2] == "WEST")
    result = command.result("credits", path, "--kw", 2000, "--score", 0.9, "--mileage", 10, "--rules", "paper-nyiso")
    flags = "--kw", 1, "--score", 1, "--mileage", 1
    assert "--rules paper-nyiso" in command.refusal("credits", path, *flags)
    path = data / "pjm_prices/regulation_market_results_2022-07.xlsx"
    assert "not the price of regulation capacity" in command.refusal("credits", path, *flags, "--select", "mcp")
    assert (result["credits"], result["hours"]) == (pytest.approx(2 * by_hand), 24)


@pytest.mark.parametrize(
    ("rules", "score", "credits", "hours"),
    [("pjm-2025", 0.39, 0, 2), ("pjm-classic", 0.39, 0, 2), ("pjm-2025", 0.4, 25.6, 0), ("paper-pjm", 0.3, 61.2, 0)],
)
def test_credits_are_nothing_at_a_score_that_disqualifies(tmp_path, rules, score, credits, hours):
    """1 MW for two hours, at 30 for capability and 2 for performance."""
    path = tmp_path / "prices.csv"
    path.write_text("datetime_beginning_utc,reg_ccp,reg_pcp\n2026-03-01 00:00,30,2\n2026-03-01 01:00,30,2\n")
    result = command.result("credits", path, "--kw", 1000, "--score", score, "--mileage", 1, "--rules", rules)
    assert (result["credits"], result["hours_disqualified"]) == (credits, hours)


def test_the_study_agrees_with_the_papers(data, tmp_path):
    files = [
        "--long-island",
        data / "nyiso/DAP_LONGIL_2015_2021.csv.gz",
        "--zones",
        data / "nyiso/20170801damlbmp_zone.csv",
    ]
    files += ["--regulation-prices", data / "pjm_prices/regulation_market_results_2022-07.xlsx"]
    result = command.result(
        "study",
        "fairness",
        "ageing",
        "regulation",
        "arbitrage",
        "npv",
        *files,
        "--runs",
        2,
        "--signal",
        data / "pjm_signal/reg-d.CSV",
        "--out",
        tmp_path / "s.html",
    )

    jain = {
        row["Scheme"]: row["Jain, charging"] for row in result["fairness"]["After 1,000 hours"] if row["Units"] == 100
    }
    assert jain == {"level": 1, "wbs1": 1, "wbs2": 1, "wbs3": pytest.approx(0.82, abs=0.04), "wbs4": 1}
    profits = [row["Ours (USD)"] for row in result["arbitrage"]["Long Island, 2016 to 2018"]]
    assert profits == pytest.approx([70_864, 121_564, 155_191, 171_627, 178_735], rel=1e-4)
    for row in result["npv"]["NPV (USD)"]:
        assert [value for key, value in row.items() if "ours" in key] == [
            value for key, value in row.items() if "paper" in key
        ]
    assert [row["With five years (%)"] for row in result["npv"]["The share at which owners break even"]][:2] == [
        23.83,
        27.69,
    ]
    page = (tmp_path / "s.html").read_text()
    assert (page.count("<svg"), "Not reproduced" in page) == (6, True)
