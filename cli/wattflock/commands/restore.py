import signal
from pathlib import Path

from wattflock.credentials import actor
from wattflock.flags.options import Json
from wattflock.output import print_result
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.restore import restore_backup
from wattflock_protocols.config import load_toml


def restore(file: Path, /, *, config: Path, as_json: Json = False) -> None:
    """Load a backup into an empty database, SQLite or PostgreSQL. Do it before the controller first starts there.

    Example: `wattflock restore wattflock-20261101T030000Z.zip --config controller.toml`

    Parameters
    ----------
    file
        What `wattflock backup` wrote, from either kind of database.
    config
        The config that names the new database and data_dir. To get the old one: `unzip FILE controller.toml`
    """
    settings = load_toml(config, ControllerConfig)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that being stopped removes what was made
    manifest = restore_backup(file, settings.database.url, settings.data_dir, actor())
    result = {
        "created": manifest.created.isoformat(),
        "revision": manifest.revision,
        "rows": manifest.rows,
        "files": manifest.files,
    }
    print_result(result, as_json=as_json)
