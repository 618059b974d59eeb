"""The owner's settings, when the device, the disk or somebody else does not play along."""

import asyncio
import os
import sqlite3

import pytest

from tests.support.household import Household, connect, now, simulated
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import Command
from wattflock_agent.safety.settings_backup import BudgetError, SettingsBackup
from wattflock_agent.storage.journal import Journal
from wattflock_protocols import Ack, InputError


def ignores(device, *writes):
    """The device acknowledges these (address, value) writes, and does not apply them."""
    accept = device.accept
    device.accept = lambda values: {k: v for k, v in accept(values).items() if (k, v) not in writes}


@virtual_time
async def test_a_device_that_would_not_take_a_setting_back_is_not_taken_again_until_it_has():
    home = await Household("growatt-spf", poll_s=30).start()
    await home.holding(1080)
    accept = home.device.accept
    ignores(home.device, (38, 15))
    home.wanted_w = None
    await asyncio.sleep(120)
    home.wanted_w = -600
    await asyncio.sleep(3 * 3600)
    assert (home.reports[-1].unavailable, home.reports[-1].faults) == ("not restored", ("not_restored",))
    assert home.device.settings == {1: 2, 2: 0, 38: 20}
    home.device.accept = accept
    await home.until(lambda: home.reports[-1].setpoint, timeout_s=3 * 3600)
    assert home.device.settings[38] == 15


@virtual_time
async def test_a_write_that_was_dropped_does_not_make_our_last_value_the_owner_s():
    home = await Household("growatt-spf", poll_s=30).start()
    await home.holding(0)
    ignores(home.device, (2, 1))
    home.wanted_w = 1080
    await asyncio.sleep(2000)
    assert home.reports[-1].faults == ("not_following",)
    await home.stop()
    assert home.restored


@virtual_time
async def test_an_edit_to_one_slot_keeps_that_word_and_restores_the_rest():
    home = await Household("deye-1p").start()
    await home.holding(1080)
    home.device.settings[268] = 55
    home.device.settings[275] |= 0b100
    await home.until(lambda: home.journal.saved is None)
    assert home.device.owner_settings() == home.before | {268: 55, 275: 0b110}


@virtual_time
async def test_a_change_made_while_the_agent_was_dead_is_kept(tmp_path):
    home = await Household("voltronic-pi30", tmp_path / "journal.db").start()
    await home.holding(-600)
    await home.kill()
    home.device.meddle()
    home.wanted_w = ...
    await (await home.start()).until(lambda: home.journal.saved is None)
    assert home.device.owner_settings() == home.before | {"MUCHGC0": 2}


@pytest.mark.parametrize("word", [0, 1])
@pytest.mark.parametrize("which_read", range(4))
@virtual_time
async def test_one_bad_read_is_never_taken_for_the_owner_s_choice(word, which_read):
    home = await Household("victron-ess").start()
    read, reads = home.device.read, iter(range(10**6))
    home.device.read = lambda *request: [word] if request[2] == 2902 and next(reads) == which_read else read(*request)
    await home.holding(-1000)
    await asyncio.sleep(30)
    await home.stop()
    assert home.restored


@virtual_time
async def test_another_model_on_the_same_port_gets_no_writes(tmp_path):
    home = await Household("deye-1p", tmp_path / "journal.db").start()
    await home.holding(-600)
    await home.kill()
    registers = home.device.registers
    home.device.registers = lambda *request: registers(*request) | {0: 5}
    with pytest.raises(InputError, match="deye-1p type 3 that were never given back"):
        await home.start()


