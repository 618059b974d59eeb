"""The private parts of other libraries that we rely on.

Any release may change them, so pyproject.toml holds each library to what has been tested. To take a newer release,
raise its version there, run `make lock`, and run the tests.
"""

import asyncio
import socket
from concurrent.futures import ProcessPoolExecutor

import aiomqtt
import paho.mqtt.client as paho
import pandapower
import pytest
from pandapower.converter.pypower.to_ppc import to_ppc


def test_paho_takes_its_socket_from_create_socket():
    """The controller overrides `_create_socket`, so that asyncio carries the bytes."""
    ours, brokers = socket.socketpair()

    class Client(paho.Client):
        def _create_socket(self):
            return ours

    with ours, brokers:
        client = Client(paho.CallbackAPIVersion.VERSION2)
        client.connect("127.0.0.1", 1)
        assert client.socket() is ours
        assert brokers.recv(1) == b"\x10"  # the first byte of MQTT's CONNECT


async def test_aiomqtt_keeps_its_paho_client_and_a_future_for_the_disconnection():
    """The agent closes a half-open connection through `_client`, and collects the error of `_disconnected`."""
    client = aiomqtt.Client("127.0.0.1")
    assert isinstance(client._client, paho.Client)
    assert isinstance(client._disconnected, asyncio.Future)


async def test_aiomqtt_waits_for_the_broker_in_wait_for(broker):
    """The agent overrides `_wait_for`, so that a cancellation is never swallowed."""
    waits = []

    class Client(aiomqtt.Client):
        async def _wait_for(self, fut, timeout):
            waits.append(fut)
            return await super()._wait_for(fut, timeout)

    async with Client(broker.address.host, broker.address.port) as client:
        await client.subscribe("topic")
        await client.publish("topic", b"")
    assert len(waits) == 4  # to connect, to subscribe, to publish and to disconnect


def test_pandapower_says_in_pd2ppc_lookups_which_row_each_bus_became():
    """The network planner reads `_pd2ppc_lookups` to find a bus in the converted case."""
    net = pandapower.create_empty_network()
    source, home = pandapower.create_buses(net, 2, vn_kv=0.4, index=[3, 7])
    pandapower.create_ext_grid(net, source)
    pandapower.create_line(net, source, home, length_km=0.1, std_type="NAYY 4x50 SE")
    pandapower.create_load(net, home, p_mw=0.005)
    case = to_ppc(net, init="flat", mode="pf")
    row = net._pd2ppc_lookups["bus"][home]
    assert case["bus"][row, 2] == pytest.approx(0.005)  # MATPOWER's third column is the load


def test_a_process_pool_lists_its_workers_in_processes():
    """The controller kills the workers in `_processes`, so that a long solve cannot delay its exit."""
    with ProcessPoolExecutor(1) as pool:
        assert pool._processes == {}
