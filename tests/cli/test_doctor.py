"""`wattflock doctor`, on machines that are well and on machines that are not."""

import asyncio
import fcntl
import importlib.resources
import json
import os
import shutil
import subprocess
import sys
import time
from datetime import datetime
from pathlib import Path

import pytest

from tests.support import command
from tests.support.application import in_background
from tests.support.secured import Fleet
from tests.support.service_user import NOBODY, state_folder
from tests.support.waiting import until
from wattflock.doctor import clock, pi, serial_port
from wattflock.doctor.findings import run_checks
from wattflock_agent.installation import Installation
from wattflock_agent.service import run_agent
from wattflock_agent.storage.journal import Journal
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_simulator.devices import DEVICES
from wattflock_simulator.devices.serving import serve
from wattflock_simulator.physics.homes import Home

ROOT = Path(__file__).parents[2]
DAY_S = 86_400


def doctor(config):
    done = command.run("doctor", "--config", config, "--json")
    report = json.loads(done.stdout)
    assert done.returncode == (0 if report["ok"] else 1)
    assert all(bool(check["cure"]) == (check["result"] == "problem") for check in report["checks"].values())
    return report


def results(report, *names):
    return [report["checks"][name]["result"] for name in names]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def pi_config(folder, address, more=""):
    (folder / "pi.toml").write_text(f'device = {{ profile = "sunspec", address = "{address}", poll_s = 0.2 }}\n{more}')
    return folder / "pi.toml"


def found(config, check):
    return run_checks({check: pi.CHECKS[check]}, pi.Pi(config))[check]


def test_a_server_is_examined_and_nothing_is_changed(tmp_path):
    config = tmp_path / "any.toml"
    config.write_text('data_dir = "data"')
    assert results(doctor(config), "config", "files", "database") == ["ok", "unchecked", "problem"]
    assert list(tmp_path.iterdir()) == [config]

    command.run("user", "list", "--config", config, check=True)
    before = contents(tmp_path)
    report = doctor(config)
    others = {name: check["result"] for name, check in report["checks"].items() if check["result"] != "ok"}
    assert (report["machine"], others) == ("server", dict.fromkeys(("backup", "broker", "broker_reload"), "unchecked"))
    assert contents(tmp_path) == before

    (tmp_path / "data/wattflock.db").write_bytes(b"not a database" * 100)
    assert results(doctor(config), "database") == ["problem"]


def test_a_database_that_is_down_is_a_problem_and_what_needs_it_is_not_called_ok(tmp_path):
    (tmp_path / "any.toml").write_text(f'database.url = "postgresql://u:hidden@127.0.0.1:{free_port()}/db"')
    report = doctor(tmp_path / "any.toml")
    assert results(report, "database", "database_encoding") == ["problem", "unchecked"]
    assert "hidden" not in json.dumps(report)


@pytest.mark.parametrize("text", ["jornal = 1", "[device]", "not toml", None])
def test_a_wrong_config_is_the_only_finding(tmp_path, text):
    if text:
        (tmp_path / "any.toml").write_text(text)
    report = doctor(tmp_path / "any.toml")
    assert {name: check["result"] for name, check in report["checks"].items()} == {"config": "problem"}


def test_root_learns_of_a_file_that_the_service_cannot_read():
    with state_folder() as folder:
        (folder / "any.toml").write_text('data_dir = "."\nweb.certificate = "web.pem"')
        (folder / "web.pem").touch(0o600)
        assert f"chown -R nobody {folder}/web.pem" in doctor(folder / "any.toml")["checks"]["files"]["cure"]
        os.chown(folder / "web.pem", NOBODY.pw_uid, -1)
        assert results(doctor(folder / "any.toml"), "files") == ["ok"]


def test_the_pi_s_doctor_needs_nothing_that_only_a_server_has(tmp_path):
    hidden = ["wattflock_controller", "wattflock_simulator", "numpy", "sqlalchemy", "cryptography"]
    code = f"import sys; sys.modules.update(dict.fromkeys({hidden})); import wattflock.main; wattflock.main.main()"
    config = shutil.copy(ROOT / "deploy/agent.example.toml", tmp_path)
    Path(config).write_text(Path(config).read_text().replace("/var/lib/wattflock", str(tmp_path)))
    done = subprocess.run([sys.executable, "-c", code, "doctor", "--config", config], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "")
    assert "Cure: Start it: sudo systemctl start wattflock-agent" in done.stdout
    assert "could not be checked: the agent is not set up yet" in done.stdout


