"""A released agent under today's controller, and the reverse, as real processes on a real broker."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support import command
from tests.support.application import client, plan, until_accepted
from tests.support.brokers import listening
from tests.support.waiting import eventually, until
from wattflock_controller.foundation.embedded_broker import free_port

RELEASE = "14324d1"
PACKAGES = ("protocols", "agent", "controller", "simulator", "cli")
ROOT = Path(__file__).parents[2]
AGENT = """
meter_interval_s = 1
unit = {{ group = "street", id = "home" }}
broker = {{ url = "mqtt://127.0.0.1:{broker}", insecure = true }}
device = {{ profile = "sunspec", address = "{device}", poll_s = 0.2 }}
owner = {{ reserve_soc = 0.2 }}
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The environment in which Python finds the released code."""
    archive = subprocess.run(["git", "archive", RELEASE, *PACKAGES], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this checkout's history does not have the release {RELEASE}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / package) for package in PACKAGES)}
    where = [sys.executable, "-c", "import wattflock_agent; print(wattflock_agent.__file__)"]
    assert subprocess.check_output(where, env=environment, text=True).startswith(str(folder))
    return environment


@pytest.mark.parametrize("old", ["agent", "controller"])
async def test_a_unit_follows_its_setpoint_and_its_energy_is_stored(old, released, tmp_path):
    environments = {"agent": None, "controller": None, old: released}
    broker, web = free_port(), free_port()
    config = tmp_path / "controller.toml"
    config.write_text(f"data_dir = '.'\nbroker.embedded_port = {broker}\ndispatch.cycle_s = 0.2")
    made = command.run("token", "add", "test", "--role", "operator", "--config", config, env=environments["controller"])
    with ExitStack() as stack:
        device = stack.enter_context(command.running("device", "--port", 0, stdout=subprocess.PIPE))
        stack.enter_context(
            command.running("controller", "--config", config, "--port", web, env=environments["controller"])
        )
        address = next(word for word in device.stdout.readline().split() if word.startswith("tcp://"))
        (tmp_path / "agent.toml").write_text(AGENT.format(broker=broker, device=address))
        stack.enter_context(command.running("agent", "--config", tmp_path / "agent.toml", env=environments["agent"]))
        await until(lambda: listening(web), timeout_s=60)
        async with client(f"http://127.0.0.1:{web}/", made.stdout.split()[-1]) as api:
            await until_accepted(api, plan({"kind": "fixed", "power_w": -3000}, lasts_s=600))

            async def delivers():
                assert (await api.get("status")).json()["delivered_w"] == pytest.approx(-3000, abs=100)
                intervals = (await api.get("units/street/home/intervals")).json()
                assert any(interval["leased_discharged_wh"] > 0.5 for interval in intervals)

            await eventually(delivers)
