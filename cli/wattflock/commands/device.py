import asyncio
from typing import Annotated, Literal, TypeAlias

from wattflock.flags.options import within
from wattflock.running import run_until_stopped
from wattflock_protocols import InputError
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.base import Device
from wattflock_simulator.devices.serving import Transport, serve
from wattflock_simulator.physics.homes import Home

_Fault: TypeAlias = Literal[
    "power-cut",
    "timeout",
    "garbage",
    "second-controller",
    "stall",
    "asleep",
    "flipped-sign",
    "tenfold",
    "dead-watchdog",
]
_FAULT_SETTINGS = {
    "timeout": ("silent", True),
    "garbage": ("garbage", True),
    "stall": ("stalled", True),
    "asleep": ("asleep", True),
    "flipped-sign": ("gain", -1),
    "tenfold": ("gain", 10),
    "dead-watchdog": ("dead_watchdog", True),
}


def device(
    *,
    profile: str = "sunspec",
    port: Annotated[int, within(0, 65_535)] = 5020,
    transport: Transport = "tcp",
    soc: Annotated[float, within(0, 1)] = 0.6,
    fault: _Fault | None = None,
    after: Annotated[float, within(0)] = 0,
) -> None:
    """Serve one simulated 10 kWh, 5 kW device on loopback, and print its address.

    Example: `wattflock device --profile growatt-spf --transport serial --fault power-cut --after 60`

    Parameters
    ----------
    profile
        A built-in profile, or a variant such as sunspec:124 or sunspec:three-trackers.
    port
        The port to listen on. 0 picks a free one.
    transport
        Modbus TCP, RTU through a gateway, or RTU on a pseudo-terminal.
    soc
        The state of charge at the start.
    fault
        A fault to inject.
    after
        Seconds until the fault begins.
    """
    if profile not in DEVICES:
        raise InputError(f"there is no simulated device {profile!r}. There are: {', '.join(DEVICES)}")

    async def run() -> None:
        simulated = DEVICES[profile].alone(Home(soc=soc, device=profile))
        async with serve(simulated, transport, port) as address:
            if fault and not after:
                _inject(simulated, fault)
            print(address, flush=True)
            if fault and after:
                await asyncio.sleep(after)
                _inject(simulated, fault)
            await asyncio.Event().wait()

    run_until_stopped(run())


def _inject(simulated: Device, fault: _Fault) -> None:
    if fault == "power-cut":
        simulated.set_grid(False)
    elif fault == "second-controller":
        simulated.meddle()
    else:
        setattr(simulated.faults, *_FAULT_SETTINGS[fault])
