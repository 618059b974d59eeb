import asyncio
from contextlib import suppress

import pytest

from tests.support.household import now
from tests.support.waiting import virtual_time
from wattflock_agent.devices.driver import DeviceError
from wattflock_agent.devices.transport.request_queue import RequestQueue


@virtual_time
async def test_a_read_is_tried_again_once_a_late_reply_has_drained_and_a_write_is_not():
    line, tried_at = RequestQueue(spacing_s=1, drain_s=5, disconnect=lambda: None), []

    async def fail():
        tried_at.append(now())
        raise DeviceError

    for attempt in (line.ask, line.tell):
        with pytest.raises(DeviceError):
            await attempt(fail)
    assert tried_at == [0, 5, 10]


@virtual_time
async def test_a_cancellation_that_the_library_swallows_still_cancels():
    async def swallow():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(10)

    task = asyncio.create_task(RequestQueue(0, 0, lambda: None).tell(swallow))
    await asyncio.sleep(1)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
