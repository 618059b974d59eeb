"""Opens the household's ways in: the command line, the page and Home Assistant. None of them can stop the agent."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from wattflock_agent.config import LocalConfig
from wattflock_agent.storage.state_file import StateFile
from wattflock_protocols import InputError

from . import local_socket

_log = logging.getLogger(__name__)

_RESTART_AFTER_S = 10.0

Job = Callable[[], Awaitable[None]]


def local_jobs(
    config: LocalConfig,
    status: Callable[[], dict[str, Any]],
    actions: dict[str, local_socket.Answering],
    *,
    durable: bool = True,
    pairing_code: str | None = None,
) -> list[Job]:
    """The page and the command line show the same `status`, and take the same `actions`."""
    jobs: list[Job] = []
    pair: local_socket.Answering = _no_page
    if config.page:
        # Only now, to keep a web server out of the memory of an agent that has no page.
        from wattflock_agent.page.pairing import Pairing
        from wattflock_agent.page.routes import Page

        pairing = Pairing(StateFile(config.beside_journal("browsers.json") if durable else None))
        page = Page(config.page, pairing, status, actions)
        if pairing_code:
            page.invite(pairing_code)
        jobs.append(page.run)
        pair = page.pair_from_the_pi

    async def answer(request: dict[str, Any]) -> dict[str, Any]:
        if "pair" in request:
            return await pair(request["pair"])
        if request.get("choose") and "choose" in actions:
            return await actions["choose"](request["choose"])
        return status()

    if durable:
        jobs.append(partial(local_socket.serve, config.beside_journal(local_socket.SUFFIX), answer))
    return jobs


@asynccontextmanager
async def beside_the_agent(jobs: Iterable[Job]) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(_keep_going(job)) for job in jobs]
    try:
        yield
    finally:
        while running := [task for task in tasks if not task.done()]:
            for task in running:
                task.cancel()
            await asyncio.wait(running, timeout=0.1)


async def _keep_going(job: Job) -> None:
    while True:
        try:
            return await job()
        except Exception:
            _log.exception("a part of the household's access failed, and starts again")
            await asyncio.sleep(_RESTART_AFTER_S)


async def _no_page(_request: dict[str, Any]) -> dict[str, Any]:
    raise InputError("the page is off. Add the line [page] at the end of the agent's config, and restart the agent")
