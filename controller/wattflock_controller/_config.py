"""The controller's config file."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from wattflock_protocols._config import ConfigPath, Section
from wattflock_protocols._link import BrokerUrl

from .dispatch._cycle import Dispatch
from .feeds._signals import STALE_AFTER_S
from .services._regulation import RAMP_S


class BrokerConfig(Section):
    url: BrokerUrl | None = None
    embedded_port: Annotated[int, Field(ge=1, le=65_535)] = 1883

    @model_validator(mode="after")
    def _only_one(self) -> Self:
        if self.url and "embedded_port" in self.model_fields_set:
            raise ValueError("give url for an outside broker, or embedded_port, but not both")
        return self


class RegulationConfig(Section):
    assigned_kw: Annotated[float, Field(gt=0, le=1e9)]
    signal_file: ConfigPath | None = None
    stale_after_s: Annotated[float, Field(gt=0)] = STALE_AFTER_S
    ramp_s: Annotated[float, Field(ge=0)] = RAMP_S


class ControllerConfig(Section):
    broker: BrokerConfig = BrokerConfig()
    dispatch: Dispatch = Dispatch()
    regulation: RegulationConfig
