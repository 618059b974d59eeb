"""The controller's config file."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from wattflock_controller.accounts.agreements import OwnersSettings
from wattflock_controller.accounts.tariff import TimeZone
from wattflock_controller.cluster.settings import ClusterSettings
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.feeds.catalog import LIVE
from wattflock_controller.grid.recovery import RecoverySettings
from wattflock_controller.grid.reserve import ReserveSettings
from wattflock_controller.grid.topology import GridSettings
from wattflock_controller.health.settings import HealthSettings
from wattflock_controller.identity.settings import FleetSettings
from wattflock_controller.links.settings import LinksSettings
from wattflock_controller.operations.notification_settings import NotificationSettings
from wattflock_controller.services.runner import SignalSettings
from wattflock_protocols.broker import BrokerSettings, is_loopback
from wattflock_protocols.config import ConfigPath, Section
from wattflock_protocols.topics import Id

_Port = Annotated[int, Field(ge=0, le=65_535)]  # 0 picks a free one


class BrokerConfig(BrokerSettings):
    embedded_port: _Port = 1883

    @model_validator(mode="after")
    def _only_one(self) -> Self:
        if self.url and "embedded_port" in self.model_fields_set:
            raise ValueError("give url for an outside broker, or embedded_port, but not both")
        return self


class DatabaseConfig(Section):
    url: str | None = Field(default=None, repr=False)
    roll_up_after_days: Annotated[int, Field(ge=1, le=3650, strict=True)] | None = None


class WebConfig(Section):
    host: str = "127.0.0.1"
    port: _Port = 8080
    public_hosts: tuple[str, ...] = ()
    certificate: ConfigPath | None = None
    key: ConfigPath | None = None  # unless it is in the certificate's file


class SignalConfig(SignalSettings):
    recordings: dict[Id, ConfigPath] = Field(default={})

    @field_validator("recordings")
    @classmethod
    def _none_is_live(cls, recordings: dict[str, Path]) -> dict[str, Path]:
        if LIVE in recordings:
            raise ValueError(f"{LIVE} is the live signal's name: give the recording another")
        return recordings


class ControllerConfig(Section):
    data_dir: ConfigPath = Field(default=Path("wattflock-data"), validate_default=True)
    timezone: TimeZone = "UTC"
    fleet: FleetSettings | None = None
    cluster: ClusterSettings | None = None
    broker: BrokerConfig = BrokerConfig()
    database: DatabaseConfig = DatabaseConfig()
    web: WebConfig = WebConfig()
    dispatch: Dispatch = Dispatch()
    signal: SignalConfig = SignalConfig()
    grid: GridSettings = GridSettings()
    reserve: ReserveSettings = ReserveSettings()
    recovery: RecoverySettings = RecoverySettings()
    owners: OwnersSettings = OwnersSettings()
    health: HealthSettings = HealthSettings()
    links: LinksSettings = LinksSettings()
    notifications: NotificationSettings = NotificationSettings()

    @model_validator(mode="after")
    def _nothing_in_the_clear(self) -> Self:
        if self.fleet and self.broker.model_fields_set:
            raise ValueError("fleet says where the broker is, so leave the broker table out")
        if not (is_loopback(self.web.host) or self.fleet or self.web.certificate):
            raise ValueError(
                f"web.host: {self.web.host} is open to other machines, and there is no TLS. "
                "Give web.certificate and web.key, or run wattflock setup"
            )
        return self

    @model_validator(mode="after")
    def _a_cluster_shares(self) -> Self:
        if self.cluster is None:
            return self
        if not self.database.url:
            raise ValueError("cluster: its controllers share a PostgreSQL database. Give database.url")
        if not (self.broker.url or (self.fleet and self.fleet.broker != "embedded")):
            raise ValueError('cluster: its controllers cannot share an embedded broker. Set fleet.broker = "nats"')
        if self.dispatch.scheme != "level":
            raise ValueError('cluster: only dispatch.scheme = "level" can be split among controllers')
        return self
