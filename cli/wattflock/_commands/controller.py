from pathlib import Path

from wattflock._running import run_until_stopped
from wattflock_controller._config import ControllerConfig
from wattflock_controller._service import run_controller
from wattflock_protocols._config import load_toml


def controller(*, config: Path) -> None:
    """Run the controller until it is stopped. Stopping it gives every unit back to its owner.

    Example: `wattflock controller --config controller.toml`

    Parameters
    ----------
    config
        A TOML file, described in docs/controller.md.
    """
    run_until_stopped(run_controller(load_toml(config, ControllerConfig)))
