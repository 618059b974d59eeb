"""A controller that somebody starts by hand, with the config of one that runs."""

import asyncio
import time

from wattflock_simulator.cluster.local_cluster import ManagedProcess

from .findings import Findings

_PATIENCE_S = 45.0


async def start_again(second: ManagedProcess, findings: Findings, patience_s: float = _PATIENCE_S) -> None:
    deadline = time.monotonic() + patience_s
    second.start()
    try:
        assert second.process
        while (code := second.process.poll()) is None and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
    finally:
        second.kill()
    findings.counts["second_starts"] += 1
    output = second.output().strip()
    if code != 2 or "already running" not in output:
        end = "it went on running" if code is None else f"it exited with {code}"
        last_line = output.rpartition("\n")[2]
        findings.violate("second_start", second.log.stem, f"{end}: {last_line}")
