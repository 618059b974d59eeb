import logging
import signal
from pathlib import Path

from wattflock.flags.options import Json
from wattflock.output import print_result
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.backup import back_up
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml


def backup(*, config: Path, out: str, as_json: Json = False) -> None:
    """Copy the controller's database, config and keys to one private file. The controller may be running.

    Example: `wattflock backup --config controller.toml --out /var/backups/wattflock/`

    Parameters
    ----------
    config
        The controller's config.
    out
        The file to write, or a folder in which to write one named for the time in UTC.
    """
    if out.endswith("/") and not Path(out).is_dir():  # as a Path it would lose the slash, and become a file
        raise InputError(f"there is no folder {out}. Make it first")
    settings = load_toml(config, ControllerConfig)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that being stopped removes the partial file
    logging.getLogger("sqlalchemy.pool").setLevel(logging.CRITICAL)  # it logs a traceback if stopped amid a read
    path, manifest = back_up(settings.database.url, settings.data_dir, config, Path(out))
    result = {
        "backup": str(path),
        "bytes": path.stat().st_size,
        "created": manifest.created.isoformat(),
        "revision": manifest.revision,
        "rows": manifest.rows,
        "files": manifest.files,
    }
    print_result(result, as_json=as_json)
