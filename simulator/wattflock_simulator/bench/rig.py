"""Runs an agent, plays its controller, and records what the device does."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from wattflock_agent.config import AgentConfig
from wattflock_agent.devices.driver import Driver, Nameplate, Reading
from wattflock_agent.loop import Agent
from wattflock_agent.storage.journal import Journal
from wattflock_protocols import Setpoint, Telemetry

_RENEW_S = 2.0


class AbortError(Exception):
    """It is not safe, or not possible, to go on."""


class BenchSample(NamedTuple):
    time_s: float
    asked_w: float | None
    measured_w: float
    soc: float | None
    solar_w: float | None
    grid_w: float | None
    load_w: float | None
    max_export_w: float | None


class Rig:
    def __init__(
        self, config: AgentConfig, driver: Driver, nameplate: Nameplate, journal: Journal, now: Callable[[], float]
    ) -> None:
        self.now = now
        self.max_export_w: float | None = None  # the limit that the bench holds the run to
        self.config = config
        self.driver = driver
        self.nameplate = nameplate
        self.timing = config.device.profile.timing
        self.info = config.info(nameplate)
        self.samples: list[BenchSample] = []
        self._journal = journal
        self._running: tuple[Agent, asyncio.Task[None]] | None = None
        self.last_report: Telemetry | None = None
        self._reported = asyncio.Event()
        self._asked: tuple[float | None, float | None] = None, None
        self._asked_at = 0.0
        self._seq = 0
        self._sent_at = -math.inf

    def start(self) -> None:
        agent = Agent(self.config, self.driver, self.nameplate, self._journal)
        self._asked, self.last_report = (None, None), None
        self._running = agent, asyncio.create_task(agent.run(self._hear))

    async def stop(self) -> None:
        """As on SIGTERM. If the agent was killed, a new one is started to put things back."""
        if self._running is None:
            self.start()
        assert self._running
        (agent, task), self._running = self._running, None
        self._asked = None, None
        agent.stop()
        await task

    async def kill(self) -> None:
        """As when the Pi dies: nothing is given back."""
        assert self._running
        (_, task), self._running = self._running, None
        task.cancel()
        await asyncio.wait([task])

    @asynccontextmanager
    async def export_limited(self, limit_w: float) -> AsyncIterator[None]:
        """Runs an agent whose owner has set that export limit, and afterwards the usual agent again."""
        usual_config, usual_limit_w = self.config, self.max_export_w
        owner = usual_config.owner.model_copy(update={"max_export_kw": limit_w / 1000})
        await self._restart(usual_config.model_copy(update={"owner": owner}), limit_w)
        try:
            yield
        except AbortError:
            await self._restart(usual_config, usual_limit_w)
            raise
        await self._restart(usual_config, usual_limit_w)

    async def _restart(self, config: AgentConfig, max_export_w: float | None) -> None:
        await self.stop()
        self.config, self.max_export_w = config, max_export_w
        self.start()
        await self.report()

    def ask(self, power_w: float | None, reserve_soc: float | None = None) -> None:
        self._asked, self._asked_at = (power_w, reserve_soc), self.now()
        self._send()

    def steady_for_s(self) -> float:
        return self.now() - self._asked_at

    async def report(self) -> Telemetry:
        """The agent's next one."""
        assert self._running
        self._reported.clear()
        heard = asyncio.create_task(self._reported.wait())
        try:
            await asyncio.wait((heard, self._running[1]), return_when=asyncio.FIRST_COMPLETED)
        finally:
            heard.cancel()
        if self._running[1].done():
            self._running[1].result()
        assert self.last_report
        return self.last_report

    async def watch(
        self, seconds: float, check: Callable[[Telemetry], None], good: Callable[[float], bool], steady_s: float = 1.0
    ) -> list[BenchSample]:
        """Samples until the power has stayed `good` for `steady_s`, or for `seconds` at most."""
        first, end, good_since = len(self.samples), self.now() + seconds, math.inf
        while self.now() < end:
            check(report := await self.report())
            good_since = (
                min(good_since, self.now()) if report.power_w is not None and good(report.power_w) else math.inf
            )
            # On a slow poll, one reading is already long after the command.
            if self.now() >= good_since + (0 if self.info.poll_s >= 5 else steady_s):
                break
        return self.samples[first:]

    async def read_directly(self) -> float | None:
        """The battery's power, while no agent runs."""
        return self._record(await self.driver.read())

    def _record(self, seen: Reading | Telemetry) -> float | None:
        if seen.power_w is not None:
            home = seen.soc, seen.solar_w, seen.grid_w, seen.load_w
            self.samples.append(BenchSample(self.now(), self._asked[0], seen.power_w, *home, self.max_export_w))
        return seen.power_w

    def _hear(self, report: Telemetry) -> None:
        self.last_report = report
        self._record(report)
        self._reported.set()
        if self._asked[0] is not None and self.now() >= self._sent_at + _RENEW_S:
            self._send()

    def _send(self) -> None:
        if self._running is None or self.last_report is None:
            return
        self._seq += 1
        self._sent_at = self.now()
        setpoint = Setpoint(
            power_w=self._asked[0],
            reserve_soc=self._asked[1],
            ttl_s=max(10.0, 3 * self.info.poll_s) if self.nameplate.has_watchdog else 60.0,
            epoch=0,
            seq=self._seq,
            boot_id=self.last_report.boot_id,
            answers=self.last_report.seq,
        )
        self._running[0].receive(setpoint.encode())
