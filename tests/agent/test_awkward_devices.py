"""Devices that are slow to make up their minds, and the checks that keep the owner's settings safe from them."""

import asyncio

import pytest

from tests.support.household import Household
from tests.support.waiting import virtual_time
from wattflock_simulator.devices import sunspec
from wattflock_simulator.devices.base import text

CHARGE_A, SLOT_SOC = 230, 268  # of a single-phase Deye
SERIAL = 40052  # SN, in SunSpec model 1


def after_write(device, address, words, then):
    """Calls `then` after each write of these words."""
    write = device.write

    def written(unit, function, at, sent):
        write(unit, function, at, sent)
        if (at, list(sent)) == (address, words):
            then()

    device.write = written


def show_serial(device, serial):
    def registers(*request):
        return type(device).registers(device, *request) | text(SERIAL, serial, 16)

    device.registers = registers


def all_faults(home):
    return {fault for report in home.reports for fault in report.faults}


@pytest.mark.parametrize("stored", [dict.fromkeys(range(SLOT_SOC, SLOT_SOC + 6), 21), {CHARGE_A: 0}])
@virtual_time
async def test_a_change_that_the_device_makes_a_second_after_a_write_is_not_the_owner_s(stored):
    home = Household("deye-1p", soc_min=0.2)
    later = asyncio.get_running_loop().call_later
    after_write(home.device, SLOT_SOC, [20] * 6, lambda: later(1, home.device.settings.update, stored))
    await (await home.start()).holding(-600)
    await asyncio.sleep(60)
    await home.stop()
    assert (home.device.owner_settings(), all_faults(home)) == (home.before, set())


@virtual_time
async def test_a_device_that_restarts_at_each_try_to_restore_a_setting_is_tried_ever_more_rarely():
    home = await Household("growatt-spf", poll_s=10).start()
    await home.holding(1080)

    def restart_with_the_old_value():
        home.device.settings[38] = 20
        home.device.reboot(for_s=10)

    after_write(home.device, 38, [15], restart_with_the_old_value)
    home.wanted_w = None
    await asyncio.sleep(3600)
    assert home.device.flash_writes[38] < 20
    del home.device.write
    await home.stop()
    assert home.restored


@pytest.mark.parametrize(("name", "timer"), [("sunspec", sunspec.TIMER + 1), ("deye-3p", 1101)])
@virtual_time
async def test_a_watchdog_in_ram_that_the_device_zeroes_ends_the_lease(name, timer):
    home = Household(name, owner={"accept_no_failsafe": False})
    home.device.stored_values = {timer: range(120, 0x10000)}
    home.device.faults.zeroes_writes = True
    home.wanted_w = -1000
    await home.start()
    await asyncio.sleep(60)
    assert (home.device.forced, home.reports[-1].faults) == (False, ("command_refused",))


@virtual_time
async def test_a_small_setpoint_that_the_device_zeroes_does_not_end_the_lease():
    home = Household("sunspec", owner={"accept_no_failsafe": False})
    home.device.stored_values = {sunspec.WATTS + 1: range(50, 0x10000)}
    home.device.faults.zeroes_writes = True
    await (await home.start()).holding(-20)
    await asyncio.sleep(60)
    assert (home.device.settings[sunspec.WATTS + 1], home.device.forced, all_faults(home)) == (0, True, set())


@virtual_time
async def test_a_serial_number_that_is_blank_at_the_start_does_not_strand_the_owner_s_settings():
    home = Household("sunspec:124")
    show_serial(home.device, "")
    await (await home.start()).holding(-1000)
    show_serial(home.device, "31234567")
    await asyncio.sleep(400)
    await home.stop()
    assert home.device.owner_settings() == home.before


@virtual_time
async def test_another_device_that_appears_under_control_gets_no_writes():
    home = await Household("sunspec:124").start()
    await home.holding(-1000)
    show_serial(home.device, "31234567")
    await home.until(lambda: home.reports[-1].unavailable, timeout_s=60)
    writes = len(home.wire.writes)
    await asyncio.sleep(60)
    await home.stop()
    assert (len(home.wire.writes), "never given back" in home.reports[-1].advice) == (writes, True)
