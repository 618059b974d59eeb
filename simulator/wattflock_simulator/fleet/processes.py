"""A simulated fleet in processes of its own, so that it cannot delay the controller."""

import asyncio
import gc
import logging
import math
import multiprocessing
import os
import resource
import signal
from collections.abc import Iterator, MutableSequence
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any

from wattflock_controller.operations.fault_injection import Fault
from wattflock_protocols import InputError
from wattflock_protocols.broker import Broker
from wattflock_protocols.topics import Address
from wattflock_simulator.physics.homes import Home

from .live import HomePage, SimulatedFleet

if TYPE_CHECKING:
    from wattflock_simulator.scenarios.live import LiveScenario

_HOMES_PER_WORKER = 250
_DESCRIPTORS_PER_HOME = 4  # MQTT, a Modbus listener, and both ends of a Modbus connection
_STOP_TIMEOUT_S = 10


class FleetProcessError(RuntimeError):
    """A simulator process has died."""


class FleetProcesses:
    """The simulator's truth, read from shared memory with no round trip."""

    def __init__(self) -> None:
        self._workers: list[tuple[multiprocessing.process.BaseProcess, Connection, Any]] = []

    def delivered_w(self) -> float:
        return float(sum(truth[0] for _, _, truth in self._workers))

    def limit_violations(self) -> int:
        return int(sum(truth[1] for _, _, truth in self._workers))

    def inject(self, fault: Fault, group: str, active: bool) -> None:
        for _, lifeline, _ in self._workers:
            lifeline.send((fault, group, active))

    def check(self) -> None:
        for process, _, _ in self._workers:
            if process.exitcode is not None:
                raise FleetProcessError(f"a simulator process exited with {process.exitcode}")

    def _start(
        self,
        homes: list[Home],
        numbers: range,
        addresses: list[Address],
        broker: Broker,
        poll_s: float | None,
        seed: int,
        meter_interval_s: float,
        live: "LiveScenario | None",
        pages: dict[int, HomePage],
    ) -> None:
        context = multiprocessing.get_context("spawn")
        truth = context.RawArray("d", 2)
        theirs, ours = context.Pipe(duplex=False)
        process = context.Process(
            target=_work,
            args=(homes, numbers, addresses, broker, poll_s, seed, meter_interval_s, live, pages, truth, theirs),
        )
        # Ctrl-C goes to the whole terminal. A worker inherits this, and waits for us to stop it in order.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()
        self._workers.append((process, ours, truth))

    def _stop(self) -> None:
        for _, lifeline, _ in self._workers:
            lifeline.close()
        for process, _, _ in self._workers:
            process.join(_STOP_TIMEOUT_S)
            process.kill()
            process.join()


@contextmanager
def fleet_processes(
    homes: list[Home],
    addresses: list[Address],
    broker: Broker,
    poll_s: float | None,
    seed: int,
    meter_interval_s: float,
    live: "LiveScenario | None" = None,
    pages: dict[int, HomePage] | None = None,
) -> Iterator[FleetProcesses]:
    workers = min(math.ceil(len(homes) / _HOMES_PER_WORKER), os.cpu_count() or 1)
    running = FleetProcesses()
    try:
        for index in range(workers):
            numbers = range(index, len(homes), workers)
            running._start(
                homes[index::workers],
                numbers,
                addresses,
                broker,
                poll_s,
                seed + index,
                meter_interval_s,
                live,
                pages or {},
            )
        yield running
    finally:
        running._stop()


def raise_descriptor_limit(homes: int) -> None:
    """For this process and all that it starts."""
    per_worker = max(min(homes, _HOMES_PER_WORKER), math.ceil(homes / (os.cpu_count() or 1)))
    needed = max(_DESCRIPTORS_PER_HOME * per_worker, homes) + 128
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < needed:
        raise InputError(
            f"{homes} units need {needed} open files, and the hard limit is {hard}. "
            "Use fewer --homes, or raise it (ulimit -Hn)"
        )
    if 0 <= soft < needed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (needed if hard < 0 else min(2 * needed, hard), hard))


def _work(
    homes: list[Home],
    numbers: range,
    addresses: list[Address],
    broker: Broker,
    poll_s: float | None,
    seed: int,
    meter_interval_s: float,
    live: "LiveScenario | None",
    pages: dict[int, HomePage],
    truth: MutableSequence[float],
    lifeline: Connection,
) -> None:
    logging.disable(logging.WARNING)  # hundreds of agents would each report the same thing

    async def run() -> None:
        simulated = SimulatedFleet(homes, seed)
        simulated.meter_interval_s = meter_interval_s
        simulated.pages = pages
        simulated.address_of = addresses.__getitem__
        if live:
            simulated.link = live.scenario.file.link
            simulated.change_conditions = live.conditions(numbers).apply

        def share_truth() -> None:
            truth[0], truth[1] = simulated.physics.delivered_w(), simulated.physics.limit_violations

        # The pipe closes when the parent says so, or dies in any way at all.
        parent_gone = asyncio.Event()

        def hear_parent() -> None:
            try:
                simulated.inject(*lifeline.recv())
            except EOFError:
                parent_gone.set()

        asyncio.get_running_loop().add_reader(lifeline, hear_parent)
        async with simulated.running(broker, numbers, poll_s, share_truth):
            gc.freeze()  # a full collection would stall every agent at once
            ended, _ = await asyncio.wait(
                [asyncio.create_task(parent_gone.wait()), *simulated.agents], return_when=asyncio.FIRST_COMPLETED
            )
            asyncio.get_running_loop().remove_reader(lifeline)
            ended.pop().result()  # an agent that ends has crashed

    asyncio.run(run())
