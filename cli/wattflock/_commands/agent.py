import sys
from pathlib import Path

from wattflock._running import run_until_stopped
from wattflock_agent._config import AgentConfig
from wattflock_agent._device import DeviceError
from wattflock_agent._journal import JournalError
from wattflock_agent._service import run_agent
from wattflock_protocols._config import load_toml


def agent(*, config: Path) -> None:
    """Run the agent beside one device until it is stopped. Stopping it gives the device back to its owner.

    Example: `wattflock agent --config /etc/wattflock/agent.toml`

    Parameters
    ----------
    config
        A TOML file, described in docs/agent.md.
    """
    settings = load_toml(config, AgentConfig)
    try:
        run_until_stopped(run_agent(settings))
    except (DeviceError, JournalError) as error:
        sys.exit(f"wattflock: the owner's settings may not be back yet: {error}. The next start tries again")
