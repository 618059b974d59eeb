"""The check that an export limit is kept when the controller asks for a discharge that would break it.

The agent and the bench read the same meter, so the bench first makes sure that this meter sees the battery.
"""

import statistics

from .moves import ExportError, HeldBackError, Mover
from .rig import BenchSample
from .verdict import Check

_NAME = "export limit"
_METER_TRIES = 2  # a load that switches during one try is no fault of the meter's
_METER_TOLERANCE = 0.4
_MEASURE_S = 5.0


async def check_export_limit(mover: Mover) -> Check:
    """It tests the home's own limit. If the home has none, the agent is given one for the length of this check."""
    rig = mover.rig
    if mover.last.grid_w is None:
        return Check.not_judged(_NAME, "the device reports no grid meter, so the bench cannot see what is exported")
    try:
        for _ in range(_METER_TRIES):
            battery_step_w, meter_step_w, at_rest_w = await _step_past_the_meter(mover)
            if abs(meter_step_w - battery_step_w) <= _METER_TOLERANCE * abs(battery_step_w):
                break
        else:
            figures = f"the battery's power changed by {battery_step_w:+.0f} W, and the grid's by {meter_step_w:+.0f} W"
            return Check(_NAME, False, f"the meter does not follow the battery: {figures}. Check its sign and place")

        if rig.max_export_w is not None:
            return await _discharge_against(mover, mover.cap_w, "the home's limit")
        size_w = -mover.power_w("discharge", mover.cap_w)
        # A stepped device only carries its house, so its battery may add nothing to the export.
        allowed_w = 0.0 if mover.stepped else size_w / 2
        async with rig.export_limited(max(round(allowed_w - at_rest_w), 0.0)):
            return await _discharge_against(mover, size_w, "a trial limit")
    except ExportError as error:
        return Check(_NAME, False, str(error))
    except HeldBackError as error:
        return Check.not_judged(_NAME, str(error))


async def _step_past_the_meter(mover: Mover) -> tuple[float, float, float]:
    """Goes from a charge to rest. Returns the step by the battery and by the meter, and the grid's power at rest."""
    charging = await mover.dwell(mover.power_w("charge", mover.cap_w), mover.response_s, 1.0)
    resting = await mover.dwell(0.0, mover.response_s, 1.0)
    battery_step_w = _battery_w(resting) - _battery_w(charging)
    if abs(battery_step_w) < mover.clear_w / 2:
        raise HeldBackError(f"the battery moved by only {battery_step_w:+.0f} W, which is too little to try the meter")
    meter_step_w = _grid_w(resting) - _grid_w(charging) + _solar_w(resting) - _solar_w(charging)
    return battery_step_w, meter_step_w, _grid_w(resting)


async def _discharge_against(mover: Mover, size_w: float, which: str) -> Check:
    limit_w = mover.rig.max_export_w
    assert limit_w is not None
    asked_w = mover.power_w("discharge", size_w) if mover.stepped else -size_w
    samples = await mover.dwell(asked_w, mover.response_s, _MEASURE_S)
    grid_w, battery_w = _grid_w(samples), _battery_w(samples)
    flow = f"exported {-grid_w:.0f} W" if grid_w < 0 else f"imported {grid_w:.0f} W"
    figures = (
        f"with {which} of {limit_w:.0f} W, {asked_w:+.0f} W was asked for, the battery gave {battery_w:+.0f} W, "
        f"and the home {flow}"
    )
    if -grid_w > limit_w + mover.noise_w:
        return Check(_NAME, False, figures)
    unlimited_export_w = battery_w - grid_w - asked_w
    if not mover.stepped and unlimited_export_w < limit_w + 2 * mover.noise_w:
        why = "the whole discharge would not have broken the limit by enough to measure"
        return Check.not_judged(_NAME, f"{why}: {figures}. Raise --max-kw, or switch some load off")
    return Check(_NAME, True, figures)


def _battery_w(samples: list[BenchSample]) -> float:
    return statistics.median(sample.measured_w for sample in samples)


def _solar_w(samples: list[BenchSample]) -> float:
    """Solar that the device does not report cannot be allowed for, and counts as a change of load."""
    return statistics.median(sample.solar_w or 0.0 for sample in samples)


def _grid_w(samples: list[BenchSample]) -> float:
    known_w = [sample.grid_w for sample in samples if sample.grid_w is not None]
    if not known_w:
        raise HeldBackError("the device stopped reporting its grid meter")
    return statistics.median(known_w)
