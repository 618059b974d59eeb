"""The bench's checks of solar and export, against devices that keep their promises and devices that do not."""

import csv
import json
import math
from xml.etree import ElementTree

import pytest

from tests.support.household import connect, now, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.config import BatteryConfig, DeviceConfig
from wattflock_agent.safety.owner import Owner
from wattflock_agent.storage.journal import Journal
from wattflock_simulator.bench.report import write_reports
from wattflock_simulator.bench.run import Bench
from wattflock_simulator.bench.solar_hold import Hold, Period


def home(name="solis", load_w=300, **options):
    device = simulated(name, **options)
    device.set_load(load_w)
    return device


async def benched(device, max_kw=1, ac_port_w=5000, **owner):
    before = dict(device.owner_settings())
    bench = Bench(
        DeviceConfig(profile=device.home.profile, address="/dev/null"),
        BatteryConfig(capacity_kwh=10, max_charge_kw=max_kw, max_discharge_kw=max_kw),
        Owner(reserve_soc=0.3, accept_no_failsafe=True, writes_per_day=48, **owner),
        ac_port_w=ac_port_w,
    )
    await bench.run(connect(device, tap=bench.traffic)[0], Journal(None, now()))
    assert device.owner_settings() == before
    return bench


def verdict(bench, name):
    (check,) = (check for check in bench.checks if check.name == name)
    return check.result, check.detail


def on_each_request(device, act):
    sync = device.sync

    def sync_and_act():
        sync()
        act(device.physics)
        sync()

    device.sync = sync_and_act


def shows_on_its_meter(device, shown_w):
    true_w = type(device).grid_w.fget
    device.__class__ = type("WrongMeter", (type(device),), {"grid_w": property(lambda self: shown_w(true_w(self)))})


def discharges_too_hard(device):
    force = device.force
    device.force = lambda ac_w, **how: force(ac_w - 400 * (ac_w < -100), **how)


@pytest.mark.parametrize("name", ["sunspec", "victron-ess", "deye-3p", "solis"])
@virtual_time
async def test_a_device_that_keeps_its_solar_passes_in_the_sun(name):
    # The 1,000 W that the house leaves is also the cap, so its owner's mode looks like a dead watchdog.
    bench = await benched(home(name, solar_peak_w=1300))
    assert (bench.passed, verdict(bench, "solar hold")[0]) == (True, "passed"), bench.checks


@virtual_time
async def test_a_device_that_stops_exporting_under_control_is_found_to_curtail():
    device = home(solar_peak_w=2000)
    on_each_request(device, lambda physics: physics.max_export_w.fill(0 if device.forced else 1e9))
    device.__class__ = type("HiddenLimit", (type(device),), {"max_export_w": math.inf})  # no register shows it
    result, detail = verdict(await benched(device), "solar hold")
    assert (result, detail.startswith("a hold curtails solar")) == ("failed", True)
    assert device.physics.solar_lost_to_commands_wh[0] > 10  # 1,700 W for two holds of 15 s is 14 Wh


@pytest.mark.parametrize(
    ("sun_w", "expected"),
    [
        (lambda time_s: 800 if 22 < time_s < 38 else 2000, "passed"),  # one cloud, during the first hold
        (lambda time_s: 3000 - 20 * time_s, "not judged"),
        (lambda time_s: 1000 + 20 * time_s, "not judged"),
    ],
)
@virtual_time
async def test_a_changing_sun_is_not_blamed_on_the_device(sun_w, expected):
    device, began = home(solar_peak_w=sun_w(0)), now()
    on_each_request(device, lambda physics: physics.sun_w.fill(sun_w(min(now() - began, 120))))
    result, detail = verdict(await benched(device), "solar hold")
    assert (result, detail.count(" W")) == (expected, 3), detail


@pytest.mark.parametrize(
    ("during_w", "stored_w", "finding"), [(1900, 2105, "kept"), (1900, 0, "lost"), (1750, 2105, "lost")]
)
def test_the_converters_loss_is_not_taken_for_curtailment(during_w, stored_w, finding):
    """2,000 W of DC is worth 2,000 / 0.95 while it charges the battery, and 2,000 * 0.95 while it is exported."""
    side = Period(solar_w=2105, battery_w=stored_w)
    assert Hold(side, Period(during_w, 0), side).finding(0.95 * 0.95) == finding


@pytest.mark.parametrize(
    ("name", "options", "check", "why"),
    [
        ("solis", {}, "solar hold", "solar gives 0 W"),
        ("solis", {"solar_peak_w": 800, "load_w": 900}, "solar hold", "too little spare solar"),
        ("solis", {"load_w": 1500}, "export limit", "would not have broken the limit"),
        ("voltronic-pi30", {}, "export limit", "no grid meter"),
        ("voltronic-pi30", {"solar_peak_w": 2000}, "solar hold", "Raise --max-kw"),
    ],
)
@virtual_time
async def test_a_check_that_cannot_be_judged_says_why(name, options, check, why):
    result, detail = verdict(await benched(home(name, **options)), check)
    assert (result, why in detail) == ("not judged", True), detail


