"""/healthz and /metrics."""

from collections.abc import Iterator
from typing import get_args

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from pydantic import BaseModel, Field

from wattflock_controller.cluster.seats import COORDINATOR
from wattflock_controller.operations.conditions import AlarmKind
from wattflock_controller.runtime.controller import Controller
from wattflock_controller.web.context import Bearer, Context, viewer
from wattflock_controller.web.schemas import Role, role_of
from wattflock_protocols.broker import is_loopback
from wattflock_protocols.errors import DropReason

router = APIRouter(tags=["Monitoring"])


class Healthz(BaseModel):
    role: Role
    cycling: bool
    broker: bool
    database: bool
    problems: list[str] = Field(default=[], description="The kinds of alarm that this server itself is raising")


@router.get("/healthz")
async def healthz(context: Context, response: Response, strict: bool = False) -> Healthz:
    """Whether the controller works. It needs no token.

    The status is 503 if the cycle has stopped, which a restart may cure. With `strict`, which is for a monitor, it is
    also 503 if there is any problem. `broker` is true only if the broker takes new connections too.
    """
    controller = context.controller
    problems = set(controller.server_problems())
    if not controller.mqtt.subscribed.is_set():
        problems.add("broker")
    if controller.writer.problem:
        problems.add("database")
    response.status_code = 200 if controller.cycling and not (strict and problems) else 503
    return Healthz(
        role=role_of(controller.assignment.seat),
        cycling=controller.cycling,
        broker="broker" not in problems,
        database="database" not in problems,
        problems=sorted(problems),
    )


@router.get("/metrics", response_class=Response)
async def metrics(request: Request, context: Context, bearer: Bearer) -> Response:
    """Metrics for Prometheus. It needs a viewer's token unless the control room is for this machine alone."""
    if context.config.public_hosts or not is_loopback(context.config.host):
        await viewer(request, context, bearer)
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_FleetCollector(context.controller))
    return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)


class _FleetCollector(Collector):
    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def collect(self) -> Iterator[Metric]:
        controller, meaning = self._controller, "From when the last cycle was due until it was over"
        coordinating = controller.assignment.seat == COORDINATOR
        yield GaugeMetricFamily("wattflock_coordinator", "1 on the controller that speaks for the fleet", coordinating)
        yield GaugeMetricFamily("wattflock_cycle_seconds", meaning, controller.cycle_took_s)
        yield CounterMetricFamily("wattflock_cycles", "Cycles that have come due", controller.cycles)
        yield CounterMetricFamily("wattflock_cycles_late", "Cycles that were late", controller.cycles_late)
        dropped = CounterMetricFamily("wattflock_messages_dropped", "Bad MQTT messages", labels=["reason"])
        for reason in get_args(DropReason):
            dropped.add_metric([reason], controller.dropped[reason])
        yield dropped
        if coordinating:
            yield from self._fleet()

    def _fleet(self) -> Iterator[Metric]:
        controller = self._controller
        snapshot, totals = controller.snapshot, controller.snapshot.totals
        for name, value, meaning in (
            ("target_watts", totals.target_w, "The target. Positive charges; absent while idle"),
            ("delivered_watts", totals.delivered_w, "Measured power under a lease"),
            ("up_watts", totals.up_w, "The discharge on offer"),
            ("down_watts", totals.down_w, "The charge on offer"),
            ("stored_watt_hours", totals.stored_wh, "Energy in the online units"),
            ("score", snapshot.score, "The running regulation's score"),
            ("fairness_jain", snapshot.use.jain, "Jain's index of use in the running program"),
            ("fairness_entropy", snapshot.use.entropy, "The entropy index of use in the running program"),
            ("emergency_stop", bool(controller.operator_state.stopped_by), "1 while the emergency stop is on"),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"wattflock_{name}", meaning, value)

        units = GaugeMetricFamily("wattflock_units", "Units in each state", labels=["state"])
        for state, count in snapshot.count_states().items():
            units.add_metric([state], count)
        alarms = GaugeMetricFamily("wattflock_alarms", "Alarms that have not cleared", labels=["kind"])
        active = [alarm.kind for alarm in controller.operator_state.alarms() if alarm.cleared_ms is None]
        for kind in get_args(AlarmKind):
            alarms.add_metric([kind], active.count(kind))
        yield from (units, alarms)
