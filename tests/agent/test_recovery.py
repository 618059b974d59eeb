"""Whose change is it, is the device still the same, and how soon is a small fault over? On literal register words."""

import asyncio
from itertools import pairwise

import pytest

from tests.support.household import CONTROLLABLE, STEPPED, Household, now
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import DeviceError

SLOT_SOC, CHARGE_A, WORK_MODE = 268, 230, 244  # of a single-phase Deye
OWNERS_SLOTS = [80, 80, 75, 75, 90, 90]
CONTINUOUS = [name for name in CONTROLLABLE if name not in STEPPED]


def slots(home):
    return [home.device.settings[SLOT_SOC + slot] for slot in range(6)]


async def deye(journal_path=None, **faults):
    home = Household("deye-1p", journal_path, poll_s=10, soc_min=0.2)
    home.device.set_load(600)
    home.device.owner_sets(dict(enumerate(OWNERS_SLOTS, SLOT_SOC)))
    home.before = dict(home.device.owner_settings())
    vars(home.device.faults).update(faults)
    return await home.start()


def all_faults(home):
    return {fault for report in home.reports for fault in report.faults}


@pytest.mark.parametrize("killed", [False, True])
@virtual_time
async def test_a_value_that_the_device_clamps_is_not_taken_for_the_owner_s(killed, tmp_path):
    home = await deye(tmp_path / "journal.db", clamps_writes=True)
    await home.holding(-600)
    await asyncio.sleep(300)
    assert (SLOT_SOC, [20] * 6) in home.wire.writes
    assert (slots(home), all_faults(home)) == ([21] * 6, set())
    if killed:
        await home.kill()
        home.wanted_w = ...
        await home.start()
    await home.stop()
    assert (slots(home), home.restored) == (OWNERS_SLOTS, True)
    assert home.device.flash_writes[SLOT_SOC] == 2


@pytest.mark.parametrize(("fault", "address"), [("zeroes_writes", SLOT_SOC), ("zeroes_neighbour", CHARGE_A)])
@virtual_time
async def test_a_register_that_the_device_zeroes_comes_back(fault, address):
    home = await deye(**{fault: True})
    home.wanted_w = -600
    await home.until(lambda: home.device.settings[address] == 0)
    await asyncio.sleep(60)
    await home.stop()
    assert (slots(home), home.device.settings[CHARGE_A], home.restored) == (OWNERS_SLOTS, 15, True)


@virtual_time
async def test_an_owner_s_edit_stays_even_if_we_once_wrote_that_value():
    home = await deye()
    await home.holding(1080)
    written = slots(home)
    home.wanted_w = -600
    await home.until(lambda: slots(home) == [20] * 6, timeout_s=2000)
    await asyncio.sleep(20)
    home.device.owner_sets(dict(enumerate(written, SLOT_SOC)))
    await home.until(lambda: home.journal.saved is None)
    assert written not in (OWNERS_SLOTS, [20] * 6)
    assert (slots(home), home.reports[-1].faults) == (written, ("second_controller",))


@virtual_time
async def test_a_work_mode_that_the_owner_picks_later_ends_the_lease_before_much_is_exported():
    home = await deye()
    await home.holding(-600)
    home.device.owner_sets({WORK_MODE: 0})  # export first
    await home.until(lambda: not home.device.forced, timeout_s=20)
    await asyncio.sleep(3600)
    assert (home.reports[-1].unavailable, home.device.forced) == ("not controllable", False)
    assert home.device.owner_settings() == home.before | {WORK_MODE: 0}


@pytest.mark.parametrize("request_number", range(6))
@virtual_time
async def test_one_exception_4_at_start_up_does_not_leave_a_solis_a_monitor(request_number):
    home = Household("solis")
    home.device.refuse_once(4, after=request_number)
    home.wanted_w = -1000
    try:
        await home.start()
    except DeviceError:  # the service tries again
        await home.start()
    await home.until(lambda: home.power_w < -900, timeout_s=30)
    assert home.agent.info.device_class == "continuous"


@virtual_time
async def test_a_rating_that_changes_while_running_is_learnt_again():
    home = await Household("deye-3p").start()
    await home.holding(-1000)
    registers = home.device.registers
    home.device.registers = lambda *request: registers(*request) | {20: 30_000, 21: 0}  # in tenths of a watt
    await home.until(lambda: home.agent.info.max_discharge_w == 3000, timeout_s=310)
    await home.stop()
    assert home.restored


@pytest.mark.parametrize("name", CONTINUOUS)
@virtual_time
async def test_a_reboot_costs_a_few_polls_and_no_write_to_flash(name):
    home = await Household(name).start()
    await home.holding(-1000)
    worn = dict(home.device.flash_writes)
    home.device.reboot(for_s=3)
    await asyncio.sleep(3)
    await home.until(lambda: home.device.forced and home.power_w < -900, timeout_s=4 * home.config.poll_s + 10)
    await asyncio.sleep(60)
    assert (home.device.forced, all_faults(home), dict(home.device.flash_writes)) == (True, set(), worn)


@pytest.mark.parametrize("name", ["sunspec", "sunspec:124", "victron-ess", "deye-3p", "solis"])
@virtual_time
async def test_a_charge_that_is_refused_at_full_does_not_block_a_discharge(name):
    home = await Household(name).start()
    home.device.faults.full_soc = 0.5
    home.wanted_w = 2000
    await home.until(lambda: home.reports and home.reports[-1].available_charge_w == 0, timeout_s=10)
    assert "refused to charge" in home.reports[-1].advice
    home.wanted_w = -2000
    await home.until(lambda: home.power_w < -1800, timeout_s=10)
    assert max(home.device.flash_writes.values(), default=0) <= 1


@pytest.mark.parametrize("name", ["deye-1p", "deye-3p", "solis", "sunspec"])
@virtual_time
async def test_a_link_that_loses_one_request_in_twenty_still_delivers(name):
    home = Household(name, capacity_wh=20_000)
    home.device.set_load(600)
    await (await home.start()).holding(-600)
    worn = dict(home.device.flash_writes)
    home.device.faults.lost_share = 0.05
    delivering, end = [], now() + 1500
    while now() < end:
        await asyncio.sleep(5)
        delivering.append(home.power_w < -500)
    assert sum(delivering) / len(delivering) > 0.97
    assert dict(home.device.flash_writes) == worn


@pytest.mark.parametrize("name", ["victron-ess", "sunspec:124"])
@virtual_time
async def test_reading_back_a_write_to_flash_does_not_hold_up_the_polls(name):
    home, polled_at = Household(name, poll_s=0.5), []
    answer = home.on_report
    home.on_report = lambda report: (polled_at.append(now()), answer(report))
    await (await home.start()).holding(-1000)
    assert (bool(home.device.flash_writes), home.journal.unread) == (True, set())
    assert max(after - before for before, after in pairwise(polled_at)) < 1
