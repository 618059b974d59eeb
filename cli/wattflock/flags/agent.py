"""For the commands that talk to the agent that runs on this machine."""

from pathlib import Path
from typing import Any

from wattflock_agent.household import local_socket
from wattflock_agent.installation import Installation

INSTALLED_CONFIG = Path("/etc/wattflock/agent.toml")


def ask_agent(config: Path, request: dict[str, Any]) -> dict[str, Any]:
    return local_socket.ask(Installation(config).local.beside_journal(local_socket.SUFFIX), request)
