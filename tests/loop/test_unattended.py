"""Failures that would otherwise stay silent, with the real broker and the real database."""

import asyncio
import errno
import os
import shutil
import ssl
import subprocess
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest

from tests.support import command
from tests.support.application import cycling, in_background
from tests.support.brokers import Mosquitto, listening
from tests.support.secured import Fleet
from tests.support.waiting import until
from wattflock.doctor.server import CHECKS, Server
from wattflock_agent.network.enrolment import join
from wattflock_controller.app import open_application
from wattflock_controller.foundation import broker_process
from wattflock_controller.foundation.embedded_broker import free_port, nats_binary
from wattflock_controller.health import broker_probe
from wattflock_controller.identity import certificate_service
from wattflock_controller.identity.authority import Authority
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.store.backup import back_up
from wattflock_protocols.config import toml_text
from wattflock_protocols.secret_files import write_private

QUICK = {"dispatch": {"cycle_s": 0.1}, "health": {"check_s": 0.1, "least_free_mb": 5}}


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr("wattflock_controller.operations.alarms._CLEAR_AFTER_S", 0)
    monkeypatch.setattr(broker_probe, "PATIENCE_S", 1)
    monkeypatch.setattr(broker_probe, "_ECHO_S", 0.3)


def standing(running):
    alarms = running.controller.operator_state.alarms()
    return {alarm.kind: alarm.message for alarm in alarms if alarm.cleared_ms is None}


async def alarm(running, kind):
    return await until(lambda: standing(running).get(kind))


async def cleared(running, *kinds):
    await until(lambda: not standing(running).keys() & set(kinds))


async def doctor_finds(fleet):
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as config:
        settings = fleet.config.model_dump(mode="json", include={"data_dir", "fleet", "health"})
        print(toml_text(settings), file=config, flush=True)
        server = Server(Path(config.name))
    checks = {name: check for name, check in CHECKS.items() if check.__module__.endswith("health")}
    found = {name: await asyncio.to_thread(check, server) for name, check in checks.items()}
    return {name for name, finding in found.items() if finding.result == "problem"}


async def healthz(url):
    async with httpx.AsyncClient(verify=False, trust_env=False) as client:
        return await client.get(f"{url}healthz", params={"strict": True})


@pytest.fixture
def small_disk(tmp_path):
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16m", "tmpfs", tmp_path], capture_output=True).returncode:
        pytest.skip("needs the right to mount a small disk in memory")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


def fill(path):
    with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
        path.write_bytes(bytes(17 * 2**20))


async def test_a_broker_that_a_full_disk_has_broken_is_named_and_then_restarted(small_disk):
    async with Fleet(small_disk / "data", **QUICK).running() as fleet:
        unit = await fleet.join("street/home")
        assert (await healthz(fleet.url)).status_code == 200
        [before] = broker_process.find_broker(fleet.certificates.files.config)
        fill(small_disk / "filler")
        assert "is full" in await alarm(fleet, "disk")
        assert "takes no new connection" in await alarm(fleet, "broker")
        answer = await healthz(fleet.url)
        assert (answer.status_code, answer.json()["broker"], answer.json()["cycling"]) == (503, False, True)
        assert broker_process.find_broker(fleet.certificates.files.config) == [before]  # it still has its clients

        assert await doctor_finds(fleet) >= {"disk", "broker"}

        (small_disk / "filler").unlink()
        await cleared(fleet, "broker", "disk", "database")
        async with fleet.connected(unit.tls()):
            assert broker_process.find_broker(fleet.certificates.files.config) != [before]


async def test_a_second_controller_touches_nothing_and_a_second_broker_does_not_take_the_reloads(tmp_path):
    async with Fleet(tmp_path, **QUICK).running() as fleet:
        files, config = fleet.certificates.files, tmp_path / "controller.toml"
        config.write_text(toml_text({"data_dir": ".", "fleet": {"host": "other.example", "listen": fleet.host}}))
        watched = files.pid, files.config, files.server
        before = [path.read_bytes() for path in watched]
        assert "already running" in await asyncio.to_thread(command.refusal, "controller", "--config", config)
        assert [path.read_bytes() for path in watched] == before

        files.pid.write_text("4000000")  # as a second broker leaves it
        async with fleet.connected((await fleet.join("street/home")).tls()):
            assert "registry" not in standing(fleet)


