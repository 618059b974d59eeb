import csv
import json
import math

import pytest

from wattflock.commands.plan_network import network
from wattflock_protocols import InputError


def test_the_two_bus_example_gives_the_paper_s_losses_and_its_files(tmp_path, capsys):
    files = {"csv": tmp_path / "s.csv", "plot": tmp_path / "p.png", "program": tmp_path / "p.json"}
    network(example="two-bus", **files, as_json=True)
    result = json.loads(capsys.readouterr().out)
    # 26 MWh from generators at 15, and losses at 100. Without storage, 16 MW cannot meet the peak.
    assert result["cost"] == {"none": None, "grid_only": 504.78, "transfers": 493.76}
    assert result["violations"]["transfers"] == 0
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["b2_soc"]) for row in rows if row["case"] == "transfers"] == [1, 0]
    program = json.loads((tmp_path / "p.json").read_text())
    assert program["kind"] == "groups"
    assert program["steps"][0] == {"after_s": 0, "power_w": {"bus-1": -4_000_000, "bus-2": 4_000_000}}
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_a_matpower_case_is_planned_with_tables(data, tmp_path, capsys):
    tables = {
        "generators": "bus,max_mw,cost_per_mwh\n1,80,10\n2,80,30\n",
        "batteries": "bus,capacity_mwh,charge_mw,discharge_mw,soc,group\n15,5,20,20,0,north\n",
        "load": "minute,load_mw\n0,60\n30,100\n",
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
    paths = {name: tmp_path / name for name in (*tables, "program")}
    network(data / "networks/case30.json", **paths, loss_price=0, as_json=True)
    # Half an hour each of 60 MW and 80 MW at 10, and of 20 MW at 30. The battery moves 5 MWh from 30 to 10.
    assert json.loads(capsys.readouterr().out)["cost"] == {"none": 1000, "grid_only": 900, "transfers": 900}
    assert json.loads(paths["program"].read_text())["steps"][1] == {"after_s": 1800, "power_w": {"north": -10_000_000}}


def test_it_needs_a_file_or_an_example():
    with pytest.raises(InputError, match="--example"):
        network()


def test_a_transfer_pays_where_the_line_cannot_carry_the_peak(capsys):
    network(example="congested", as_json=True)
    result = json.loads(capsys.readouterr().out)
    sent = 4 * 0.9**0.5  # all that the first battery can give. The second returns 90% of it
    loss = 100 * 10 / 66**2
    none = 26 * 15 + 4 * 100 + loss * (10**2 + 16**2)
    grid_only = none - sent * (15 - 8.33)
    transfers = none - 0.9 * sent * 100 + 2.9 * sent * 8.33 + loss * ((10 + sent) ** 2 - 10**2)
    assert result["cost"] == pytest.approx({"none": none, "grid_only": grid_only, "transfers": transfers}, abs=0.01)
    assert result["ac_within_limits"]["transfers"]


def test_ageing_is_reported_at_each_battery_s_temperature(tmp_path, capsys):
    table = "bus,capacity_mwh,charge_mw,discharge_mw,soc,end_soc,celsius\n1,4,4,4,1,0,\n2,4,4,4,0,0,-5\n"
    (tmp_path / "b.csv").write_text(table)
    network(example="two-bus", batteries=tmp_path / "b.csv", as_json=True)
    result = json.loads(capsys.readouterr().out)
    # The second battery makes one steady full cycle, and the first makes half of a cycle.
    lost_ppm = 36.6 * math.exp(0.0693 * -30 * 298 / 268)
    assert result["ageing_by_battery"]["transfers"]["b2"] == {"cycles": 1, "capacity_lost_ppm": round(lost_ppm, 4)}
    assert result["cycles"]["transfers"] == 0.75
