"""The agent's client, against a broker that does not answer."""

import asyncio

from wattflock_agent._uplink import _Client


async def test_a_connection_that_is_cancelled_half_open_is_closed():
    accepted = asyncio.Queue()
    async with await asyncio.start_server(lambda *ends: accepted.put_nowait(ends), "127.0.0.1", 0) as server:
        connecting = asyncio.create_task(_Client(*server.sockets[0].getsockname()).__aenter__())
        reader, writer = await accepted.get()
        await reader.readexactly(1)
        connecting.cancel()
        try:
            await asyncio.wait_for(reader.read(), 10)
        finally:
            writer.close()
