"""A whole controller, in this process or in its own, and a client for its API."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta

import httpx

from tests.support import command
from tests.support.brokers import listening
from tests.support.waiting import eventually, until
from wattflock_controller.app import open_application
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.credentials import add_token
from wattflock_controller.store.database import open_database

EVERY_DAY = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def plan(service, after_s=0, lasts_s=600, name="test"):
    start = datetime.now(UTC) + timedelta(seconds=after_s)
    return {
        "name": name,
        "service": service,
        "start": start.isoformat(),
        "end": (start + timedelta(seconds=lasts_s)).isoformat(),
    }


def fixed(power_w):
    return {"kind": "fixed", "power_w": power_w}


def token_for(folder, role="operator", url=None):
    engine = open_database(url, folder)
    token = add_token(engine, role, role, "test")
    engine.dispose()
    return token


def client(url, token=None):
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    return httpx.AsyncClient(base_url=f"{url}api/v1/", headers=headers, timeout=30, trust_env=False)


async def until_accepted(api, program):
    """A program is refused until enough of the fleet has been heard from."""

    async def accepted():
        response = await api.post("programs", json=program)
        assert response.status_code == 201, response.text

    await eventually(accepted, timeout_s=60)


@asynccontextmanager
async def in_background(coroutine):
    task = asyncio.create_task(coroutine)
    try:
        yield task
    finally:
        while not task.done():
            task.cancel()
            await asyncio.wait([task], timeout=0.1)
        assert task.cancelled() or task.result() is None


def opened(folder, drills=None, **config):
    """A controller that does nothing until it is told to cycle."""
    usual = {"data_dir": folder, "broker": {"embedded_port": 0}, "web": {"port": 0}}
    return open_application(ControllerConfig.model_validate(usual | config), {}, drills)


@asynccontextmanager
async def cycling(folder, drills=None, **config):
    async with opened(folder, drills, **config) as application, in_background(application.controller.run(after_s=0)):
        yield application


class ControllerProcess:
    """`wattflock controller`, which ends by kill -9 each time."""

    def __init__(self, folder, config):
        self.port, self.config = free_port(), folder / "controller.toml"
        self.config.write_text(f"data_dir = 'data'\n{config}")
        self.data_dir = folder / "data"
        self.token = token_for(self.data_dir)

    @asynccontextmanager
    async def running(self):
        with command.running("controller", "--config", self.config, "--port", self.port):
            await until(lambda: listening(self.port), timeout_s=60)
            async with client(f"http://127.0.0.1:{self.port}/", self.token) as api:
                yield api
