"""The config's [fleet] table. With it, every link has TLS and every unit must be enrolled."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import AfterValidator, Field, model_validator

from wattflock_protocols.broker import Broker
from wattflock_protocols.config import Section
from wattflock_protocols.enrolment import valid_host

BrokerKind: TypeAlias = Literal["embedded", "mosquitto", "nats"]
_Host: TypeAlias = Annotated[str, AfterValidator(valid_host)]
_Port: TypeAlias = Annotated[int, Field(ge=1, le=65_535)]

_EVERYWHERE = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class FleetSettings(Section):
    host: _Host
    peers: tuple[_Host, ...] = ()
    listen: _Host = "0.0.0.0"
    broker: BrokerKind = "embedded"
    mqtt_port: _Port = 8883
    enrolment_port: _Port = 8884
    route_port: _Port = 6222
    certificate_days: Annotated[int, Field(ge=3, le=3650)] = 90

    @model_validator(mode="after")
    def _only_nats_has_peers(self) -> Self:
        if self.peers and self.broker != "nats":
            raise ValueError('brokers on several machines must be NATS: set broker = "nats"')
        return self

    @property
    def hosts(self) -> tuple[str, ...]:
        """The same on every machine of a cluster."""
        return tuple(sorted({self.host, *self.peers}))

    @property
    def brokers(self) -> tuple[Broker, ...]:
        """For the controller: this machine's first, and not by its public name, which may lie beyond a NAT."""
        hosts = _EVERYWHERE.get(self.listen, self.listen), *(host for host in self.hosts if host != self.host)
        return tuple(Broker(host, self.mqtt_port, tls=True) for host in hosts)