@pytest.mark.parametrize("broker", ["nats", "mosquitto"])
async def test_a_reload_that_is_lost_raises_the_registry_alarm_until_it_gets_through(broker, tmp_path, monkeypatch):
    async with Fleet(tmp_path, broker, **QUICK).running() as fleet:
        brokers = fleet.application.resources.health.brokers
        await until(lambda: brokers._confirmed)
        with monkeypatch.context() as lost:
            lost.setattr(broker_process, "_signal", lambda *_: None)
            await fleet.join("street/home")
            assert "earlier permissions" in await alarm(fleet, "registry")
            assert await doctor_finds(fleet) == {"broker_reload"}
        await cleared(fleet, "registry")
        assert await doctor_finds(fleet) == set()
        assert fleet.controller.mqtt.down_for_s == 0


async def test_an_outside_nats_that_rejects_a_new_host_raises_the_alarm_and_is_restarted(tmp_path, monkeypatch):
    fleet = Fleet(tmp_path, "nats", **QUICK)
    earlier = fleet.config.fleet.model_copy(update={"host": "earlier.example"})
    CertificateService(fleet.engine, earlier, tmp_path)
    arguments = [nats_binary(), "-c", fleet.certificates.files.config]
    with ExitStack() as stack:
        nats = stack.enter_context(subprocess.Popen(arguments, stderr=subprocess.DEVNULL))  # noqa: ASYNC220
        stack.callback(nats.kill)
        await until(lambda: listening(8883, fleet.host))
        monkeypatch.setattr("wattflock_controller.health.brokers._RESTART_AFTER_S", 0.2)
        async with open_application(fleet.config, {}) as application, in_background(application.controller.run()):
            assert "Restart the broker" in await alarm(application, "registry")
            assert nats.poll() is None  # nothing would start it again
            monkeypatch.setattr(broker_process, "_SERVICES", ("",))  # as if it were our systemd service
            await until(lambda: nats.poll() is not None)
            again = stack.enter_context(subprocess.Popen(arguments, stderr=subprocess.DEVNULL))  # noqa: ASYNC220
            stack.callback(again.kill)
            monkeypatch.setattr(broker_process, "_SERVICES", ())
            await cleared(application, "registry", "broker")
    fleet.engine.dispose()


async def test_a_dead_node_is_lost_redundancy_and_no_fault_of_the_broker(tmp_path):
    nodes = [Mosquitto(tmp_path) for _ in range(3)]
    for node in nodes[:2]:
        await node.start()
    try:
        async with cycling(tmp_path, broker={"url": [node.address for node in nodes]}, **QUICK) as application:
            assert f"1 of 3 ({nodes[2].address}" in await alarm(application, "redundancy")
            assert (await healthz(application.url)).json()["problems"] == ["redundancy"]
            await nodes[2].start()
            await cleared(application, "redundancy")
    finally:
        for node in nodes:
            await node.stop()


async def test_an_old_backup_and_certificates_near_their_end_raise_alarms(tmp_path, monkeypatch):
    def web_certificate(days):
        path, now = tmp_path / "web.pem", datetime.now(UTC)
        write_private(path, Authority.create(tmp_path / "public.pem", now).issue("web", now, days, ["localhost"]))
        return ssl.PEM_cert_to_DER_cert("-----BEGIN CERT" + path.read_text().split("-----BEGIN CERT")[1])

    monkeypatch.setattr("wattflock_controller.health.watch._MEMBERS_EVERY_CHECKS", 1)
    web_certificate(days=13)
    web = {"port": (port := free_port()), "certificate": tmp_path / "web.pem"}
    async with Fleet(data := tmp_path / "data", web=web, **QUICK).running() as fleet:
        assert "control room's certificate ends" in await alarm(fleet, "certificate")
        renewed = web_certificate(days=90)
        await cleared(fleet, "certificate")
        shown = await asyncio.to_thread(ssl.get_server_certificate, ("127.0.0.1", port))
        assert ssl.PEM_cert_to_DER_cert(shown) == renewed

        with monkeypatch.context() as past:
            past.setattr(CertificateService, "sync", lambda _: None)
            past.setattr(certificate_service, "utc_now", lambda: datetime.now(UTC) - timedelta(days=70))
            for name in ("meter:site", "street/switched-off"):
                await asyncio.to_thread(join, fleet.enroll(name), tmp_path / name[:5])
        assert "end soon: meter:site. Check" in await alarm(fleet, "certificate")

        os.utime(data / "last-backup", (0, time.time() - 51 * 3600))
        assert "No backup was taken in 51 hours" in await alarm(fleet, "backup")
        assert await doctor_finds(fleet) >= {"backup", "certificates"}
        await asyncio.to_thread(back_up, None, data, shutil.copy(tmp_path / "web.pem", tmp_path / "config"), tmp_path)
        await cleared(fleet, "backup")
