import asyncio
import json
import os
import re
import resource
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest

from tests.support import command
from tests.support.waiting import until


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


async def test_the_demo_follows_its_signal_through_an_outside_broker(broker):
    flags = ["--units", 20, "--cycle", 0.5, "--duration", 4, "--broker", broker.address]
    result = await asyncio.to_thread(command.result, "demo", *flags)
    assert result.items() >= {"signal": "synthetic", "units_online": 20, "cycles": 8, "limit_violations": 0}.items()
    assert 0 < result["score"] < 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda number: number.name)
async def test_the_demo_stays_on_loopback_and_leaves_no_process_behind(number, tmp_path):
    def few_descriptors():
        resource.setrlimit(resource.RLIMIT_NOFILE, (64, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))

    trace = tmp_path / "trace.csv"
    with command.running(
        *["demo", "--units", 30, "--stepped", 0, "--monitors", 0, "--cycle", 0.5, "--json", "--trace", trace],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=few_descriptors,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    ) as demo:
        await until(lambda: trace.exists() and trace.read_text().count("\n") > 2)
        family = [psutil.Process(demo.pid), *psutil.Process(demo.pid).children(recursive=True)]
        listeners = [c.laddr.ip for process in family for c in process.net_connections() if c.status == "LISTEN"]
        assert (len(listeners) > 30, set(listeners)) == (True, {"127.0.0.1"})
        (os.killpg if number == signal.SIGINT else os.kill)(demo.pid, number)  # Ctrl-C reaches the whole group
        output, errors = demo.communicate(timeout=60)
    await until(lambda: not any(map(alive, family)))
    if number != signal.SIGKILL:
        assert (demo.returncode, json.loads(output)["units_online"]) == (0, 30)
        assert "Traceback" not in errors
        assert re.search(r"http://127.0.0.1:\d+/#key=\S{20}", errors)
        assert [path.name for path in tmp_path.iterdir()] == ["trace.csv"]


def test_the_demo_leaves_a_folder_that_is_in_use_alone(tmp_path):
    config = tmp_path / "controller.toml"
    config.write_text("# a real fleet's\n")
    assert "is not empty" in command.refusal("demo", "--units", 1, "--duration", 1, "--data-dir", tmp_path)
    assert "cannot write" in command.refusal("demo", "--units", 1, "--duration", 1, "--data-dir", config)
    assert list(tmp_path.iterdir()) == [config]
    assert config.read_text() == "# a real fleet's\n"
