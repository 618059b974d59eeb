"""The agent's memory and CPU while it follows a signal. The targets are 45 MB and 1% of a core.

The Pi's installer puts it in a clean environment, which needs the package index. It also needs Mosquitto, and Linux.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil

from wattflock_controller._broker import free_port

WARM_UP_S, MEASURED_S = 15, 120
WATTFLOCK = [sys.executable, "-m", "wattflock"]


def measure(folder: Path, running: ExitStack) -> dict[str, float]:
    def start(*arguments: str | Path) -> subprocess.Popen[str]:
        process = running.enter_context(subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True))
        running.callback(process.terminate)
        return process

    installer = Path(__file__).parents[1] / "deploy/install-agent.sh"
    subprocess.run([installer], env=os.environ | {"DESTDIR": str(folder)}, check=True, stdout=sys.stderr)
    if list(folder.glob("opt/wattflock/lib/*/site-packages/numpy")):
        sys.exit("the agent's environment has numpy")

    # A small demo is the controller: it commands any unit that joins its broker.
    port = free_port()
    (folder / "mosquitto.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n")
    start("mosquitto", "-c", folder / "mosquitto.conf")
    start(*WATTFLOCK, "demo", "--units=2", "--stepped=0", f"--broker=mqtt://127.0.0.1:{port}")
    device = start(*WATTFLOCK, "device", "--port", "0").stdout
    assert device
    (folder / "agent.toml").write_text(
        f"unit = {{ group = 'g', id = 'u' }}\nbroker.url = 'mqtt://127.0.0.1:{port}'\nowner.reserve_soc = 0.2\n"
        f"device = {{ profile = 'sunspec', address = '{(address := device.readline().strip())}' }}"
    )
    agent = psutil.Process(
        start(folder / "opt/wattflock/bin/wattflock", "agent", "--config", folder / "agent.toml").pid
    )

    time.sleep(WARM_UP_S)
    before_s = sum(agent.cpu_times()[:2])
    time.sleep(MEASURED_S)
    cpu_s = sum(agent.cpu_times()[:2]) - before_s
    probed = subprocess.check_output([*WATTFLOCK, "probe", "--profile=sunspec", f"--device={address}", "--json"])
    if json.loads(probed)["settings"]["WSetEna"] != [1]:
        sys.exit("the agent was not following the signal")
    peak_kib = int(Path(f"/proc/{agent.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return {"peak_rss_mb": round(peak_kib * 1024 / 1e6, 1), "cpu_percent": round(100 * cpu_s / MEASURED_S, 2)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as processes:
        result = measure(Path(temporary), processes)
    print(json.dumps(result))
    sys.exit(result["peak_rss_mb"] > 45 or result["cpu_percent"] > 1)
