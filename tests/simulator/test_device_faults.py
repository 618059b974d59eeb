"""The faults that every simulated family shares, on literal register words."""

import asyncio
import random

import pytest

from tests.support.household import connect, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import DeviceError, RefusedError
from wattflock_simulator.devices.base import RefusalError


@virtual_time
async def test_a_reboot_is_silent_and_loses_ram_but_not_flash():
    device = simulated("victron-ess")
    _, wire = connect(device)
    await wire.write(2902, [3], unit=100)
    await wire.write(37, [2000])
    device.reboot(3)
    with pytest.raises(DeviceError, match="no reply"):
        await wire.write(2902, [1], unit=100)
    await asyncio.sleep(3)
    assert (await wire.read("holding", 2902, 1, unit=100), await wire.read("holding", 37, 1)) == ([3], [0])
    assert not device.forced


@pytest.mark.parametrize(("fault", "stored"), [("clamps_writes", 21), ("zeroes_writes", 0)])
@virtual_time
async def test_a_strict_deye_does_not_store_20_percent(fault, stored):
    device = simulated("deye-1p")
    setattr(device.faults, fault, True)
    device.write(1, 16, 268, [20, 80])
    assert device.read(1, 3, 268, 2) == [stored, 80]


@virtual_time
async def test_a_full_battery_refuses_a_charge_and_takes_a_discharge():
    device = simulated("deye-3p", soc=0.9)
    device.faults.full_soc = 0.85
    device.write(1, 16, 1104, [1, 2])
    device.write(1, 16, 1100, [1])
    with pytest.raises(RefusalError, match="exception 3"):
        device.write(1, 16, 1109, [0x10000 - 200])
    assert device.read(1, 3, 1109, 1) == [0]
    device.write(1, 16, 1109, [200])
    assert device.physics.command_w[0] < -900


@virtual_time
async def test_a_read_is_tried_again_after_busy_but_not_after_a_device_failure():
    device = simulated("deye-1p")
    _, wire = connect(device)
    device.refuse_once(6)
    assert await wire.read("holding", 230, 1) == [15]
    device.refuse_once(4, after=1)
    await wire.read("holding", 230, 1)
    with pytest.raises(RefusedError):
        await wire.read("holding", 230, 1)
    assert await wire.read("holding", 230, 1) == [15]


@pytest.mark.parametrize("name", ["deye-1p", "growatt-spf", "voltronic-pi30", "victron-ess", "sunspec:124"])
@virtual_time
async def test_an_owner_s_edit_changes_one_setting_and_is_no_command(name):
    device = simulated(name)
    before = dict(device.owner_settings())
    edit = device.owner_edits(random.Random(1))
    assert before != device.owner_settings() == before | edit
    assert (device.flash_writes, device.forced) == ({}, False)
