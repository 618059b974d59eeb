"""`wattflock agent`: wires a config to a device, a journal and a broker."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing

from wattflock_protocols.broker import Backoff

from .config import AgentConfig
from .devices.driver import DeviceError, Driver, Nameplate
from .devices.drivers import open_driver
from .loop import Agent
from .network.broker_access import BrokerAccess
from .network.uplink import Uplink
from .safety.settings_backup import SettingsBackup, check_owed
from .storage.journal import Journal
from .unit import identity

_log = logging.getLogger(__name__)


async def run_agent(
    config: AgentConfig,
    *,
    durable: bool = True,
    alive: Callable[[], None] = lambda: None,
    network: Callable[[BrokerAccess, Agent], Uplink] = Uplink,
) -> None:
    """Run until cancelled, then give the device back. `alive` is called at each poll."""
    access = BrokerAccess(config)
    driver = open_driver(config.device, config.battery)
    journal = Journal(config.journal if durable else None, asyncio.get_running_loop().time())
    try:
        agent = Agent(config, driver, await _identify(driver, config.name, alive), journal)
        uplink = network(access, agent)
        talking = asyncio.create_task(uplink.run())
        working = asyncio.create_task(agent.run(uplink.publish, alive))
        try:
            await asyncio.wait((talking, working), return_when=asyncio.FIRST_COMPLETED)
        finally:
            agent.stop()
            while not talking.done():  # a task group drops a cancellation that comes together with an error
                talking.cancel()
                await asyncio.wait([talking], timeout=0.1)
            await working
        talking.result()
    finally:
        driver.reset()
        journal.close()


async def restore(config: AgentConfig) -> bool:
    """Give back whatever a killed agent still owed. Returns whether there was anything."""
    with closing(Journal(config.journal, asyncio.get_running_loop().time())) as journal:
        if journal.saved is None:
            return False
        driver = open_driver(config.device, config.battery)
        try:
            device = identity(config, await driver.identify())
            check_owed(journal, device)
            await SettingsBackup(driver, journal, device, config.owner.writes_per_day).restore()
        finally:
            driver.reset()
        return True


async def _identify(driver: Driver, name: str, alive: Callable[[], None]) -> Nameplate:
    backoff, logged = Backoff(), None
    while True:
        alive()
        try:
            nameplate = await driver.identify()
        except DeviceError as error:
            if str(error) != logged:
                _log.warning("%s: %s; trying again", name, logged := str(error))
            await asyncio.sleep(backoff.next_delay_s())
        else:
            if nameplate.uncontrollable:
                _log.info("%s: monitoring only: %s", name, nameplate.uncontrollable)
            return nameplate
