"""The flags that `probe` and `bench` share."""

from dataclasses import dataclass
from typing import Annotated

from cyclopts import Parameter

from wattflock_agent.config import DeviceConfig
from wattflock_agent.devices.transport.endpoint import Endpoint
from wattflock_protocols.profile import load_profile

from .options import within


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class DeviceFlags:
    profile: str
    """A built-in profile's name, or a .toml file. Be sure of it: a wrong read can reboot a UPS."""
    device: str
    """tcp://HOST:PORT, rtu+tcp://HOST:PORT for a serial gateway, or a serial port such as /dev/serial/by-id/ADAPTER."""
    modbus_unit: Annotated[int | None, within(0, 255)] = None
    """The Modbus unit id, if it is not the profile's."""
    baud: Annotated[int | None, within(300, 921_600)] = None
    """The serial port's speed, if it is not the profile's."""

    def config(self) -> DeviceConfig:
        return DeviceConfig(
            profile=load_profile(self.profile),
            address=Endpoint.parse(self.device),
            modbus_unit=self.modbus_unit,
            baud=self.baud,
        )
