"""docs/guides/deploying.md, by its own commands. A machine is a folder, and the server's name is a loopback address."""

import asyncio
import csv
import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest

from tests.support import command
from tests.support.brokers import listening
from tests.support.needs import program
from tests.support.waiting import until
from wattflock.commands.join import join
from wattflock.commands.setup import setup
from wattflock_agent.config import DeviceConfig
from wattflock_agent.devices.probe import probe
from wattflock_agent.network import enrolment
from wattflock_agent.network.identity import Identity
from wattflock_controller.foundation.embedded_broker import nats_binary
from wattflock_protocols import InputError
from wattflock_protocols.enrolment import Token, trusting
from wattflock_simulator.cluster.local_cluster import own_address

ROOT = Path(__file__).parents[2]
STEPS = re.findall(r"^## \d\. .*?(?=^## )", (ROOT / "docs/guides/deploying.md").read_text(), re.DOTALL | re.MULTILINE)
PASSWORD = "seven owls on a wire"
OURS = r"/(etc|opt|var/lib|var/backups)/wattflock"

STAND_INS = {
    # Like the real one, it logs its command line.
    "sudo": 'echo "$*" >> "$LOGS/sudo.log"; [ "$1" != -u ] || shift 2; exec "$@"',
    # For the installers: an environment that has this checkout's command, and a pip that does nothing.
    "python3": f"""[ "$2" = venv ] || exit 0
        mkdir -p "$3/bin"; ln -s {shutil.which("true")} "$3/bin/pip"; ln -s {nats_binary()} "$3/bin/nats-server"
        printf '#!/bin/sh\\nexec {sys.executable} -m wattflock "$@"' > "$3/bin/wattflock"
        chmod +x "$3/bin/wattflock" """,
    "systemctl": f"""[ "$1 $2" != "enable --now" ] || shift; shift
        for name; do
            unit=$DESTDIR/etc/systemd/system/$name
            case $name in *.timer) test -e "$unit"; continue; esac
            start=$(sed -En "s#{OURS}#$DESTDIR&#g; s/^ExecStart=//p" "$unit.service")
            if grep -q Type=oneshot "$unit.service"; then sh -ec "$start" >> "$LOGS/$name.log" 2>&1
            else sh -c "exec $start" >> "$LOGS/$name.log" 2>&1 & echo $! >> "$DESTDIR/pids"; fi
        done""",
}


class Machine:
    def __init__(self, root, host, logs):
        self.root, self._host, self._logs = root, host, logs
        (root / "bin").mkdir(parents=True)
        (root / "deploy").mkdir()
        for name, script in STAND_INS.items():
            self._script(f"bin/{name}", script)
        for installer in ROOT.glob("deploy/*.sh"):
            self._script(f"deploy/{installer.name}", f'exec {installer} "$@"')
        (root / "shell").touch()
        (root / "pids").touch()

    def here(self, text):
        return re.sub(OURS, rf"{self.root}\g<0>", text).replace("vpp.example.org", self._host)

    def run(self, block, typed=""):
        """As in one shell, which keeps its functions and its token."""
        for function, paths in ((setup, ("config", "data_dir")), (join, ("identity",))):
            defaults = "".join(f" --{name.replace('_', '-')} {function.__kwdefaults__[name]}" for name in paths)
            block = block.replace(f"wattflock {function.__name__}", f"wattflock {function.__name__}{defaults}")
        script = f'. ./shell\n{self.here(block)}\n{{ declare -f; echo "TOKEN=$TOKEN"; }} > shell'
        path = f"{self.root}/bin:{self.root}/opt/wattflock/bin:{os.environ['PATH']}"
        env = os.environ | {"PATH": path, "DESTDIR": str(self.root), "LOGS": str(self._logs), "no_proxy": "*"}
        shell = ["bash", "-e", "-o", "pipefail", "-c", script]
        done = subprocess.run(shell, cwd=self.root, env=env, input=typed, capture_output=True, text=True, timeout=60)
        with (self._logs / "stderr.log").open("a") as log:
            log.write(done.stderr)
        assert done.returncode == 0, block + done.stdout + done.stderr
        return done.stdout

    def read(self, path):
        return (self.root / path).read_text()

    async def power_off(self):
        processes = []
        for pid in self.read("pids").split():
            with suppress(psutil.NoSuchProcess):
                processes += [service := psutil.Process(int(pid)), *service.children(recursive=True)]
        (self.root / "pids").write_text("")
        for process in processes:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        await until(lambda: not any(map(alive, processes)))

    def _script(self, name, text):
        (self.root / name).write_text(f"#!/bin/sh -e\n{text}\n")
        (self.root / name).chmod(0o755)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1
    return False


@pytest.fixture
async def machines(tmp_path):
    for name in ("curl", "unzip", "openssl"):
        program(name)
    host, logs = own_address(), tmp_path / "logs"
    logs.mkdir()
    server, pi = Machine(tmp_path / "server", host, logs), Machine(tmp_path / "pi", host, logs)
    with command.running("device", "--port", 0, stdout=subprocess.PIPE) as device:
        yield server, pi, device, host, logs
        await pi.power_off()
        await server.power_off()


