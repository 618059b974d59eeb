"""Every fault that a simulated device can be given, by the name that `wattflock device --fault` takes."""

import random
from collections.abc import Callable
from functools import partial

from wattflock_protocols import InputError

from . import DEVICES
from .base import Device, ModbusDevice
from .serving import Transport

_LOST_SHARE = 0.05


def _setting(name: str, value: object) -> Callable[[Device], None]:
    return lambda device: setattr(device.faults, name, value)


def _stick_soc(device: Device) -> None:
    device.sync()
    device.soc_percent()  # it sticks at the last SOC that it showed
    device.faults.stuck_soc = True


def _count_as_full(device: Device) -> None:
    device.sync()
    device.faults.full_soc = float(device.physics.soc[device.row])


_GENERAL: dict[str, Callable[[Device], object]] = {
    "power-cut": lambda device: device.set_grid(False),
    "timeout": _setting("silent", True),
    "garbage": _setting("garbage", True),
    "second-controller": lambda device: device.meddle(),
    "stall": _setting("stalled", True),
    "asleep": _setting("asleep", True),
    "flipped-sign": _setting("gain", -1),
    "tenfold": _setting("gain", 10),
    "dead-watchdog": _setting("dead_watchdog", True),
    "stuck-soc": _stick_soc,
    "stray-byte": _setting("stray_byte", b"\x00"),
    "echo": _setting("echo", True),
    "lost-requests": _setting("lost_share", _LOST_SHARE),
    "reboot": lambda device: device.reboot(),
    "transient-exception": lambda device: device.refuse_once(),
    "clamped-writes": _setting("clamps_writes", True),
    "zeroed-writes": _setting("zeroes_writes", True),
    "zeroed-neighbour": _setting("zeroes_neighbour", True),
    "owner-edit": lambda device: device.owner_edits(random.Random(0)),
    "refused-at-full": _count_as_full,
}
# The general faults that only some devices can show, each with what the device must have.
_NEEDS: dict[str, Callable[[Device], object]] = {
    "clamped-writes": lambda device: device.stored_values,
    "zeroed-writes": lambda device: device.stored_values,
    "zeroed-neighbour": lambda device: device.neighbours,
    "owner-edit": lambda device: device.front_panel,
    "refused-at-full": lambda device: device.settings,
}
_OF_SERIAL_LINES = ("stray-byte", "echo")

FAULTS = tuple(dict.fromkeys([*_GENERAL, *(name for family in DEVICES.values() for name in family.own_faults)]))


def faults_of(device: Device) -> list[str]:
    general = [name for name in _GENERAL if name not in _NEEDS or _NEEDS[name](device)]
    return list(dict.fromkeys([*general, *device.own_faults]))


def prepare_fault(device: Device, name: str, transport: Transport) -> Callable[[], object]:
    """A function that makes the fault begin. A fault that this device or its line cannot have is refused at once."""
    if name not in faults_of(device):
        raise InputError(f"{device.home.device} has no fault {name!r}. It has: {', '.join(faults_of(device))}")
    if name in _OF_SERIAL_LINES and transport == "tcp" and isinstance(device, ModbusDevice):
        raise InputError(f"{name} is a fault of a serial line. Add --transport serial or --transport rtu+tcp")
    if name in device.own_faults:
        return partial(getattr(device, device.own_faults[name]))
    return partial(_GENERAL[name], device)
