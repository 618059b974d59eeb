"""The agent's loop: poll the device, ask the guard, act. It never waits for the network."""

import asyncio
import logging
import math
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

from wattflock_protocols import BadMessageError, Info, Setpoint, Telemetry
from wattflock_protocols.broker import Backoff

from .config import AgentConfig
from .devices.driver import Command, DeviceError, Driver, Nameplate, Reading, RefusedError, check_plausible
from .safety.advice import ADVICE
from .safety.guard import SOLAR_PAUSE_S, Drive, Guard, Offer, Release
from .safety.home import HomeMonitor
from .safety.owner import trusted_local_time
from .safety.settings_backup import BudgetError, SettingsBackup
from .safety.tracking import TrackingMonitor
from .storage.journal import Journal, JournalError
from .storage.meter import Meter

_log = logging.getLogger(__name__)

_CHECK_SETTINGS_EVERY_POLLS = 5
_STAND_DOWN_S = 900.0
_SOLAR_PAUSE_IN_RAM_S = 60.0


class Agent:
    """One identified device. `run` calls `publish` with each poll's telemetry, which must not block."""

    def __init__(
        self,
        config: AgentConfig,
        driver: Driver,
        nameplate: Nameplate,
        journal: Journal,
        local_time: Callable[[], datetime | None] = trusted_local_time,
    ) -> None:
        self.info: Info = config.info(nameplate)
        self.dropped = 0
        self.metered = asyncio.Event()  # set when the journal has a new interval
        self._name = config.name
        self._owner = config.owner
        self._timing = config.device.profile.timing
        self._driver = driver
        self.journal = journal
        self._local_time = local_time
        self._now = asyncio.get_running_loop().time
        self._boot_id = secrets.token_hex(6)
        self._guard = Guard(
            self.info,
            self._boot_id,
            has_failsafe_or_consent=(nameplate.has_watchdog and self._timing.watchdog_restores)
            or config.owner.accept_no_failsafe,
            settle_s=self._timing.settle_s,
            solar_pause_s=SOLAR_PAUSE_S if driver.persistent else _SOLAR_PAUSE_IN_RAM_S,
        )
        self._device = identity(config, nameplate)
        self._why_monitor = nameplate.uncontrollable
        self._home = HomeMonitor(self.info, nameplate, config.owner, config.solar, journal.learnt(self._device))
        self._advice: str | None = None
        self._backup = SettingsBackup(driver, journal, self._device, config.owner.writes_per_day)
        self._tracking = TrackingMonitor(self.info, self._timing.settle_s)
        self._meter = Meter(self.info.poll_s, config.meter_interval_s, self._now(), time.time())
        self._reading = Reading()
        self._applied: Drive | None = None
        self._applied_at = -math.inf
        self._lapses_at = math.inf  # the lease that the device knows of. After it, its watchdog may have acted
        self._stood_down: tuple[str, float] = ("", -math.inf)  # why, and until when
        self._backoff = Backoff(longest_s=10)
        self._retry_at = -math.inf
        self._trouble: str | None = None
        self._wake = asyncio.Event()
        self._stopping = False

    def receive(self, payload: bytes) -> None:
        try:
            self._guard.accept(Setpoint.decode(payload), self._now())
        except BadMessageError as error:
            self.dropped += 1
            if self.dropped.bit_count() == 1:  # ever more rarely, so no flood
                _log.info("%s: dropped a setpoint (%d so far): %s", self._name, self.dropped, error)
        else:
            self._wake.set()

    def stop(self) -> None:
        """Makes `run` finish the request in flight, give the device back and return."""
        self._stopping = True
        self._wake.set()

    async def run(self, publish: Callable[[Telemetry], None]) -> None:
        next_poll, polls = self._now(), 0
        while not self._stopping:
            self._wake.clear()
            if self._now() >= next_poll:
                polls += 1
                next_poll = max(next_poll + self.info.poll_s, self._now() + self.info.poll_s / 2)
                reading = await self._poll(check_settings=polls % _CHECK_SETTINGS_EVERY_POLLS == 0)
                publish(self._telemetry(reading))
            await self._act()
            if self._now() >= self._meter.due_at:
                self._close_interval()
            with suppress(TimeoutError):
                async with asyncio.timeout_at(min(next_poll, self._guard.next_change(self._now()))):
                    await self._wake.wait()
        try:
            if self._backup.needs_restore:
                await self._backup.restore(insist=True)
                _log.info("%s: gave the device back to its owner (stopping)", self._name)
        finally:
            self._close_interval()

    def _close_interval(self) -> None:
        interval = self._meter.close(self._now(), time.time(), clock_trusted=self._local_time() is not None)
        self.journal.learn(self._device, self._home.learnt)
        try:
            self.journal.add_interval(self._boot_id, interval)
        except JournalError as error:
            self._failed(error)
        self.metered.set()

    async def _poll(self, *, check_settings: bool) -> Reading:
        reading = Reading()
        if self._now() < self._retry_at:
            return reading
        try:
            reading = await self._read()
            now = self._now()
            commanded_w = self._applied.power_w if self._applied else None
            reading = self._reading = self._home.observe(reading, commanded_w, self._local_time(), now)
            self._guard.observe(reading, now, self._home.limits)
            self._meter.add(reading, self._backup.holding, now)
            self._tracking.measured(reading, now)
            self.journal.tick(now)
            if reading.grid_present and self._tracking.runaway:
                self._stand_down("not_following", f"it gives {reading.power_w:.0f} W")
            elif check_settings and reading.grid_present:
                names = await self._backup.changed_by_others()
                if names and self._now() < self._lapses_at:
                    self._stand_down("second_controller", f"{', '.join(names)} no longer holds what was written")
        except (DeviceError, JournalError) as error:
            self._failed(error)
        else:
            self._backoff.reset()
        return reading

    async def _read(self) -> Reading:
        reading = await self._driver.read()
        try:
            return check_plausible(reading, max(self.info.max_charge_w, self.info.max_discharge_w))
        except DeviceError:
            self._driver.reset()
            raise

    async def _act(self) -> None:
        self._restrict()
        decision = self._guard.decide(self._now())
        if self._now() < self._retry_at:
            return
        try:
            if isinstance(decision, Release):
                await self._release(decision)
            elif self._now() >= self._lapses_at:  # a new power alone would not undo what a watchdog did
                await self._release(Release("lease renewed too late"))
                self._wake.set()
            else:
                await self._drive(decision)
        except BudgetError as error:
            self._stand_down("write_budget", str(error))
        except (DeviceError, JournalError) as error:
            if isinstance(error, RefusedError) and isinstance(decision, Drive):  # asking again would not help
                self._stand_down("command_refused", str(error))
            self._applied = None
            self._failed(error)

    async def _drive(self, drive: Drive) -> None:
        now, applied = self._now(), self._applied
        if applied and self.info.device_class == "stepped":
            due = (drive.power_w, drive.reserve_soc) != (applied.power_w, applied.reserve_soc)
        elif applied and self.info.command_spacing_s:
            due = drive.power_w != applied.power_w
        else:
            due = drive != applied
        # Half a poll early, because the next chance is a whole poll away.
        if due or now + self.info.poll_s / 2 >= self._applied_at + (self._timing.refresh_s or math.inf):
            if not self._backup.holding:
                _log.info("%s: taking control", self._name)
            command = Command(
                drive.power_w, drive.until - now, drive.reserve_soc, self.info.soc_max, self.info.max_discharge_w
            )
            await self._backup.drive(command, self._reading)
            self._applied, self._applied_at, self._trouble = drive, now, None
            self._tracking.commanded(drive.power_w, self._now())
            told_each_lease = self.info.device_class == "continuous" and not self.info.command_spacing_s
            if told_each_lease and self._now() < self._lapses_at:
                self._lapses_at = drive.until

    async def _release(self, release: Release) -> None:
        self._applied, self._lapses_at = None, math.inf
        self._tracking.commanded(None, self._now())
        if self._backup.needs_restore:
            await self._backup.restore()
            if not self._backup.needs_restore:
                _log.info("%s: gave the device back to its owner (%s)", self._name, release.reason)
                self._trouble = None

    def _restrict(self) -> None:
        now, affordable_at = self._now(), self._backup.affordable_at()
        veto = self._owner.veto(self._local_time() if self._owner.quiet_hours else None)
        if not veto and (fault := self._stand_down_fault()):
            veto = fault.replace("_", " ")
        if not veto and self._backup.restoring:
            veto = "not restored"
        if not veto and not self._backup.holding:
            veto = "write budget" if now < affordable_at else None
            # Able only to charge, it would be taken and given back at each turn of the signal, and wear its flash.
            if self.info.device_class == "continuous" and self._driver.persistent:
                veto = veto or self._guard.must_recharge()
        self._guard.restrict(veto, affordable_at if self.info.device_class == "stepped" else -math.inf)

    def _telemetry(self, reading: Reading) -> Telemetry:
        self._restrict()
        now = self._now()
        offer = self._guard.offer(now)
        faults = {*reading.faults, self._stand_down_fault(), self._tracking.failing and "not_following"}
        if self._backup.restoring and self._trouble:
            faults.add("not_restored")
        if self._home.soc_stuck:
            faults.add("soc_stuck")
        return Telemetry(
            boot_id=self._boot_id,
            seq=self._guard.report(now),
            soc=_rounded(None if offer.unavailable == "device unreachable" else self._reading.soc, 4),
            power_w=_rounded(reading.power_w),
            available_charge_w=math.floor(offer.charge_w),
            available_discharge_w=math.floor(offer.discharge_w),
            unavailable=offer.unavailable,
            levels_w=tuple(round(level, 1) for level in offer.levels_w),
            hold_s=math.ceil(offer.hold_s),
            load_w=_rounded(reading.load_w),
            solar_w=_rounded(reading.solar_w),
            grid_w=_rounded(reading.grid_w),
            frequency_hz=_rounded(reading.frequency_hz, 3),
            grid_present=reading.grid_present,
            faults=tuple(sorted(fault for fault in faults if isinstance(fault, str))),
            charged_wh=round(self._meter.total_wh["charged_wh"], 3),
            discharged_wh=round(self._meter.total_wh["discharged_wh"], 3),
            setpoint=self._guard.in_force(now) if self._backup.holding else None,
            advice=self._advise(offer),
        )

    def _advise(self, offer: Offer) -> str | None:
        """Why the unit is held back, and what its owner can do. It is logged when it changes."""
        advice = self._why_monitor or self._reading.uncontrollable
        advice = advice or ADVICE.get(offer.unavailable or self._home.limits.limited_by or "")
        if advice and advice != self._advice:
            _log.info("%s: held back: %s", self._name, advice)
        self._advice = advice
        return " ".join(advice.split())[:400] if advice else None

    def _stand_down(self, fault: str, detail: str) -> None:
        _log.warning("%s: %s: %s. Leaving the device alone for a while", self._name, fault, detail)
        self._stood_down = fault, self._now() + _STAND_DOWN_S
        self._wake.set()

    def _stand_down_fault(self) -> str | None:
        fault, until = self._stood_down
        return fault if self._now() < until else None

    def _failed(self, error: DeviceError | JournalError) -> None:
        if isinstance(error, JournalError) and not self._stand_down_fault():
            self._stand_down("journal_failed", str(error))
        elif str(error) != self._trouble:
            _log.warning("%s: %s", self._name, error)
        self._trouble = str(error)
        if isinstance(error, DeviceError):
            self._retry_at = self._now() + self._backoff.next_delay_s()


def identity(config: AgentConfig, nameplate: Nameplate) -> str:
    return " ".join(filter(None, (config.device.profile.name, nameplate.type_code, nameplate.serial)))


def _rounded(value: float | None, digits: int = 1) -> float | None:
    return None if value is None else round(value, digits) + 0.0
