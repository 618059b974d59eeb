"""Puts a controller together: broker, database, cycle and control room."""

import asyncio
import gc
import logging
import math
import ssl
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from sqlalchemy import Engine

from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker, authority, is_loopback
from wattflock_protocols.secret_files import read_private

from .cluster.peers import Peers
from .cluster.seats import COORDINATOR, Seats, Term, next_epoch
from .feeds.signal_file import read_signal
from .feeds.signals import Recording
from .foundation.embedded_broker import embedded_broker, running_nats
from .foundation.mqtt_client import Link
from .foundation.processes import in_background, in_task
from .foundation.worker_pool import Workshop
from .grid.topology import load_topology
from .identity.certificate_service import Warden
from .operations.fault_injection import Drills
from .runtime.config import ControllerConfig, WebConfig
from .runtime.controller import Cluster, Controller, Premises
from .runtime.coordinator import Coordinator
from .runtime.group_controller import Follower
from .store import schema
from .store.database import open_database
from .store.queries import load
from .store.writer import Writer
from .web.app import create_app
from .web.auth import Access
from .web.context import Room
from .web.enrolment import create_enrolment_app
from .web.questions import answer
from .web.server import serving

_log = logging.getLogger(__name__)

_FIRST_CONTACT_S = 5
_NO_USERS = "nobody can sign in yet. Run: wattflock user add NAME --role operator --config FILE"


@dataclass
class Plant:
    premises: Premises
    room: Room
    url: str

    @property
    def controller(self) -> Controller:
        return self.room.controller

    @property
    def broker(self) -> Broker:
        return self.premises.link.broker

    @property
    def access(self) -> Access:
        return self.room.access

    async def run(self) -> None:
        """Until cancelled. In a cluster, each term gets a new controller."""
        while cluster := self.premises.cluster:
            with self.controller.in_office():
                async with in_task(self.controller.run()) as task:
                    while cluster.seats.term is self.controller.term and not task.done():
                        await asyncio.sleep(0.05)
            self.room.controller = _controller(self.premises, cluster.seats.term)
        await self.controller.run()


@asynccontextmanager
async def open_plant(
    config: ControllerConfig, recordings: Mapping[str, Recording], drills: Drills | None = None
) -> AsyncIterator[Plant]:
    """All but the cycles. It comes down in reverse, so the fleet is released while the broker is still up."""
    topology, web = load_topology(config.grid), config.web
    async with AsyncExitStack() as stack:
        engine = open_database(config.database.url, config.data_dir)
        stack.callback(engine.dispose)
        warden = Warden(engine, config.fleet, config.data_dir) if config.fleet else None
        access, writer, cluster = Access(engine), Writer(engine), None
        web_tls, link = _web_tls(web, warden, access), await _link(stack, config, warden)
        if config.cluster:
            seats = Seats(engine, config.cluster, topology.groups_together())
            cluster, writer.may_decide = (
                Cluster(seats, Peers(link, config.cluster.name, config.dispatch)),
                seats.coordinates,
            )
            stack.enter_context(in_background(seats.keep))
        stack.enter_context(writer.running())
        workshop = stack.enter_context(closing(Workshop()))
        premises = Premises(config, dict(recordings), topology, link, writer, workshop, warden, cluster)
        term = cluster.seats.term if cluster else _only_term(engine, writer)
        room = Room(_controller(premises, term), engine, access, web, drills)
        url = stack.enter_context(serving("the control room", create_app(room), web.host, web.port, web_tls))
        stack.enter_context(in_background(access.keep_fresh))
        await stack.enter_async_context(in_task(link.run()))
        if cluster:
            _join_cluster(cluster, room, url)
        else:
            stack.enter_context(room.controller.in_office())
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_CONTACT_S):
                await link.subscribed.wait()
        yield Plant(premises, room, url)


async def run_controller(config: ControllerConfig) -> None:
    recordings = {name: read_signal(path) for name, path in config.signal.recordings.items()}
    async with open_plant(config, recordings) as plant:
        _log.info("the control room is at %s", _public(plant.url, config.web))
        if not plant.access.has_users():
            _log.warning(_NO_USERS)
        gc.freeze()  # or each full collection would walk every module, in the middle of some cycle
        await plant.run()


def _controller(premises: Premises, term: Term) -> Controller:
    if premises.cluster and term.seat != COORDINATOR:
        return Follower(premises, premises.cluster, term)
    return Coordinator(premises, term)


def _only_term(engine: Engine, writer: Writer) -> Term:
    with engine.connect() as connection:
        epoch = next_epoch(connection)
    writer.put(schema.state, {"key": "epoch", "value": epoch})
    return Term(COORDINATOR, epoch, load(engine, time.time()))


def _join_cluster(cluster: Cluster, room: Room, url: str) -> None:
    cluster.peers.url, cluster.peers.answer = _public(url, room.config), partial(answer, room)
    cluster.seats.unfit_for_s = lambda: room.controller.link.down_for_s if room.controller.cycling else math.inf
    cluster.seats.known_groups = lambda: room.controller.intake.known_groups


def _public(url: str, config: WebConfig) -> str:
    parts = urlsplit(url)
    host = config.public_hosts[0] if config.public_hosts and not is_loopback(config.host) else config.host
    return parts._replace(netloc=authority(host, parts.port or 0)).geturl()


async def _link(stack: AsyncExitStack, config: ControllerConfig, warden: Warden | None) -> Link:
    """With whatever must run for units to reach the broker."""
    if warden is None:
        return Link(
            config.broker.url or [await stack.enter_async_context(embedded_broker(config.broker.embedded_port))]
        )
    fleet = warden.settings
    if fleet.broker == "embedded":
        await stack.enter_async_context(running_nats(warden.files.config))
    stack.enter_context(in_background(warden.keep_up))
    app = create_enrolment_app(warden)
    stack.enter_context(serving("enrolment", app, fleet.listen, fleet.enrolment_port, warden.server_tls))
    return Link(fleet.brokers, warden.client_tls)


def _web_tls(config: WebConfig, warden: Warden | None, access: Access) -> ssl.SSLContext | None:
    if not (is_loopback(config.host) or access.has_users()):
        raise InputError(f"web.host: {config.host} is open to other machines, and {_NO_USERS}")
    if config.certificate is None:
        return warden.server_tls if warden else None
    read_private(config.key or config.certificate)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        tls.load_cert_chain(config.certificate, config.key, password="")
    except OSError as error:
        raise InputError(f"web.certificate and web.key must be a pair in PEM, with no password: {error}") from None
    return tls
