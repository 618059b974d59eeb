"""Puts a controller together: broker, database, cycle and control room."""

import asyncio
import gc
import logging
import math
import ssl
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from sqlalchemy import Engine

from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker, authority, is_loopback
from wattflock_protocols.secret_files import read_private

from .accounts.agreements import load_agreements
from .cluster.peers import Peers
from .cluster.seats import COORDINATOR, SeatAssignment, Seats, next_epoch
from .feeds.signal_file import read_signal
from .feeds.signals import Recording
from .foundation.broker_process import restart_broker
from .foundation.embedded_broker import plain_nats, running_nats
from .foundation.folder_lock import only_controller_of
from .foundation.mqtt_client import MqttClient
from .foundation.processes import in_background, in_task
from .foundation.worker_pool import WorkerPool
from .grid.topology import load_topology
from .health.brokers import BrokerCheck
from .health.watch import HealthWatch
from .identity.certificate_service import CertificateService
from .operations.fault_injection import FaultInjection
from .operations.notifier import AlarmSource, Notifier
from .runtime.config import ControllerConfig, WebConfig
from .runtime.controller import Cluster, Controller, SharedResources
from .runtime.coordinator import Coordinator
from .runtime.group_controller import GroupController
from .runtime.learning import keep_learning
from .runtime.link_threads import keep_linked
from .runtime.notices import NoticeSender
from .store import schema
from .store.database import open_database
from .store.queries import load
from .store.writer import Writer
from .web.app import create_app
from .web.auth import Access
from .web.context import WebContext
from .web.enrolment import create_enrolment_app
from .web.questions import answer
from .web.server import WebCertificate, serving

_log = logging.getLogger(__name__)

_FIRST_CONTACT_S = 5
_NO_USERS = "nobody can sign in yet. Run: wattflock user add NAME --role operator --config FILE"


@dataclass
class Application:
    resources: SharedResources
    context: WebContext
    url: str

    @property
    def controller(self) -> Controller:
        return self.context.controller

    @property
    def broker(self) -> Broker:
        return self.resources.mqtt.broker

    @property
    def access(self) -> Access:
        return self.context.access

    async def run(self) -> None:
        """Until cancelled. In a cluster, each seat assignment gets a new controller."""
        while cluster := self.resources.cluster:
            with self.controller.active():
                async with in_task(self.controller.run()) as task:
                    while cluster.seats.assignment is self.controller.assignment and not task.done():
                        await asyncio.sleep(0.05)
            self.context.controller = _controller(self.resources, cluster.seats.assignment)
        await self.controller.run()


@asynccontextmanager
async def open_application(
    config: ControllerConfig, recordings: Mapping[str, Recording], drills: FaultInjection | None = None
) -> AsyncIterator[Application]:
    """All but the cycles. It comes down in reverse, so the fleet is released while the broker is still up."""
    topology = load_topology(config.grid)
    agreements = load_agreements(config.owners)
    web, links = config.web, config.links.by_name()
    for link in links.values():
        link.check()
    async with AsyncExitStack() as stack:
        stack.enter_context(only_controller_of(config.data_dir))
        engine = open_database(config.database.url, config.data_dir)
        stack.callback(engine.dispose)
        certificates = CertificateService(engine, config.fleet, config.data_dir) if config.fleet else None
        access, writer, cluster = Access(engine), Writer(engine, config.data_dir), None
        web_tls = _web_tls(web, certificates, access)
        mqtt, restart = await _mqtt(stack, config, certificates)
        brokers = BrokerCheck(mqtt.brokers, certificates, restart if config.health.restart_broker else None)
        health = HealthWatch(config.health, config.data_dir, engine, brokers, certificates, web.certificate)
        if web_tls and web.certificate:
            health.renew_web_certificate = WebCertificate(web_tls, web.certificate, web.key).follow_files
        if config.cluster:
            seats = Seats(engine, config.cluster, topology.groups_together())
            cluster, writer.may_decide = (
                Cluster(seats, Peers(mqtt, config.cluster.name, config.dispatch)),
                seats.coordinates,
            )
            stack.enter_context(in_background(seats.keep))
        stack.enter_context(writer.running())
        workers = stack.enter_context(closing(WorkerPool()))
        notifier = Notifier(config.notifications, partial(writer.put, schema.state))
        resources = SharedResources(
            config,
            dict(recordings),
            topology,
            agreements,
            mqtt,
            writer,
            workers,
            certificates,
            cluster,
            notifier,
            health,
        )
        assignment = cluster.seats.assignment if cluster else _only_assignment(engine, writer)
        context = WebContext(_controller(resources, assignment), engine, access, web, drills)
        url = stack.enter_context(serving("the control room", create_app(context), web.host, web.port, web_tls))
        for watch in (access.keep_fresh, health.watch_brokers, health.watch_files):
            stack.enter_context(in_background(watch))
        stack.enter_context(in_background(keep_learning(lambda: context.controller, engine)))
        stack.enter_context(notifier.running(lambda: _alarm_source(context.controller)))
        await stack.enter_async_context(in_task(mqtt.run()))
        await stack.enter_async_context(in_task(NoticeSender(resources, engine).run(lambda: context.controller)))
        stack.enter_context(in_background(keep_linked(links, lambda: context.controller, engine)))
        if cluster:
            _join_cluster(cluster, context, url)
        else:
            stack.enter_context(context.controller.active())
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_CONTACT_S):
                await mqtt.subscribed.wait()
        yield Application(resources, context, url)


