import asyncio

from wattflock._device_flags import DeviceFlags
from wattflock._options import Json
from wattflock._output import print_result
from wattflock_agent import _probe
from wattflock_agent._device import DeviceError
from wattflock_protocols import InputError


def probe(*, flags: DeviceFlags, as_json: Json = False) -> None:
    """Show what a device is, its live values, and whether it can be controlled. It only reads.

    Example: `wattflock probe --profile growatt-spf --device /dev/ttyUSB0`
    """
    try:
        print_result(asyncio.run(_probe.probe(flags.config())), as_json=as_json)
    except DeviceError as error:
        raise InputError(f"{error}. Check the wiring, --device, --modbus-unit and --profile") from None
