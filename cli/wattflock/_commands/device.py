import asyncio
from typing import Annotated

from wattflock._options import within
from wattflock._running import run_until_stopped
from wattflock_protocols._profile import load_profile
from wattflock_simulator._devices import DEVICES
from wattflock_simulator._homes import Home
from wattflock_simulator._modbus import serve_modbus


def device(*, profile: str = "sunspec", port: Annotated[int, within(0, 65_535)] = 5020) -> None:
    """Serve one simulated device on loopback, until it is stopped.

    Example: `wattflock device --profile sunspec --port 5020`
    """

    load_profile(profile)

    async def serve() -> None:
        async with serve_modbus(DEVICES[profile].alone(Home()), port) as bound:
            print(f"tcp://127.0.0.1:{bound}", flush=True)
            await asyncio.Event().wait()

    run_until_stopped(serve())