async def run_controller(config: ControllerConfig) -> None:
    recordings = {name: read_signal(path) for name, path in config.signal.recordings.items()}
    async with open_application(config, recordings) as application:
        _log.info("the control room is at %s", _public(application.url, config.web))
        if not application.access.has_users():
            _log.warning(_NO_USERS)
        gc.freeze()  # or each full collection would walk every module, in the middle of some cycle
        await application.run()


def _controller(resources: SharedResources, assignment: SeatAssignment) -> Controller:
    if resources.cluster and assignment.seat != COORDINATOR:
        return GroupController(resources, resources.cluster, assignment)
    return Coordinator(resources, assignment)


def _alarm_source(controller: Controller) -> AlarmSource | None:
    seat, epoch, stored = controller.assignment
    return AlarmSource(epoch, stored.state, controller.operator_state.alarms) if seat == COORDINATOR else None


def _only_assignment(engine: Engine, writer: Writer) -> SeatAssignment:
    with engine.connect() as connection:
        epoch = next_epoch(connection)
    writer.put(schema.state, {"key": "epoch", "value": epoch})
    return SeatAssignment(COORDINATOR, epoch, load(engine, time.time()))


def _join_cluster(cluster: Cluster, context: WebContext, url: str) -> None:
    cluster.peers.url, cluster.peers.answer = _public(url, context.config), partial(answer, context)
    cluster.seats.unfit_for_s = lambda: context.controller.mqtt.down_for_s if context.controller.cycling else math.inf
    cluster.seats.known_groups = lambda: context.controller.router.known_groups


def _public(url: str, config: WebConfig) -> str:
    parts = urlsplit(url)
    host = config.public_hosts[0] if config.public_hosts and not is_loopback(config.host) else config.host
    return parts._replace(netloc=authority(host, parts.port or 0)).geturl()


async def _mqtt(
    stack: AsyncExitStack, config: ControllerConfig, certificates: CertificateService | None
) -> tuple[MqttClient, Callable[[], bool] | None]:
    """With whatever must run for units to reach the broker, and the way to restart a broker that is ours."""
    if config.broker.url:
        return MqttClient(config.broker.url), None
    if certificates is None:
        address, server = await stack.enter_async_context(plain_nats(config.broker.embedded_port))
        return MqttClient([address]), server.restart
    fleet = certificates.settings
    restart: Callable[[], bool] = partial(restart_broker, certificates.files.config)
    if fleet.broker == "embedded":
        restart = (await stack.enter_async_context(running_nats(certificates.files.config))).restart
    stack.enter_context(in_background(certificates.keep_up))
    app = create_enrolment_app(certificates)
    stack.enter_context(serving("enrolment", app, fleet.listen, fleet.enrolment_port, certificates.server_tls))
    return MqttClient(fleet.brokers, certificates.client_tls), restart


def _web_tls(config: WebConfig, certificates: CertificateService | None, access: Access) -> ssl.SSLContext | None:
    if not (is_loopback(config.host) or access.has_users()):
        raise InputError(f"web.host: {config.host} is open to other machines, and {_NO_USERS}")
    if config.certificate is None:
        return certificates.server_tls if certificates else None
    read_private(config.key or config.certificate)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        tls.load_cert_chain(config.certificate, config.key, password="")
    except OSError as error:
        raise InputError(f"web.certificate and web.key must be a pair in PEM, with no password: {error}") from None
    return tls
