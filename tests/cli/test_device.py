"""`wattflock device`: its homes, its faults, and what `wattflock probe` shows of them."""

import asyncio
import subprocess
import time
from dataclasses import replace
from pathlib import Path

import pytest

from tests.cli.test_hardware import hurried
from tests.support import command
from tests.support.household import connect, simulated
from tests.support.waiting import virtual_time
from wattflock.flags.home import HomeFlags
from wattflock_agent.devices.driver import Command, DeviceError
from wattflock_agent.devices.probe import probe
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.base import ModbusDevice
from wattflock_simulator.devices.named_faults import FAULTS, faults_of, prepare_fault
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.physics.homes import Home

GUIDE = (Path(__file__).parents[2] / "docs/guides/simulating.md").read_text()
UNSEEN = {("apc-smart-ups", "second-controller")}  # it has no settings, and a release accepted this fault for it


async def seen_with(name, fault):
    """All that a device under control is set to do and shows after a fault. The noise of its readings is seeded."""
    device = simulated(name)
    driver, wire = connect(device)
    if not (await driver.identify()).uncontrollable:
        charge = Command(1000, lease_s=60, reserve_soc=0.2, max_soc=0.9, max_discharge_w=5000)
        for write in driver.plan(charge, await driver.read(), await driver.settings(), taking=True):
            await driver.write(write.values)
    if fault:
        prepare_fault(device, fault, "serial")()
    try:
        shown = await driver.identify(), await driver.read(), await driver.settings()
    except DeviceError as error:
        shown = str(error)
    words = device.registers(device.units[0], 4, 0) if isinstance(device, ModbusDevice) else {}
    return shown, words, dict(device.settings), replace(device.faults), len(wire.reads), device.physics.now


@pytest.mark.parametrize("name", DEVICES)
def test_every_fault_of_a_device_can_be_injected_and_changes_something(name):
    seen = virtual_time(seen_with)
    healthy = seen(name, None)
    assert seen(name, None) == healthy
    unseen = {(name, fault) for fault in faults_of(DEVICES[name].alone(Home())) if seen(name, fault) == healthy}
    assert unseen <= UNSEEN


def test_the_guide_lists_every_fault_and_every_device():
    assert [name for name in (*FAULTS, *DEVICES) if f"`{name}`" not in GUIDE] == []


@pytest.mark.parametrize("fault", ["stray-byte", "echo"])
@pytest.mark.parametrize("name", ["growatt-spf", "voltronic-pi30:max"])
async def test_a_device_on_a_noisy_serial_line_is_probed(name, fault):
    device = HomeFlags().device(name, soc=0.7)
    prepare_fault(device, fault, "serial")()
    async with serve(device, "serial") as address:
        assert (await probe(hurried(device, address)))["soc"] == 0.7


@virtual_time
async def test_a_soc_sticks_where_it_is_when_the_fault_begins():
    device = simulated("sunspec", soc=0.7)
    device.force(-4750)  # 5 kW from the cells, or half of the battery in an hour
    await asyncio.sleep(720)
    prepare_fault(device, "stuck-soc", "tcp")()
    await asyncio.sleep(720)
    device.sync()
    assert device.soc_percent() == 60


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--profile solis --fault generator", "solis has no fault 'generator'. It has: power-cut"),
        ("--profile apc-smart-ups --fault owner-edit", "apc-smart-ups has no fault 'owner-edit'"),
        ("--fault echo", "Add --transport serial"),
        ("--profile apc-smart-ups --solar-kw 1", "has no solar input"),
        ("--profile growatt-spf --max-export-kw 2", "the only export limit of growatt-spf is a ban"),
        ("--solar-kw nan", "It must be 0 or more"),
    ],
)
def test_what_a_device_cannot_have_is_refused(flags, message):
    assert message in " ".join(command.refusal("device", "--port", 0, *flags.split()).split())


def test_the_sun_rises_in_a_straight_line_and_then_stays():
    home = HomeFlags(solar_kw=0.5, solar_rises_to_kw=4, solar_rise_s=100, soc_sag=0.3)
    assert [home.sun_w(at_s) for at_s in (0, 50, 100, 1000)] == [500, 2250, 4000, 4000]
    device = home.device("sunspec", soc=0.6)
    assert (device.physics.sun_w[0], device.home.soc_sag) == (500, 0.3)


def test_probe_shows_the_home_and_a_precondition_that_fails_later():
    flags = "--profile victron-ess --solar-rises-to-kw 3 --solar-rise-s 0.3 --load-kw 1 --max-export-kw 0"
    flags += " --owner-mode self-consumption --fault generator --after 0.2"
    with command.running("device", "--port", 0, *flags.split(), stdout=subprocess.PIPE) as device:
        address = device.stdout.readline().strip()
        found, deadline = {"power_w": 0}, time.monotonic() + 30
        while found["power_w"] < 1900 and time.monotonic() < deadline:
            found = command.result("probe", "--profile", "victron-ess", "--device", address)
    powers_w = [found[key] for key in ("solar_w", "load_w", "power_w", "grid_w", "max_export_w")]
    assert powers_w == pytest.approx([3000, 1000, 2000, 0, 0], abs=200)
    assert not found["controllable"]
    assert "generator" in found["not_controllable_because"]
