import csv
import json

import pandapower
import pandapower.networks
import pytest

from tests.support import command
from wattflock.commands.plan import plan
from wattflock_protocols import InputError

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


def planned(capsys, arguments):
    plan([*map(str, arguments[1:]), "--json"], result_action="return_value")
    return json.loads(capsys.readouterr().out)


def test_the_check_finds_the_extremes_of_every_hour_as_pandapower_does(tmp_path, capsys):
    # The unit charges at the far end in an hour of less load, and the voltage is lowest then.
    arguments = files(tmp_path, [10, 60, 90], [7, 10, 1])
    arguments += ["--kwh", 1000, "--kw", 500, "--transformer-kva", 900, "--network", "case33bw", "--bus", 17]
    result = planned(capsys, [*arguments, "--max-voltage", 1.01, "--csv", tmp_path / "s.csv"])
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    net = pandapower.networks.case33bw()
    unit = pandapower.create_storage(net, 17, 0, 1)
    lowest, highest = [], []
    for row, level in zip(rows, (0.7, 1, 0.1), strict=True):
        net.load["scaling"] = level
        net.storage.loc[unit, "p_mw"] = float(row["power_w"]) / 1e6
        pandapower.runpp(net, numba=False)
        lowest.append(net.res_bus.vm_pu.min())
        highest.append(net.res_bus.vm_pu.max())
    assert [float(row["feeder_min_voltage_pu"]) for row in rows] == pytest.approx(lowest, abs=2e-6)
    assert lowest[0] < lowest[1] - 0.01
    assert highest[2] == pytest.approx(1.01, abs=1e-4)
    check = result["check"]
    assert (check["min_voltage_pu"], check["max_voltage_pu"]) == pytest.approx((lowest[0], highest[2]), abs=1e-4)
    assert (check["at"], check["hours_outside_limits"], result["breaches"]) == ("2024-07-01 00:00", 0, [])


def test_a_voltage_that_a_unit_cannot_hold_is_reported(tmp_path, capsys, caplog):
    # At 1 kV and through 1 ohm, 80 kW of export less the unit's 25 kW gives v (v - 1) = 0.055.
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 2, 1.0)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_line_from_parameters(net, 0, 1, 1, 1, 1e-6, 0, max_i_ka=0.05 / 3**0.5)
    pandapower.create_load(net, 1, 0.08)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    arguments = files(tmp_path, [50, 50], [1, -10])
    result = planned(capsys, [*arguments, *UNIT, "--network", tmp_path / "net.json", "--bus", 1])
    assert result["breaches"] == [
        "2024-07-01 01:00: line 0 is at 104.5% of its limit",
        "2024-07-01 01:00: bus 1 is at 1.0523 pu, above 1.05",
    ]
    assert result["check"]["hours_outside_limits"] == 1
    assert "outside the feeder's limits for 1 h" in caplog.text


def test_the_unit_carries_the_transformer_through_the_paper_s_four_hours_of_vehicles(tmp_path, capsys):
    # The mean load is 30 kW, so the vehicles add 9 kW to the evening's 45. Power is cheap then, to tempt the unit.
    evening = range(17, 21)
    prices = [10 if hour in evening else 90 for hour in range(24)]
    arguments = [*files(tmp_path, prices, [45 if hour in evening else 27 for hour in range(24)]), *UNIT]
    result = planned(capsys, [*arguments, "--ev-share", 0.3, "--csv", tmp_path / "s.csv"])
    rows = list(csv.DictReader((tmp_path / "s.csv").read_text().splitlines()))
    assert [float(row["load_w"]) for row in rows[16:22]] == [27e3, 54e3, 54e3, 54e3, 54e3, 27e3]
    assert [float(row["power_w"]) for row in rows[17:21]] == [-4e3] * 4
    assert (result["transformer_loading_without"], result["transformer_loading"], result["given_up"]) == (1.08, 1, [])
    with pytest.raises(InputError, match="need --ev-share"):
        planned(capsys, [*arguments, "--ev-hours", 2])


def test_a_load_of_other_days_is_refused(tmp_path):
    message = command.refusal(*files(tmp_path, [20, 100, 40], [10, 70, 10], "2011-07-01"), *UNIT)
    assert "load.csv has no value for 2024-07-01 00:00" in message
    assert "--load-from" in message
