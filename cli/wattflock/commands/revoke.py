from pathlib import Path

from wattflock.credentials import actor, open_registry
from wattflock.flags.options import Json
from wattflock.output import print_result
from wattflock_controller.identity import registry
from wattflock_controller.identity.members import valid_name
from wattflock_protocols import InputError


def revoke(*names: str, config: Path, as_json: Json = False) -> None:
    """Cut units off at once. Their stored energy is kept, and `wattflock enroll` lets them join again.

    Example: `wattflock revoke feeder-1/home-1 --config controller.toml`

    Parameters
    ----------
    names
        The names under which the units were enrolled, such as GROUP/ID.
    config
        The controller's config.
    """
    if not (checked := list(dict.fromkeys(map(valid_name, names)))):
        raise InputError("name a unit to revoke, as GROUP/ID")
    with open_registry(config) as (engine, _):
        registry.revoke(engine, checked, actor())
    print_result({"revoked": checked}, as_json=as_json)
