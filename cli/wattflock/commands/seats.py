from pathlib import Path
from typing import Annotated

from wattflock.credentials import actor, database
from wattflock.flags.options import Json, within
from wattflock.output import print_result
from wattflock_controller.cluster.seats import rearrange, seating
from wattflock_controller.grid.topology import load_topology
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_protocols import InputError
from wattflock_protocols.config import load_toml


def seats(*, config: Path, count: Annotated[int | None, within(1, 1000)] = None, as_json: Json = False) -> None:
    """Show a cluster's seats, or say how many there are. Controllers beyond that number stand by.

    Example: `wattflock seats --count 2 --config controller.toml`

    Parameters
    ----------
    config
        The config of any controller of the cluster.
    count
        Spread the groups evenly over this many seats. Dispatch pauses for a few cycles.
    """
    settings = load_toml(config, ControllerConfig)
    if settings.cluster is None:
        raise InputError(f"{config} has no [cluster] table. docs/guides/cluster.md says how to set one up")
    with database(settings) as engine:
        if count:
            rearrange(engine, count, load_topology(settings.grid).groups_together(), actor())
        with engine.connect() as connection:
            rows = [{"holder": holder, "groups": sorted(groups)} for holder, groups in seating(connection)]
    if as_json:
        print_result({"seats": rows}, as_json=True)
        return
    for number, row in enumerate(rows):
        print(f"seat {number}: {row['holder'] or 'vacant'}, with {', '.join(row['groups'] or ()) or 'no groups'}")