async def test_a_pi_is_examined_with_its_agent_stopped_and_running(tmp_path, monkeypatch):
    device, links = DEVICES["sunspec"].alone(Home(device="sunspec")), ("agent", "device", "identity", "broker")
    async with serve(device, "tcp") as address:
        async with Fleet(tmp_path / "server").running() as fleet:
            identity = await fleet.join("lane/home")
            config = pi_config(identity.path.parent, address, f'identity = "{identity.path}"')
            before = contents(config.parent)
            report = await asyncio.to_thread(doctor, config)
            assert (report["machine"], results(report, *links)) == ("pi", ["problem", "ok", "ok", "ok"])
            assert contents(config.parent) == before

            async def finding(check):
                return await asyncio.to_thread(found, config, check)

            async def until_it_says(check, text):
                async with asyncio.timeout(30):
                    while text not in (await finding(check)).detail:
                        await asyncio.sleep(0.05)

            monkeypatch.setattr(pi, "probe", None)  # the running agent alone may talk to the device
            async with in_background(run_agent(Installation(config).config())):
                await until(lambda: config.with_name("journal.sock").exists())
                await until_it_says("broker", "the agent is connected")
                await until_it_says("device", "the agent is reading")
                device.faults.silent = True
                await until_it_says("device", "the agent gets no answer")
                device.faults.silent = False
        assert found(config, "broker").result == "problem"

    now_s = time.time()  # the certificate lasts for 90 days
    for days, expected in [(-30, "not valid yet"), (40, "lasts until"), (70, "was not renewed"), (91, "ended")]:
        monkeypatch.setattr(time, "time", lambda days=days: now_s + days * DAY_S)
        assert expected in found(config, "identity").detail


def test_a_device_is_left_alone_while_an_agent_has_the_journal_or_owes_settings(tmp_path):
    config = pi_config(tmp_path, f"tcp://127.0.0.1:{free_port()}")
    journal = Journal(tmp_path / "journal.db", 0)
    assert found(config, "device").result == "unchecked"
    journal.close()
    assert (found(config, "device").result, found(config, "owed_settings").result) == ("problem", "ok")
    with (tmp_path / "journal.db.lock").open() as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the doctor has let go of it

    journal = Journal(tmp_path / "journal.db", 0)
    journal.save("sunspec", {"WSetEna": (0,)})
    journal.close()
    assert found(config, "device").result == "unchecked"
    assert "--restore" in found(config, "owed_settings").cure
    (tmp_path / "journal.db").write_bytes(b"not a database" * 100)
    assert "by hand" in found(config, "owed_settings").cure


def test_a_disk_that_is_nearly_full_is_a_problem(tmp_path, monkeypatch):
    config = pi_config(tmp_path, "tcp://127.0.0.1:1")
    for free, expected in [(99_000_000, "problem"), (101_000_000, "ok")]:
        usage = shutil.disk_usage(tmp_path)._replace(free=free)
        monkeypatch.setattr(shutil, "disk_usage", lambda _, usage=usage: usage)
        assert found(config, "disk").result == expected


@pytest.mark.parametrize(
    ("zone", "agents_time", "expected"),
    [
        ("Etc/UTC", None, "problem"),
        ("Asia/Karachi", None, "ok"),
        ("Asia/Karachi", "2026-01-01T12:00+05:00", "ok"),
        ("Asia/Karachi", "2026-01-01T12:00+00:00", "problem"),  # it was started before the zone was set
    ],
)
def test_the_time_zone_must_be_set_and_the_agent_must_have_it(monkeypatch, zone, agents_time, expected):
    monkeypatch.setattr(clock, "LOCAL_ZONE", Path(str(importlib.resources.files("tzdata")), "zoneinfo", zone))
    assert clock.check_time_zone(agents_time and datetime.fromisoformat(agents_time)).result == expected


def test_a_serial_port_needs_its_module_systemd_s_leave_and_a_lasting_name(tmp_path, monkeypatch):
    unit, groups, port = tmp_path / "wattflock-agent.service", tmp_path / "devices", tmp_path / "ttyUSB0"
    for name, path in {"UNIT": unit, "DEVICE_GROUPS": groups, "BY_ID": tmp_path / "by-id"}.items():
        monkeypatch.setattr(serial_port, name, path)
    config, shipped = pi_config(tmp_path, port), (ROOT / "deploy" / unit.name).read_text()
    assert (found(config, "serial_modules").result, found(config, "serial_port").result) == ("unchecked", "problem")

    groups.write_text("Character devices:\n  4 ttyS\n\nBlock devices:\n179 mmc\n")
    unit.write_text(shipped)
    assert "modprobe usbserial" in found(config, "serial_modules").cure

    port.symlink_to("/dev/null")  # a character device that any user may open
    major = os.major(port.stat().st_rdev)
    groups.write_text(f"Character devices:\n{major:3} ttyUSB\n")
    assert (found(config, "serial_modules").result, found(config, "serial_port").result) == ("ok", "ok")
    groups.write_text(f"Character devices:\n{major:3} ttySC\n")
    assert "DeviceAllow=char-ttySC rw" in found(config, "serial_modules").cure
    unit.write_text(shipped.replace("Wants=modprobe", "#"))
    assert "install-agent.sh" in found(config, "serial_modules").cure

    (tmp_path / "by-id").mkdir()
    (tmp_path / "by-id/usb-adapter").symlink_to(port)
    assert f"Set device.address to {tmp_path}/by-id/usb-adapter" in found(config, "serial_name").cure
    assert found(pi_config(tmp_path, tmp_path / "by-id/usb-adapter"), "serial_name").result == "ok"
