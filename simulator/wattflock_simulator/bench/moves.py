"""Moves the battery from one power to another, and stops the run as soon as a reading is not safe."""

import math
import statistics
from typing import NamedTuple

from wattflock_agent.safety.solar import SOLAR_NEEDS_BATTERY
from wattflock_protocols import Telemetry
from wattflock_protocols.profile import Mode

from .rig import AbortError, BenchSample, Rig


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


class RunawayError(AbortError):
    def __init__(self, measured_w: float) -> None:
        super().__init__(f"stopped at {measured_w:+.0f} W, which is not what was asked")
        self.measured_w = measured_w


class HeldBackError(AbortError):
    """The agent will not give the command now. That is no fault of the device's."""


class ExportError(AbortError):
    def __init__(self, exported_w: float, limit_w: float) -> None:
        super().__init__(f"stopped, because the home exported {exported_w:.0f} W against a limit of {limit_w:.0f} W")


class Mover:
    def __init__(self, rig: Rig) -> None:
        self.rig = rig
        self.stepped = rig.info.device_class == "stepped"
        self.cap_w = min(rig.info.max_charge_w, rig.info.max_discharge_w)
        # Readings of whole amperes are 50 W apart.
        self.noise_w = 60 + 0.005 * (rig.nameplate.max_discharge_w or 5000)
        self.clear_w = min(3 * self.noise_w, self.cap_w)  # the least power that stands out from the noise
        self._exporting_since = math.inf

    @property
    def last(self) -> Telemetry:
        assert self.rig.last_report
        return self.rig.last_report

    @property
    def response_s(self) -> float:
        """The longest that a command may take to be written, to act and to be read."""
        rig = self.rig
        writing_s = rig.timing.command_spacing_s + 5 * rig.config.device.link.spacing_s
        return writing_s + rig.timing.settle_s + rig.info.poll_s

    async def move(self, name: str, asked_w: float, steady_s: float = 1.0) -> Move:
        rig = self.rig
        start_s, from_w = rig.now(), rig.samples[-1].measured_w
        rig.ask(asked_w)
        samples = await rig.watch(
            self.response_s, self.check_safe, lambda measured_w: self.near(measured_w, self._due_w(asked_w)), steady_s
        )
        if not samples:
            raise AbortError("the device stopped reporting its power")
        settled = [sample.measured_w for sample in samples if sample.time_s >= samples[-1].time_s - steady_s / 2]
        return Move(name, start_s, from_w, self._due_w(asked_w), statistics.mean(settled), samples)

    async def dwell(self, asked_w: float | None, settle_s: float, for_s: float) -> list[BenchSample]:
        """Asks for a power, waits `settle_s`, and returns the samples of the next `for_s`. None gives control back."""
        rig = self.rig
        check = self.check_within_limits if asked_w is None else self.check_safe
        rig.ask(asked_w)
        await rig.watch(settle_s, check, lambda _: False)
        samples = await rig.watch(max(for_s, 3 * rig.info.poll_s), check, lambda _: False)
        if not samples:
            raise AbortError("the device stopped reporting its power")
        if asked_w is None and self.last.setpoint:
            raise AbortError("the agent did not give the device back")
        if asked_w is not None and not self.last.setpoint:
            raise HeldBackError(f"the agent found it unsafe to hold {asked_w:+.0f} W")
        return samples

    def power_w(self, mode: Mode, size_w: float) -> float:
        """The power nearest to `size_w` that the agent offers in that mode."""
        if mode == "idle":
            return 0.0
        sign = 1 if mode == "charge" else -1
        if not self.stepped:
            return sign * min(size_w, self._offered_w(mode))
        levels_w = [w for w in self.last.levels_w if w * sign > 0]
        if not levels_w:
            raise HeldBackError(f"the device offers no way to {mode} within the power cap")
        clear_w = [w for w in levels_w if abs(w) > 3 * self.noise_w] or levels_w
        return min(clear_w, key=lambda w: abs(w - sign * size_w))

    def near(self, measured_w: float, asked_w: float) -> bool:
        return abs(measured_w - asked_w) <= self.noise_w + 0.1 * abs(asked_w)

    def check_safe(self, report: Telemetry) -> None:
        self.check_within_limits(report)
        if report.unavailable == "not following":
            raise RunawayError(report.power_w or 0)
        if report.unavailable:
            error = HeldBackError if report.advice else AbortError
            raise error(f"the agent gave the device back: {self.why_unavailable()}")

    def check_within_limits(self, report: Telemetry) -> None:
        if report.setpoint and abs(report.power_w or 0) > 1.2 * self.cap_w + self.noise_w:
            # Its owner's settings may have had it running harder than that, and it may still be on its way down.
            recent = [abs(sample.measured_w) for sample in self.rig.samples[-2:]]
            if recent[-1] > recent[0] + self.noise_w or self.rig.steady_for_s() > self.response_s:
                raise RunawayError(report.power_w or 0)
        self._check_export(report)

    def why_unavailable(self) -> str:
        report = self.last
        if report.unavailable == SOLAR_NEEDS_BATTERY:
            return f"the sun or the export limit leaves no room for a command. {self._how_to_make_room()}"
        return ". ".join(filter(None, (report.unavailable, report.advice)))

    def _how_to_make_room(self) -> str:
        report, nameplate = self.last, self.rig.nameplate
        port_is_known = nameplate.ac_port_w or nameplate.max_discharge_w or self.rig.config.solar.ac_port_kw
        if report.solar_w and not port_is_known:
            return "The device states no rating, so its AC port is taken to pass only the cap. Give --ac-port-kw"
        if not report.solar_w and (report.grid_w or 0.0) < -self.noise_w and not report.setpoint:
            return f"The meter shows {report.grid_w:+.0f} W with no solar. If nothing else exports, its sign is wrong"
        return "Run the bench again with less sun, more load or a SOC nearer the middle"

    def _check_export(self, report: Telemetry) -> None:
        """When a load switches off, the home exports until the next command acts. Only a longer export counts."""
        limit_w, now = self.rig.max_export_w, self.rig.now()
        if limit_w is None or report.grid_w is None or not report.setpoint or -report.grid_w <= limit_w + self.noise_w:
            self._exporting_since = math.inf
            return
        self._exporting_since = min(self._exporting_since, now)
        if now - self._exporting_since > self.response_s:
            self._exporting_since = math.inf
            raise ExportError(-report.grid_w, limit_w)

    def _due_w(self, asked_w: float) -> float:
        """What the battery should give now. The load and the sun may have changed since the command."""
        if self.stepped:
            return min(self.last.levels_w, default=asked_w) if asked_w < 0 else asked_w
        return self.power_w("charge" if asked_w > 0 else "discharge", abs(asked_w)) if asked_w else 0.0

    def _offered_w(self, mode: Mode) -> float:
        offered_w = self.last.available_charge_w if mode == "charge" else self.last.available_discharge_w
        if offered_w < self.clear_w - 1:
            advice = self.last.advice or self._how_to_make_room()
            raise HeldBackError(
                f"the sun, the export limit or the SOC leaves only {offered_w:.0f} W to {mode}, which is too little "
                f"to measure. {advice}"
            )
        return offered_w
