"""The bench's checks. Each one leaves a verdict that names what was measured."""

import asyncio
import statistics
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from wattflock_agent.devices.driver import Settings
from wattflock_controller.accounts import score_pjm_2025
from wattflock_controller.feeds.signals import Recording
from wattflock_protocols import Telemetry
from wattflock_protocols.profile import Mode

from .rig import AbortError, BenchSample, Rig

# Passes once through each of the six changes between modes.
_CIRCUIT: tuple[Mode, ...] = ("idle", "charge", "discharge", "idle", "discharge", "charge", "idle")
_QUALIFYING_SCORE = 0.75
_CYCLE_S = 2.0


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str
    skipped: bool = False


class Move(NamedTuple):
    name: str
    start_s: float
    from_w: float
    asked_w: float
    measured_w: float
    samples: list[BenchSample]

    def time_to_s(self, share: float) -> float | None:
        """When a reading first showed that share of the change that was asked for."""
        change_w = self.asked_w - self.from_w
        reached = (s.time_s for s in self.samples if (s.measured_w - self.from_w) * change_w >= share * change_w**2)
        return next((time_s - self.start_s for time_s in reached), None)


class _RunawayError(AbortError):
    def __init__(self, measured_w: float) -> None:
        super().__init__(f"stopped at {measured_w:+.0f} W, which is not what was asked")
        self.measured_w = measured_w


