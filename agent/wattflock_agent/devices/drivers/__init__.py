"""One driver for each way of talking to a device. Only the one that is needed is imported, to spare memory."""

from typing import TYPE_CHECKING, Protocol

from wattflock_agent.config import BatteryConfig, DeviceConfig
from wattflock_agent.devices.driver import Driver, Efficiency

if TYPE_CHECKING:
    from wattflock_agent.devices.transport.modbus import Bus
    from wattflock_agent.devices.transport.serial import Port


class Tap(Protocol):
    """Stands between a driver and its connection, and so sees every request."""

    def bus(self, bus: "Bus") -> "Bus": ...

    def port(self, port: "Port") -> "Port": ...


def open_driver(device: DeviceConfig, battery: BatteryConfig, tap: Tap | None = None) -> Driver:
    """Nothing is opened until the first request."""
    efficiency = Efficiency(battery.charge_efficiency, battery.discharge_efficiency)
    if device.profile.driver == "pi30":
        from wattflock_agent.devices.transport.serial import TextPort

        from .pi30 import Pi30Driver

        port = TextPort(device.address, device.link)
        return Pi30Driver(tap.port(port) if tap else port, device.profile, efficiency)
    from wattflock_agent.devices.transport.modbus import ModbusBus

    bus: Bus = ModbusBus(device.address, device.link)
    if tap:
        bus = tap.bus(bus)
    if device.profile.driver == "sunspec":
        from .sunspec import SunSpecDriver

        return SunSpecDriver(bus, device.profile, efficiency)
    from .registers import RegisterDriver

    return RegisterDriver(bus, device.profile, efficiency)
