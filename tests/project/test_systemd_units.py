"""The unit files, against systemd's own programs and the rules of its manual. No service is started."""

import os
import re
import subprocess
from pathlib import Path

import pytest

from tests.support.needs import program

DEPLOY = Path(__file__).parents[2] / "deploy"
# The groups in /proc/devices that a Pi's kernel has only once a module is loaded.
MODULES = {"char-ttyUSB": "usbserial", "char-ttyACM": "cdc_acm"}


def words(unit, key):
    return " ".join(re.findall(rf"^{key}=(.*)", (DEPLOY / f"wattflock-{unit}").read_text(), re.MULTILINE)).split()


def test_systemd_finds_nothing_wrong(tmp_path):
    for unit in DEPLOY.glob("wattflock-*"):
        (tmp_path / unit.name).write_text(re.sub(r"(?m)^(Exec\w+=)\S+", r"\1/bin/true", unit.read_text()))
    done = subprocess.run([program("systemd-analyze"), "verify", *tmp_path.iterdir()], capture_output=True, text=True)
    assert (done.returncode, [line for line in done.stderr.splitlines() if "wattflock" in line]) == (0, [])


def test_each_group_of_devices_has_its_module_loaded_before_the_agent_starts():
    needed = {
        f"modprobe@{MODULES[group]}.service" for group in words("agent.service", "DeviceAllow") if group in MODULES
    }
    assert len(needed) == 2
    assert needed <= set(words("agent.service", "Wants")) & set(words("agent.service", "After"))


@pytest.mark.parametrize("zone", ["Europe/Helsinki", "Europe/Berlin", "Europe/London", "Asia/Beirut"])
def test_a_backup_is_taken_in_the_night_in_which_summer_time_begins(zone):
    calendar = " ".join(words("backup.timer", "OnCalendar"))
    command = [program("systemd-analyze"), "calendar", "--base-time=2026-03-28 12:00", calendar]
    printed = subprocess.check_output(command, env=os.environ | {"TZ": zone}, text=True)
    assert "Next elapse: Sun 2026-03-29" in printed


@pytest.mark.parametrize(
    ("unit", "key", "allowed"),
    [
        ("backup.service", "TimeoutStartSec", r"\d+h"),
        ("backup.service", "Wants", "network-online.target"),
        ("controller.service", "OOMPolicy", "continue"),
        ("nats.service", "InaccessiblePaths", "-/.*"),
        ("mosquitto.service", "InaccessiblePaths", "-/.*"),
    ],
)
def test_no_default_of_systemd_stops_a_service_that_could_go_on(unit, key, allowed):
    assert {bool(re.fullmatch(allowed, word)) for word in words(unit, key)} == {True}
