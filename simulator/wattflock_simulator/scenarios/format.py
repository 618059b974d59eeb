"""The scenario file. docs/guides/scenarios.md describes it."""

from datetime import date
from pathlib import Path
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from wattflock_agent.safety.owner import Hours
from wattflock_controller.accounts.tariff import TimeZone
from wattflock_controller.feeds.options import Stamps
from wattflock_controller.grid.recovery import RecoverySettings
from wattflock_controller.grid.reserve import ReserveSettings
from wattflock_controller.grid.topology import GridSettings
from wattflock_controller.services.programs import Service
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath, Section, beside_config, load_toml
from wattflock_protocols.messages import Efficiency, Fraction, Label, OwnerMode
from wattflock_protocols.topics import Id
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.fleet.link import LinkQuality

_SHIPPED = Path(__file__).parent


def _as_range(value: object) -> object:
    return value if isinstance(value, list | tuple | bool) else (value, value)


def _in_order(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] > limits[1]:
        raise ValueError("write the lower figure first")
    return limits


_Amount: TypeAlias = Annotated[float, Field(ge=0, le=1e4)]
_Size: TypeAlias = Annotated[float, Field(ge=0.1, le=1e4)]
# One figure for every home, or [low, high], from which each home draws its own.
_Amounts: TypeAlias = Annotated[tuple[_Amount, _Amount], BeforeValidator(_as_range), AfterValidator(_in_order)]
_Sizes: TypeAlias = Annotated[tuple[_Size, _Size], BeforeValidator(_as_range), AfterValidator(_in_order)]
_Seconds: TypeAlias = Annotated[float, Field(ge=0, le=60)]
_Delays: TypeAlias = Annotated[tuple[_Seconds, _Seconds], BeforeValidator(_as_range), AfterValidator(_in_order)]
_Price: TypeAlias = Annotated[float, Field(ge=0, le=1e9)]


class SeriesFile(Section):
    """A column of any file that `wattflock inspect` reads. Its day `from` is played on the scenario's first day."""

    path: ConfigPath
    select: str | None = None
    timezone: TimeZone | None = None
    unit: str | None = None
    stamps: Stamps | None = None
    first: date | None = Field(default=None, alias="from")
    scale: _Amount = 1.0


class HomesOfOneKind(Section):
    count: Annotated[int, Field(ge=1, le=5000)]
    group: Id = "street"
    device: str
    capacity_kwh: _Sizes
    power_kw: _Sizes
    efficiency: Efficiency = 0.95  # each way
    stated_efficiency: Efficiency | None = None  # in the agent's config, if that is not the truth
    soc: Fraction | None = None  # at the start
    soc_sag: Annotated[float, Field(ge=0, le=0.3)] = 0.0
    reserve_soc: Fraction = 0.3
    mode: OwnerMode = "backup"
    mode_soc: Annotated[float, Field(gt=0, le=1)] | None = None
    load_kw: _Amounts | None = None  # the day's mean
    load: SeriesFile | None = None
    solar_kw: _Amounts = (0.0, 0.0)
    solar: SeriesFile | None = None
    tariff: str | None = None
    other_kwh: _Amount = 0.0
    dead_time_s: _Delays = (0.0, 0.0)
    lag_s: _Delays = (0.5, 0.5)
    ramp_per_s: Annotated[float, Field(ge=0.001)] | None = None  # as a share of the rating
    reading_age_s: _Seconds = 0.0
    poll_s: Annotated[float, Field(ge=1, le=60)] | None = None

    @field_validator("device")
    @classmethod
    def _is_simulated(cls, device: str) -> str:
        if device not in DEVICES:
            raise ValueError(f"should be one of: {', '.join(DEVICES)}")
        return device

    @field_validator("tariff")
    @classmethod
    def _beside_the_scenario(cls, tariff: str | None, info: ValidationInfo) -> str | None:
        return str(beside_config(Path(tariff), info)) if tariff and tariff.lower().endswith(".toml") else tariff

    @model_validator(mode="after")
    def _one_source_for_each(self) -> Self:
        if (self.load_kw is None) == (self.load is None):
            raise ValueError("give either load_kw or load")
        if self.solar and self.solar_kw[1]:
            raise ValueError("give either solar_kw or solar")
        return self


