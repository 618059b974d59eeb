import csv
import json

import pytest

from tests.support import command
from wattflock.commands.plan import plan

UNIT = ["--kwh", 50, "--kw", 25, "--round-trip", 1, "--transformer-kva", 50]


def files(folder, prices, load_kw, load_day="2024-07-01"):
    for name, heading, day, values in (
        ("prices", "price ($/MWh)", "2024-07-01", prices),
        ("load", "load (kW)", load_day, load_kw),
    ):
        rows = "".join(f"{day} {hour:02}:00,{value}\n" for hour, value in enumerate(values))
        (folder / f"{name}.csv").write_text(f"time,{heading}\n{rows}")
    return ["plan", "feeder", folder / "prices.csv", folder / "load.csv"]


def test_an_overload_takes_the_reserve_and_says_so(tmp_path):
    arguments = files(tmp_path, [20, 100, 40], [10, 70, 10], "2011-07-01")
    outputs = ["--csv", tmp_path / "s.csv", "--plot", tmp_path / "p.png"]
    result = command.result(*arguments, *UNIT, "--load-from", "2011-07-01", "--reserve-kwh", 40, *outputs)
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["power_w"]) for row in rows] == [25e3, -20e3, 10e3]
    assert result["profit"] == pytest.approx(-0.5 + 2 - 0.4)
    assert (result["transformer_loading_without"], result["transformer_loading"]) == (1.4, 1)
    assert result["given_up"] == [
        {"unit": "unit", "limit": "reserve", "hours": 1, "worst_at": "2024-07-01 01:00", "worst_kwh": 10}
    ]
    assert (tmp_path / "p.png").stat().st_size


def test_units_hold_up_the_voltage_of_the_33_bus_feeder(tmp_path, capsys):
    # At full load, Baran and Wu's feeder sags to 0.9131 pu at its far end.
    (units := tmp_path / "units.csv").write_text(
        "id,bus,transformer_kva,capacity_kwh,charge_kw,discharge_kw,soc\na,17,200,100,60,60,0.5\nb,32,200,100,60,60,0.5\n"
    )
    arguments = files(tmp_path, [50, 10, 50], [5, 10, 5])
    # In this process, since a new one would spend seconds importing pandapower.
    arguments += ["--units", units, "--network", "case33bw", "--min-voltage", 0.916, "--json"]
    plan(list(map(str, arguments[1:])), result_action="return_value")
    result = json.loads(capsys.readouterr().out)
    assert result["check"]["at"] == "2024-07-01 01:00"
    assert result["check"]["min_voltage_pu"] == pytest.approx(0.916, abs=1e-4)
    assert result["given_up"] == []


def test_a_load_of_other_days_is_refused(tmp_path):
    message = command.refusal(*files(tmp_path, [20, 100, 40], [10, 70, 10], "2011-07-01"), *UNIT)
    assert "load.csv has no value for 2024-07-01 00:00" in message
    assert "--load-from" in message