async def test_the_page_leads_from_empty_machines_to_a_dispatching_fleet_and_back_from_a_backup(machines, tmp_path):
    server, pi, device, host, logs = machines
    (
        [install_server],
        [set_up],
        [enrol_one, enrol_many],
        [install_agent, join_and_start],
        [get_token, status, run_program],
        [revoke],
        [back_up, restore],
    ) = (re.findall(r"```sh\n(.*?)```", step, re.DOTALL) for step in STEPS)

    server.run(install_server)
    server.run(set_up, PASSWORD)
    token = server.run(enrol_one)
    server.run(enrol_many)
    tokens = dict(csv.reader(server.read("var/lib/wattflock/tokens.csv").splitlines()[1:]))

    pi.run(install_agent)
    address, config = device.stdout.readline().strip(), pi.root / "etc/wattflock/agent.toml"
    uncommented = re.sub(r"^# (?=\[|\w+ = )", "", config.read_text(), flags=re.MULTILINE)
    uncommented = uncommented.replace("port = 8080", f"host = '{host}'")
    uncommented = uncommented.replace("/dev/serial/by-id/ADAPTER", address)
    config.write_text(pi.here(uncommented).replace("voltronic-pi30", "sunspec"))
    await until(lambda: listening(8443, host))
    pi.run(join_and_start, token)
    identity = Identity.load(pi.root / "var/lib/wattflock/identity.pem")

    async def measured_w():
        return (await probe(DeviceConfig(profile="sunspec", address=address)))["power_w"]

    async def until_measured(power_w):
        async with asyncio.timeout(30):
            while await measured_w() != pytest.approx(power_w, abs=50):
                await asyncio.sleep(0.1)

    server.run(get_token)
    await until(lambda: '"with_owner":1' in server.run(f"{status.strip()} || true"), every_s=0.1)
    server.run(run_program)
    await until_measured(800)
    assert f"connected to mqtts://{host}:8883" in (logs / "wattflock-agent.log").read_text()

    listed = re.findall(r"^(\S+/\S+) +(\w+)$", server.run(revoke), re.MULTILINE)
    assert listed == [("lane/home-1", "revoked"), ("lane/home-2", "waiting"), ("mill-road/home-1", "waiting")]
    server.run(back_up)
    assert (server.root / "backup.zip").stat().st_mode & 0o077 == 0

    def key_lines():
        pems = "".join(path.read_text() for path in tmp_path.glob("*/var/lib/wattflock/*.pem"))
        return re.findall(r"BEGIN PRIVATE KEY-+\n.*\n(.*)\n", pems)  # the first line is mostly the same in all

    keys = key_lines()
    await server.power_off()
    shutil.copy(server.root / "var/lib/wattflock/broker/nats.log", logs / "first-nats.log")
    for folder in ("etc", "opt", "var"):
        shutil.rmtree(server.root / folder)
    server.run(install_server)
    server.run(restore)
    await until(lambda: listening(8443, host))
    assert json.loads(server.run(status))["units"]["active"] == 0
    assert '"name":"First"' in server.run("api programs")
    assert enrolment.join(Token.parse(tokens["lane/home-2"]), tmp_path / "second.pem").authority == identity.authority
    with pytest.raises(InputError, match="revoked"):
        enrolment.renew(identity)
    await until(lambda: "gave the device back" in (logs / "wattflock-agent.log").read_text())
    await until_measured(0)

    logged = "".join(path.read_text() for path in (*logs.iterdir(), *server.root.glob("var/**/*.log")))
    secrets = [PASSWORD, server.run("echo $TOKEN").strip(), "PRIVATE KEY", *keys, *key_lines()]
    secrets += [Token.parse(text).secret for text in (token, *tokens.values())]
    assert len(keys) == 5
    assert [secret for secret in secrets if secret in logged] == []


async def test_the_cluster_page_leads_to_two_seats_and_a_standby(postgres, tmp_path):
    first, other = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guides/cluster.md").read_text(), re.DOTALL)
    hosts, url = [own_address() for _ in range(3)], postgres.new_database()
    machines = [Machine(tmp_path / host, host, tmp_path) for host in hosts]

    def between(block, a, b, c):
        return block.replace("a.example.org", a).replace("b.example.org", b).replace("c.example.org", c)

    def roles():
        with suppress(httpx.TransportError), httpx.Client(verify=trusting(ca), trust_env=False) as client:
            return sorted(client.get(f"https://{host}:8443/healthz").json()["role"] for host in hosts)

    try:
        machines[0].run(between(first, *hosts), f"{url}\n{PASSWORD}\n")
        for number in (1, 2):
            shutil.copy(machines[0].root / "authority.pem", machines[number].root)
            machines[number].run(between(other, hosts[0], hosts[number], hosts[3 - number]), f"{url}\n")
        ca = machines[2].read("var/lib/wattflock/ca.pem")
        await until(lambda: roles() == ["coordinator", "group controller", "standby"], timeout_s=90, every_s=0.2)
    finally:
        for machine in machines:
            await machine.power_off()
