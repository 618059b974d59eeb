"""One driver for each way of talking to a device."""

from wattflock_agent._config import BatteryConfig, DeviceConfig
from wattflock_agent._device import Driver, Efficiency
from wattflock_agent._modbus import ModbusBus

from .sunspec import SunSpecDriver


def open_driver(device: DeviceConfig, battery: BatteryConfig) -> Driver:
    """Nothing is opened until the first request."""
    efficiency = Efficiency(battery.charge_efficiency, battery.discharge_efficiency)
    return SunSpecDriver(ModbusBus(device.address, device.link), device.profile, efficiency)
