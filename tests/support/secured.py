"""A fleet with a registry, on a loopback address of its own, and its members as MQTT clients."""

import asyncio
import itertools
import subprocess
from contextlib import ExitStack, asynccontextmanager
from datetime import UTC, datetime, timedelta

import aiomqtt

from tests.support.application import in_background
from tests.support.brokers import listening
from tests.support.needs import program
from tests.support.waiting import until
from wattflock_agent.network.enrolment import join
from wattflock_controller.app import open_application
from wattflock_controller.foundation.embedded_broker import nats_binary
from wattflock_controller.identity import registry
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.members import Ratings
from wattflock_controller.runtime.config import ControllerConfig
from wattflock_controller.store.database import open_database
from wattflock_simulator.cluster.local_cluster import own_address

RATINGS = Ratings(capacity_wh=10_000, max_charge_w=5000, max_discharge_w=5000, max_load_w=30_000)


class Fleet:
    def __init__(self, folder, broker="embedded", **config):
        self.folder, self.host = folder, own_address()
        fleet = {"host": self.host, "listen": self.host, "broker": broker}
        self.config = ControllerConfig.model_validate({"data_dir": folder, "fleet": fleet, "web": {"port": 0}} | config)
        self.engine = open_database(None, folder)
        self.certificates = CertificateService(self.engine, self.config.fleet, folder, found=True)

    @asynccontextmanager
    async def running(self):
        with ExitStack() as stack:
            stack.callback(self.engine.dispose)
            if (kind := self.config.fleet.broker) != "embedded":
                binary = program(kind) if kind == "mosquitto" else nats_binary()
                broker = subprocess.Popen([binary, "-c", self.certificates.files.config], stderr=subprocess.DEVNULL)  # noqa: ASYNC220
                self.broker = stack.enter_context(broker)
                stack.callback(broker.kill)
                await until(lambda: listening(8883, self.host))
            async with open_application(self.config, {}) as application, in_background(application.controller.run()):
                self.application = application
                self.controller, self.url = application.controller, application.url
                yield self

    def enroll(self, name, ratings=RATINGS, hours=1):
        expires = datetime.now(UTC) + timedelta(hours=hours)
        with registry.enrolling(self.engine, {name: ratings if "/" in name else None}, expires, "test") as secrets:
            return self.certificates.token(secrets[name])

    async def join(self, name, token=None, file=None):
        path = self.folder / "pis" / (file or name.replace("/", "."))
        identity = await asyncio.to_thread(join, token or self.enroll(name), path)
        await until(lambda: self.controller.router.enrolled.members.get(name) == self._current(name))
        await until(lambda: self._current(name).common_name in self._permissions())
        return identity

    def revoke(self, name):
        registry.revoke(self.engine, [name], "test")
        self.certificates.sync()

    @asynccontextmanager
    async def connected(self, tls, **options):
        """A broker takes a moment to reload."""
        for attempt in itertools.count():
            client = aiomqtt.Client(self.host, 8883, tls_context=tls, timeout=2, **options)
            try:
                await client.__aenter__()
                break
            except aiomqtt.MqttError:
                assert attempt < 20
                await asyncio.sleep(0.05)
        try:
            yield client
        finally:
            await client.__aexit__(None, None, None)

    async def admits(self, tls):
        """By a bare MQTT CONNECT, which sees a refusal at once where a client would wait."""
        try:
            reader, writer = await asyncio.open_connection(self.host, 8883, ssl=tls)
            writer.write(b"\x10\x11\x00\x04MQTT\x04\x02\x00\x3c\x00\x05probe")
            answer = await reader.read(4)
            writer.transport.abort()
        except OSError:
            return False
        return answer == b"\x20\x02\x00\x00"

    def _current(self, name):
        with self.engine.connect() as connection:
            return next(entry for entry in registry.enrolments(connection) if entry.name == name)

    def _permissions(self):
        files = self.certificates.files
        return (files.permissions if self.config.fleet.broker == "mosquitto" else files.config).read_text()
