"""What the agent's journal writes in a day, on a virtual clock. The budget is 100 MB. It needs Linux, and a real disk.

The bytes are those that the kernel counts for this process. They leave out the file system's own records.
"""

import asyncio
import json
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import psutil

from wattflock_agent.devices.driver import Efficiency
from wattflock_agent.devices.drivers.sunspec import SunSpecDriver
from wattflock_agent.loop import Agent
from wattflock_agent.storage.journal import Journal
from wattflock_protocols import Ack, Setpoint, Telemetry
from wattflock_protocols.broker import Broker
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.wire import Wire
from wattflock_simulator.fleet.household import agent_config
from wattflock_simulator.fleet.virtual_time import run_in_virtual_time
from wattflock_simulator.physics.homes import Home

BUDGET_MB = 100
DAY_S = 86_400


async def one_day(path: Path) -> dict[str, float]:
    """The battery turns from charging to discharging every minute or two, and each interval is confirmed."""
    now = asyncio.get_running_loop().time
    device = DEVICES["sunspec"].alone(Home(device="sunspec"), now)
    profile = device.home.profile
    driver = SunSpecDriver(Wire(device, profile.link), profile, Efficiency(0.95, 0.95))
    config = agent_config(device.home, "street", "home", Broker("127.0.0.1", 1), "/dev/null", None)
    journal = Journal(path, now())

    def wall_clock() -> float:
        return 1_780_000_200 + now()

    def answer(report: Telemetry) -> None:
        power_w = 2000 if report.seq // 50 % 2 else -1800
        lease = Setpoint(power_w=power_w, ttl_s=10, epoch=1, seq=report.seq, boot_id=report.boot_id, answers=report.seq)
        agent.receive(lease.encode())
        if agent.metered.is_set() and (batch := journal.unconfirmed()):
            agent.metered.clear()
            journal.confirm(Ack(journal_id=batch.journal_id, counter=batch.intervals[-1].counter))

    nameplate = await driver.identify()
    agent = Agent(config, driver, nameplate, journal, lambda: datetime.fromtimestamp(wall_clock(), UTC), wall_clock)
    before = psutil.Process().io_counters().write_bytes
    asyncio.get_running_loop().call_later(DAY_S, agent.stop)
    await agent.run(answer)
    written = psutil.Process().io_counters().write_bytes - before
    journal.close()
    return {
        "written_mb": round(written / 1e6, 1),
        "transactions": int.from_bytes(path.read_bytes()[24:28]),  # noqa: ASYNC240 (SQLite's own count)
        "discharged_kwh": round(agent.state().energy_wh["discharged_wh"] / 1000, 1),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:  # /tmp may be in memory
        result = run_in_virtual_time(one_day(Path(folder, "journal.db")))
    print(json.dumps(result))
    sys.exit(not 0 < result["written_mb"] <= BUDGET_MB)
