"""The bench's checks. Each one leaves a verdict that names what was measured."""

import asyncio
import statistics
from collections.abc import Callable
from itertools import pairwise

from wattflock_agent.devices.driver import Settings
from wattflock_controller.accounts import score_pjm_2025
from wattflock_controller.feeds.signals import Recording
from wattflock_protocols import Telemetry
from wattflock_protocols.profile import Mode

from .export_limit import check_export_limit
from .moves import Move, Mover, RunawayError
from .rig import AbortError, Rig
from .solar_hold import check_solar_hold
from .verdict import Check

# Passes once through each of the six changes between modes.
_CIRCUIT: tuple[Mode, ...] = ("idle", "charge", "discharge", "idle", "discharge", "charge", "idle")
_QUALIFYING_SCORE = 0.75
_CYCLE_S = 2.0
_SOC_ROOM = 0.03  # further than this from its limits, a battery that offers less is held back by something else


class Checks:
    def __init__(self, rig: Rig, found: Callable[[Check], None]) -> None:
        self.moves: list[Move] = []
        self._rig = rig
        self._found = found
        self._mover = Mover(rig)
        self._cap_w = self._mover.cap_w
        self._noise_w = self._mover.noise_w

    async def run(self, signal: Recording | None, signal_s: float) -> None:
        """Every check but `restoration`, in an order in which each makes the next one safe."""
        untouched = await self.readings()
        if self._sun_hides_steps(untouched):
            self._found(await check_solar_hold(self._mover, untouched))
            raise AbortError(
                "solar charges a stepped device on top of each level, so its levels cannot be measured now. "
                "Run the bench again after dark, or with the panels switched off"
            )
        await self.sign_and_scale()
        self._found(await check_solar_hold(self._mover, untouched))
        export = await check_export_limit(self._mover)
        self._found(export)
        if export.result == "failed" and self._rig.max_export_w is not None:
            raise AbortError  # each further discharge could break the home's limit
        await self.modes_and_steps()
        if signal:
            await self.signal(signal, min(signal_s, signal.duration_s))
        await self.reserve()
        await self.watchdog()

    async def readings(self) -> Telemetry:
        info, report = self._rig.info, await self._rig.report()
        if report.unavailable or report.power_w is None or report.soc is None:
            why = self._mover.why_unavailable() or "its power is unknown"
            raise AbortError(f"the device cannot be tested now: {why}")
        offers_less = min(report.available_charge_w, report.available_discharge_w) < self._cap_w - 1
        if offers_less and not info.soc_min + _SOC_ROOM < report.soc < info.soc_max - _SOC_ROOM:
            raise AbortError(f"at an SOC of {report.soc:.0%} the battery is too near its reserve, or too full")
        has_levels = min(report.levels_w, default=0) < -2 * self._noise_w < 0 < max(report.levels_w)
        if self._mover.stepped and not has_levels and not self._sun_hides_steps(report):
            raise AbortError(
                f"a stepped device needs a load of {2 * self._noise_w:.0f} W to {self._cap_w:.0f} W (it has "
                f"{report.load_w:.0f} W), and a charge step within the cap. Change the load, or raise --max-kw"
            )
        self._found(Check("readings", True, f"SOC {report.soc:.0%}, {report.power_w:+.0f} W, grid present"))
        return report

    async def sign_and_scale(self) -> None:
        """At low power, because a wrong scale multiplies it."""
        asked_w = self._mover.power_w("charge", max(self._cap_w / 4, self._mover.clear_w))
        cut_short = False
        try:
            measured_w = (await self._mover.move("first charge", asked_w, steady_s=2.5)).measured_w
        except RunawayError as runaway:
            measured_w, cut_short = runaway.measured_w, True
        figures, ratio = f"asked for {asked_w:+.0f} W, measured {measured_w:+.0f} W", measured_w / asked_w
        if abs(measured_w) < min(self._noise_w, 0.05 * asked_w + 25):
            self._found(Check("sign", False, f"no response: it accepts commands and does nothing ({figures})"))
        elif ratio < 0:
            self._found(Check("sign", False, f"the sign is flipped: {figures}"))
        else:
            self._found(Check("sign", True, f"positive power charges: {figures}"))
            if self._mover.near(measured_w, asked_w):
                self._found(Check("scale", True, f"{ratio:.2f} times what was asked"))
                return
            more = " or more (it was stopped at the cap)" if cut_short else ""
            self._found(Check("scale", False, f"the scale is wrong, by a factor of {ratio:.2g}{more}: {figures}"))
        raise AbortError

    async def modes_and_steps(self) -> None:
        await self._mover.move("idle", 0.0)
        for before, after in pairwise(_CIRCUIT):
            move = await self._mover.move(f"{before} to {after}", self._mover.power_w(after, self._cap_w))
            self.moves.append(move)
            figures = f"asked for {move.asked_w:+.0f} W, measured {move.measured_w:+.0f} W"
            self._found(Check(move.name, self._mover.near(move.measured_w, move.asked_w), figures))
        for name, share, what in (("delay", 0.1, "first movement"), ("step response", 0.8, "80% of a step")):
            times = [time_s for move in self.moves if (time_s := move.time_to_s(share)) is not None]
            if len(times) < len(self.moves):
                self._found(Check(name, False, f"no {what} in {len(self.moves) - len(times)} of the mode changes"))
            else:
                figures = f"{statistics.median(times):.1f} s to {what}, and {max(times):.1f} s at worst"
                limit_s, poll_s = self._mover.response_s, self._rig.info.poll_s
                self._found(
                    Check(name, max(times) <= limit_s, f"{figures} (limit {limit_s:.0f} s, polled each {poll_s:.2g} s)")
                )

    async def signal(self, recording: Recording, duration_s: float) -> None:
        if self._mover.stepped:
            self._found(Check("signal", True, "a stepped device never follows a fast signal", skipped=True))
            return
        rig, rows = self._rig, []
        size_w = min(self._mover.power_w("charge", self._cap_w), -self._mover.power_w("discharge", self._cap_w))
        start = rig.now()
        for cycle in range(max(round(duration_s / _CYCLE_S), 1)):
            await asyncio.sleep(start + cycle * _CYCLE_S - rig.now())
            sample = recording.latest(cycle * _CYCLE_S)
            asked_w = -min(max(sample.value, -1.0), 1.0) * size_w if sample else 0.0
            rows.append((cycle * _CYCLE_S, asked_w, rig.samples[-1].measured_w))
            rig.ask(asked_w)
            assert rig.last_report
            self._mover.check_safe(rig.last_report)
            if abs(rows[-1][2]) > 1.2 * self._cap_w + self._noise_w:
                raise RunawayError(rows[-1][2])
        time_s, signal_w, response_w = zip(*rows, strict=True)
        score = score_pjm_2025(time_s, signal_w, response_w, size_w) or 0.0
        played = f"{duration_s:.0f} s of {recording.name} at {size_w:.0f} W"
        detail = f"pjm-2025 score {score:.3f} on {played}; {_QUALIFYING_SCORE} passes"
        self._found(Check("signal", score >= _QUALIFYING_SCORE, detail))

    async def reserve(self) -> None:
        asked_w = self._mover.power_w("discharge", self._cap_w)
        await self._mover.move("discharge", asked_w)
        reserve = self._mover.last.soc
        self._rig.ask(asked_w, reserve_soc=reserve)
        await self._rig.watch(
            self._mover.response_s, self._mover.check_within_limits, lambda measured_w: measured_w > -self._noise_w
        )
        measured_w = self._rig.samples[-1].measured_w
        detail = f"with the reserve raised to its SOC of {reserve:.0%}, {asked_w:+.0f} W became {measured_w:+.0f} W"
        self._found(Check("reserve", measured_w > -self._noise_w, detail))

    async def watchdog(self) -> None:
        """Kills the agent in the middle of a command, which also sets the scene for `restoration`."""
        rig = self._rig
        # A charge, because left to its owner a battery may well discharge into the house at just such a power.
        asked_w = self._mover.power_w("charge", self._cap_w)
        if await self._sun_would_charge_at(asked_w):
            asked_w = self._mover.power_w("charge", max(asked_w / 3, self._mover.clear_w))
        measured_w = (await self._mover.move("before the kill", asked_w)).measured_w
        if not self._mover.near(measured_w, asked_w):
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
        wrong = [
            f"{name} is {list(after[name])}, not {list(words)}"
            for name, words in expected.items()
            if after.get(name, words) not in (words, before.get(name))  # a run may end before it writes anything
        ]
        detail = f"{len(expected.keys() & after.keys())} settings are back"
        if not before and forced_w:  # nothing can be read back, so only the power can tell
            await asyncio.sleep(rig.timing.settle_s)
            measured_w = await rig.read_directly()
            detail = f"it no longer gives the {forced_w:+.0f} W last asked for"
            if measured_w is None or self._mover.near(measured_w, forced_w):
                wrong.append(f"it still gives the {forced_w:+.0f} W last asked for")
        self._found(Check("restoration", not wrong, "; ".join(wrong) or detail))

    async def _sun_would_charge_at(self, power_w: float) -> bool:
        """Whether the owner's settings give much the same power, so that a watchdog's work would not show."""
        if (self._mover.last.solar_w or 0.0) <= self._noise_w:
            return False
        samples = await self._mover.dwell(None, self._mover.response_s, 1.0)
        return abs(samples[-1].measured_w - power_w) < 0.4 * power_w

    def _sun_hides_steps(self, report: Telemetry) -> bool:
        return self._mover.stepped and (report.solar_w or 0.0) > self._noise_w
