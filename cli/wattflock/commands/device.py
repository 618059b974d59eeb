import asyncio
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

from wattflock.flags.home import HomeFlags
from wattflock.flags.options import within
from wattflock.running import run_until_stopped
from wattflock_simulator.devices.base import Device
from wattflock_simulator.devices.named_faults import FAULTS, prepare_fault
from wattflock_simulator.devices.serving import Transport, serve

if TYPE_CHECKING:
    _Fault: TypeAlias = str
else:
    _Fault = Literal[FAULTS]  # each family adds its own, so the choices are known only at run time

_SUN_STEP_S = 0.25
_PLAIN_HOME = HomeFlags()


def device(
    *,
    profile: str = "sunspec",
    port: Annotated[int, within(0, 65_535)] = 5020,
    transport: Transport = "tcp",
    soc: Annotated[float, within(0, 1)] = 0.6,
    home: HomeFlags = _PLAIN_HOME,
    fault: _Fault | None = None,
    after: Annotated[float, within(0)] = 0,
) -> None:
    """Serve one simulated 10 kWh, 5 kW device on loopback, and print its address.

    Example: `wattflock device --profile growatt-spf --transport serial --fault power-cut --after 60`

    Parameters
    ----------
    profile
        A built-in profile, or a variant of one such as sunspec:124. A name that does not exist lists them all.
    port
        The port to listen on. 0 picks a free one.
    transport
        Modbus TCP, RTU through a gateway, or RTU on a pseudo-terminal.
    soc
        The state of charge at the start.
    fault
        A fault to inject. Only some devices have the later ones.
    after
        Seconds until the fault begins.
    """
    simulated = home.device(profile, soc)
    begin_fault = prepare_fault(simulated, fault, transport) if fault else None

    async def run() -> None:
        async with serve(simulated, transport, port) as address:
            if begin_fault and after:
                asyncio.get_running_loop().call_later(after, begin_fault)
            elif begin_fault:
                begin_fault()
            print(address, flush=True)
            if home.solar_rises_to_kw is not None:
                await _raise_sun(simulated, home)
            await asyncio.Event().wait()

    run_until_stopped(run())


async def _raise_sun(simulated: Device, home: HomeFlags) -> None:
    loop = asyncio.get_running_loop()
    started_at = loop.time()
    elapsed_s = 0.0
    while elapsed_s < home.solar_rise_s:
        await asyncio.sleep(_SUN_STEP_S)
        elapsed_s = loop.time() - started_at
        simulated.set_sun(home.sun_w(elapsed_s))
