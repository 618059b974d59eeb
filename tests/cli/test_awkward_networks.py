"""The MATPOWER cases in tests/awkward are made up, each to show one thing that real cases have."""

import json
import math
from pathlib import Path

import numpy as np
import pandapower
import pytest
from scipy.optimize import fsolve

from wattflock.commands.plan import plan
from wattflock_controller.planning.network.case_file import read_case
from wattflock_controller.planning.network.case_units import CaseUnits
from wattflock_protocols import InputError

FILES = Path(__file__).parents[1] / "awkward"
FROM_OHMS = "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);\n"


@pytest.fixture
def planned(capsys):
    """In this process, since a new one would spend seconds importing pandapower."""

    def run(*arguments):
        plan(["network", *map(str, arguments), "--json"], result_action="return_value")
        result = json.loads(capsys.readouterr().out)
        return {key: value["transfers"] for key, value in result.items() if isinstance(value, dict)}

    return run


@pytest.fixture
def written(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture
def two_hours(written):
    return "--load", written("load.csv", "hour,load_mw\n0,50\n1,50\n")


def test_a_case_whose_code_converts_only_kw_keeps_its_impedances(planned, caplog):
    converted = planned(FILES / "kw_not_ohms_converted.m")
    assert planned(FILES / "kw_not_ohms.m", "--kw-and-ohms") == converted
    assert "the impedances are read as per unit" in caplog.text
    half = 0.5 - (0.02 * 0.8 + 0.005 * 0.8)  # v^4 - (1 - 2 (PR + QX)) v^2 + |S|^2 |Z|^2 = 0
    assert converted["ac_lowest_pu"] == round(math.sqrt(half + math.sqrt(half**2 - (0.02**2 + 0.005**2) * 1.28)), 4)


@pytest.mark.parametrize(
    ("name", "code", "units", "resistance_pu"),
    [
        ("kw_not_ohms.m", "", CaseUnits(loads_in_kw=True), 0.8),
        ("kw_not_ohms.m", FROM_OHMS, CaseUnits(kw_and_ohms=True), 0.2),  # 20 kV and 100 MVA make 4 ohms
        ("kw_not_ohms_converted.m", FROM_OHMS, CaseUnits(kw_and_ohms=True), 0.2),
        ("kw_not_ohms_converted.m", "", CaseUnits(impedances_in_ohms=True), 0.2),
    ],
)
def test_kw_and_ohms_are_converted_apart(written, name, code, units, resistance_pu):
    grid, _ = read_case(written(name, (FILES / name).read_text() + code), units)
    assert (grid.load_mw.sum(), 100 * grid.loss_per_mw2[0]) == pytest.approx((2, resistance_pu))


@pytest.mark.parametrize(
    ("change", "units", "message"),
    [
        ("/ 1e3;", CaseUnits(), "line 10: .* Give --loads-in-kw"),
        ("/ 1e3;\n" + FROM_OHMS, CaseUnits(loads_in_kw=True), "Give --kw-and-ohms"),
        ("* 2;", CaseUnits(kw_and_ohms=True), "line 10: this changes the case with code"),
    ],
)
def test_code_that_the_flags_do_not_stand_for_is_refused(written, change, units, message):
    with pytest.raises(InputError, match=message):
        read_case(written("c.m", (FILES / "kw_not_ohms.m").read_text().replace("/ 1e3;", change)), units)


def test_a_tap_on_the_low_side_raises_that_side(planned):
    result = planned(FILES / "tap_on_low_side.m")
    assert (result["ac_lowest_pu"], result["ac_highest_pu"]) == (1.0, 1.05)


@pytest.mark.parametrize(("first", "second"), [(1, 2), (2, 1)])
def test_taps_shifts_charging_and_status_are_as_matpower_defines_them(written, first, second):
    # From, to, r, x, b, tap, shift and status. The buses are at 220 kV and 110 kV.
    branches = [(first, second, 0.01, 0.1, 0.2, 1.05, 5, 1), (1, 2, 0.02, 0.2, 0, 0, 0, 1), (1, 2, 0, 0.1, 0, 0, 0, 0)]
    rows = "; ".join("{} {} {} {} {} 100 0 0 {} {} {}".format(*branch) for branch in branches)
    text = (FILES / "tap_on_low_side.m").read_text().replace("2 1 0.001 0.05 0 100 0 0 1.05 0 1", rows)
    net = read_case(written("c.m", text.replace("2 1 1 0 ", "2 1 60 20 ")))[0].net
    pandapower.runpp(net, numba=False)

    admittance = np.zeros((2, 2), complex)
    for start, end, r, x, b, tap, shift, status in branches:
        ratio = (tap or 1) * np.exp(1j * np.radians(shift))
        series = 1 / (r + 1j * x)
        own = series + 0.5j * b
        block = np.array([[own / abs(ratio) ** 2, -series / ratio.conjugate()], [-series / ratio, own]])
        admittance[np.ix_([start - 1, end - 1], [start - 1, end - 1])] += status * block

    def mismatch(parts):
        voltage = complex(*parts)
        power = voltage * (admittance[1] @ [1, voltage]).conjugate() + 0.6 + 0.2j
        return power.real, power.imag

    voltage = complex(*fsolve(mismatch, [1, 0]))
    assert (net.res_bus.vm_pu[2], net.res_bus.va_degree[2]) == pytest.approx((abs(voltage), np.angle(voltage, True)))


def test_a_condenser_holds_its_bus(planned):
    result = planned(FILES / "condenser.m")
    assert (result["ac_lowest_pu"], result["ac_breaches"]) == (1.0, [])


@pytest.mark.parametrize("kind", ["with a running cost", "written as a dear generator", "beside a table", "pandapower"])
def test_other_forms_of_a_condenser_hold_their_bus(planned, written, two_hours, kind):
    text = (FILES / "condenser.m").read_text()
    flags = []
    if kind == "with a running cost":
        text = text.replace("2 0 0 2 0 0]", "2 0 0 2 0 7]")
    elif kind == "written as a dear generator":  # as in MATPOWER's IEEE cases
        text = text.replace("1 0 0];", "1 100 0];").replace("2 0 0 2 0 0]", "2 0 0 2 40 0]")
    elif kind == "beside a table":
        flags = ["--generators", written("g.csv", "bus,max_mw,cost_per_mwh\n1,200,20\n")]
    else:
        net = read_case(FILES / "condenser.m")[0].net
        pandapower.create_poly_cost(net, 0, "ext_grid", 20)
        text = pandapower.to_json(net)
    result = planned(written("case", text), *flags, *two_hours)
    assert (result["ac_lowest_pu"], result["ac_breaches"]) == (1.0, [])
    assert result["generation_cost"] == 2000 + 14 * (kind == "with a running cost")


def test_a_generator_that_the_plan_stops_holds_no_voltage(planned, written, two_hours):
    text = (FILES / "condenser.m").read_text().replace("1 0 0];", "1 100 10];").replace("2 0 0]", "2 40 0]")
    half = 0.5 - (0.5 * 0.01 + 0.4 * 0.3)
    lowest_pu = math.sqrt(half + math.sqrt(half**2 - 0.41 * 0.0901))
    assert planned(written("c.m", text), *two_hours)["ac_lowest_pu"] == round(lowest_pu, 4)
