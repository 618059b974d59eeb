"""The check that a hold at 0 W does not curtail solar.

No device reports the solar power that it throws away, and the sun changes by itself. So the bench compares the solar
power during a hold with that just before and just after it, and believes only what two holds agree on.
"""

import statistics
from typing import Literal, NamedTuple, Self

from wattflock_protocols import Telemetry

from .moves import HeldBackError, Mover
from .rig import BenchSample
from .verdict import Check

_NAME = "solar hold"
_LEAST_SOLAR_W = 300.0
_MOST_HOLDS = 3  # each one costs two writes to flash, on a device that keeps its commands there
_HOLDS_TO_AGREE = 2
_TRACKER_SETTLES_S = 10.0
_MEASURE_S = 5.0
_NOISE_W = 30.0
_NOISE_SHARE = 0.03
_STEADY_SHARE = 0.1


class Period(NamedTuple):
    """The medians of a few seconds of samples."""

    solar_w: float
    battery_w: float

    @classmethod
    def of(cls, samples: list[BenchSample]) -> Self:
        solar_w = [sample.solar_w for sample in samples if sample.solar_w is not None]
        if not solar_w:
            raise HeldBackError("the device stopped reporting its solar power")
        return cls(statistics.median(solar_w), statistics.median(sample.measured_w for sample in samples))

    @property
    def stored_w(self) -> float:
        """The solar power that goes into the battery."""
        return max(min(self.solar_w, self.battery_w), 0.0)


class Hold(NamedTuple):
    before: Period
    during: Period
    after: Period

    def finding(self, round_trip_efficiency: float) -> Literal["kept", "lost", "unclear"]:
        sides = self.before, self.after
        if min(side.solar_w for side in sides) < _LEAST_SOLAR_W:
            return "unclear"
        fell = [self._fell_from(side, round_trip_efficiency) for side in sides]
        if all(fell):
            return "lost"
        steady = abs(self.after.solar_w - self.before.solar_w) <= _STEADY_SHARE * self.before.solar_w
        return "kept" if steady and not any(fell) else "unclear"

    def _fell_from(self, side: Period, round_trip_efficiency: float) -> bool:
        # Solar is stated as at the AC side, where the same sun is worth less once it has to pass the converter.
        converted_w = max(side.stored_w - self.during.stored_w, 0.0)
        allowed_w = _NOISE_W + _NOISE_SHARE * side.solar_w + (1 - round_trip_efficiency) * converted_w
        return self.during.solar_w < side.solar_w - allowed_w

    def __str__(self) -> str:
        return " / ".join(f"{period.solar_w:.0f}" for period in self) + " W"


async def check_solar_hold(mover: Mover, untouched: Telemetry) -> Check:
    """`untouched` is a report from before the first command, which may itself have curtailed solar."""
    if untouched.solar_w is None:
        return Check.not_judged(_NAME, "the device does not report solar power")
    if untouched.solar_w < _LEAST_SOLAR_W:
        why = f"solar gives {untouched.solar_w:.0f} W, and the check needs {_LEAST_SOLAR_W:.0f} W"
        return Check.not_judged(_NAME, f"{why}. If the device has panels, run the bench again in steady sun")
    if mover.stepped and 0.0 not in mover.last.levels_w:
        why = "the agent offers no hold, because the sun could charge the battery beyond the cap, or fill it"
        return Check.not_judged(_NAME, f"{why}. Raise --max-kw, or run the bench again at a lower SOC")
    try:
        return await _hold_and_compare(mover)
    except HeldBackError as error:
        return Check.not_judged(_NAME, str(error))


async def _hold_and_compare(mover: Mover) -> Check:
    async def period(asked_w: float | None) -> Period:
        return Period.of(await mover.dwell(asked_w, max(mover.response_s, _TRACKER_SETTLES_S), _MEASURE_S))

    info = mover.rig.info
    holds: list[Hold] = []
    findings: list[str] = []
    before = await period(None)
    while len(holds) < _MOST_HOLDS and max(findings.count("kept"), findings.count("lost")) < _HOLDS_TO_AGREE:
        holds.append(Hold(before, await period(0.0), await period(None)))
        findings.append(holds[-1].finding(info.charge_efficiency * info.discharge_efficiency))
        before = holds[-1].after

    figures = f"solar before / during / after each hold was {', '.join(map(str, holds))}"
    if findings.count("lost") >= _HOLDS_TO_AGREE:
        advice = "Look for an export limit on the device that the profile does not read"
        return Check(_NAME, False, f"a hold curtails solar: {figures}. {advice}")
    if findings.count("kept") < _HOLDS_TO_AGREE:
        return Check.not_judged(_NAME, f"the sun changed too much: {figures}. Run the bench again in steady sun")
    load_w = _load_w(mover.last)
    if load_w is not None and before.solar_w < load_w + mover.clear_w:
        why = f"the house used {load_w:.0f} W, so there was too little spare solar to curtail"
        return Check.not_judged(_NAME, f"{why}: {figures}. Run the bench again with more sun or less load")
    return Check(_NAME, True, figures)


def _load_w(report: Telemetry) -> float | None:
    if report.grid_w is None or report.solar_w is None or report.power_w is None:
        return report.load_w
    return report.grid_w + report.solar_w - report.power_w
