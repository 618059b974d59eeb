"""The owner's settings: saved before the first write, worn as little as can be, and restored."""

import asyncio
import math
from collections import Counter

from wattflock_agent.devices.driver import Command, DeviceError, Driver, Reading, Settings, Words, Write
from wattflock_agent.storage.journal import Journal, JournalError
from wattflock_protocols import InputError
from wattflock_protocols.broker import Backoff

_READ_BACK_LAG_S = 1.5  # SunSpec allows a device 1 s


class BudgetError(Exception):
    """A command would leave too few of the day's writes to give control back."""


class SettingsBackup:
    def __init__(self, driver: Driver, journal: Journal, device: str, writes_per_day: int) -> None:
        """`device` names the device, so that one's settings are never written to another."""
        if journal.saved is not None and journal.device != device:
            raise InputError(
                f"the journal holds settings of {journal.device} that were never given back, and this is "
                f"{device}. Connect the first again, or check its settings by hand and move the journal away"
            )
        self.holding = False
        # A hand-back has begun, and nothing else may happen until it is done.
        self.restoring = journal.saved is not None
        self._driver = driver
        self._journal = journal
        self._device = device
        self._writes_per_day = writes_per_day
        self._present: dict[str, Words] | None = None  # None after a write that may or may not have landed
        self._replaced: dict[str, tuple[Words | None, float]] = {}  # by our writes: the value before, and when
        self._retry = Backoff(first_s=4, longest_s=7200)
        self._retry_at = -math.inf

    @property
    def needs_restore(self) -> bool:
        """Whether the device may be in any state but its owner's."""
        return self._journal.saved is not None

    def affordable_at(self) -> float:
        """From when on every persistent setting can be changed once more, and then changed back."""
        spare = self._writes_per_day - 2
        return max((self._journal.free_at(name, spare) for name in self._driver.persistent), default=-math.inf)

    async def drive(self, command: Command, reading: Reading) -> None:
        if not self.needs_restore:
            self._present = await self._confirmed(await self._driver.settings())
        elif self._present is None or not self.holding:
            self._present = dict(await self._driver.settings())
        writes = self._driver.plan(command, reading, self._present, taking=not self.holding)
        self._check_budget(writes, self._present)
        if not self.needs_restore:
            self._journal.save(self._device, self._present)
        for write in writes:
            await self._write(write)
        self.holding = True

    async def restore(self, *, insist: bool = False) -> None:
        """Restore the saved settings, and forget them only once the device shows them."""
        self.holding = False
        saved = self._journal.saved
        if saved is None or (_now() < self._retry_at and not insist):
            return
        self.restoring = True
        self._present = present = dict(await self._driver.settings())
        owners = {name: self._owner_value(name, words, present) for name, words in saved.items()}
        if owners != saved:
            await self._confirmed(present)
        writes = self._driver.plan_restore(owners)
        wanted = {name: value for write in writes if write.read_back for name, value in write.values.items()}
        failure: DeviceError | None = None
        for write in writes:
            try:
                await self._write(write, restoring=True)
            except DeviceError as error:  # one setting that will not go back must not keep the others
                failure = failure or error
                self._present = dict(await self._driver.settings())
        if await self._differing(wanted):
            await asyncio.sleep(_READ_BACK_LAG_S)
            if wrong := await self._differing(wanted):
                # Ever more rarely, in case each try wears the flash.
                self._retry_at = _now() + self._retry.next_delay_s()
                raise DeviceError(f"the device did not take back its owner's {', '.join(wrong)}")
        if failure:
            raise failure
        self._retry.reset()
        self._replaced.clear()
        self.restoring, self._retry_at = False, -math.inf
        self._journal.forget_saved()

    async def changed_by_others(self) -> list[str]:
        """Settings that no longer hold what we left."""
        if not self.holding or (present := self._present) is None:
            return []

        def changed(name: str, value: Words) -> bool:
            before, written_at = self._replaced.get(name, (None, -math.inf))
            return value != present[name] and not (value == before and _now() < written_at + _READ_BACK_LAG_S)

        found = await self._driver.settings()
        if names := [name for name, value in found.items() if changed(name, value)]:
            await self._confirmed(found)
        return names

    def _owner_value(self, name: str, saved: Words, present: Settings) -> Words:
        """What a setting should go back to. A word that holds nothing of ours was set since, and is left as it is."""
        if name not in self._driver.persistent or len(present.get(name, ())) != len(saved):
            return saved
        mask = self._driver.persistent[name]
        ours = {(i, word & mask) for key, words in self._journal.written if key == name for i, word in enumerate(words)}
        return tuple(
            now & ~mask | old & mask if (i, now & mask) in ours else now
            for i, (old, now) in enumerate(zip(saved, present[name], strict=True))
        )

    async def _confirmed(self, found: Settings) -> dict[str, Words]:
        """One bad read must never pass for somebody's choice."""
        again = await self._driver.settings()
        if any(again[name] != found[name] for name in self._driver.persistent if name in found):
            raise DeviceError("two reads of the settings disagree")
        return dict(again)

    async def _differing(self, wanted: Settings) -> list[str]:
        found = await self._driver.settings()
        return [name for name, value in wanted.items() if found.get(name, value) != value]

    def _check_budget(self, writes: list[Write], present: Settings) -> None:
        needed, state = Counter[str](), dict(present)
        for write in writes:
            needed.update(self._wears(write, state) or ())
            state.update(write.values)
        for name, count in needed.items():
            allowed = self._writes_per_day - count - 1  # one is kept for giving back
            if allowed < 0 or self._journal.free_at(name, allowed) > _now():
                raise BudgetError(f"{name} has used its {self._writes_per_day} writes a day")

    def _wears(self, write: Write, present: Settings) -> list[str] | None:
        """The persistent settings that a write wears, or None if it need not be sent at all."""
        worn = [name for name in write.values if name in self._driver.persistent]
        return None if worn and all(present.get(name) == write.values[name] for name in worn) else worn

    async def _write(self, write: Write, *, restoring: bool = False) -> None:
        present = self._present
        assert present is not None
        worn = self._wears(write, present)
        if worn is None:
            return
        if worn:  # counted first: a crash must not lose a write from the budget
            try:
                self._journal.count_writes({name: write.values[name] for name in worn}, _now())
            except JournalError:
                if not restoring:
                    raise
        self._present = None
        await self._driver.write(write.values)
        self._replaced |= {name: (present.get(name), _now()) for name in write.values}
        self._present = {**present, **write.values}
        if write.pause_s:
            await asyncio.sleep(write.pause_s)


def _now() -> float:
    return asyncio.get_running_loop().time()
