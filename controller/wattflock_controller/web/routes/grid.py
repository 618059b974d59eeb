"""The tree of feeders and transformers, and outages to prepare for."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, Path, Query
from pydantic import BaseModel, Field

from wattflock_controller.cluster.seats import COORDINATOR
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.runtime.controller import Controller
from wattflock_controller.web.context import Context, Operator, problem
from wattflock_controller.web.questions import for_every_seat
from wattflock_controller.web.schemas import Limit, Offset

from .fleet import group_ratings

router = APIRouter(tags=["Grid"])


_COUNTS = "units", "short_of_reserve", "taken_for_grid", "units_silent", "units_with_load"


class Backup(BaseModel):
    units: int
    least_backup_h: float | None = Field(description="How long the worst-off home's battery would carry it, up to 24")
    mean_backup_h: float | None
    short_of_reserve: int = Field(description="Units under the reserve that the controller has raised")
    taken_for_grid: int = Field(description="Units taken from their owners for a rating or a reserve, with no program")
    units_silent: int = Field(default=0, description="Their homes count at their last load, so the flow is in doubt")
    units_with_load: int = Field(default=0, description="Online units whose load is known, which the hours are of")


class NodeOut(Backup):
    name: str
    parent: str | None
    depth: int
    rating_w: float
    load_w: float = Field(description="Without the batteries")
    flow_w: float = Field(description="With them. Negative is export")


class GridOut(BaseModel):
    fleet: Backup
    unplaced: int = Field(description="Units that the topology does not name, which no rating limits")
    total: int
    nodes: list[NodeOut] = Field(description="Each parent, and then its children")


@router.get("/grid")
async def grid(
    context: Context, limit: Limit = 500, offset: Offset = 0, above: Annotated[float, Query(ge=0, le=10)] = 0.0
) -> GridOut:
    """The loading and the backup time of each node of the topology.

    A node is left out if it, and every node beneath it, carries less than the share `above` of its rating.
    """
    seats = await _grid.ask(context, above)
    nodes = {node.name: node for seat in seats for node in seat.nodes}  # the coordinator's only if nobody else has it
    assert context.controller.snapshot.loading is not None
    shown = [nodes[name] for name in context.controller.snapshot.loading.topology.names if name in nodes]
    fleet, unplaced = _added([seat.fleet for seat in seats]), sum(seat.unplaced for seat in seats)
    return GridOut(fleet=fleet, unplaced=unplaced, total=len(shown), nodes=shown[offset : offset + limit])


def _added(parts: list[Backup]) -> Backup:
    timed = [
        (part.least_backup_h or 0.0, part.mean_backup_h, part.units) for part in parts if part.mean_backup_h is not None
    ]
    least_h, mean_h, units = np.reshape(timed, (-1, 3)).T
    return Backup(
        **{name: sum(getattr(part, name) for part in parts) for name in _COUNTS},
        least_backup_h=least_h.min() if timed else None,
        mean_backup_h=round(np.average(mean_h, weights=units), 2) if timed else None,
    )


@for_every_seat("_grid")
def _grid(controller: Controller, query: float) -> GridOut:
    """The coordinator's has every node, and another seat's those of the feeders that it has units under."""
    snapshot, above = controller.snapshot, query
    assert snapshot.loading is not None
    table, (topology, flow_w, load_w, backup_h, *_) = snapshot.table, snapshot.loading
    tree, timed = topology.tree, table.online(snapshot.now) & ~np.isnan(backup_h)
    counted = (
        np.ones(len(table)),
        timed,
        np.where(timed, backup_h, 0),
        table.short_of_reserve(snapshot.now),
        table.for_grid,
        ~table.online(snapshot.now) & table.in_service,
    )
    units, timed_units, hours, short, taken, silent = (tree.add_up(table.node, values) for values in counted)
    least_h = np.full(len(units), np.inf)
    for layer in (np.zeros(len(units), np.intp), *tree.layers):
        np.minimum.at(least_h, layer[table.node[timed]], backup_h[timed])

    def backup(node: int) -> Backup:
        return Backup(
            units=round(units[node]),
            least_backup_h=round(least_h[node], 2) if timed_units[node] else None,
            mean_backup_h=round(hours[node] / timed_units[node], 2) if timed_units[node] else None,
            short_of_reserve=round(short[node]),
            taken_for_grid=round(taken[node]),
            units_silent=round(silent[node]),
            units_with_load=round(timed_units[node]),
        )

    shown = np.flatnonzero(tree.add_up(np.arange(len(units)), np.abs(flow_w) / tree.rating_w >= above))
    nodes = [
        NodeOut(
            **dict(backup(node)),
            name=topology.names[node],
            parent=topology.names[tree.parent[node]] or None,
            depth=len(tree.paths[node]),
            rating_w=tree.rating_w[node],
            load_w=round(load_w[node], 1),
            flow_w=round(flow_w[node], 1),
        )
        for node in shown[1:].tolist()
        if controller.assignment.seat == COORDINATOR or units[tree.paths[node][0]]
    ]
    return GridOut(fleet=backup(0), unplaced=int((table.node == 0).sum()), total=len(shown[1:]), nodes=nodes)


@router.get("/outages")
async def list_outages(context: Context) -> dict[int, Outage]:
    """The outages that were entered one by one and are not over, each under its number."""
    return context.controller.operator_state.outages_ahead()


@router.post("/outages", status_code=201)
async def add_outage(outage: Outage, context: Context, operator: Operator) -> dict[int, Outage]:
    """Prepares the fleet, or one group, for a storm or for load shedding. The response has the outage's number."""
    controller = context.controller
    if outage.group and outage.group not in await group_ratings(context):
        raise problem(409, "group", "There is no such group")
    number = controller.operator_state.add_outage(outage, operator)
    await context.stored()
    return {number: outage}


@router.delete("/outages/{number}", status_code=204)
async def cancel_outage(number: Annotated[int, Path(ge=1)], context: Context, operator: Operator) -> None:
    """Stops preparing for an outage."""
    if not context.controller.operator_state.cancel_outage(number, operator):
        raise problem(404, "number", "There is no such outage")
    await context.stored()
