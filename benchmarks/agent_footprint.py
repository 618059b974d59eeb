"""The agent's memory and CPU while it follows a signal over TLS. The targets are 48 MB and 1% of a core.

With --household, its page and its link to Home Assistant are on and in use, and the target is 55 MB.
That needs Mosquitto.

The Pi's installer puts it in a clean environment, which needs the package index. It also needs Linux.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import psutil

from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_protocols.enrolment import trusting
from wattflock_simulator.cluster.local_cluster import own_address
from wattflock_simulator.physics.signal import synthetic_signal

WARM_UP_S, MEASURED_S = 15, 120
RENEW_SOON = """
import wattflock.main, wattflock_agent.network.broker_access
wattflock_agent.network.broker_access._FIRST_RENEWAL_S = 60, 60
wattflock.main.main()
"""
WATTFLOCK = [sys.executable, "-m", "wattflock"]


def measure(folder: Path, running: ExitStack, household: bool) -> dict[str, float]:
    def start(*arguments: str | Path) -> subprocess.Popen[str]:
        process = running.enter_context(subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True))
        running.callback(process.terminate)
        return process

    installer = Path(__file__).parents[1] / "deploy/install-agent.sh"
    subprocess.run([installer], env=os.environ | {"DESTDIR": str(folder)}, check=True, stdout=sys.stderr)
    for package in ("numpy", "starlette", "fastapi", "uvicorn"):
        if list(folder.glob(f"opt/wattflock/lib/*/site-packages/{package}")):
            sys.exit(f"the agent's environment has {package}")

    def server(*arguments: str | Path, typed: str = "") -> str:
        return subprocess.check_output([*WATTFLOCK, *arguments, "--config", config], input=typed, text=True).strip()

    host, config, pi = own_address(), folder / "controller.toml", folder / "opt/wattflock/bin"
    server("setup", "--host", host, "--operator", "admin", "--data-dir", folder / "data", typed="not a secret")
    token = server("enroll", "g/u", "--capacity-kwh=10", "--charge-kw=5", "--discharge-kw=5")
    headers = {"Authorization": f"Bearer {server('token', 'add', 'benchmark', '--role=operator')}"}
    start(*WATTFLOCK, "controller", "--config", config)
    device = start(*WATTFLOCK, "device", "--port", "0").stdout
    assert device
    more = ""
    if household:
        home_port = free_port()
        start(shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-p", str(home_port))
        more = f"page = {{ host = '127.0.0.1', port = {free_port()} }}\nhome_assistant.url = 'mqtt://127.0.0.1:{home_port}'\n"
    (folder / "agent.toml").write_text(
        f"{more}owner.reserve_soc = 0.2\n"
        f"device = {{ profile = 'sunspec', address = '{(address := device.readline().strip())}' }}"
    )
    time.sleep(WARM_UP_S)
    subprocess.run(
        [pi / "wattflock", "join", token, "--identity", folder / "identity.pem"], check=True, stdout=sys.stderr
    )
    # So that a renewal falls within the run.
    agent = psutil.Process(start(pi / "python", "-c", RENEW_SOON, "agent", "--config", folder / "agent.toml").pid)

    time.sleep(WARM_UP_S)
    steps = [{"after_s": 2 * n, "power_w": 3000 * value} for n, value in enumerate(synthetic_signal(1, 300).values)]
    program = {"name": "signal", "service": {"kind": "schedule", "steps": steps}}
    program["end"] = (datetime.now(UTC) + timedelta(minutes=6)).isoformat()
    tls = trusting((folder / "data/ca.pem").read_text())
    httpx.post(
        f"https://{host}:8443/api/v1/programs", json=program, headers=headers, verify=tls, trust_env=False
    ).raise_for_status()
    before_s = sum(agent.cpu_times()[:2])
    if household:
        use_the_page(pi, folder / "agent.toml")
    else:
        time.sleep(MEASURED_S)
    cpu_s = sum(agent.cpu_times()[:2]) - before_s
    probed = subprocess.check_output([*WATTFLOCK, "probe", "--profile=sunspec", f"--device={address}", "--json"])
    if json.loads(probed)["settings"]["WSetEna"] != [1]:
        sys.exit("the agent was not following the signal")
    peak_kib = int(Path(f"/proc/{agent.pid}/status").read_text().split("VmHWM:")[1].split()[0])
    return {"peak_rss_mb": round(peak_kib * 1024 / 1e6, 1), "cpu_percent": round(100 * cpu_s / MEASURED_S, 2)}


def use_the_page(pi: Path, config: Path) -> None:
    """As a phone does that has the page open for the whole time."""
    invitation = json.loads(subprocess.check_output([pi / "wattflock", "pair", "--config", config, "--json"]))
    with httpx.Client(base_url=invitation["links"][0].partition("#")[0], trust_env=False) as phone:
        phone.get("ur.json").raise_for_status()
        phone.post("api/pair", json=invitation).raise_for_status()
        phone.post("api/choose", json={"reserve_soc": 0.25}).raise_for_status()
        for _ in range(MEASURED_S // 2):
            time.sleep(2)
            events = phone.get("api/status").raise_for_status().json()["events"]
    if not events:
        sys.exit("the page showed no event")


if __name__ == "__main__":
    with_household = "--household" in sys.argv
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as processes:
        result = measure(Path(temporary), processes, with_household)
    print(json.dumps(result))
    sys.exit(result["peak_rss_mb"] > (55 if with_household else 48) or result["cpu_percent"] > 1)
