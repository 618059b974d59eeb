from pathlib import Path
from typing import Annotated

from wattflock.flags.options import within
from wattflock.running import run_until_stopped
from wattflock_controller.app import run_controller
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_protocols.config import load_toml
from wattflock_protocols.service_user import become_owner_of


def controller(*, config: Path, port: Annotated[int | None, within(0, 65_535)] = None) -> None:
    """Run the controller until it is stopped. Stopping it gives every unit back to its owner.

    Example: `wattflock controller --config controller.toml`

    Parameters
    ----------
    config
        A TOML file, described in docs/reference/config.md.
    port
        The control room's port, in place of the config's.
    """
    settings = load_toml(config, ControllerConfig)
    become_owner_of(settings.data_dir)
    if port is not None:
        settings = settings.model_copy(update={"web": settings.web.model_copy(update={"port": port})})
    run_until_stopped(run_controller(settings))
