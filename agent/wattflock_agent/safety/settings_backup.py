"""The owner's settings: saved before the first write, worn as little as can be, and restored."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace

from wattflock_agent.devices.driver import Command, DeviceError, Driver, Reading, RefusedError, Settings, Words, Write
from wattflock_agent.storage.journal import Journal, JournalError
from wattflock_protocols import InputError
from wattflock_protocols.broker import Backoff

from .ownership import History, bits_set_by_others, with_edits
from .ram_settings import READ_BACK_LAG_S, RamSettings

_log = logging.getLogger(__name__)

_HASTY_RESTORES = 3  # writes to one setting, after which lost requests no longer explain an unfinished release


class BudgetError(Exception):
    """A command would leave too few of the day's writes to give control back."""


class EditedError(Exception):
    """Somebody else has changed a persistent setting. Their value is now the one that will be restored."""


def owed_to_another(journal: Journal, device: str) -> str | None:
    """Why nothing may be written to this device, if the journal holds the settings of another."""
    if journal.saved is None or _saved_from(journal, device):
        return None
    return (
        f"the journal holds settings of {journal.device} that were never given back, and this is "
        f"{device}. Connect the first again, or check its settings by hand and move the journal away"
    )


def check_owed(journal: Journal, device: str) -> None:
    if reason := owed_to_another(journal, device):
        raise InputError(reason)


def _saved_from(journal: Journal, device: str) -> bool:
    """A device that is still starting may state no serial number, so its name can grow after the settings are saved."""
    return device == journal.device or device.startswith(f"{journal.device} ")


