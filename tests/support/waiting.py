"""Waiting for a condition, on the real clock or a virtual one."""

import asyncio
import functools

from wattflock_simulator.fleet.virtual_time import run_in_virtual_time


async def until(condition, timeout_s=30, every_s=0.01):
    loop = asyncio.get_running_loop()
    deadline = loop.time() + timeout_s
    while not (result := condition()):
        assert loop.time() < deadline, f"still false after {timeout_s} s"
        await asyncio.sleep(every_s)
    return result


async def eventually(check, timeout_s=30):
    """Repeat an async check until its assertions hold."""
    deadline = asyncio.get_running_loop().time() + timeout_s
    while True:
        try:
            return await check()
        except AssertionError:
            if asyncio.get_running_loop().time() > deadline:
                raise
        await asyncio.sleep(0.05)


def virtual_time(test):
    """Runs an async test on a loop whose clock jumps to the next timer. It must use no sockets."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        return run_in_virtual_time(test(*args, **kwargs))

    return run
