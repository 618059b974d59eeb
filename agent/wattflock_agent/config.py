"""The agent's config file."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from wattflock_protocols import Info, InputError, __version__
from wattflock_protocols.broker import Broker, BrokerSettings
from wattflock_protocols.config import ConfigPath, Section, beside_config
from wattflock_protocols.messages import Efficiency
from wattflock_protocols.profile import Link, Profile, UnitId, load_profile
from wattflock_protocols.topics import Id

from .devices.driver import Nameplate
from .devices.transport.endpoint import Endpoint
from .report_pace import MAX_REPORT_S
from .safety.owner import Owner
from .safety.solar import SolarConfig

_MAX_LEASE_S = {"continuous": 60.0, "stepped": 3600.0, "monitor": 60.0}


def _profile(value: object, info: ValidationInfo) -> Profile:
    if isinstance(value, Profile):
        return value
    text = str(value)
    return load_profile(beside_config(Path(text), info) if text.lower().endswith(".toml") else text)


class UnitConfig(Section):
    group: Id
    id: Id


class DeviceConfig(Section):
    profile: Annotated[Profile, PlainValidator(_profile)]
    address: Annotated[Endpoint, PlainValidator(Endpoint.parse)]
    modbus_unit: UnitId | None = None
    baud: Annotated[int, Field(ge=300, le=921_600)] | None = None
    poll_s: Annotated[float, Field(ge=0.05, le=60)] | None = None

    @property
    def link(self) -> Link:
        given = {"unit": self.modbus_unit, "baud": self.baud}
        return self.profile.link.model_copy(update={key: v for key, v in given.items() if v is not None})


class BatteryConfig(Section):
    """Where the device states a figure too, the lower one counts."""

    capacity_kwh: Annotated[float, Field(ge=0.001, le=1e6)] | None = None
    max_charge_kw: Annotated[float, Field(ge=0, le=1e5)] | None = None
    max_discharge_kw: Annotated[float, Field(ge=0, le=1e5)] | None = None
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95


class PageConfig(Section):
    host: str = "0.0.0.0"
    port: Annotated[int, Field(ge=1, le=65_535)] = 8080
    names: tuple[str, ...] = ()  # by which a browser may reach it, beside its addresses and the Pi's own name


class HomeAssistantConfig(Section):
    url: Annotated[Broker, PlainValidator(Broker.from_url)]  # of the home's own broker
    discovery_prefix: Id = "homeassistant"


class LocalConfig(Section):
    """What the agent needs before it has a device: where its files are, and where its page is."""

    journal: ConfigPath = Field(default=Path("journal.db"), validate_default=True)
    identity: ConfigPath = Field(default=Path("identity.pem"), validate_default=True)
    page: PageConfig | None = None

    def beside_journal(self, suffix: str) -> Path:
        """The agent's other files are named after its journal, so that two agents can share a folder."""
        return self.journal.with_name(f"{self.journal.stem}.{suffix}")

    def state_files(self) -> list[Path]:
        """Every file that the agent may keep. Some of them may not be there."""
        journals = [self.journal.with_name(self.journal.name + suffix) for suffix in ("", "-journal", ".lock")]
        others = [self.beside_journal(f"{name}.json") for name in ("setup", "choices", "notice", "browsers")]
        return [self.journal.parent, *journals, *others, self.identity]


class AgentConfig(LocalConfig):
    meter_interval_s: Annotated[float, Field(ge=1, le=3600)] = 300.0
    unit: UnitConfig | None = None  # these two stand in for an identity
    broker: BrokerSettings | None = None
    device: DeviceConfig
    battery: BatteryConfig = BatteryConfig()
    solar: SolarConfig = SolarConfig()
    owner: Owner = Owner()
    home_assistant: HomeAssistantConfig | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.unit or self.broker) and not (self.unit and self.broker and self.broker.url):
            missing = "broker.url" if self.unit else "unit"
            raise ValueError(f"{missing} is missing. Give both unit and broker, or neither if the unit joins a fleet")
        return self

    def on_broker(self, broker: Broker) -> Self:
        """For a trial, away from any fleet that it has joined."""
        unit = self.unit or UnitConfig(group="trial", id="unit")
        return self.model_copy(update={"unit": unit, "broker": BrokerSettings(url=(broker,), insecure=True)})

    @property
    def name(self) -> str:
        """For the log."""
        return self.unit.id if self.unit else self.device.profile.name

    @property
    def poll_s(self) -> float:
        return self.device.poll_s or self.device.profile.timing.poll_s

    def info(self, nameplate: Nameplate) -> Info:
        """What the config and the device together say of the unit."""
        profile, battery = self.device.profile, self.battery
        device_class = "monitor" if nameplate.uncontrollable else profile.device_class

        def rating(key: str, stated: float | None) -> float:
            given: float | None = getattr(battery, key)
            known = [value for value in (stated, None if given is None else 1000 * given) if value is not None]
            if not known and device_class != "monitor":
                raise InputError(f"battery.{key} is missing from the config, and the device does not state it")
            if stated is not None and not 0 <= stated <= 1e8:
                raise InputError(f"the device states {stated:g} for battery.{key}. Check the profile")
            return min(known, default=0.0)

        return Info(
            capacity_wh=max(rating("capacity_kwh", nameplate.capacity_wh), 1.0),
            max_charge_w=rating("max_charge_kw", nameplate.max_charge_w),
            max_discharge_w=rating("max_discharge_kw", nameplate.max_discharge_w),
            charge_efficiency=battery.charge_efficiency,
            discharge_efficiency=battery.discharge_efficiency,
            soc_min=self.owner.reserve_soc,
            soc_max=self.owner.max_soc,
            device_class=device_class,
            profile=profile.name,
            version=__version__,
            poll_s=self.poll_s,
            max_lease_s=_MAX_LEASE_S[device_class],
            command_spacing_s=profile.timing.command_spacing_s,
            mode=self.owner.mode,
            writes_per_day=self.owner.writes_per_day if device_class == "stepped" else None,
            max_report_s=MAX_REPORT_S,
            failsafe="watchdog" if nameplate.has_watchdog else "agent",
        )
