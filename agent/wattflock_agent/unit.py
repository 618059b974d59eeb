"""A unit: all that the agent builds on one nameplate, and the telemetry that it reports of it."""

import asyncio
import logging
import math
import secrets
from collections.abc import Callable
from datetime import datetime

from wattflock_protocols import Telemetry
from wattflock_protocols.messages import Unreleased

from .baseline.shadow import Baseline, ShadowBattery
from .commander import Commander
from .config import AgentConfig
from .devices.contact import Contact
from .devices.driver import Driver, Nameplate, Reading
from .devices.identification import Identification
from .report_pace import ReportPace
from .safety.advice import ADVICE, NO_CONSENT
from .safety.guard import CHARGE_REFUSED, SOLAR_PAUSE_S, Drive, Guard, Offer
from .safety.home import HomeMonitor
from .safety.owner import Choices
from .safety.settings_backup import SettingsBackup
from .safety.stand_down import StandDown
from .storage.journal import Journal
from .storage.meter import Meter

_log = logging.getLogger(__name__)

_SOLAR_PAUSE_IN_RAM_S = 60.0


class Unit:
    """Each has a boot id of its own, so the controller takes a new one as it takes a restart of the agent."""

    def __init__(
        self,
        config: AgentConfig,
        driver: Driver,
        nameplate: Nameplate,
        journal: Journal,
        *,
        choices: Choices,
        identification: Identification,
        contact: Contact,
        stand_down: StandDown,
        local_time: Callable[[], datetime | None],
        wall_clock: Callable[[], float],
    ) -> None:
        timing = config.device.profile.timing
        self.info = config.info(nameplate)
        self.boot_id = secrets.token_hex(6)
        self.reading = Reading()  # the last that could be believed
        has_failsafe = nameplate.has_watchdog and timing.watchdog_restores
        self._may_discharge = has_failsafe or config.owner.accept_no_failsafe
        self.guard = Guard(
            self.info,
            self.boot_id,
            has_failsafe_or_consent=self._may_discharge,
            settle_s=timing.settle_s,
            solar_pause_s=SOLAR_PAUSE_S if driver.persistent else _SOLAR_PAUSE_IN_RAM_S,
        )
        self.pace = ReportPace(self.info, timing.settle_s)
        self._device = identity(config, nameplate)
        self.backup = SettingsBackup(driver, journal, self._device, config.owner.writes_per_day, identification.confirm)
        self.commander = Commander(config, self.info, self.guard, self.backup, contact, stand_down)
        self.meter = Meter(self.info.poll_s, config.meter_interval_s, _now(), wall_clock())
        learnt = journal.learnt(self._device)
        crashed = self.backup.needs_restore
        self._home = HomeMonitor(self.info, nameplate, config.owner, config.solar, learnt, crashed=crashed)
        # With the config's reserve, so that a change on the household's page does not move the baseline.
        self._shadow = ShadowBattery(self.info, config.owner.mode, config.owner.mode_soc, learnt.get("shadow"))
        self._baseline: Baseline | None = None
        self._name = config.name
        self._driver = driver
        self._journal = journal
        self._stand_down = stand_down
        self._local_time = local_time
        self._wall_clock = wall_clock
        self._why_monitor = nameplate.uncontrollable
        self._advice: str | None = None
        self._drove_for_owner: bool | None = None
        self._built_at = self._read_at = _now()
        self.follow_owner(choices)

    def follow_owner(self, choices: Choices) -> None:
        self._choices = choices
        if choices.owner.reserve_soc != self.info.soc_min:
            self.info = self.info.model_copy(update={"soc_min": choices.owner.reserve_soc})
        self._home.follow_owner(choices.owner)

    @property
    def filling(self) -> bool:
        return _now() < self._choices.fill_until

    @property
    def commanded_for_owner(self) -> bool:
        """Whether the last command was part of a fill, which may have ended since. After a restart, a fill shows it."""
        return self.filling if self._drove_for_owner is None else self._drove_for_owner

    async def drive(self, drive: Drive) -> None:
        self._drove_for_owner = self.filling
        await self.commander.drive(drive, self.reading)

    def observe(self, reading: Reading) -> Reading:
        """Takes in a poll, and returns it without whatever in it cannot be believed."""
        now, applied = _now(), self.commander.applied
        commanded_w = applied.power_w if applied else None
        following = not self.commander.tracking.failing
        self.reading = self._home.observe(reading, commanded_w, self._local_time(), now, following=following)
        self._read_at = now
        self.guard.observe(self.reading, now, self._home.limits)
        for_owner = self.commanded_for_owner
        if self.info.device_class != "monitor":
            leased = self.backup.needs_restore and not for_owner
            filling = self.backup.needs_restore and for_owner
            self._baseline = self._shadow.observe(self.reading, leased, now, filling=filling)
        # The fleet neither pays nor is paid for what the owner asked for.
        self.meter.add(self.reading, self.backup.holding and not for_owner, now, self._baseline)
        return self.reading

    def save_urgent_facts(self) -> None:
        """Saves what a crash must not lose, such as the energy that a stuck SOC hides. It may raise JournalError."""
        if self._home.learnt_something_urgent():
            self._note_learnt()
            self._journal.save_learnt()

    def close_interval(self) -> None:
        """Raises JournalError if the interval could not be stored. It is then still sent."""
        interval = self.meter.close(_now(), self._wall_clock(), clock_trusted=self._local_time() is not None)
        self._note_learnt()
        self._journal.add_interval(self.boot_id, interval)

    def save_open_interval(self) -> None:
        """If it is time, and a kill would lose energy. It may raise JournalError."""
        if self._journal.is_durable and self.meter.take_unsaved(_now()):
            interval = self.meter.so_far(_now(), self._wall_clock(), clock_trusted=self._local_time() is not None)
            self._note_learnt()  # or the shadow battery would go back after a kill, and its energy would count again
            self._journal.save_open_interval(self.boot_id, interval)

    def _note_learnt(self) -> None:
        self._journal.learn(self._device, self._home.learnt | {"shadow": self._shadow.memory})

    def restrict(self) -> None:
        """Tells the guard of every reason to stay with the owner that it cannot see in a reading."""
        now, affordable_at = _now(), self.backup.affordable_at()
        choices, filling = self._choices, self.filling
        needs_the_clock = choices.owner.quiet_hours or choices.skipped
        veto = None if filling else choices.veto(self._local_time() if needs_the_clock else None, self._wall_clock())
        if not veto and (fault := self._stand_down.fault(now)):
            veto = fault.replace("_", " ")
        if not veto and self.backup.restoring:
            veto = "not restored"
        if not veto and not self.backup.holding:
            veto = "write budget" if now < affordable_at and not self.backup.needs_restore else None
            # Able only to charge, it would be taken and given back at each turn of the signal, and wear its flash.
            if self.info.device_class == "continuous" and self._driver.persistent and not filling:
                veto = veto or self.guard.must_recharge()
        frozen_until = affordable_at if self.info.device_class == "stepped" else -math.inf
        self.guard.follow_owner(self.info, filling=filling)
        self.guard.restrict(veto, frozen_until, may_charge=self._stand_down.may_charge(self.reading.soc, now))

    def telemetry(self, reading: Reading, notice_id: str | None, *, troubled: bool) -> Telemetry:
        """With `troubled`, the last attempt to command or release the device has failed."""
        self.restrict()
        now = _now()
        offer = self.guard.offer(now)
        faults = {*reading.faults, self._stand_down.fault(now), self.commander.tracking.failing and "not_following"}
        if self.backup.restoring and troubled:
            faults.add("not_restored")
        if self._home.soc_stuck:
            faults.add("soc_stuck")
        baseline = None if reading.power_w is None else self._baseline
        return Telemetry(
            boot_id=self.boot_id,
            seq=self.guard.report(now),
            soc=_rounded(None if offer.unavailable == "device unreachable" else self.reading.soc, 4),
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
            baseline_w=_rounded(baseline.power_w) if baseline else None,
            baseline_soc=_rounded(baseline.soc, 4) if baseline else None,
            baseline_error_w=_rounded(baseline.error_w) if baseline else None,
            released_w=_rounded(baseline.released_w) if baseline else None,
            grid_present=reading.grid_present,
            faults=tuple(sorted(fault for fault in faults if isinstance(fault, str))),
            charged_wh=round(self.meter.total_wh["charged_wh"], 3),
            discharged_wh=round(self.meter.total_wh["discharged_wh"], 3),
            setpoint=self.guard.in_force(now) if self.backup.holding else None,
            advice=self._advise(offer),
            clock_s=round(now - self._built_at, 2),
            report_s=self.pace.report_s(now),
            writes_left=self.backup.writes_left() if self.info.device_class == "stepped" else None,
            charge_steps_w=tuple(round(step_w) for step_w in self.reading.charge_steps_w[:32]),
            unreleased=self._unreleased(now) if offer.unavailable == "device unreachable" else None,
            notice=notice_id,
        )

    def _unreleased(self, now: float) -> Unreleased | None:
        """A device that cannot be reached goes on with its last command until its watchdog or its battery ends it."""
        last = self.commander.last_command
        if last is None or not self.backup.needs_restore:
            return None
        info, soc = self.info, self.reading.soc
        room_soc = 1.0 if soc is None else soc if last.power_w < 0 else 1 - soc
        lasts_s = 3600 * room_soc * info.capacity_wh / abs(last.power_w) if last.power_w else math.inf
        remaining_s = min(last.watchdog_at, self._read_at + lasts_s, now + 86_400) - now
        return (
            Unreleased(power_w=round(last.power_w, 1), remaining_s=round(remaining_s, 1)) if remaining_s > 0 else None
        )

    def _advise(self, offer: Offer) -> str | None:
        """Why the unit is held back, and what its owner can do. It is logged when it changes."""
        advice = self._why_monitor or self.reading.uncontrollable
        advice = advice or ADVICE.get(offer.unavailable or self._home.limits.limited_by or "")
        if not advice and not self._stand_down.may_charge(self.reading.soc, _now()):
            advice = ADVICE[CHARGE_REFUSED]
        if not (advice or self._may_discharge or self.info.device_class == "monitor"):
            advice = ADVICE[NO_CONSENT]
        advice = advice or self._shadow.problem
        if advice and advice != self._advice:
            _log.info("%s: held back: %s", self._name, advice)
        self._advice = advice
        return " ".join(advice.split())[:400] if advice else None


def identity(config: AgentConfig, nameplate: Nameplate) -> str:
    """The name under which the journal keeps a device's settings."""
    return " ".join(filter(None, (config.device.profile.name, nameplate.type_code, nameplate.serial)))


def _rounded(value: float | None, digits: int = 1) -> float | None:
    return None if value is None else round(value, digits) + 0.0


def _now() -> float:
    return asyncio.get_running_loop().time()
