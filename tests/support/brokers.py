"""Real brokers that a test can stop and start again on the same port."""

import asyncio
import socket
import subprocess
from contextlib import AsyncExitStack

from tests.support.needs import find, missing
from tests.support.waiting import until
from wattflock_controller.foundation.embedded_broker import embedded_broker, free_port
from wattflock_protocols.broker import Broker

MOSQUITTO_CONFIG = "listener {port} {host}\nallow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 100000\n"


class Nats:
    def __init__(self, folder):
        self.address = Broker("127.0.0.1", free_port())
        self._folder = folder
        self._running = AsyncExitStack()

    async def start(self):
        await self._running.enter_async_context(embedded_broker(self.address.port))

    async def stop(self):
        await self._running.aclose()


class Mosquitto(Nats):
    """From PATH, or else in a container."""

    async def start(self):
        config = self._folder / "mosquitto.conf"
        if binary := find("mosquitto"):
            config.write_text(MOSQUITTO_CONFIG.format(port=self.address.port, host="127.0.0.1"))
            process = subprocess.Popen([binary, "-c", config], stderr=subprocess.DEVNULL)  # noqa: ASYNC220
            self._running.callback(process.wait)
            self._running.callback(process.kill)
        else:
            config.write_text(MOSQUITTO_CONFIG.format(port=1883, host="0.0.0.0"))
            self._running.callback((await asyncio.to_thread(_container, config, self.address.port)).stop)
        await until(lambda: listening(self.address.port))


def listening(port, host="127.0.0.1"):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


def _container(config, port):
    import docker
    from testcontainers.core.container import DockerContainer

    try:
        docker.from_env().ping()
    except docker.errors.DockerException:
        missing("mosquitto is not installed, and Docker is not running")
    container = DockerContainer("eclipse-mosquitto:2").with_volume_mapping(config, "/mosquitto/config/mosquitto.conf")
    return container.with_bind_ports(1883, ("127.0.0.1", port)).start()
