"""Carries out the guard's decisions on the device, and deals with a device that does not go along with them."""

import asyncio
import logging
import math
from typing import NamedTuple

from wattflock_protocols import Info

from .config import AgentConfig
from .devices.contact import Contact
from .devices.driver import Command, Reading, RefusedError
from .safety.guard import Drive, Guard, Release
from .safety.settings_backup import BudgetError, EditedError, SettingsBackup
from .safety.stand_down import StandDown
from .safety.tracking import TrackingMonitor

_log = logging.getLogger(__name__)

_CHECK_SETTINGS_EVERY_POLLS = 5
_REBOOTS_APART_S = 30.0  # settings that are lost twice in less time are being changed by somebody


class LastCommand(NamedTuple):
    power_w: float
    watchdog_at: float  # when the device ends it by itself, at the latest


class Commander:
    """Its coroutines raise DeviceError or JournalError, and are then simply called again."""

    def __init__(
        self,
        config: AgentConfig,
        info: Info,
        guard: Guard,
        backup: SettingsBackup,
        contact: Contact,
        stand_down: StandDown,
    ) -> None:
        self.applied: Drive | None = None
        self.last_command: LastCommand | None = None  # kept until the device has been given back
        self._name = config.name
        self._timing = config.device.profile.timing
        self.tracking = TrackingMonitor(info, self._timing.settle_s)
        self._needs_watchdog = info.failsafe == "watchdog" and not config.owner.accept_no_failsafe
        self._info = info
        self._guard = guard
        self._backup = backup
        self._contact = contact
        self._stand_down = stand_down
        self._applied_at = -math.inf
        self._lapses_at = math.inf  # the lease that the device knows of. After it, its watchdog may have acted
        self._retake = False  # the device has dropped our control, and a new power alone would not bring it back
        self._resend = False  # the last command may not have arrived, or may have been lost since
        self._rebooted_at = -math.inf
        self._refusals = 0  # in a row
        self._polls = 0

    async def supervise(self, reading: Reading) -> None:
        """After each poll, checks that the device still does and holds what it was told."""
        self._polls += 1
        was_off = self.tracking.off
        self.tracking.measured(reading, _now())
        if not self._backup.holding:
            self._contact.settings_checked()
            return
        if not reading.grid_present:
            return
        went_off = self.tracking.off and not was_off  # as it does after a reboot between two polls
        due = went_off or self._contact.interrupted or self._polls % _CHECK_SETTINGS_EVERY_POLLS == 0
        if due and not _now() < self._backup.read_back_at < math.inf:  # a check would wait, and hold up the polls
            try:
                await self._check_settings()
            except EditedError as error:
                self._stand_down.begin("second_controller", str(error), _now())
                return
        if self._retake:
            self.tracking.commanded(None, _now())
        elif self.tracking.runaway:
            self._stand_down.begin("not_following", f"it gives {reading.power_w:.0f} W", _now())

    async def drive(self, drive: Drive, reading: Reading) -> None:
        self._retake |= _now() >= self._lapses_at
        is_due = self._is_due(drive)
        if not is_due and _now() < self._backup.read_back_at:
            return
        if not self._backup.needs_restore:
            _log.info("%s: taking control", self._name)
        try:
            await (self._send(drive, reading) if is_due else self._backup.check())
            self._check_watchdog(drive, reading)
        except BudgetError as error:
            self._stand_down.begin("write_budget", str(error), _now())
        except EditedError as error:
            self._stand_down.begin("second_controller", str(error), _now())
        except RefusedError as error:
            self._refused(drive, reading, error)
            raise

    async def release(self, release: Release) -> None:
        self.applied = None
        self._lapses_at = math.inf
        self._retake = False
        self.tracking.commanded(None, _now())
        if self._backup.needs_restore:
            await self._backup.restore(insist=release.reason == "stopping")
            if not self._backup.needs_restore:
                self.last_command = None
                _log.info("%s: gave the device back to its owner (%s)", self._name, release.reason)

    def _is_due(self, drive: Drive) -> bool:
        applied = self.applied
        if applied is None or self._retake or self._resend:
            return True
        if self._info.device_class == "stepped":
            changed = (drive.power_w, drive.reserve_soc) != (applied.power_w, applied.reserve_soc)
        elif self._info.command_spacing_s:
            changed = drive.power_w != applied.power_w
        else:
            changed = drive != applied
        # Half a poll early, because the next chance is a whole poll away.
        return changed or _now() + self._info.poll_s / 2 >= self._applied_at + (self._timing.refresh_s or math.inf)

    async def _send(self, drive: Drive, reading: Reading) -> None:
        now, info = _now(), self._info
        self._resend = True
        await self._backup.drive(self._command(drive), reading, retake=self._retake)
        told_each_lease = info.device_class == "continuous" and not info.command_spacing_s
        if told_each_lease and (self._retake or _now() < self._lapses_at):
            self._lapses_at = drive.until
        self.applied = drive
        self.last_command = LastCommand(drive.power_w, self._watchdog_at(drive))
        self._applied_at = now
        self._resend = False
        self._retake = False
        self._refusals = 0
        self.tracking.commanded(drive.power_w, _now())
        if drive.power_w > 0:
            self._stand_down.charge_accepted()

    def _watchdog_at(self, drive: Drive) -> float:
        if self._info.failsafe != "watchdog":
            return math.inf
        return max(drive.until, _now() + (self._timing.watchdog_s or 0.0))

    def _check_watchdog(self, drive: Drive, reading: Reading) -> None:
        if self._needs_watchdog and (zeroed := self._backup.zeroed(self._command(drive), reading)):
            self._stand_down.begin("command_refused", f"it stored 0 in {', '.join(zeroed)}", _now())

    def _command(self, drive: Drive) -> Command:
        info = self._info
        return Command(drive.power_w, drive.until - _now(), drive.reserve_soc, info.soc_max, info.max_discharge_w)

    def _refused(self, drive: Drive, reading: Reading, error: RefusedError) -> None:
        """One refusal may be a passing fault. After a second, asking again would not help."""
        self._refusals += 1
        if self._refusals < 2:
            return
        self._refusals = 0
        if drive.power_w > 0:
            self._stand_down.charge_refused(reading.soc, _now(), wore_flash=self._info.device_class == "stepped")
            self._guard.never_applied()
        else:
            self._stand_down.begin("command_refused", str(error), _now())

    async def _check_settings(self) -> None:
        found = await self._backup.check()
        ram, silent_since = self._backup.ram, self._contact.silent_since
        may_have_rebooted = silent_since is not None and not ram.outlived(found, silent_since)
        if (
            self._contact.interrupted or self.tracking.off
        ) and not found:  # its commands cannot be read, so a reboot would not show
            self._resend = True
        dropped_control = self._retake or _now() >= self._lapses_at
        lost = [] if dropped_control else await ram.lost(found)
        self._contact.settings_checked()
        if not lost:
            return
        apart_s = max(_REBOOTS_APART_S, (_CHECK_SETTINGS_EVERY_POLLS + 1) * self._info.poll_s)
        if not may_have_rebooted or _now() < self._rebooted_at + apart_s:
            raise EditedError(f"{', '.join(lost)} no longer holds what was written")
        _log.info("%s: the device has lost %s, as in a reboot. Taking control again", self._name, ", ".join(lost))
        self._rebooted_at = _now()
        self._retake = True


def _now() -> float:
    return asyncio.get_running_loop().time()
