"""`simulate` and `demo` with a scenario, and the planners' flags for the owners' tariff."""

import csv

import pytest

from tests.support import command
from wattflock_simulator.scenarios.format import read_scenario, shipped_scenarios
from wattflock_simulator.scenarios.scenario import prepare

SCENARIO = """
format = 1
name = "One street"
timezone = "Asia/Karachi"
start = 2026-06-01
days = 0.05

[market]
hourly_price_per_mwh = [100, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100,
                        100, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100, 100]

[[programs]]
name = "Night"
hours = "00:10-01:10"
service = { kind = "fixed", power_w = -2000, basis = "grid" }

[[homes]]
count = 2
device = "sunspec"
capacity_kwh = 10
power_kw = 5
load_kw = [0.5, 1]
tariff = "flat"
"""


def scenario_file(tmp_path, old="", new=""):
    (tmp_path / "street.toml").write_text(SCENARIO.replace(old, new))
    return tmp_path / "street.toml"


def test_a_user_s_scenario_is_run_and_reported(tmp_path):
    result = command.result("simulate", "--scenario", scenario_file(tmp_path), "--out", tmp_path / "out")
    assert (result["changed_at_grid_kwh"], result["revenue"]) == pytest.approx((2, 0.2), rel=0.05)
    page = (tmp_path / "out/report.html").read_text()
    assert (page.count("<svg"), "synthetic" in page) == (2, True)
    homes = list(csv.DictReader((tmp_path / "out/homes.csv").read_text().splitlines()))
    assert [home["unit"] for home in homes] == ["street/home-1", "street/home-2"]


def test_the_demo_starts_at_a_scenario_s_first_program(tmp_path):
    trace = tmp_path / "trace.csv"
    result = command.result("demo", "--scenario", scenario_file(tmp_path), "--duration", 7, "--trace", trace)
    last = list(csv.DictReader(trace.read_text().splitlines()))[-1]
    assert (result["units_online"], float(last["target_w"])) == (2, -2000)
    assert float(last["delivered_w"]) < -1000


@pytest.mark.parametrize("name", shipped_scenarios())
def test_a_shipped_scenario_is_whole_and_labelled_synthetic(name):
    scenario = prepare(read_scenario(name))
    assert (scenario.file.synthetic, bool(scenario.plans)) == (True, True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"sunspec"', '"tesla"', "homes.0.device: should be one of: sunspec"),
        ("[0.5, 1]", "[1, 0.5]", "write the lower figure first"),
        ("load_kw", "load_kv", "did you mean load_kw"),
        ("load_kw = [0.5, 1]", 'load = { path = "load.csv" }', "has no value 1 hours into the run"),
        ('kind = "fixed", power_w = -2000', 'kind = "arbitrage", prices = "spot"', "both called market"),
        ('kind = "fixed", power_w = -2000', 'kind = "regulation", up_w = 1, down_w = 1', "market.regulation_prices"),
    ],
)
def test_a_mistake_in_a_scenario_is_named(tmp_path, old, new, message):
    (tmp_path / "load.csv").write_text("time,load (kW)\n2020-01-01T00:00Z,1\n2020-01-01T00:30Z,1\n")
    assert message in command.refusal("simulate", "--scenario", scenario_file(tmp_path, old, new), "--out", tmp_path)


def test_owners_share_only_what_is_left_after_their_bills(tmp_path):
    """200 cycles of 10 kWh, exported at 0.05 and bought back at 0.17, add 240 to the bill."""
    fleet = tmp_path / "fleet.csv"
    fleet.write_text("id,capacity_kwh,charge_kw,discharge_kw,soc\na,10,5,5,0.5\n")
    flags = "--revenue", 1000, "--share", 0.5, "--years", 1, "--discount", 0, "--cost-per-kwh", 10
    result = command.result("owners", fleet, *flags, "--tariff", "net-billing", "--cycles", 200)
    assert (result["repaid"], result["npv"], result["fleet_keeps"]) == (240, {"a": 380 - 100}, 380)
