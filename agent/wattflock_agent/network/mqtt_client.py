"""aiomqtt's client, with the cures that a connection needs when it is tried again and again."""

import asyncio
from collections.abc import Awaitable
from typing import Self, TypeVar

import aiomqtt

_T = TypeVar("_T")


class MqttClient(aiomqtt.Client):
    async def __aenter__(self) -> Self:
        try:
            await super().__aenter__()
        except (aiomqtt.MqttError, asyncio.CancelledError):
            # aiomqtt leaves it open. If the broker let it in after all, it would throw off our next connection.
            self._client.on_connect = self._client.on_disconnect = None
            self._client.disconnect()
            raise
        self._disconnected.add_done_callback(lambda lost: lost.cancelled() or lost.exception())  # or asyncio logs it
        return self

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:
        """Before Python 3.12, aiomqtt's own can swallow a cancellation, and a session would then never end."""
        try:
            async with asyncio.timeout(timeout or self.timeout):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("it does not answer") from None
