"""A command that is run as root leaves the state folder fit for the service, or says how to make it so."""

import os
import signal
import subprocess
from contextlib import contextmanager

import psutil
import pytest

from tests.support import command
from tests.support.brokers import listening
from tests.support.service_user import AS_NOBODY, NOBODY, not_nobodys, start, state_folder
from tests.support.waiting import until
from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_simulator.cluster.local_cluster import own_address

PASSWORD = "seven owls on a wire"


@pytest.fixture
def folder():
    with state_folder() as path:
        yield path


@contextmanager
def started(*arguments, **options):
    with start(*arguments, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def agent_config(folder):
    (folder / "agent.toml").write_text(
        'journal = "state/journal.db"\nunit = { group = "g", id = "u" }\n'
        f'broker.url = "mqtt://127.0.0.1:{free_port()}"\n'
        f'device = {{ profile = "sunspec", address = "tcp://127.0.0.1:{free_port()}" }}'
    )
    os.chown(folder / "agent.toml", NOBODY.pw_uid, NOBODY.pw_gid)
    return "--config", folder / "agent.toml"


async def test_every_file_of_a_server_that_root_sets_up_and_runs_belongs_to_the_service(folder):
    host, config = own_address(), ("--config", folder / "etc/controller.toml")
    flags = "--host", host, "--operator", "admin", "--data-dir", folder / "lib/wattflock"
    command.run("setup", *flags, *config, input=PASSWORD, check=True)
    command.run("enroll", "signal", "--out", folder / "tokens.csv", *config, check=True)
    command.run("backup", "--out", folder, *config, check=True)
    assert not_nobodys(folder) == []

    with started("controller", *config) as controller:
        await until(lambda: controller.poll() is not None or listening(8443, host))
        assert controller.poll() is None, controller.stderr.read()
        processes = [psutil.Process(controller.pid), *psutil.Process(controller.pid).children()]
        assert {uid for process in processes for uid in process.uids()} == {NOBODY.pw_uid}
        command.run("revoke", "signal", *config, check=True)
        assert {"wattflock.db-wal", "wattflock.db-shm", "nats.pid", "nats.log"} < {p.name for p in folder.rglob("*")}
        assert not_nobodys(folder) == []
        controller.terminate()
        assert controller.wait(30) == 0


async def test_an_agent_that_root_runs_and_kills_leaves_files_that_the_service_can_use(folder):
    config = agent_config(folder)
    with started("agent", *config, umask=0o027) as agent:
        await until(lambda: agent.poll() is not None or (folder / "state/journal.sock").exists())
        assert agent.poll() is None, agent.stderr.read()
    assert {path.name for path in (folder / "state").iterdir()} == {"journal.db", "journal.db.lock", "journal.sock"}
    assert not_nobodys(folder) == []


async def test_files_that_root_left_earlier_are_named_with_a_cure_that_works(folder):
    config = agent_config(folder)
    (folder / "state").mkdir()
    os.chown(folder / "state", NOBODY.pw_uid, NOBODY.pw_gid)
    (folder / "state/journal.db").touch(0o644)
    with started("agent", *config, **AS_NOBODY) as refused:
        message = refused.communicate(timeout=30)[1]
    assert (refused.returncode, message.count("\n")) == (2, 1), message
    cure = message.partition("Run: ")[2].strip()
    assert f"Cure: Run: {cure}" in command.run("doctor", *config).stdout

    subprocess.run(cure.replace("sudo ", ""), shell=True, check=True)  # noqa: ASYNC221
    with started("agent", *config, **AS_NOBODY) as agent:
        await until(lambda: agent.poll() is not None or (folder / "state/journal.sock").exists())
        agent.send_signal(signal.SIGTERM)
        assert agent.wait(30) == 0, agent.stderr.read()


def test_a_database_that_root_left_earlier_is_named_with_its_cure(folder):
    (folder / "controller.toml").write_text('data_dir = "."')
    (folder / "wattflock.db").touch(0o644)
    with started("user", "list", "--config", folder / "controller.toml", **AS_NOBODY) as refused:
        message = refused.communicate(timeout=60)[1]
    assert refused.returncode == 2
    assert f"Run: sudo chown -R nobody {folder}/wattflock.db" in message


def test_root_is_told_which_user_postgresql_knows(folder, postgres):
    url = postgres.new_database().replace("test@", "")
    (folder / "controller.toml").write_text(f'database.url = "{url}"')
    assert "sudo -u wattflock" in command.refusal("user", "list", "--config", folder / "controller.toml")
