"""One driver for each way of talking to a device. Only the one that is needed is imported, to spare memory."""

from wattflock_agent.config import BatteryConfig, DeviceConfig
from wattflock_agent.devices.driver import Driver, Efficiency


def open_driver(device: DeviceConfig, battery: BatteryConfig) -> Driver:
    """Nothing is opened until the first request."""
    efficiency = Efficiency(battery.charge_efficiency, battery.discharge_efficiency)
    if device.profile.driver == "pi30":
        from wattflock_agent.devices.transport.serial import TextPort

        from .pi30 import Pi30Driver

        return Pi30Driver(TextPort(device.address, device.link), device.profile, efficiency)
    from wattflock_agent.devices.transport.modbus import ModbusBus

    bus = ModbusBus(device.address, device.link)
    if device.profile.driver == "sunspec":
        from .sunspec import SunSpecDriver

        return SunSpecDriver(bus, device.profile, efficiency)
    from .registers import RegisterDriver

    return RegisterDriver(bus, device.profile, efficiency)
