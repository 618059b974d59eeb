import csv
import subprocess

import pytest

from tests.support import command, parsers
from wattflock.main import _COMMANDS

HAND_CASE = """id,capacity_kwh,charge_kw,discharge_kw,soc,soc_min,soc_max
a,10,2,2,0.8,0.1,0.9
b,4,2,2,0.5,0.1,0.9
c,4,2,2,0.4,0.1,0.9
d,2,0.5,0.5,0.2,0.1,0.9
"""


@pytest.fixture
def fleet(tmp_path):
    (tmp_path / "fleet.csv").write_text(HAND_CASE)
    return tmp_path / "fleet.csv"


@pytest.mark.parametrize(
    "name", [*_COMMANDS, "plan arbitrage", "plan bid", "plan peak", "plan joint", "plan feeder", "plan network"]
)
def test_every_command_has_help_with_an_example(name):
    assert f"Example: wattflock {name}" in " ".join(command.run(*name.split(), "--help").stdout.split())


def test_a_flag_s_first_name_has_one_meaning_in_every_command():
    older = {"--window", "--units", "--by"}
    spellings = {one.names for each in parsers.commands() for one in each.arguments if older & set(one.names)}
    assert spellings == {
        ("--demand-minutes", "--window"),
        ("--horizon", "--window"),
        ("--homes", "--units"),
        ("--placements", "--units"),
        ("--share-by", "--by"),
        ("--share-by-rating", "--by"),
    }


def test_allocate_gives_the_hand_case(fleet):
    result = command.result("allocate", fleet, "--kwh", 2, "--hours", 1)
    assert result == {"kwh": pytest.approx({"a": 0, "b": 0.55, "c": 0.95, "d": 0.5}), "unplaced_kwh": 0}


def test_allocate_reports_what_does_not_fit(fleet):
    # 2 kWh by power; then 1.6, 1.2 and 0.2 by SOC.
    assert command.run("allocate", fleet, "--kwh", -6).stdout.split()[-2:] == ["unplaced", "-1.000"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("allocate nowhere.csv --kwh 1", "nowhere.csv: No such file"),
        ("allocate nowhere.csv --kwh nan", "--kwh"),
        ("simulate --units -1", "--units"),
        ("simulate --homes -1", "--homes"),
        ("simulate --homes 2 --units 3", "multiple times"),
        ("simulate --scheme wbs9", "wbs9"),
        ("simulate --trace /nowhere/trace.csv", "cannot write the trace"),
        ("agent --config nowhere.toml", "nowhere.toml: No such file"),
        ("device --profile toaster", "toaster"),
        ("demo --broker localhost", "mqtt://HOST:PORT"),
    ],
)
def test_bad_input_exits_2_with_its_cause(arguments, message):
    assert message in command.refusal(*arguments.split())


def test_simulate_follows_regd_fairly_and_writes_its_trace(data, tmp_path):
    trace = tmp_path / "trace.csv"
    result = command.result("simulate", "--units", 50, "--signal", data / "pjm_signal/reg-d.CSV", "--trace", trace)
    assert 0.985 < result["score"] < 1  # with no prediction, a perfect response is one cycle late and scores 0.98
    assert (result["jain"] > 0.9, result["limit_violations"]) == (True, 0)
    with trace.open() as file:
        rows = [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]
    assert (len(rows), list(rows[0])) == (1201, ["time_s", "target_w", "delivered_w", "base_w", "assigned_w"])
    assert (rows[-1]["base_w"] - rows[-1]["target_w"]) / rows[-1]["assigned_w"] == pytest.approx(0.90382, abs=1e-5)


def test_simulate_repeats_for_a_seed_and_labels_its_signal():
    first, again, other = (command.result("simulate", "--duration", 600, "--seed", seed) for seed in (3, 3, 4))
    assert first == again != other
    assert first["signal"] == "synthetic"


def test_an_empty_fleet_has_no_score():
    assert command.result("simulate", "--units", 0, "--duration", 60)["score"] is None


def test_pysunspec2_scans_and_commands_the_served_device():
    from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

    with command.running("device", "--profile", "sunspec", "--port", 0, stdout=subprocess.PIPE) as process:
        port = int(process.stdout.readline().rsplit(":")[-1])
        device = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port)
        device.scan()
        ac, ratings, control, storage = (device.models[model][0] for model in (701, 702, 704, 713))
        assert (storage.SoC.cvalue, storage.WHRtg.cvalue, ratings.WMaxRtg.cvalue) == (60, 10_000, 5000)
        assert (ac.Hz.cvalue, ac.Var.cvalue, ac.ConnSt.cvalue) == (50, None, 1)

        control.WSetMod.cvalue, control.WSet.cvalue, control.WSetRvrtTms.cvalue = 1, -2000, 60
        control.WSetEna.cvalue = 1
        control.write()
        while ac.W.cvalue > -1950:
            ac.read()
        control.read()
        assert 0 < control.WSetRvrtRem.cvalue <= 60

        control.WSetRvrtTms.cvalue = 1
        control.write()
        while control.WSetEna.cvalue:
            control.read()
        device.close()


@pytest.mark.parametrize(("plan", "heading"), [("arbitrage", "price (USD/MWh)"), ("peak", "load (kW)")])
def test_a_plan_does_not_overwrite_its_fleet_file(fleet, tmp_path, plan, heading):
    rows = [f"2026-01-01T{hour:02}:00Z,{10 + hour}" for hour in range(24)]
    (series := tmp_path / "series.csv").write_text("\n".join([f"time,{heading}", *rows]))
    charge = ["--demand-charge", 10] if plan == "peak" else []
    assert "would be overwritten" in command.refusal("plan", plan, series, *charge, "--fleet", fleet, "--csv", fleet)
    assert fleet.read_text() == HAND_CASE