@virtual_time
async def test_settings_come_back_once_from_a_card_that_has_gone_read_only(tmp_path, monkeypatch):
    home = await Household("growatt-spf", tmp_path / "journal.db").start()
    await home.holding(-600)
    await home.kill()
    os_open, connect = os.open, sqlite3.connect

    def open_for_reading(path, flags, *mode):
        assert not flags & (os.O_WRONLY | os.O_RDWR)
        return os_open(path, flags, *mode)

    monkeypatch.setattr(os, "open", open_for_reading)
    monkeypatch.setattr(sqlite3, "connect", lambda path: connect(f"file:{path}?mode=ro", uri=True))
    await (await home.start()).until(lambda: home.restored and home.journal.saved is None)
    home.device.settings[2] = 2  # the owner's own doing, this time
    await asyncio.sleep(600)
    assert home.device.settings[2] == 2


@virtual_time
async def test_damaged_saved_settings_are_an_error_that_says_what_to_do(tmp_path):
    Journal(tmp_path / "journal.db", now()).close()
    with sqlite3.connect(tmp_path / "journal.db") as db:
        db.execute("INSERT INTO saved VALUES ('solis', '{')")
    db.close()
    with pytest.raises(InputError, match="by hand"):
        Journal(tmp_path / "journal.db", now())


@virtual_time
async def test_victron_needs_consent_because_its_watchdog_leaves_ess_off():
    home = await Household("victron-ess", owner={"accept_no_failsafe": False}).start()
    for home.wanted_w in (1000, 0, -1000):
        await asyncio.sleep(20)
    assert (home.wire.writes, home.reports[-1].unavailable) == ([], "no failsafe, and no consent")


@pytest.mark.parametrize("name", ["victron-ess", "sunspec:124"])
@virtual_time
async def test_a_signal_cannot_wear_the_flash_of_a_unit_below_its_reserve(name):
    home = await Household(name, soc=0.1).start()
    for home.wanted_w in [1000, -1000] * 10:
        await asyncio.sleep(10)
    assert (home.device.flash_writes, home.reports[-1].unavailable) == ({}, "below the reserve")


@virtual_time
async def test_the_last_of_a_day_s_writes_is_kept_for_giving_back():
    device = simulated("growatt-spf")
    before = dict(device.owner_settings())
    driver, wire = connect(device)
    await driver.identify()
    backup = SettingsBackup(driver, Journal(None, now()), "growatt", writes_per_day=4)

    async def drive(power_w):
        command = Command(power_w, lease_s=1800, reserve_soc=0.3, max_soc=0.9, max_discharge_w=5000)
        await backup.drive(command, await driver.read())

    for power_w in (-600, 0, -600):
        await drive(power_w)
    with pytest.raises(BudgetError, match="output_priority has used its 4 writes a day"):
        await drive(0)
    await backup.restore()
    # Register 1 is the output priority: 0 is battery first, and 2 is utility first, as the owner had it.
    assert [words for address, words in wire.writes if address == 1] == [[0], [2], [0], [2]]
    assert device.owner_settings() == before


@virtual_time
async def test_metered_intervals_wait_through_restarts_until_they_are_confirmed(tmp_path):
    home = Household("sunspec", tmp_path / "journal.db", poll_s=5)
    home.config = home.config.model_copy(update={"meter_interval_s": 10.0})
    metered_wh = 0
    for _ in range(2):
        await (await home.start()).holding(-1800)
        await asyncio.sleep(600)
        await home.stop()
        metered_wh += home.reports[-1].discharged_wh
    assert metered_wh == pytest.approx((0.6 - home.device.physics.soc[0]) * 10_000 * 0.95, rel=0.02)

    journal, sent = Journal(tmp_path / "journal.db", now()), {}
    while batch := journal.unconfirmed():
        assert (journal.unconfirmed(), len(batch.encode()) < 16_384) == (batch, True)
        sent |= {(batch.journal_id, interval.counter): interval for interval in batch.intervals}
        journal.confirm(Ack(journal_id=batch.journal_id, counter=batch.intervals[-1].counter))
    assert len({journal_id for journal_id, _ in sent}) == 2
    assert sum(interval.discharged_wh for interval in sent.values()) == pytest.approx(metered_wh, abs=1e-6)
