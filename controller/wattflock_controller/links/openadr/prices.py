"""The events' prices as a series, which programs and settlement can name."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.summary import summarise
from wattflock_controller.links.base import LinkContext
from wattflock_controller.store import schema
from wattflock_controller.store.uploads import to_row

from .events import Event, NotUnderstoodError, Order, Step, one_at_a_time

LAYOUT = "OpenADR"
_KEPT_S = 400 * 86_400
_HOUR_S = 3600


def follow_prices(
    context: LinkContext, name: str, order: Order, events: Sequence[Event], since_s: float, until_s: float, now_s: float
) -> None:
    """`events` are in order of priority. A price whose time has begun stays, even if its event is deleted.

    The past is never changed, or a tariff would take the place of a peak price once the peak's event is deleted.
    """
    catalog = context.runner.catalog
    priced = [event for event in events if order in event.orders]
    before = catalog.prices.get(name)
    if name in catalog.uploads and (before is None or before.layout != LAYOUT):
        if priced:
            raise NotUnderstoodError(f"Its prices are not taken, because an upload has the name {name}")
        return
    units = {f"{event.currency}/MWh" for event in priced} | ({str(before.unit)} if before else set())
    if len(units) > 1:
        raise NotUnderstoodError(f"Its prices are not taken, because they are in {' and '.join(sorted(units))}")
    earlier = [Step(*row) for row in zip(before.start_s, before.end_s, before.values, strict=True)] if before else []
    past = [step for step in earlier if now_s - _KEPT_S < step.start_s <= now_s]
    ended = [step for step in past if step.end_s <= now_s]
    steps = one_at_a_time([ended, *(_hourly(event.steps(order, since_s, until_s)) for event in priced), past])
    if past and past[-1].end_s > now_s and _differs_before(now_s, past[-1], steps):
        steps = one_at_a_time([[past[-1]._replace(end_s=now_s)], steps])
    if steps == earlier:
        return
    if not steps:
        catalog.remove(name)
        context.writer.delete(schema.uploads, name=name)
        return
    start_s, end_s, values = np.array(steps).T
    zone = context.operator_state.timezone
    series = Series(name, LAYOUT, "price", "price", units.pop(), start_s, end_s - start_s, values, timezone=zone)
    catalog.add(name, series, summarise(series))
    context.writer.put(schema.uploads, to_row(name, series))
    context.operator_state.audit(context.actor, f"updated the prices {name}", f"{len(series)} rows")


def _differs_before(now_s: float, running: Step, steps: list[Step]) -> bool:
    return any(step.value != running.value for step in steps if step.start_s < now_s and step.end_s > running.start_s)


def _hourly(steps: list[Step]) -> list[Step]:
    """A planner needs steps to work with, and a price may last for days."""
    pieces = []
    for start_s, end_s, value in steps:
        hours = (
            range(math.floor(start_s / _HOUR_S) + 1, math.ceil(end_s / _HOUR_S)) if end_s - start_s > _HOUR_S else ()
        )
        edges_s = [start_s, *(float(hour * _HOUR_S) for hour in hours), end_s]
        pieces += [Step(first_s, last_s, value) for first_s, last_s in pairwise(edges_s)]
    return pieces
