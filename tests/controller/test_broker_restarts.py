"""When a controller restarts its own node of a broker whose nodes all refuse new connections."""

import pytest

from wattflock_controller.foundation.embedded_broker import free_port
from wattflock_controller.health.brokers import BrokerCheck
from wattflock_protocols.broker import Broker


@pytest.mark.parametrize(
    ("disk_is_full", "restarted_at"),
    [([True, True, True, False, False], [3]), ([True] * 5, []), ([False] * 5, [])],
    ids=["once when the disk has room again", "not while it is full", "not for a lost quorum alone"],
)
def test_a_node_whose_disk_was_full_does_not_wait_for_the_other_nodes(disk_is_full, restarted_at, monkeypatch):
    """If every disk was full, each node would otherwise wait for the others for ever."""
    monkeypatch.setattr("wattflock_controller.health.brokers._RESTART_AFTER_S", 0)
    ports = set()
    while len(ports) < 3:
        ports.add(free_port())
    checks_done, restarts = [], []

    def restart():
        restarts.append(len(checks_done))
        return True

    check = BrokerCheck([Broker("127.0.0.1", port) for port in ports], None, restart)
    for full in disk_is_full:
        check.check(disk_is_full=full)
        checks_done.append(full)
    assert check.problems.refusing
    assert restarts == restarted_at
