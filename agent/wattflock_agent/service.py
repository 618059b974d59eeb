"""`wattflock agent`: wires a config to a device, a journal and a broker."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import closing

from wattflock_protocols import InputError
from wattflock_protocols.broker import Backoff

from .config import AgentConfig
from .devices.driver import DeviceError, Driver, Nameplate
from .devices.drivers import open_driver
from .household.access import Job, beside_the_agent, local_jobs
from .household.household import Household
from .household.local_socket import Answering
from .installation import Installation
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
    pairing_code: str | None = None,
) -> None:
    """Run until cancelled, then give the device back. `alive` is called at each poll."""
    access = BrokerAccess(config)
    driver = open_driver(config.device, config.battery)
    journal = Journal(config.journal if durable else None, asyncio.get_running_loop().time())
    try:
        household = Household(config, str(access.address), durable=durable)
        actions: dict[str, Answering] = {"choose": household.choose}
        jobs = local_jobs(config, household.status, actions, durable=durable, pairing_code=pairing_code)
        async with beside_the_agent([*jobs, household.keep_files, *_home_assistant(config, access, household)]):
            agent = Agent(config, driver, await _identify(driver, config.name, alive), journal)
            uplink = network(access, agent)
            household.attach(agent, uplink)
            await _work(agent, uplink, alive)
    finally:
        driver.reset()
        journal.close()


async def install_and_run(installation: Installation, alive: Callable[[], None]) -> None:
    """If the config is not complete, the page first leads an installer through the rest."""
    if installation.next_step():
        _log.warning("the agent is not set up yet. To set it up on its page, run: sudo wattflock pair")
        local = installation.local
        actions: dict[str, Answering] = {name: getattr(installation, name) for name in ("probe", "save", "join")}
        with closing(Journal(local.journal, 0.0)):  # for its lock
            async with beside_the_agent(local_jobs(local, installation.status, actions)):
                await installation.wait(alive)
    await run_agent(installation.config(), alive=alive)


async def _work(agent: Agent, uplink: Uplink, alive: Callable[[], None]) -> None:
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


def _home_assistant(config: AgentConfig, access: BrokerAccess, household: Household) -> list[Job]:
    if config.home_assistant is None:
        return []
    home = config.home_assistant.url
    if any((home.host, home.port) == (fleet.host, fleet.port) for fleet in access.brokers):
        raise InputError(
            "home_assistant.url is the fleet's broker, so the fleet could change the owner's limits. "
            "Give the home's own broker"
        )
    from .household.home_assistant import HomeAssistantLink  # only now, to spare memory

    return [HomeAssistantLink(config.home_assistant, household).run]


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
