"""The agent's client, against a broker that does not answer."""

import asyncio

from wattflock_agent.network.mqtt_client import MqttClient


async def test_a_connection_that_is_cancelled_half_open_is_closed():
    accepted = asyncio.Queue()
    async with await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0) as server:
        connecting = asyncio.create_task(MqttClient(*server.sockets[0].getsockname()).__aenter__())
        reader, writer = await accepted.get()
        await reader.readexactly(1)
        connecting.cancel()
        try:
            await asyncio.wait_for(reader.read(), 10)
        finally:
            writer.close()


async def test_a_cancellation_that_comes_with_the_broker_s_answer_is_not_swallowed():
    answer = asyncio.get_running_loop().create_future()
    waiting = asyncio.create_task(MqttClient("127.0.0.1")._wait_for(answer, None))
    await asyncio.sleep(0)
    answer.set_result(None)
    waiting.cancel()
    await asyncio.wait([waiting])
    assert waiting.cancelled()