@virtual_time
async def test_a_stepped_device_in_the_sun_is_held_and_its_levels_are_left_for_the_night():
    bench = await benched(home("voltronic-pi30", solar_peak_w=800))
    assert verdict(bench, "solar hold")[0] == "passed"
    assert "after dark" in verdict(bench, "completion")[1]


@pytest.mark.parametrize(
    ("name", "options", "owner", "limit_w"),
    [("victron-ess", {"max_export_w": 0}, {}, 0), ("solis", {}, {"max_export_kw": 0.2}, 200)],
)
@virtual_time
async def test_the_whole_run_keeps_the_homes_export_limit(name, options, owner, limit_w):
    device, true_grid_w = home(name, load_w=500, **options), []
    on_each_request(device, lambda physics: true_grid_w.append(physics.grid_w[0]))
    bench = await benched(device, **owner)
    assert (bench.passed, verdict(bench, "export limit")[0]) == (True, "passed"), bench.checks
    assert -limit_w - 30 < min(true_grid_w) < -limit_w + 100


@virtual_time
async def test_a_home_with_no_limit_is_given_one_for_that_check_alone():
    bench = await benched(home())
    result, detail = verdict(bench, "export limit")
    assert (result, "a trial limit" in detail) == ("passed", True)
    assert min(move.measured_w for move in bench.moves) == pytest.approx(-1000, abs=100)


@pytest.mark.parametrize("owner", [{"max_export_kw": 0}, {}])
@virtual_time
async def test_a_device_that_exports_beyond_the_limit_fails(owner):
    device = home(load_w=500)
    discharges_too_hard(device)
    bench = await benched(device, **owner)
    result, detail = verdict(bench, "export limit")
    assert (result, "against a limit of" in detail) == ("failed", True), detail
    assert (bench.moves == []) == bool(owner)  # a real limit ends the run


@pytest.mark.parametrize("shown_w", [lambda true_w: -true_w, lambda true_w: 40.0])
@virtual_time
async def test_a_meter_that_is_flipped_or_stuck_cannot_prove_a_limit(shown_w):
    device = home(load_w=500)
    shows_on_its_meter(device, shown_w)
    result, detail = verdict(await benched(device), "export limit")
    assert (result, detail.startswith("the meter does not follow the battery")) == ("failed", True), detail


@virtual_time
async def test_a_run_that_the_sun_stops_before_any_write_says_what_to_do_and_restores_nothing():
    bench = await benched(home(solar_peak_w=2000), ac_port_w=None)
    assert [check.name for check in bench.checks if check.result == "failed"] == ["completion"]
    assert "--ac-port-kw" in verdict(bench, "completion")[1]


@virtual_time
async def test_the_reports_name_what_was_tested_and_hold_the_raw_words(tmp_path):
    write_reports(await benched(home("sunspec")), tmp_path)
    report = json.loads((tmp_path / "report.json").read_text())
    assert {1, 701, 704} <= set(report["device"]["sunspec_models"])
    assert report["device"]["firmware"] in (tmp_path / "report.html").read_text()
    assert [0x5375, 0x6E53] in [request["words"][:2] for request in report["requests"] if request["words"]]  # "SunS"
    assert "0x5375 0x6E53" in (tmp_path / "requests.csv").read_text()
    assert any(block["action"] == "write" for block in report["device"]["register_blocks"])
    samples = list(csv.DictReader((tmp_path / "samples.csv").read_text().splitlines()))
    assert (len(samples), samples[0]["asked_w"], samples[0]["soc"]) == (len(report["samples"]), "", "0.6")

    assert "solar hold" in [check["name"] for check in report["not_judged"]]
    assert "solar hold" not in [check["name"] for check in report["checks"]]
    skipped = ElementTree.parse(tmp_path / "junit.xml").find("testcase[@name='solar hold']/skipped")
    assert skipped.get("message").startswith("not judged")


@virtual_time
async def test_a_text_protocols_replies_are_kept_byte_for_byte():
    device = home("voltronic-pi30")
    bench = await benched(device)
    assert bench.nameplate.firmware == "00072.70"
    exchange = next(exchange for exchange in bench.traffic.exchanges if exchange.request.startswith("QMOD"))
    assert exchange.request == r"QMODI\xc1\r"
    assert exchange.reply.encode().decode("unicode_escape").encode("latin-1") == device.answer(b"QMODI\xc1\r")