class LoadShedding(Section):
    hours: Hours | None = None  # of every day
    timetable: ConfigPath | None = None
    stages: ConfigPath | None = None
    area: Id | None = None
    group: Id | None = None
    soc: Annotated[float, Field(gt=0, le=1)] = 1.0
    announced: bool = True  # to the controller, as an outage

    @model_validator(mode="after")
    def _one_source_of_hours(self) -> Self:
        if (self.hours is None) == (self.timetable is None):
            raise ValueError("give either hours or timetable")
        if (self.stages or self.area) and not (self.stages and self.timetable):
            raise ValueError("stages need a timetable, and an area needs stages")
        return self


class DailyProgram(Section):
    name: Label
    hours: Hours | None = None  # of every day. None: the whole run
    service: Service


class Market(Section):
    currency: Annotated[str, Field(pattern=r"^[A-Z]{3}$")] = "USD"
    hourly_price_per_mwh: Annotated[tuple[float, ...], Field(min_length=24, max_length=24)] | None = None
    prices: SeriesFile | None = None
    signal: SeriesFile | None = None
    regulation_prices: SeriesFile | None = None
    regulation_price_per_mwh: _Price | None = None  # for each MW and hour, in place of a file
    mileage_ratio: _Price = 1.0
    event_price_per_kw: _Price | None = None
    share: Fraction = 0.5
    wear_cost_per_mwh: _Price = 0.0

    @model_validator(mode="after")
    def _one_source_of_prices(self) -> Self:
        if (self.hourly_price_per_mwh is None) == (self.prices is None):
            raise ValueError("give either hourly_price_per_mwh or prices")
        if self.regulation_prices and self.regulation_price_per_mwh is not None:
            raise ValueError("give either regulation_price_per_mwh or regulation_prices")
        return self


class ScenarioFile(Section):
    format: Literal[1]
    name: Label
    synthetic: bool = True
    timezone: TimeZone
    start: Annotated[date, Field(gt=date(1971, 1, 1), lt=date(2999, 1, 1))]
    days: Annotated[float, Field(gt=0, le=366)]
    step_s: Annotated[float, Field(ge=1, le=20)] = 20.0
    cloudiness: Fraction = 0.3
    other_load_kw: _Amount = 0.0  # the day's mean, of all on the feeder that no device measures
    homes: Annotated[tuple[HomesOfOneKind, ...], Field(min_length=1)]
    load_shedding: tuple[LoadShedding, ...] = ()
    programs: tuple[DailyProgram, ...] = ()
    market: Market
    link: LinkQuality = LinkQuality()
    grid: GridSettings = GridSettings()
    reserve: ReserveSettings = ReserveSettings()
    recovery: RecoverySettings = RecoverySettings()

    @model_validator(mode="after")
    def _groups_exist(self) -> Self:
        groups = {homes.group for homes in self.homes}
        for shedding in self.load_shedding:
            if shedding.group is not None and shedding.group not in groups:
                raise ValueError(f"load_shedding: no homes are in the group {shedding.group}")
        return self


def shipped_scenarios() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def read_scenario(name_or_path: str) -> ScenarioFile:
    if name_or_path.lower().endswith(".toml"):
        return load_toml(Path(name_or_path), ScenarioFile)
    if name_or_path not in shipped_scenarios():
        names = ", ".join(shipped_scenarios())
        raise InputError(f"there is no scenario {name_or_path!r}. Give a .toml file or one of: {names}")
    return load_toml(_SHIPPED / f"{name_or_path}.toml", ScenarioFile)
