import asyncio

from wattflock.flags.device import DeviceFlags
from wattflock.flags.options import Json
from wattflock.output import print_result
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.probe import probe as probe_device
from wattflock_protocols import InputError


def probe(*, flags: DeviceFlags, as_json: Json = False) -> None:
    """Show what a device is, its live values, and whether it can be controlled. It only reads.

    Example: `wattflock probe --profile growatt-spf --device /dev/serial/by-id/ADAPTER`
    """
    try:
        print_result(asyncio.run(probe_device(flags.config())), as_json=as_json)
    except DeviceError as error:
        raise InputError(f"{error}. Check the wiring, --device, --modbus-unit and --profile") from None
