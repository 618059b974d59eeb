"""A simulated device for every built-in profile."""

from .base import ModbusDevice
from .sunspec import SunSpec704

DEVICES: dict[str, type[ModbusDevice]] = {"sunspec": SunSpec704}