class SettingsBackup:
    def __init__(
        self,
        driver: Driver,
        journal: Journal,
        device: str,
        writes_per_day: int,
        confirm_device: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """`device` names the device, so that one's settings are never written to another.

        `confirm_device` is called before an edit is believed. It raises DeviceError if the device has been replaced.
        """
        self.holding = False
        self._driver = driver
        self._journal = journal
        self._device = device
        # A hand-back has begun, and nothing else may happen until it is done.
        self.restoring = self.needs_restore
        self.ram = RamSettings(driver, {})
        self._writes_per_day = writes_per_day
        self._confirm_device = confirm_device
        self._flash: dict[str, Words] = {}  # what the persistent settings are believed to hold
        self._acknowledged: dict[str, Words] = {}  # persistent writes that are still to be read back
        self._altered: dict[str, tuple[Words, Words]] = {}  # what was sent, and what the device stored in its place
        self._written_at = -math.inf
        self._flash_written_at = -math.inf
        self._retry = Backoff(first_s=4, longest_s=7200)
        self._retry_at = -math.inf
        self._restores = Counter[str]()  # the writes to each persistent setting in this release

    @property
    def needs_restore(self) -> bool:
        """Whether the device may be in any state but its owner's."""
        return self._journal.saved is not None and _saved_from(self._journal, self._device)

    @property
    def read_back_at(self) -> float:
        """When to call `check` for the last write to flash. A device may show a value as sent, and then clamp it."""
        return self._flash_written_at + READ_BACK_LAG_S if self._journal.unread else math.inf

    def zeroed(self, command: Command, reading: Reading) -> list[str]:
        """The settings that may be a watchdog's, in which the device stored 0 in place of our value."""
        in_flash = [name for name, (_, stored) in self._altered.items() if not any(stored)]
        return in_flash + [name for name in sorted(self.ram.zeroed) if self._holds_the_lease(name, command, reading)]

    def affordable_at(self) -> float:
        """From when on every persistent setting can be changed once more, and then changed back."""
        spare = self._writes_per_day - 2
        return max((self._journal.free_at(name, spare) for name in self._driver.persistent), default=-math.inf)

    def writes_left(self) -> int:
        """How many more times the most worn setting may be changed now. The write for giving back is not counted."""
        used = max((self._journal.writes_in_last_day(name, _now()) for name in self._driver.persistent), default=0)
        return max(self._writes_per_day - 1 - used, 0)

    async def drive(self, command: Command, reading: Reading, *, retake: bool = False) -> None:
        """With `retake`, control is taken again, as after a reboot. Flash that is already right is not written."""
        check_owed(self._journal, self._device)
        taking = retake or not self.holding

        def plan() -> list[Write]:
            return self._driver.plan(command, reading, self._flash | self.ram.expected, taking=taking)

        if not self.needs_restore:
            found = await self._confirmed(await self._driver.settings())
            self._flash = self._persistent(found)
            self.ram = RamSettings(self._driver, found)
        elif taking or _now() >= self.read_back_at or any(self._wears(write, self._flash) for write in plan()):
            found = await self.check()  # or an edit that was made a moment ago would be overwritten unseen
            if taking:
                self.ram.expected |= {name: found[name] for name in self.ram.expected.keys() & found.keys()}
        writes = plan()
        self._check_budget(writes)
        if not self.needs_restore:
            self._journal.save(self._device, self._flash | self.ram.expected)
        for write in writes:
            await self._write(write)
        self.holding = True

    async def check(self) -> Settings:
        """Reads the settings. It raises EditedError if somebody else has changed a persistent one."""
        await self._wait_to_read_back()
        found, edited = await self._read()
        if edited:
            raise EditedError(f"{', '.join(edited)} no longer holds what was written")
        return found

    async def is_as_left(self) -> bool:
        """Whether every setting holds what the agent left in it, which no other device would."""
        return dict(await self._driver.settings()) == self._flash | self.ram.expected

    async def restore(self, *, insist: bool = False) -> None:
        """Restore the saved settings, and forget them only once the device shows them."""
        self.holding = False
        if not self.needs_restore or (_now() < self._retry_at and not insist):
            return
        self.restoring = True
        await self._wait_to_read_back()
        found, _ = await self._read()
        if self._journal.saved and not found:
            raise DeviceError("the device no longer has the settings that were saved")
        restores_before = self._restores.copy()
        try:
            wrong, sent = await self._give_back()
            if wrong and sent.isdisjoint(wrong):  # a request was lost, or one write undid another setting
                wrong, _ = await self._give_back()
        except DeviceError:  # a device that falls silent after each write would otherwise be written without end
            if any(self._restores[name] >= _HASTY_RESTORES for name in self._restores - restores_before):
                self._retry_at = _now() + self._retry.next_delay_s()
            raise
        if wrong:
            # Ever more rarely, in case each try wears the flash.
            self._retry_at = _now() + self._retry.next_delay_s()
            raise DeviceError(f"the device did not take back its owner's {', '.join(wrong)}")
        self._retry.reset()
        self._restores.clear()
        self._altered.clear()
        self.restoring, self._retry_at = False, -math.inf
        self._journal.forget_saved()

    async def _give_back(self) -> tuple[list[str], set[str]]:
        """Returns the settings that are still wrong, and those whose write the device acknowledged."""
        sent, failed = set[str](), set[str]()
        for write in self._restoring_writes():
            try:
                if await self._write(write):
                    sent.update(write.values)
            except DeviceError:  # one setting that will not go back must not keep the others
                failed.update(write.values)
                await self._read()
        found, _ = await self._read()
        if self._differing(found):
            await self._wait_until_stored()
            found, _ = await self._read()
        unreadable = failed - found.keys()
        return sorted({*self._differing(found), *unreadable}), sent - failed

    async def _wait_to_read_back(self) -> None:
        if _now() < self.read_back_at < math.inf:
            await asyncio.sleep(self.read_back_at - _now())

    async def _wait_until_stored(self) -> None:
        await asyncio.sleep(max(self._written_at + READ_BACK_LAG_S - _now(), 0.0))

    def _restoring_writes(self) -> list[Write]:
        assert self._journal.saved is not None
        return self._driver.plan_restore(self._journal.saved)

    def _differing(self, found: Settings) -> list[str]:
        checked = [write for write in self._restoring_writes() if write.read_back]
        wanted = {name: value for write in checked for name, value in write.values.items()}
        return [name for name, value in wanted.items() if found.get(name, value) != value]

    async def _read(self) -> tuple[Settings, list[str]]:
        """Reads the settings, and keeps any edits as the owner's. It also returns the names of the edited settings."""
        journal = self._journal
        found = await self._driver.settings()
        expected = self._flash or self._persistent(journal.last_seen)
        if self._persistent(found) != expected:
            if (lag_s := self._written_at + READ_BACK_LAG_S - _now()) > 0:
                await asyncio.sleep(lag_s)
                found = await self._driver.settings()
            found = await self._confirmed(found)
        flash = self._persistent(found)
        owners, edited = self._owners_settings(flash)
        if edited and self._confirm_device:
            await self._confirm_device()
        self._flash = flash
        self._note_altered(flash)
        if journal.unread or flash != self._persistent(journal.last_seen):
            with self._journal_may_fail_in_a_restore():
                journal.saw(flash, owners)
        return found, edited

    def _owners_settings(self, flash: Settings) -> tuple[Settings, list[str]]:
        """What the settings should go back to, and the names of those that somebody has edited since the last read."""
        journal = self._journal
        owners, edited = dict(journal.saved or {}), []
        for name, words in flash.items():
            if len(words) != len(owners.get(name, ())):
                continue
            history = History(
                mask=self._driver.persistent[name],
                last_seen=journal.last_seen[name],
                sent=[sent for key, sent in journal.written if key == name],
                just_written=name in journal.unread,
                any_just_written=bool(journal.unread),
            )
            edited_bits = bits_set_by_others(words, history)
            owners[name] = with_edits(owners[name], words, edited_bits)
            if any(bits & history.mask for bits in edited_bits):
                edited.append(name)
        return owners, edited

    def _note_altered(self, flash: Settings) -> None:
        for name, sent in self._journal.written:
            stored = flash.get(name, sent)
            landed = name in self._acknowledged or stored != self._journal.last_seen.get(name)
            if name in self._journal.unread and landed and stored != sent:
                _log.info("%s: the device stored %s in %s, where %s was written", self._device, stored, name, sent)
                self._altered[name] = sent, stored
        self._acknowledged.clear()

    async def _confirmed(self, found: Settings) -> Settings:
        """One bad read must never pass for somebody's choice."""
        again = await self._driver.settings()
        if self._persistent(again) != self._persistent(found):
            raise DeviceError("two reads of the settings disagree")
        return again

    def _journal_may_fail_in_a_restore(self) -> AbstractContextManager[None]:
        """A disk that has failed must not keep the owner's settings from coming back."""
        return suppress(JournalError) if self.restoring else nullcontext()

    def _persistent(self, settings: Settings) -> dict[str, Words]:
        return {name: words for name, words in settings.items() if name in self._driver.persistent}

    def _holds_the_lease(self, name: str, command: Command, reading: Reading) -> bool:
        """Whether a setting is a timer, which shows in that a longer lease changes what is written to it."""

        def planned(lease_s: float) -> list[Words]:
            present = self._flash | self.ram.expected
            writes = self._driver.plan(replace(command, lease_s=lease_s), reading, present, taking=True)
            return [write.values[name] for write in writes if name in write.values]

        return planned(1.0) != planned(3600.0)

    def _check_budget(self, writes: list[Write]) -> None:
        needed, state = Counter[str](), dict(self._flash)
        for write in writes:
            needed.update(self._wears(write, state) or ())
            state.update(write.values)
        for name, count in needed.items():
            allowed = self._writes_per_day - count - 1  # one is kept for giving back
            if allowed < 0 or self._journal.free_at(name, allowed) > _now():
                raise BudgetError(f"{name} has used its {self._writes_per_day} writes a day")

    def _wears(self, write: Write, flash: Settings) -> list[str] | None:
        """The persistent settings that a write wears, or None if it need not be sent at all."""

        def is_stored(name: str) -> bool:
            as_near_as_it_goes = not self.restoring and self._altered.get(name) == (write.values[name], flash.get(name))
            return as_near_as_it_goes or flash.get(name) == write.values[name]

        worn = [name for name in write.values if name in self._driver.persistent]
        return None if worn and all(map(is_stored, worn)) else worn

    async def _write(self, write: Write) -> bool:
        """Returns whether the write had to be sent."""
        if self._wears(write, self._flash) is None:
            return False
        worn = self._persistent(write.values)
        if worn:  # counted first: a crash must not lose a write from the budget
            with self._journal_may_fail_in_a_restore():
                self._journal.count_writes(worn, _now())
        if self.restoring:
            self._restores.update(worn.keys())
        try:
            await self.ram.write(write)
        except RefusedError:
            if worn:
                with suppress(JournalError):
                    self._journal.uncount_writes(worn)
            raise
        finally:
            self._written_at = _now()
            if worn:
                self._flash_written_at = _now()
        self._flash |= worn
        self._acknowledged |= worn
        if write.pause_s:
            await asyncio.sleep(write.pause_s)
        return True


def _now() -> float:
    return asyncio.get_running_loop().time()
