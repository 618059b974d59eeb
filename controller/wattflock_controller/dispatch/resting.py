"""The SOC at which regulation keeps each unit."""

import numpy as np

from wattflock_controller.foundation.arrays import Floats

from .table import FleetTable
from .target import Basis, Resting

_LEAST_ROOM = 0.05  # of SOC, between a resting SOC and either limit
_STEPPED_ROOM = 0.07  # for one turn of charging
_BASELINE_MARGIN = 0.2  # of the range between the reserve and the ceiling


def resting_soc(table: FleetTable, resting: Resting, basis: Basis) -> Floats:
    """A home in backup mode rests as high as the signal allows, but not above what its own mode would keep."""
    usual = _usual_soc(table, resting, basis)
    highest = table.soc_max - np.where(table.stepped, _STEPPED_ROOM, max(resting.backup_room, _LEAST_ROOM))
    return np.where(table.keeps_backup > 0, np.maximum(np.fmin(table.baseline_soc, highest), usual), usual)


def levelled_soc(table: FleetTable, resting: Resting, basis: Basis) -> Floats:
    """Each SOC as levelling should see it, so that levelling does not take the backup homes down to the others."""
    if not (table.keeps_backup > 0).any():
        return table.soc
    return np.maximum(table.soc - resting_soc(table, resting, basis) + _usual_soc(table, resting, basis), 0.0)


def _usual_soc(table: FleetTable, resting: Resting, basis: Basis) -> Floats:
    floor_soc = table.floor_soc
    span = table.soc_max - floor_soc
    if resting.soc is not None:
        room = np.minimum(_LEAST_ROOM, span / 2)
        return np.minimum(np.maximum(floor_soc + room, resting.soc), table.soc_max - room)
    usual = floor_soc + resting.share_of_range * span
    if basis == "battery":
        return usual
    # Near to what the owner's mode would hold, with room to go both ways.
    owners_soc = np.clip(
        table.baseline_soc, floor_soc + _BASELINE_MARGIN * span, table.soc_max - _BASELINE_MARGIN * span
    )
    return np.where(np.isnan(owners_soc), usual, owners_soc)
