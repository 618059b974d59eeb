import asyncio
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.support.household import CONTROLLABLE, STEPPED, connect, now, simulated
from tests.support.waiting import until, virtual_time
from wattflock_agent.config import BatteryConfig, DeviceConfig
from wattflock_agent.safety.owner import Owner
from wattflock_agent.storage.journal import Journal
from wattflock_controller.feeds.signals import Recording
from wattflock_protocols import InputError
from wattflock_simulator.bench.report import write_reports
from wattflock_simulator.bench.run import Bench
from wattflock_simulator.physics.signal import synthetic_signal


def bench_for(device, **options):
    bench = Bench(
        DeviceConfig(profile=device.home.profile, address="/dev/null"),
        BatteryConfig(capacity_kwh=5, max_charge_kw=1, max_discharge_kw=1),
        Owner(reserve_soc=0.3, accept_no_failsafe=True),
        **options,
    )
    return bench, bench.run(connect(device)[0], Journal(None, now()))


async def benched(name, options=(), **faults):
    device = simulated(name)
    before = dict(device.owner_settings())
    vars(device.faults).update(faults)
    bench, run = bench_for(device, **dict(options))
    await run
    assert device.owner_settings() == before
    return bench


def failures(bench):
    return {check.name: check.detail for check in bench.checks if check.result == "failed"}


@pytest.mark.parametrize("name", CONTROLLABLE)
@virtual_time
async def test_every_simulated_device_passes(name):
    bench = await benched(name)
    assert failures(bench) == {}
    assert len({check.name for check in bench.checks if " to " in check.name}) == 6
    assert [check.name for check in bench.checks[-3:]] == ["reserve", "watchdog", "restoration"]


@pytest.mark.parametrize("name", CONTROLLABLE)
@pytest.mark.parametrize(
    ("faults", "check", "cause"),
    [({"gain": -1}, "sign", "sign is flipped"), ({"gain": 10}, "scale", "scale is wrong"),
     ({"gain": 0.1}, None, None), ({"stalled": True}, "sign", "does nothing")],
)  # fmt: skip
@virtual_time
async def test_a_wrong_device_fails_at_the_first_low_step_and_the_cause_is_named(name, faults, check, cause):
    bench = await benched(name, **faults)
    ((failed, detail),) = failures(bench).items()
    assert (failed, cause in detail) == (check, True) if check else failed in ("sign", "scale")
    assert bench.moves == []


@pytest.mark.parametrize("name", ["sunspec", "sunspec:124", "victron-ess", "deye-3p", "solis"])
@virtual_time
async def test_a_dead_watchdog_is_named(name):
    ((failed, detail),) = failures(await benched(name, dead_watchdog=True)).items()
    assert (failed, detail.startswith("the watchdog is dead")) == ("watchdog", True)


@virtual_time
async def test_a_sluggish_device_fails_the_step_response():
    bench, run = bench_for(simulated("sunspec", lag_s=1.9))
    await run
    assert not bench.passed


@pytest.mark.parametrize("name", ["sunspec", *STEPPED])
@pytest.mark.parametrize("after_s", [6, 11, 19])
@virtual_time
async def test_an_interrupted_run_gives_control_back(name, after_s):
    device = simulated(name)
    before = dict(device.owner_settings())
    bench, run = bench_for(device)
    task = asyncio.create_task(run)
    await asyncio.sleep(after_s)
    task.cancel()
    await task
    assert (failures(bench), device.owner_settings()) == ({"completion": "interrupted"}, before)


@virtual_time
async def test_an_interruption_while_control_is_being_given_back_waits_for_it():
    device = simulated("growatt-spf")
    before = dict(device.owner_settings())
    bench, run = bench_for(device)
    task = asyncio.create_task(run)
    await until(lambda: any(check.name == "watchdog" for check in bench.checks), timeout_s=300, every_s=0.5)
    task.cancel()
    await task
    assert (bench.checks[-1].name, device.owner_settings()) == ("restoration", before)


@virtual_time
async def test_the_cap_holds_during_a_signal_on_a_slowly_polled_device():
    device = simulated("sma-sunny-island")
    signal = Recording("full", np.arange(0.0, 300, 2), np.ones(150))
    bench, run = bench_for(
        device, signal=signal, found=lambda c: c.name == "delay" and setattr(device.faults, "gain", 3)
    )
    await run
    assert failures(bench)["completion"].startswith("stopped at")
    assert sum(abs(sample.measured_w) > 2000 for sample in bench.samples) <= 2


@pytest.mark.parametrize(
    ("home", "cause"), [({"soc": 0.3}, "too near its reserve"), ({"usual_load_w": 2000}, "raise --max-kw")]
)
@virtual_time
async def test_nothing_is_written_if_the_run_could_not_be_safe(home, cause):
    device = simulated("growatt-spf", **home)
    bench, run = bench_for(device)
    await run
    assert cause in failures(bench)["completion"]
    assert not device.flash_writes


@virtual_time
async def test_a_monitor_is_refused():
    with pytest.raises(InputError, match="no power setpoint"):
        await bench_for(simulated("apc-smart-ups"))[1]


@virtual_time
async def test_a_signal_is_scored_and_the_reports_hold_every_check(tmp_path):
    bench = await benched("sunspec", {"signal": synthetic_signal(1, 600)}, dead_watchdog=True)
    assert any("pjm-2025 score 0.9" in check.detail for check in bench.checks)
    write_reports(bench, tmp_path)
    suite = ElementTree.parse(tmp_path / "junit.xml").getroot()
    assert (suite.get("failures"), suite.find("testcase[failure]").get("name")) == ("1", "watchdog")
    assert len(suite.findall("testcase")) == len(bench.checks)
    page = (tmp_path / "report.html").read_text()
    assert (page.count("<svg"), page.count("FAILED")) == (2, 1)
