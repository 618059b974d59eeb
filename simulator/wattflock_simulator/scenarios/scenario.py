"""A scenario with its files read and its homes drawn: all that a run needs. Times are seconds since 1970."""

import logging
import math
import random
from dataclasses import dataclass, replace
from datetime import UTC, datetime, time, timedelta, tzinfo
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from wattflock_agent.safety.owner import Hours
from wattflock_controller.accounts.agreements import Agreements, Household
from wattflock_controller.accounts.tariff import load_tariff
from wattflock_controller.feeds import Series, read_series
from wattflock_controller.feeds.signal_file import as_recording
from wattflock_controller.feeds.signals import Recording
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.grid.stages_file import read_stages
from wattflock_controller.grid.timetable_file import read_timetable
from wattflock_controller.services.programs import Plan
from wattflock_protocols import InputError
from wattflock_protocols.topics import Address
from wattflock_simulator.physics.homes import Home
from wattflock_simulator.physics.signal import synthetic_signal

from .format import HomesOfOneKind, LoadShedding, ScenarioFile, SeriesFile

_log = logging.getLogger(__name__)

_SHORTEST_S = 300
_SHORTEST_LAG_S = 0.01

PRICES = "market"  # the names by which a scenario's programs know these
SIGNAL = "market"


class SimulatedHome(NamedTuple):
    address: Address
    home: Home
    load: Series | None  # None: synthetic
    solar: Series | None
    poll_s: float | None


class PowerCut(NamedTuple):
    outage: Outage
    announced: bool


@dataclass(frozen=True)
class Scenario:
    file: ScenarioFile
    seed: int
    zone: tzinfo
    start_s: float
    end_s: float
    homes: list[SimulatedHome]
    agreements: Agreements
    power_cuts: list[PowerCut]
    plans: list[Plan]
    prices: Series
    regulation_prices: Series | None
    signal: Recording

    def cut_short(self, duration_s: float) -> "Scenario":
        if duration_s > self.end_s - self.start_s:
            raise InputError(f"the scenario lasts only {self.file.days:g} days. Give a shorter --duration")
        return prepare(self.file.model_copy(update={"days": duration_s / 86_400}), self.seed)

    def local(self, wall_s: float) -> datetime:
        return datetime.fromtimestamp(wall_s, self.zone)


def prepare(file: ScenarioFile, seed: int = 1) -> Scenario:
    zone = find_zone(file.timezone)
    start = datetime.combine(file.start, time(), zone)
    start_s = start.timestamp()
    end_s = (start + timedelta(days=file.days)).timestamp()
    if end_s - start_s < _SHORTEST_S:
        raise InputError(f"a scenario must last at least {_SHORTEST_S} s, which is one metered interval")

    @cache
    def series(source: SeriesFile | None) -> Series | None:
        return _played_from(source, start_s, end_s) if source else None

    rng, timing_rng = random.Random(seed), random.Random(f"timing {seed}")
    homes: list[SimulatedHome] = []
    households = {}
    for kind in file.homes:
        tariff = load_tariff(kind.tariff) if kind.tariff else None
        for _ in range(kind.count):
            address = Address(kind.group, f"home-{len(homes) + 1}")
            home = _draw_home(kind, rng, timing_rng)
            homes.append(SimulatedHome(address, home, series(kind.load), series(kind.solar), kind.poll_s))
            households[f"{address.group}/{address.unit}"] = Household(address.unit, tariff, kind.other_kwh)

    market = file.market
    regulation_prices = series(market.regulation_prices) or _flat_regulation_price(file, start_s, end_s)
    if regulation_prices is None and any(program.service.regulates for program in file.programs):
        raise InputError(
            "a program regulates, so the scenario needs market.regulation_prices or market.regulation_price_per_mwh"
        )
    power_cuts = [
        PowerCut(
            Outage(name="Load shedding", start=first, end=last, group=shedding.group, soc=shedding.soc),
            shedding.announced,
        )
        for shedding in file.load_shedding
        for first, last in _shed_times(shedding, file.timezone, start, end_s)
    ]
    return Scenario(
        file=file,
        seed=seed,
        zone=zone,
        start_s=start_s,
        end_s=end_s,
        homes=homes,
        agreements=Agreements(households, wear_cost_per_mwh=market.wear_cost_per_mwh),
        power_cuts=power_cuts,
        plans=_plans(file, start, end_s),
        prices=series(market.prices) or _hourly_prices(file, start, end_s),
        regulation_prices=regulation_prices,
        signal=_signal(file, seed, end_s - start_s),
    )


def _draw_home(kind: HomesOfOneKind, rng: random.Random, timing_rng: random.Random) -> Home:
    """A home that is large in one figure is large in all, as in real streets."""
    size = rng.random()

    def thousands(limits: tuple[float, float], digits: int = -2) -> float:
        return round(1000 * (limits[0] + size * (limits[1] - limits[0])), digits)

    usual_soc = 1.0 if kind.mode == "backup" else (1 + kind.reserve_soc) / 2
    return Home(
        capacity_wh=thousands(kind.capacity_kwh),
        max_charge_w=thousands(kind.power_kw),
        max_discharge_w=thousands(kind.power_kw),
        soc=usual_soc if kind.soc is None else kind.soc,
        soc_min=kind.reserve_soc,
        soc_max=1.0,
        charge_efficiency=kind.efficiency,
        discharge_efficiency=kind.efficiency,
        stated_efficiency=kind.stated_efficiency,
        usual_load_w=thousands(kind.load_kw or (0.0, 0.0), 0),
        solar_peak_w=1.0 if kind.solar else thousands(kind.solar_kw),
        mode=kind.mode,
        backup_soc=kind.mode_soc or (1.0 if kind.mode == "backup" else None),
        soc_sag=kind.soc_sag,
        device=kind.device,
        dead_time_s=timing_rng.uniform(*kind.dead_time_s),
        lag_s=max(timing_rng.uniform(*kind.lag_s), _SHORTEST_LAG_S),
        ramp_per_s=kind.ramp_per_s or math.inf,
        reading_age_s=kind.reading_age_s,
    )


