"""Makes the fleet follow the server's events: as programs, prices, a node's limits and reserves."""

import hashlib
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

from wattflock_controller.grid.node_limits import NodeLimit
from wattflock_controller.grid.reserve import Outage
from wattflock_controller.links.base import LinkContext, LinkError

from .events import Event, NotUnderstoodError, Order, Step, one_at_a_time, printable
from .prices import follow_prices
from .programs import EventPrograms
from .settings import OpenAdrSettings

_VERSION = 1
_DAY_S = 86_400
_AHEAD_DAYS = 8  # an event that lasts longer is lengthened each day
_BEHIND_S = 7 * _DAY_S  # and its start moves up once in this time
_MOST_NOTES = 20
_MOST_OUTAGES = 200  # of one event at a time. The later ones follow as these end


class Mapping:
    """It stores the last whole listing, so the events go on through a restart while the server is down."""

    def __init__(self, settings: OpenAdrSettings, context: LinkContext, node: str | None = None) -> None:
        """Limits on import and export apply to `node`."""
        self._node = node
        self._context = context
        stored = context.recall() or {}
        if stored.get("version", _VERSION) > _VERSION:
            raise LinkError("What this link stored is from a newer wattflock")
        self.events = {event.id: event for event in map(Event.model_validate, stored.get("events", ()))}
        self.progress: dict[str, Any] = stored.get(
            "progress", {}
        )  # the protocol's own, such as the reports it has sent
        self.problems: list[str] = []
        # An event is read again if a setting that gives it its meaning has changed.
        meaning = settings.model_dump_json(
            include={*OpenAdrSettings.model_fields, "node", "outage_soc"} - {"url", "ca"}
        )
        self.settings_revision = hashlib.sha256(meaning.encode()).hexdigest()[:8]
        self._programs = EventPrograms(context, settings.priority, stored.get("programs", {}))

    def take(self, events: Iterable[Event]) -> None:
        """A whole listing. An event that is not in it is cancelled."""
        self.events = {event.id: event for event in events}

    def follow(self, now_s: float) -> None:
        """Call it regularly, whether or not the server answers."""
        if self._context.stopping.is_set():  # another controller may have taken over
            return
        since_s = now_s // _BEHIND_S * _BEHIND_S - _DAY_S
        until_s = (now_s // _DAY_S + _AHEAD_DAYS) * _DAY_S
        events = sorted(self.events.values(), key=lambda event: event.priority)
        name = self._context.name
        self.problems = []
        # Limits and reserves come first, so that no new order runs without them.
        limits = tuple(limit for limit in self._limits(events, since_s, until_s) if limit.end_s > now_s)
        self._context.operator_state.take_from_link(name, limits, self._outages(events, since_s, until_s, now_s))
        self.problems += self._programs.follow(events, since_s, until_s, datetime.fromtimestamp(now_s, UTC))
        prices: dict[Order, str] = {"price_per_mwh": name, "export_price_per_mwh": f"{name[:57]}-export"}
        for order, series in prices.items():
            try:
                follow_prices(self._context, series, order, events, since_s, until_s, now_s)
            except NotUnderstoodError as error:
                self.problems.append(str(error))
        self.store()

    def store(self) -> None:
        events = [event.model_dump(mode="json") for event in self.events.values()]
        stored = {
            "version": _VERSION,
            "events": events,
            "programs": self._programs.stored,
            "progress": dict(self.progress),
        }
        if stored != self._context.recall():
            self._context.remember(stored)

    def show_health(self, now_s: float, problems: Iterable[str] = ()) -> None:
        """An order that is set aside raises the alarm, since the grid operator is counting on it."""
        current = [event for event in self.events.values() if event.end_s > now_s]
        notes = [f"“{event.name}”: {reason}" for event in current for reason in event.set_aside]
        notes += [
            f"“{event.name}”: an operator has stopped it" for event in current if self._programs.is_overruled(event)
        ]
        ignored = [f"“{event.name}”" for event in current if _is_missed(event)]
        found = [*self.problems, *problems, *([f"Set aside: {', '.join(ignored[:5])}"] if ignored else [])]
        summary = f"It has {len(current)} current event{'' if len(current) == 1 else 's'}"
        self._context.health.works(summary, tuple(notes[:_MOST_NOTES]), ". ".join(found[:5]) or None)

    def _limits(self, events: list[Event], since_s: float, until_s: float) -> tuple[NodeLimit, ...]:
        def layered(*orders: Order) -> list[Step]:
            return one_at_a_time(event.steps(order, since_s, until_s) for order in orders for event in events)

        node = self._node
        imports = layered("import_limit_w", "usual_import_limit_w")
        exports = layered("export_limit_w", "usual_export_limit_w")
        if node is None or not (imports or exports):
            return ()
        if node not in self._context.runner.grid.topology.names:
            self.problems.append(f"Its limits are not kept, because the topology has no node {node}")
            return ()
        limits = [NodeLimit(node, *step[:2], step.value, None) for step in imports]
        return (*limits, *(NodeLimit(node, *step[:2], None, step.value) for step in exports))

    def _outages(self, events: list[Event], since_s: float, until_s: float, now_s: float) -> tuple[Outage, ...]:
        return tuple(
            Outage(
                name=printable(event.name, 64),
                start=datetime.fromtimestamp(start_s, UTC),
                end=datetime.fromtimestamp(end_s, UTC),
                soc=soc,
            )
            for event in events
            for start_s, end_s, soc in _ahead(event.steps("reserve_soc", since_s, until_s), now_s)[:_MOST_OUTAGES]
        )


def _ahead(steps: list[Step], now_s: float) -> list[Step]:
    return [step for step in steps if step.end_s > now_s and step.end_s - step.start_s >= 1]


def _is_missed(event: Event) -> bool:
    is_ignored = bool(event.set_aside) and not (event.orders or event.reports)
    return is_ignored or event.misses_an_order
