"""Puts a controller together: broker, database, cycle and control room."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from typing import NamedTuple

from wattflock_protocols._link import Broker

from ._broker import embedded_broker
from ._config import ControllerConfig
from ._controller import Controller
from ._workshop import Workshop
from .feeds._library import Library
from .feeds._signal_file import read_signal
from .feeds._signals import Recording
from .grid._grid import Grid
from .grid._topology import load_topology
from .operations._desk import Desk
from .operations._drills import Drills
from .services._runner import Runner
from .services._sites import Sites
from .store._database import open_database
from .store._queries import load
from .store._writer import Writer
from .web._access import Access
from .web._app import create_app
from .web._room import Room
from .web._server import serving

_log = logging.getLogger(__name__)

_FIRST_CONTACT_S = 5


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
        broker = config.broker.url or await stack.enter_async_context(embedded_broker(config.broker.embedded_port))
        stack.enter_context(writer.running())
        library, workshop = Library(recordings, stored.uploads), stack.enter_context(closing(Workshop()))
        desk = Desk(stored, writer, config.data_dir, library)
        runner = Runner(config.signal, library, workshop, Sites(stored.windows, writer.add_window), grid)
        controller = Controller(broker, config.dispatch, runner, desk, writer, stored)
        access = Access(engine)
        url = stack.enter_context(serving(create_app(Room(controller, engine, access, config.web, drills)), config.web))
        await stack.enter_async_context(controller.connected())
        with suppress(TimeoutError):
            async with asyncio.timeout(_FIRST_CONTACT_S):
                await controller.link.subscribed.wait()
        yield Plant(controller, broker, access, url)


async def run_controller(config: ControllerConfig) -> None:
    recordings = {name: read_signal(path) for name, path in config.signal.recordings.items()}
    async with open_plant(config, recordings) as plant:
        _log.info("the control room is at %s", plant.url)
        if not plant.access.has_users():
            _log.warning("nobody can sign in yet. Run: wattflock user add NAME --role operator --config FILE")
        # One cycle's wait, to hear from the fleet before a base point is declared.
        async for now in plant.controller.ticks(time.monotonic() + config.dispatch.cycle_s):
            plant.controller.cycle(now)
