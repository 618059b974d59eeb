"""The config's [links.dnp3.NAME] table. It can be read without the extra `dnp3`."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, field_validator, model_validator

from wattflock_controller.links.base import LinkContext, LinkSettings
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath

from .readings import AnalogName, BinaryName
from .tls import Certificates

_Index: TypeAlias = Annotated[int, Field(ge=0, le=65535, strict=True)]
_LinkAddress: TypeAlias = Annotated[int, Field(ge=0, le=65519)]  # DNP3 reserves the higher ones
_Seconds: TypeAlias = Annotated[float, Field(gt=0)]


class Dnp3Settings(LinkSettings):
    title = "DNP3"

    mode: Literal["listen", "dial"]
    host: str
    port: Annotated[int, Field(ge=1, le=65535)] = 20000
    certificate: ConfigPath
    key: ConfigPath
    ca: ConfigPath
    master_name: Annotated[str, Field(min_length=1)]
    outstation_address: _LinkAddress = 1024
    master_address: _LinkAddress = 1
    silent_after_s: _Seconds = 30
    old_after_s: _Seconds = 10
    power_unit: Literal["W", "kW", "MW"]
    positive: Literal["discharge", "charge"]
    signal_output: _Index = 0
    signal_full_scale: float = 1
    analog_inputs: dict[AnalogName, _Index]
    binary_inputs: dict[BinaryName, _Index] = Field(default={})

    @field_validator("host", "master_name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not (name and name.isprintable() and name == name.strip()):
            raise ValueError("should be a name on one line, with no space at either end")
        return name

    @field_validator("host")
    @classmethod
    def _host_alone(cls, host: str) -> str:
        if "/" in host or host.count(":") == 1 or not _is_host_name(host):
            raise ValueError("should be a name or an IP address alone. The port has a key of its own")
        return host

    @field_validator("signal_full_scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("cannot be 0. It is the value with which the master asks for full discharge")
        return scale

    @field_validator("analog_inputs", "binary_inputs")
    @classmethod
    def _indices_differ(cls, points: Mapping[str, int]) -> Mapping[str, int]:
        names: dict[int, str] = {}
        for name, index in points.items():
            if index in names:
                raise ValueError(f"{names[index]} and {name} both have the index {index}")
            names[index] = name
        return points

    @model_validator(mode="after")
    def _ends_differ(self) -> Self:
        if self.outstation_address == self.master_address:
            raise ValueError("outstation_address and master_address must differ")
        if self.mode == "dial" and not _is_host_name(self.master_name):
            raise ValueError("master_name should be the host name or the IP address in the master's certificate")
        return self

    @property
    def certificates(self) -> Certificates:
        return Certificates(self.certificate, self.key, self.ca)

    def check(self) -> None:
        if find_spec("py1815") is None:
            raise InputError('links.dnp3: a DNP3 link needs its library. Install it with: pip install ".[dnp3]"')
        self.certificates.context(listening=self.mode == "listen")

    def run(self, context: LinkContext) -> None:
        from .connection import run_outstation  # only now, because it imports the extra

        run_outstation(self, context)


def _is_host_name(name: str) -> bool:
    try:
        name.encode("idna")
    except UnicodeError:
        return False
    return " " not in name
