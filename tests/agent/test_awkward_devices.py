"""Devices that are slow to make up their minds, and the checks that keep the owner's settings safe from them."""

import asyncio
from dataclasses import replace

import pytest

from tests.support.household import Household, connect, now, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Command
from wattflock_agent.safety.settings_backup import EditedError, SettingsBackup
from wattflock_agent.storage.journal import Journal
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


def slots(device):
    return [device.settings[SLOT_SOC + slot] for slot in range(6)]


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


@virtual_time
async def test_another_device_s_settings_are_not_taken_for_the_owner_s_edits():
    home = await Household("deye-1p").start()
    await home.holding(-600)
    await asyncio.sleep(30)  # until the early check of the nameplate is over
    writes = len(home.wire.writes)
    home.device.show_other_type()
    home.device.owner_sets({CHARGE_A: 40})
    await asyncio.sleep(60)
    await home.stop()
    assert (home.wire.writes[writes:], home.journal.saved["grid_charge_a"]) == ([], (15,))


@virtual_time
async def test_a_device_that_was_swapped_in_a_silence_gets_no_writes_when_the_agent_stops():
    home = await Household("sunspec").start()
    await home.holding(-1000)
    home.device.faults.silent = True
    await asyncio.sleep(8)
    show_serial(home.device, "31234567")
    home.device.owner_sets({sunspec.ENABLE: 0, sunspec.WATTS + 1: 77})
    home.device.faults.silent = False
    writes = len(home.wire.writes)
    await home.stop()
    assert home.wire.writes[writes:] == []


@virtual_time
async def test_one_wrong_read_of_the_nameplate_does_not_end_the_lease():
    home = await Household("deye-1p").start()
    await home.holding(-600)
    worn, identify = dict(home.device.flash_writes), home.driver.identify

    async def wrong_once():
        home.driver.identify = identify
        return replace(await identify(), max_charge_w=3000)

    home.driver.identify = wrong_once
    await asyncio.sleep(60)
    assert (home.driver.identify, dict(home.device.flash_writes)) == (identify, worn)


@virtual_time
async def test_an_edit_that_was_made_since_the_last_check_is_not_overwritten():
    device = simulated("deye-1p")
    driver, _ = connect(device)
    await driver.identify()
    backup = SettingsBackup(driver, Journal(None, now()), "deye", writes_per_day=24)
    discharge = Command(-600, lease_s=1800, reserve_soc=0.3, max_soc=0.9, max_discharge_w=5000)
    await backup.drive(discharge, await driver.read())
    await asyncio.sleep(10)
    device.owner_sets({SLOT_SOC: 55})
    with pytest.raises(EditedError, match="slot_soc"):
        await backup.drive(replace(discharge, power_w=0), await driver.read())
    await backup.restore()
    assert slots(device) == [55, 31, 32, 33, 34, 35]


@virtual_time
async def test_one_slot_that_differs_just_after_a_write_is_the_owner_s_edit():
    home = Household("deye-1p", soc_min=0.2)
    after_write(home.device, SLOT_SOC, [20] * 6, lambda: home.device.owner_sets({SLOT_SOC: 55}))
    home.wanted_w = -600
    await home.start()
    await asyncio.sleep(30)
    await home.stop()
    assert slots(home.device) == [55, 31, 32, 33, 34, 35]


@virtual_time
async def test_settings_that_are_lost_twice_in_half_a_minute_are_a_second_controller_s_doing():
    home = await Household("sunspec:124").start()
    await home.holding(-1000)
    for expected in (set(), {"second_controller"}):
        home.device.reboot(for_s=3)
        await asyncio.sleep(15)
        assert all_faults(home) == expected


@virtual_time
async def test_a_stepped_unit_that_refuses_a_charge_is_not_asked_again_for_15_minutes():
    home = Household("deye-1p")
    home.device.faults.full_soc = 0.5
    home.wanted_w = 1080
    await home.start()
    await asyncio.sleep(850)
    assert max(home.device.flash_writes.values()) == 2  # one to take control, and one to give it back