class Checks:
    def __init__(self, rig: Rig, found: Callable[[Check], None]) -> None:
        self.moves: list[Move] = []
        self._rig = rig
        self._found = found
        self._stepped = rig.info.device_class == "stepped"
        self._cap_w = min(rig.info.max_charge_w, rig.info.max_discharge_w)
        # Readings of whole amperes are 50 W apart.
        self._noise_w = 60 + 0.005 * (rig.nameplate.max_discharge_w or 5000)
        self._last: Telemetry | None = None

    async def readings(self) -> None:
        report = self._last = await self._rig.report()
        if report.unavailable or report.power_w is None:
            raise AbortError(f"the device cannot be tested now: {report.unavailable or 'its power is unknown'}")
        if min(report.available_charge_w, report.available_discharge_w) < self._cap_w - 1:
            raise AbortError(f"at an SOC of {report.soc:.0%} the battery is too near its reserve, or too full")
        if self._stepped and not min(report.levels_w, default=0) < -2 * self._noise_w < 0 < max(report.levels_w):
            raise AbortError(
                f"a stepped device needs a load of {2 * self._noise_w:.0f} W to {self._cap_w:.0f} W (it has "
                f"{report.load_w:.0f} W), and a charge step within the cap. Change the load, or raise --max-kw"
            )
        self._found(Check("readings", True, f"SOC {report.soc:.0%}, {report.power_w:+.0f} W, grid present"))

    async def sign_and_scale(self) -> None:
        """At low power, because a wrong scale multiplies it."""
        asked_w = self._power_w("charge", max(self._cap_w / 4, min(self._cap_w, 3 * self._noise_w)))
        cut_short = False
        try:
            measured_w = (await self._move("first charge", asked_w, steady_s=2.5)).measured_w
        except _RunawayError as runaway:
            measured_w, cut_short = runaway.measured_w, True
        figures, ratio = f"asked for {asked_w:+.0f} W, measured {measured_w:+.0f} W", measured_w / asked_w
        if abs(measured_w) < min(self._noise_w, 0.05 * asked_w + 25):
            self._found(Check("sign", False, f"no response: it accepts commands and does nothing ({figures})"))
        elif ratio < 0:
            self._found(Check("sign", False, f"the sign is flipped: {figures}"))
        else:
            self._found(Check("sign", True, f"positive power charges: {figures}"))
            if self._near(measured_w, asked_w):
                self._found(Check("scale", True, f"{ratio:.2f} times what was asked"))
                return
            more = " or more (it was stopped at the cap)" if cut_short else ""
            self._found(Check("scale", False, f"the scale is wrong, by a factor of {ratio:.2g}{more}: {figures}"))
        raise AbortError

    async def modes_and_steps(self) -> None:
        await self._move("idle", 0.0)
        for before, after in pairwise(_CIRCUIT):
            move = await self._move(f"{before} to {after}", self._power_w(after, self._cap_w))
            self.moves.append(move)
            figures = f"asked for {move.asked_w:+.0f} W, measured {move.measured_w:+.0f} W"
            self._found(Check(move.name, self._near(move.measured_w, move.asked_w), figures))
        for name, share, what in (("delay", 0.1, "first movement"), ("step response", 0.8, "80% of a step")):
            times = [time_s for move in self.moves if (time_s := move.time_to_s(share)) is not None]
            if len(times) < len(self.moves):
                self._found(Check(name, False, f"no {what} in {len(self.moves) - len(times)} of the mode changes"))
            else:
                figures = f"{statistics.median(times):.1f} s to {what}, and {max(times):.1f} s at worst"
                limit_s, poll_s = self._response_s(), self._rig.info.poll_s
                self._found(
                    Check(name, max(times) <= limit_s, f"{figures} (limit {limit_s:.0f} s, polled each {poll_s:.2g} s)")
                )

    async def signal(self, recording: Recording, duration_s: float) -> None:
        if self._stepped:
            self._found(Check("signal", True, "a stepped device never follows a fast signal", skipped=True))
            return
        rig, rows = self._rig, []
        start = rig.now()
        for cycle in range(max(round(duration_s / _CYCLE_S), 1)):
            await asyncio.sleep(start + cycle * _CYCLE_S - rig.now())
            sample = recording.latest(cycle * _CYCLE_S)
            asked_w = -min(max(sample.value, -1.0), 1.0) * self._cap_w if sample else 0.0
            rows.append((cycle * _CYCLE_S, asked_w, rig.samples[-1].measured_w))
            rig.ask(asked_w)
            assert rig.last_report
            self._safe(rig.last_report)
            if abs(rows[-1][2]) > 1.2 * self._cap_w + self._noise_w:
                raise _RunawayError(rows[-1][2])
        time_s, signal_w, response_w = zip(*rows, strict=True)
        score = score_pjm_2025(time_s, signal_w, response_w, self._cap_w) or 0.0
        detail = f"pjm-2025 score {score:.3f} on {duration_s:.0f} s of {recording.name}; {_QUALIFYING_SCORE} passes"
        self._found(Check("signal", score >= _QUALIFYING_SCORE, detail))

    async def reserve(self) -> None:
        asked_w = self._power_w("discharge", self._cap_w)
        await self._move("discharge", asked_w)
        reserve = self._last.soc if self._last else None
        self._rig.ask(asked_w, reserve_soc=reserve)
        await self._rig.watch(self._response_s(), self._within_cap, lambda measured_w: measured_w > -self._noise_w)
        measured_w = self._rig.samples[-1].measured_w
        detail = f"with the reserve raised to its SOC of {reserve:.0%}, {asked_w:+.0f} W became {measured_w:+.0f} W"
        self._found(Check("reserve", measured_w > -self._noise_w, detail))

    async def watchdog(self) -> None:
        """Kills the agent in the middle of a command, which also sets the scene for `restoration`."""
        rig = self._rig
        # A charge, because left to its owner a battery may well discharge into the house at just such a power.
        asked_w = self._power_w("charge", self._cap_w)
        if not self._near(measured_w := (await self._move("before the kill", asked_w)).measured_w, asked_w):
            raise AbortError(f"the watchdog cannot be tested: asked for {asked_w:+.0f} W, measured {measured_w:+.0f} W")
        await rig.kill()
        if not rig.nameplate.has_watchdog:
            detail = "it has none: after a dead Pi it keeps its last command until the agent is back"
            self._found(Check("watchdog", True, detail, skipped=True))
            return
        killed_at, limit_s = rig.now(), (rig.timing.watchdog_s or 0) + rig.timing.settle_s
        while rig.now() < killed_at + limit_s:
            await asyncio.sleep(max(rig.info.poll_s, 0.5))
            if (now_w := await rig.read_directly()) is not None and abs(now_w - asked_w) > abs(asked_w) / 3:
                self._found(
                    Check("watchdog", True, f"it stopped {rig.now() - killed_at:.0f} s after the agent was killed")
                )
                return
        detail = (
            f"the watchdog is dead: {limit_s:.0f} s after the kill it still gave {rig.samples[-1].measured_w:+.0f} W"
        )
        self._found(Check("watchdog", False, detail))

    async def restoration(self, before: Settings, forced_w: float | None) -> None:
        rig = self._rig
        after = await rig.driver.settings()
        # A scratch register in RAM need only be as the profile's hand-back leaves it.
        expected = {name: words for write in rig.driver.plan_restore(before) for name, words in write.values.items()}
        expected |= {name: before[name] for name in rig.driver.persistent}
        wrong = [f"{n} is {list(after[n])}, not {list(w)}" for n, w in expected.items() if after.get(n, w) != w]
        detail = f"{len(expected.keys() & after.keys())} settings are back"
        if not before and forced_w:  # nothing can be read back, so only the power can tell
            await asyncio.sleep(rig.timing.settle_s)
            measured_w = await rig.read_directly()
            detail = f"it no longer gives the {forced_w:+.0f} W last asked for"
            if measured_w is None or self._near(measured_w, forced_w):
                wrong.append(f"it still gives the {forced_w:+.0f} W last asked for")
        self._found(Check("restoration", not wrong, "; ".join(wrong) or detail))

    async def _move(self, name: str, asked_w: float, steady_s: float = 1.0) -> Move:
        rig = self._rig
        start_s, from_w = rig.now(), rig.samples[-1].measured_w
        rig.ask(asked_w)
        samples = await rig.watch(
            self._response_s(), self._safe, lambda measured_w: self._near(measured_w, asked_w), steady_s
        )
        if not samples:
            raise AbortError("the device stopped reporting its power")
        settled = [sample.measured_w for sample in samples if sample.time_s >= samples[-1].time_s - steady_s / 2]
        assert self._last
        if self._stepped and asked_w < 0:  # it carries whatever the load has become
            asked_w = min(self._last.levels_w, default=asked_w)
        return Move(name, start_s, from_w, asked_w, statistics.mean(settled), samples)

    def _response_s(self) -> float:
        """The longest that a command may take to be written, to act and to be read."""
        rig = self._rig
        writing_s = rig.timing.command_spacing_s + 5 * rig.config.device.link.spacing_s
        return writing_s + rig.timing.settle_s + rig.info.poll_s

    def _power_w(self, mode: Mode, size_w: float) -> float:
        wanted_w = {"charge": size_w, "idle": 0.0, "discharge": -size_w}[mode]
        if not self._stepped or mode == "idle":
            return wanted_w
        assert self._last
        levels_w = [w for w in self._last.levels_w if w * wanted_w > 0]
        if not levels_w:
            raise AbortError(f"the device offers no way to {mode} within the power cap")
        clear_w = [w for w in levels_w if abs(w) > 3 * self._noise_w] or levels_w
        return min(clear_w, key=lambda w: abs(w - wanted_w))

    def _near(self, measured_w: float, asked_w: float) -> bool:
        return abs(measured_w - asked_w) <= self._noise_w + 0.1 * abs(asked_w)

    def _safe(self, report: Telemetry) -> None:
        self._within_cap(report)
        if report.unavailable == "not following":
            raise _RunawayError(report.power_w or 0)
        if report.unavailable:
            raise AbortError(f"the agent gave the device back: {report.unavailable}")

    def _within_cap(self, report: Telemetry) -> None:
        self._last = report
        if report.setpoint and abs(report.power_w or 0) > 1.2 * self._cap_w + self._noise_w:
            # Its owner's settings may have had it running harder than that, and it may still be on its way down.
            recent = [abs(sample.measured_w) for sample in self._rig.samples[-2:]]
            if recent[-1] > recent[0] + self._noise_w or self._rig.steady_for_s() > self._response_s():
                raise _RunawayError(report.power_w or 0)
