"""One cycle's decision: the table, a target and the time in, setpoints out. No I/O and no state."""

from typing import Annotated

import numpy as np
from pydantic import Field

from wattflock_controller._arrays import Flags, Floats
from wattflock_protocols._config import Section

from ._following import expected_error_w, follows
from ._stepped import decide_stepped
from ._table import FleetTable, Orders
from ._target import Target
from ._wbs import Scheme, allocate

_LEVELLING_HORIZON_H = 0.25
_WORTH_CORRECTING = 0.001  # of the fleet's power: less than this is noise


class Dispatch(Section):
    cycle_s: Annotated[float, Field(ge=0.05, le=300)] = 2.0
    lease_s: Annotated[float, Field(gt=0, le=3600)] = 10.0
    stepped_lease_s: Annotated[float, Field(gt=0, le=3600)] = 1800.0  # long, so that a network blip costs no flash
    scheme: Scheme = "level"


def decide(table: FleetTable, target: Target, now: float, settings: Dispatch) -> Orders:
    """Stepped units take the sustained part of the target, and continuous units all that remains."""
    online, ttl_s = table.online(now), _ttl_s(table, settings)
    holding = table.leased(now) | (online & ~np.isnan(table.in_force_w))
    if target.power_w is None:
        rows = np.flatnonzero(holding)  # even the silent, which may still be listening
        return Orders(rows, np.full(len(rows), np.nan), ttl_s[rows])

    ready = table.usable(now) & table.continuous
    stepped = decide_stepped(table, target.sustained_w, now, ttl_s, alone=not ready.any())
    power_w = _continuous_w(table, online, ready, target.power_w - stepped.expected_w, now, settings)
    power_w[stepped.rows] = stepped.setpoint_w
    withdrawn = holding & ~table.in_service
    power_w[withdrawn] = np.nan
    rows = np.concatenate((np.flatnonzero(ready | withdrawn), stepped.rows))
    return Orders(rows, power_w[rows], ttl_s[rows])


def _continuous_w(
    table: FleetTable, online: Flags, ready: Flags, target_w: float, now: float, settings: Dispatch
) -> Floats:
    leased = table.leased(now + settings.cycle_s / 2) & table.continuous
    # A silent unit may well still be running, and a unit that takes commands slowly must keep its last.
    silent = leased & ~online
    held = leased & ready & (now - table.changed_at < table.command_spacing_s - 1e-6)
    free = ready & ~held

    power_w = np.where(silent | held, table.sent_w, 0.0)
    power_w[free] = _split(table, free, target_w - power_w.sum(), settings)

    error_w = expected_error_w(power_w, table.obedient_w, table.lasting_error_w).sum(where=ready | silent)
    if abs(error_w) > _WORTH_CORRECTING * table.rating_w.sum(where=ready):
        # Laggards keep their share and no more. Asking more of them would feed their error back.
        able = free & follows(table.lasting_error_w, table.obedient_w, table.rating_w)
        power_w[able] = _split(table, able, power_w.sum(where=able) - error_w, settings)
    return power_w


def _split(table: FleetTable, among: Flags, power_w: float, settings: Dispatch) -> Floats:
    hours = settings.cycle_s / 3600
    fleet = table.fleet(among)
    shares = allocate(fleet, power_w * hours, hours, settings.scheme, horizon_hours=_LEVELLING_HORIZON_H)
    return shares.energy_wh / hours


def _ttl_s(table: FleetTable, settings: Dispatch) -> Floats:
    """Long enough to outlast a lost report and a lost setpoint, if the unit allows it."""
    lease_s = np.where(table.stepped, settings.stepped_lease_s, settings.lease_s)
    return np.minimum(np.maximum(lease_s, 2 * (table.poll_s + settings.cycle_s)), table.max_lease_s)
