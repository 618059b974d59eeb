"""The agent's loop: poll the device, ask the guard, act. It never waits for the network."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from wattflock_protocols import BadMessageError, Info, InputError, Setpoint, Telemetry
from wattflock_protocols.messages import REPORT_NOW

from .config import AgentConfig
from .devices.contact import Contact
from .devices.driver import DeviceError, Driver, ImplausibleError, Nameplate, Reading, check_plausible
from .devices.identification import Identification
from .safety.guard import LEASE_EXPIRED, STALE_AFTER_POLLS, Release
from .safety.owner import Choices, trusted_local_time
from .safety.settings_backup import check_owed, owed_to_another
from .safety.stand_down import StandDown
from .storage.journal import Journal, JournalError
from .unit import Unit, identity

_log = logging.getLogger(__name__)

# A silent device cannot be given back anyway. If it answers within this time of its reading going stale, it keeps
# its lease, which spares its flash a release and a new start.
_SILENCE_FORGIVEN_S = 20.0


class UnitState(NamedTuple):
    """For the household to see."""

    info: Info
    report: Telemetry | None  # of the last poll
    unavailable: str | None  # why the fleet may not use the unit now
    commanded: bool  # by the fleet, or to fill it for its owner
    for_owner: bool  # the last command was part of a fill
    energy_wh: dict[str, float]  # each counter that is known, since the unit began


class Agent:
    """One identified device. `run` calls `publish` with each report that is due, and it must not block."""

    def __init__(
        self,
        config: AgentConfig,
        driver: Driver,
        nameplate: Nameplate,
        journal: Journal,
        local_time: Callable[[], datetime | None] = trusted_local_time,
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        check_owed(journal, identity(config, nameplate))
        self.dropped = 0
        self.leases_lapsed = 0  # that ran out while the device was under control
        self.metered = asyncio.Event()  # set when the journal has a new interval
        self.journal = journal
        self.notice_id: str | None = None  # of the household's notice, which each report names
        self._report: Telemetry | None = None
        self._choices = Choices(config.owner)
        self._config = config
        self._driver = driver
        self._local_time = local_time
        self._wall_clock = wall_clock
        self._now = asyncio.get_running_loop().time
        monitor_family = config.device.profile.device_class == "monitor"
        self._identification = Identification(driver, nameplate, config.poll_s, monitor_family=monitor_family)
        self._contact = Contact(config.poll_s, self._now())
        self._stand_down = StandDown(config.name)
        self._built_for = nameplate
        self._unit = self._new_unit(nameplate)
        self._trouble: str | None = None
        self._wake = asyncio.Event()
        self._stopping = False

    @property
    def info(self) -> Info:
        """It changes when the device's nameplate or the owner's reserve does."""
        return self._unit.info

    def state(self) -> UnitState:
        unit = self._unit
        unavailable = unit.guard.offer(self._now()).unavailable
        if unavailable == "device unreachable" and self._report and self._stale_for_s() < _SILENCE_FORGIVEN_S:
            unavailable = self._report.unavailable  # a slow request is still in flight, and the next poll will tell
        energy_wh = dict(unit.meter.total_wh)
        return UnitState(unit.info, self._report, unavailable, unit.backup.holding, unit.commanded_for_owner, energy_wh)

    def follow_owner(self, choices: Choices) -> None:
        """The guard hears of them at once, and the controller with the next poll."""
        if choices != self._choices:
            self._choices = choices
            self._unit.follow_owner(choices)
            self._unit.restrict()
            self.report_next_poll()
            self._wake.set()

    def receive(self, payload: bytes) -> None:
        unit = self._unit
        try:
            setpoint = Setpoint.decode(payload)
            if setpoint.boot_id == REPORT_NOW:
                unit.pace.report_next_poll()
                return
            unit.guard.accept(setpoint, self._now())
        except BadMessageError as error:
            unit.pace.report_next_poll()  # the controller may have missed a report
            self.dropped += 1
            if self.dropped.bit_count() == 1:  # ever more rarely, so no flood
                _log.info("%s: dropped a setpoint (%d so far): %s", self._config.name, self.dropped, error)
        else:
            unit.pace.follow(setpoint, self._now())
            self._wake.set()

    def report_next_poll(self) -> None:
        """For when the last report may not have arrived."""
        self._unit.pace.report_next_poll()

    def stop(self) -> None:
        """Makes `run` finish the request in flight, give the device back and return."""
        self._stopping = True
        self._wake.set()

    async def run(self, publish: Callable[[Telemetry], None], polled: Callable[[], None] = lambda: None) -> None:
        next_poll, poll_s = self._now(), self._config.poll_s
        while not self._stopping:
            self._wake.clear()
            if self._now() >= next_poll:
                next_poll = max(next_poll + poll_s, self._now() + poll_s / 2)
                reading = await self._poll()
                polled()
                report = self._unit.telemetry(reading, self.notice_id, troubled=self._trouble is not None)
                self._report = report
                if self._unit.pace.is_due(report, self._now()):
                    publish(report)
            act_at = await self._act()
            if self._now() >= self._unit.meter.due_at:
                self._close_interval()
            else:
                self._save_open_interval()
            with suppress(TimeoutError):
                async with asyncio.timeout_at(min(next_poll, act_at)):
                    await self._wake.wait()
        try:
            await self._release_to_stop()
        finally:
            self._close_interval()

    # Reading.

    async def _poll(self) -> Reading:
        """Under control, a poll that meets silence is tried again before the controller hears of it."""
        if self._now() < self._contact.retry_at:
            return Reading()
        reading = await self._try_poll()
        silent_once = self._contact.failures == 1 and not self._contact.answers_wrongly
        if reading is None and silent_once and self._unit.backup.holding and not self._stopping:
            reading = await self._try_poll()
        return reading or Reading()

    async def _try_poll(self) -> Reading | None:
        reading = None
        try:
            await self._identify_if_due()
            reading = self._unit.observe(await self._read())
            self._contact.polled(self._now())
            self.journal.tick(self._now())
            self._unit.save_urgent_facts()
            await self._unit.commander.supervise(reading)
        except (DeviceError, JournalError) as error:
            self._failed(error)
        return reading

    async def _read(self) -> Reading:
        reading = await self._driver.read()
        try:
            return check_plausible(reading, max(self.info.max_charge_w, self.info.max_discharge_w))
        except ImplausibleError:
            self._driver.reset()
            raise

    async def _identify_if_due(self) -> None:
        identification = self._identification
        identification.in_doubt |= self._stale_for_s() >= 0  # it may have been replaced while it was unreachable
        if identification.in_doubt or self._now() >= identification.due_at:
            try:
                await identification.refresh()
            except DeviceError:
                if identification.in_doubt:
                    raise
        self._follow_nameplate()

    def _stale_for_s(self) -> float:
        """How long ago the last reading became too old to act on. It is negative while the reading is fresh."""
        return self._now() - self._contact.read_at - STALE_AFTER_POLLS * self._config.poll_s + 1e-6

    # Acting.

    async def _act(self) -> float:
        """Carries out the guard's decision, and returns when it is next worth asking."""
        self._follow_nameplate()
        unit, contact = self._unit, self._contact
        briefly_silent = 0 <= self._stale_for_s() < _SILENCE_FORGIVEN_S and not contact.answers_wrongly
        if briefly_silent and unit.backup.holding:
            return math.inf
        unit.restrict()
        decision = unit.guard.decide(self._now())
        if self._now() >= contact.retry_at:
            try:
                if isinstance(decision, Release):
                    await self._release(decision)
                elif not self._identification.in_doubt:
                    await unit.drive(decision)
                    self._trouble = None
            except (DeviceError, JournalError) as error:
                self._failed(error)
                if isinstance(error, DeviceError) and contact.failures == 1:
                    return self._now()
        must_release = unit.backup.holding and self._stand_down.fault(self._now()) and self._now() >= contact.retry_at
        if must_release:
            return self._now()
        read_back_at = unit.backup.read_back_at if unit.backup.read_back_at > self._now() else math.inf
        return min(unit.guard.next_change(self._now()), read_back_at)

    async def _release(self, release: Release) -> None:
        backup = self._unit.backup
        owed = backup.needs_restore
        self.leases_lapsed += backup.holding and release.reason == LEASE_EXPIRED
        if owed and (self._identification.in_doubt or self._stale_for_s() >= 0):
            backup.holding = False
            backup.restoring = True
            if not await backup.is_as_left():
                await self._identification.confirm()
        await self._unit.commander.release(release)
        if owed and not backup.needs_restore:
            self._trouble = None

    async def _release_to_stop(self) -> None:
        """It is tried twice, because no later poll would make up for a lost request."""
        for last_try in (False, True):
            self._follow_nameplate()
            try:
                await self._release(Release("stopping"))
            except DeviceError:
                if last_try:
                    raise
            else:
                return

    # The unit.

    def _follow_nameplate(self) -> None:
        """Starts afresh if the nameplate has changed. The new unit's first act is to give back whatever is owed."""
        nameplate = self._identification.nameplate
        if nameplate == self._built_for:
            return
        _log.info("%s: the device's nameplate has changed", self._config.name)
        self._close_interval()
        self._built_for = nameplate
        if reason := owed_to_another(self.journal, identity(self._config, nameplate)):
            nameplate = replace(nameplate, uncontrollable=reason)
        try:
            self._unit = self._new_unit(nameplate)
        except InputError as error:  # the config lacks a rating, or the device states an impossible one
            unrated = replace(nameplate, capacity_wh=None, max_charge_w=None, max_discharge_w=None)
            self._unit = self._new_unit(replace(unrated, uncontrollable=str(error)))

    def _new_unit(self, nameplate: Nameplate) -> Unit:
        return Unit(
            self._config,
            self._driver,
            nameplate,
            self.journal,
            choices=self._choices,
            identification=self._identification,
            contact=self._contact,
            stand_down=self._stand_down,
            local_time=self._local_time,
            wall_clock=self._wall_clock,
        )

    def _close_interval(self) -> None:
        try:
            self._unit.close_interval()
        except JournalError as error:
            self._failed(error)
        self.metered.set()

    def _save_open_interval(self) -> None:
        try:
            self._unit.save_open_interval()
        except JournalError as error:
            self._failed(error)

    def _failed(self, error: DeviceError | JournalError) -> None:
        now = self._now()
        if isinstance(error, JournalError) and not self._stand_down.fault(now):
            self._stand_down.begin("journal_failed", str(error), now)
            self._wake.set()
        elif str(error) != self._trouble:
            _log.warning("%s: %s", self._config.name, error)
        self._trouble = str(error)
        if isinstance(error, DeviceError):
            self._contact.failed(error, now)
