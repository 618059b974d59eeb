"""One run of the bench, from the first read to giving the device back."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime

from wattflock_agent.config import AgentConfig, BatteryConfig, DeviceConfig
from wattflock_agent.devices.driver import DeviceError, Driver, Nameplate, Settings
from wattflock_agent.safety.owner import Owner
from wattflock_agent.safety.solar import SolarConfig
from wattflock_agent.storage.journal import Journal, JournalError
from wattflock_controller.feeds.signals import Recording
from wattflock_protocols import InputError

from .checks import Checks
from .moves import Move
from .rig import AbortError, BenchSample, Rig
from .traffic import TrafficLog
from .verdict import Check

_FASTEST_POLL_S = 0.25


@dataclass
class Bench:
    """The results stay whole if `run` is cancelled."""

    device: DeviceConfig
    battery: BatteryConfig
    owner: Owner
    signal: Recording | None = None
    signal_s: float = math.inf
    found: Callable[[Check], None] = lambda _: None
    ac_port_w: float | None = None  # for a device that does not state it
    firmware: str | None = None  # the same

    started: datetime = field(default_factory=lambda: datetime.now(UTC))
    nameplate: Nameplate = Nameplate()
    checks: list[Check] = field(default_factory=list)
    samples: list[BenchSample] = field(default_factory=list)
    moves: list[Move] = field(default_factory=list)
    max_export_w: float | None = None  # the home's own limit: the lower of the owner's and the device's
    traffic: TrafficLog = field(init=False)  # it sees the requests of a driver that was opened through it

    def __post_init__(self) -> None:
        self.traffic = TrafficLog(self.device.link.unit)

    @property
    def passed(self) -> bool:
        """Whether the run came to its end, and no check failed."""
        ended = any(check.name == "restoration" for check in self.checks)
        return ended and not any(check.result == "failed" for check in self.checks)

    @property
    def not_judged(self) -> list[Check]:
        return [check for check in self.checks if check.result == "not judged"]

    async def run(self, driver: Driver, journal: Journal) -> None:
        self.nameplate = await driver.identify()
        if self.nameplate.uncontrollable:
            raise InputError(
                f"this device cannot be controlled: {self.nameplate.uncontrollable}. Use `wattflock probe`"
            )
        rig = Rig(await self._config(driver), driver, self.nameplate, journal, self.traffic.now)
        checks = Checks(rig, self._note)
        self.samples, self.moves = rig.samples, checks.moves
        await rig.stop()  # puts back whatever a killed bench left behind
        before = await driver.settings()
        try:
            self.max_export_w = await self._homes_export_limit_w(driver)
            rig.max_export_w = self.max_export_w
            rig.start()
            await checks.run(self.signal, self.signal_s)
        except (AbortError, DeviceError) as error:
            if str(error):
                self._note(Check("completion", False, str(error)))
        except asyncio.CancelledError:
            self._note(Check("completion", False, "interrupted"))
        finally:
            restoring = asyncio.create_task(self._restore(rig, checks, before))
            while not restoring.done():
                with suppress(asyncio.CancelledError):  # Ctrl-C must not leave the device half given back
                    await asyncio.wait([restoring])
            restoring.result()

    async def _restore(self, rig: Rig, checks: Checks, before: Settings) -> None:
        forced_w = rig.samples[-1].asked_w if rig.samples else None
        try:
            await rig.stop()
            await checks.restoration(before, forced_w)
        except (DeviceError, JournalError) as error:
            self._note(Check("restoration", False, f"{error}. Run the bench again to put the settings back"))

    async def _homes_export_limit_w(self, driver: Driver) -> float | None:
        """Read before the first command, in case a command clears the limit that is set on the device."""
        owners_w = None if self.owner.max_export_kw is None else 1000 * self.owner.max_export_kw
        devices_w = (await driver.read()).max_export_w
        return min((limit_w for limit_w in (owners_w, devices_w) if limit_w is not None), default=None)

    def _note(self, check: Check) -> None:
        self.checks.append(check)
        self.found(check)

    async def _config(self, driver: Driver) -> AgentConfig:
        """An agent that polls as fast as the device allows, and need not hold a stepped level."""
        profile, clock = self.device.profile, asyncio.get_running_loop().time
        began = clock()
        await driver.read()
        poll_s = max(_FASTEST_POLL_S, round(1.5 * (clock() - began), 2))
        if profile.device_class == "stepped":
            profile = profile.model_copy(
                update={"timing": profile.timing.model_copy(update={"command_spacing_s": 0.0})}
            )
        elif profile.timing.command_spacing_s:
            poll_s = profile.timing.poll_s
        return AgentConfig(
            device=self.device.model_copy(update={"profile": profile, "poll_s": poll_s}),
            battery=self.battery,
            solar=SolarConfig(ac_port_kw=self.ac_port_w and self.ac_port_w / 1000),
            owner=self.owner,
        )
