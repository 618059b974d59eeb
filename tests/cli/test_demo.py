import asyncio
import csv
import json
import os
import re
import resource
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import httpx
import psutil
import pytest

from tests.support import command
from tests.support.waiting import eventually, until
from wattflock_controller.grid.topology import load_topology
from wattflock_simulator.fleet.streets import street_addresses, street_grid
from wattflock_simulator.physics.homes import random_homes

# The demo settles after one or two metering intervals, and these last 1 s in place of a minute.
HURRIED = "from wattflock_simulator import demo; demo.METER_INTERVAL_S = 1.0; from wattflock.main import main; main()"


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


async def shows_the_whole_product(url, key):
    async with httpx.AsyncClient(base_url=f"{url}api/v1/", timeout=30, trust_env=False) as client:
        client.headers["X-CSRF-Token"] = (await client.post("session", json={"password": key})).json()["csrf_token"]

        grid = (await client.get("grid")).json()
        assert [(node["name"], node["units"]) for node in grid["nodes"]] == [
            *[("feeder-1", 20), ("transformer-1", 10), ("transformer-2", 10)],
            *[("feeder-2", 10), ("transformer-3", 10)],
        ]
        assert all(0 < node["load_w"] < node["rating_w"] for node in grid["nodes"])

        now = datetime.now(UTC)
        prices = (await client.get("series")).json()["synthetic-energy-prices"]
        assert datetime.fromisoformat(prices["start"]) <= now - timedelta(days=1)
        assert datetime.fromisoformat(prices["end"]) >= now + timedelta(days=7, minutes=-5)
        arbitrage = {
            "name": "Arbitrage",
            "service": {"kind": "arbitrage", "prices": "synthetic-energy-prices"},
            "start": (now + timedelta(days=2)).isoformat(),
            "end": (now + timedelta(days=3)).isoformat(),
        }
        added = await client.post("programs", json=arbitrage)
        assert added.status_code == 201, added.text

        async def settled():
            rows = (await client.get("settlements")).json()
            assert rows
            return rows

        [settlement] = await eventually(settled, timeout_s=60)
        index = await client.get(f"settlements/{settlement['id']}/index.csv")
    lines = list(csv.DictReader(index.text.splitlines()))
    assert (settlement["currency"], len(lines)) == ("USD", 30)
    assert any(float(line["energy_value"]) for line in lines)


@pytest.mark.parametrize(
    ("count", "sizes"),
    [(0, []), (2, [1, 1]), (3, [1, 1, 1]), (100, [34, 33, 33]), (151, [38, 38, 38, 37]), (1000, [50] * 20)],
)
def test_the_homes_are_spread_over_streets_whose_ratings_let_every_battery_charge(count, sizes):
    homes, addresses = random_homes(count, seed=1), street_addresses(count)
    assert list(Counter(address.group for address in addresses).values()) == sizes
    topology = load_topology(street_grid(homes, addresses))
    most_w = Counter()
    for home, address in zip(homes, addresses, strict=True):
        most_w[topology.node_of(address)] += home.max_charge_w + 1.5 * home.usual_load_w
    for node, power_w in most_w.items():
        assert power_w <= 0.97 * topology.tree.rating_w[node] < power_w + 5000


async def test_the_demo_follows_its_signal_through_an_outside_broker(broker):
    flags = ["--units", 20, "--cycle", 0.5, "--duration", 4, "--broker", broker.address]
    result = await asyncio.to_thread(command.result, "demo", *flags)
    assert result.items() >= {"signal": "synthetic", "units_online": 20, "cycles": 8, "limit_violations": 0}.items()
    assert 0 < result["score"] < 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
async def test_the_demo_stays_on_loopback_and_leaves_no_process_behind(number, tmp_path, monkeypatch):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))

    visited = number == signal.SIGTERM  # one of the three is enough
    if visited:
        monkeypatch.setattr(command, "WATTFLOCK", [sys.executable, "-c", HURRIED])
    trace = tmp_path / "trace.csv"
    with command.running(
        *["demo", "--units", 30, "--stepped", 0, "--monitors", 0, "--cycle", 0.5, "--json", "--trace", trace],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=few_descriptors,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    ) as demo:
        first_line = await asyncio.to_thread(demo.stderr.readline)
        link = re.search(r"(http://127.0.0.1:\d+/)#key=(\S{20,})", first_line)
        assert link, first_line
        await until(lambda: trace.exists() and trace.read_text().count("\n") > 2)
        if visited:
            await shows_the_whole_product(*link.groups())
        family = [psutil.Process(demo.pid), *psutil.Process(demo.pid).children(recursive=True)]
        listeners = [c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"]
        assert (len(listeners) > 30, set(listeners)) == (True, {"127.0.0.1"})
        (os.killpg if number == signal.SIGINT else os.kill)(demo.pid, number)  # Ctrl-C reaches the whole group
        output, errors = demo.communicate(timeout=60)
    await until(lambda: not any(map(alive, family)))
    if number != signal.SIGKILL:
        assert (demo.returncode, json.loads(output)["units_online"]) == (0, 30)
        assert "Traceback" not in errors
        assert [path.name for path in tmp_path.iterdir()] == ["trace.csv"]


def test_the_demo_leaves_a_folder_that_is_in_use_alone(tmp_path):
    config = tmp_path / "controller.toml"
    config.write_text("# a real fleet's\n")
    assert "is not empty" in command.refusal("demo", "--units", 1, "--duration", 1, "--data-dir", tmp_path)
    assert "cannot write" in command.refusal("demo", "--units", 1, "--duration", 1, "--data-dir", config)
    assert list(tmp_path.iterdir()) == [config]
    assert config.read_text() == "# a real fleet's\n"
