"""Puts a controller together: broker, database, cycle and control room."""

import asyncio
import logging
import ssl
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from typing import NamedTuple

from wattflock_protocols import InputError
from wattflock_protocols._link import Broker, is_loopback
from wattflock_protocols._private import read_private

from ._broker import embedded_broker, running_nats
from ._children import in_background
from ._config import ControllerConfig, WebConfig
from ._controller import Controller
from ._mqtt import Link
from ._workshop import Workshop
from .feeds._library import Library
from .feeds._signal_file import read_signal
from .feeds._signals import Recording
from .grid._grid import Grid
from .grid._topology import load_topology
from .identity._warden import Warden
from .operations._desk import Desk
from .operations._drills import Drills
from .services._runner import Runner
from .services._sites import Sites
from .store._database import open_database
from .store._queries import load
from .store._writer import Writer
from .web._access import Access
from .web._app import create_app
from .web._enrolment import create_enrolment_app
from .web._room import Room
from .web._server import serving

_log = logging.getLogger(__name__)

_FIRST_CONTACT_S = 5
_NO_USERS = "nobody can sign in yet. Run: wattflock user add NAME --role operator --config FILE"


class Plant(NamedTuple):
    controller: Controller
    broker: Broker
    access: Access
    url: str


@asynccontextmanager
async def open_plant(
    config: ControllerConfig, recordings: Mapping[str, Recording], drills: Drills | None = None
) -> AsyncIterator[Plant]:
    """All but the cycles. It comes down in reverse, so the fleet is released while the broker is still up."""
    grid = Grid(load_topology(config.grid), config.reserve, config.grid.margin)
    async with AsyncExitStack() as stack:
        engine = open_database(config.database.url, config.data_dir)
        stack.callback(engine.dispose)
        stored, writer = load(engine, time.time()), Writer(engine)
        warden = Warden(engine, config.fleet, config.data_dir) if config.fleet else None
        access = Access(engine)
        web_tls = _web_tls(config.web, warden, access)
        link = await _link(stack, config, warden)
        stack.enter_context(writer.running())
        library, workshop = Library(recordings, stored.uploads), stack.enter_context(closing(Workshop()))
        desk = Desk(stored, writer, config.data_dir, library)
        runner = Runner(config.signal, library, workshop, Sites(stored.windows, writer.add_window), grid)
        controller = Controller(link, config.dispatch, runner, desk, writer, stored, warden)
        app = create_app(Room(controller, engine, access, config.web, drills))
        url = stack.enter_context(serving("the control room", app, config.web.host, config.web.port, web_tls))
        stack.enter_context(in_background(access.keep_fresh))
        await stack.enter_async_context(controller.connected())
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_CONTACT_S):
                await controller.link.subscribed.wait()
        yield Plant(controller, link.broker, access, url)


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


async def run_controller(config: ControllerConfig) -> None:
    recordings = {name: read_signal(path) for name, path in config.signal.recordings.items()}
    async with open_plant(config, recordings) as plant:
        _log.info("the control room is at %s", plant.url)
        if not plant.access.has_users():
            _log.warning(_NO_USERS)
        # One cycle's wait, to hear from the fleet before a base point is declared.
        await plant.controller.run(after_s=config.dispatch.cycle_s)
