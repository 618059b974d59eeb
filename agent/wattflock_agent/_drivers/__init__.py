"""One driver for each way of talking to a device."""

from wattflock_agent._config import BatteryConfig, DeviceConfig
from wattflock_agent._device import Driver, Efficiency
from wattflock_agent._modbus import ModbusBus
from wattflock_agent._serial import TextPort

from .pi30 import Pi30Driver
from .registers import RegisterDriver
from .sunspec import SunSpecDriver


def open_driver(device: DeviceConfig, battery: BatteryConfig) -> Driver:
    """Nothing is opened until the first request."""
    efficiency = Efficiency(battery.charge_efficiency, battery.discharge_efficiency)
    if device.profile.driver == "pi30":
        return Pi30Driver(TextPort(device.address, device.link), device.profile, efficiency)
    driver = SunSpecDriver if device.profile.driver == "sunspec" else RegisterDriver
    return driver(ModbusBus(device.address, device.link), device.profile, efficiency)
