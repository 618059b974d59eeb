import asyncio
import logging
import sys
from pathlib import Path

from wattflock._running import run_until_stopped
from wattflock_agent import _service
from wattflock_agent._config import AgentConfig, BrokerConfig
from wattflock_agent._device import DeviceError
from wattflock_agent._journal import JournalError
from wattflock_agent._systemd import notify_alive
from wattflock_protocols._config import load_toml
from wattflock_protocols._link import Broker


def agent(*, config: Path, broker: str | None = None, restore: bool = False) -> None:
    """Run the agent beside one device until it is stopped. Stopping it gives the device back to its owner.

    Example: `wattflock agent --config /etc/wattflock/agent.toml`

    Parameters
    ----------
    config
        A TOML file, described in docs/agent.md.
    broker
        Use this broker, as mqtt://HOST:PORT, in place of the config's.
    restore
        Only put back the owner's settings, if a killed agent left any changed, and exit.
    """
    settings = load_toml(config, AgentConfig)
    if broker:
        settings = settings.model_copy(update={"broker": BrokerConfig(url=Broker.from_url(broker))})
    try:
        if not restore:
            run_until_stopped(_service.run_agent(settings, alive=notify_alive))
        elif asyncio.run(_service.restore(settings)):
            logging.info("the owner's settings are back")
    except (DeviceError, JournalError) as error:
        sys.exit(f"wattflock: the owner's settings may not be back yet: {error}. The next start tries again")