def _every_day(hours: Hours, start: datetime, end_s: float) -> list[tuple[datetime, datetime]]:
    """Those hours, on each day on which they begin within the run."""
    spans = []
    for day in range(math.ceil((end_s - start.timestamp()) / 86_400)):
        first = datetime.combine(start.date() + timedelta(days=day), hours.start, start.tzinfo)
        last = datetime.combine(first.date() + timedelta(days=hours.end <= hours.start), hours.end, start.tzinfo)
        if first.timestamp() < end_s:
            spans.append((first.astimezone(UTC), last.astimezone(UTC)))
    return spans


def _shed_times(
    shedding: LoadShedding, timezone: str, start: datetime, end_s: float
) -> list[tuple[datetime, datetime]]:
    if shedding.hours:
        return _every_day(shedding.hours, start, end_s)
    assert shedding.timetable is not None
    timetable = read_timetable(shedding.timetable, shedding.group, timezone, start.timestamp())
    if timetable.has_stages != bool(shedding.stages):
        raise InputError(f"{shedding.timetable}: a table with a column stage needs `stages`, and no other takes them")
    try:
        stages = read_stages(shedding.stages.read_bytes(), str(shedding.stages), timezone) if shedding.stages else []
    except OSError as error:
        raise InputError(f"{shedding.stages}: {error.strerror}") from None
    timetable = timetable.model_copy(update={"area": shedding.area})
    return [(each.start, each.end) for each in timetable.outages(None, stages, (start.timestamp(), end_s))]


def _plans(file: ScenarioFile, start: datetime, end_s: float) -> list[Plan]:
    end = datetime.fromtimestamp(end_s, UTC)
    plans = [
        Plan(name=program.name, service=program.service, start=first, end=min(last, end))
        for program in file.programs
        for first, last in (_every_day(program.hours, start, end_s) if program.hours else [(start, end)])
    ]
    plans.sort(key=lambda plan: plan.start)
    for earlier, later in pairwise(plans):
        if later.start < earlier.end:
            raise InputError(f"the programs “{earlier.name}” and “{later.name}” overlap. Give them different hours")
    return plans


def _read(source: SeriesFile) -> Series:
    series = read_series(
        source.path, select=source.select, timezone=source.timezone, unit=source.unit, stamps=source.stamps
    )
    for note in series.notes:
        _log.warning("%s: %s", source.path, note)
    return series.between(source.first, None)


def _played_from(source: SeriesFile, start_s: float, end_s: float) -> Series:
    series = _read(source)
    first_s = series.start_s[0]
    if series.dated:
        first_day = source.first or series.local(first_s).date()
        first_s = datetime.combine(first_day, time(), find_zone(series.timezone or "UTC")).timestamp()
    played = replace(
        series,
        start_s=series.start_s - first_s + start_s,
        values=series.values * source.scale,
        dated=True,
        clock_known=True,
    )
    uncovered = [(start_s, played.start_s[0]), *played.gaps(), (played.end_s[-1], end_s)]
    for from_s, until_s in uncovered:
        if min(until_s, end_s) - from_s > 1e-3:
            hours = (from_s - start_s) / 3600
            raise InputError(f"{source.path} has no value {hours:g} hours into the run. Change `from`, or `days`")
    return played


def _hourly_prices(file: ScenarioFile, start: datetime, end_s: float) -> Series:
    """They go on for a day beyond the run, as a day-ahead market's do."""
    assert file.market.hourly_price_per_mwh is not None
    start_s = np.arange(start.timestamp(), end_s + 86_400, 3600)
    hours = [datetime.fromtimestamp(at_s, start.tzinfo).hour for at_s in start_s.tolist()]
    per_mwh = np.array(file.market.hourly_price_per_mwh)[hours]
    unit = f"{file.market.currency}/MWh"
    durations_s = np.full(len(start_s), 3600.0)
    return Series("the scenario", "", "price", PRICES, unit, start_s, durations_s, per_mwh, timezone=file.timezone)


def _flat_regulation_price(file: ScenarioFile, start_s: float, end_s: float) -> Series | None:
    if (per_mwh := file.market.regulation_price_per_mwh) is None:
        return None
    starts_s, durations_s, values = np.array([[start_s], [end_s - start_s + 3600], [per_mwh]])
    unit = f"{file.market.currency}/MW"
    return Series(
        "the scenario", "", "price", "regulation", unit, starts_s, durations_s, values, timezone=file.timezone
    )


def _signal(file: ScenarioFile, seed: int, duration_s: float) -> Recording:
    """A recording is repeated until the run ends."""
    source = file.market.signal
    once = as_recording(_read(source)) if source else synthetic_signal(seed, 86_400)
    repeats = np.arange(math.ceil(duration_s / once.duration_s))
    time_s = (once.time_s + once.duration_s * repeats[:, None]).ravel()
    return Recording(once.name, time_s, np.tile(once.values, len(repeats)))
