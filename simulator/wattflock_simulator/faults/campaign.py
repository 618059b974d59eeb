"""Many seeds: one after another in this process, or side by side in processes of their own."""

import asyncio
import json
import logging
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from wattflock_controller.foundation.processes import start_child, stop_child
from wattflock_simulator.cluster.local_cluster import machine_names, own_address
from wattflock_simulator.cluster.postgres import Postgres, pg_ctl

from .disks import MountError, own_disk
from .run import CampaignRun
from .schedule import draw, draw_outage

_CLUSTER = "three NATS nodes, two seats and a standby, on PostgreSQL"
_ALONE = (
    "one NATS node and one controller on SQLite, as PostgreSQL or psycopg is missing. A database fault is a held lock"
)
_CLEAN_UP_S = 60.0


class _Outcome(NamedTuple):
    run: dict[str, Any]
    violations: list[dict[str, Any]]


class Campaign:
    def __init__(self, seeds: range, units: int, duration_s: float, *, outage: bool = True, jobs: int = 1) -> None:
        self._seeds, self._units, self._duration_s = seeds, units, duration_s
        self._outage = outage
        self._jobs = jobs
        self._clustered = pg_ctl() is not None
        self._plant = _CLUSTER if self._clustered else _ALONE
        self._runs: list[dict[str, Any]] = []
        self.violations: list[dict[str, Any]] = []

    @property
    def finished(self) -> bool:
        return len(self._runs) == len(self._seeds)

    async def run(self, say: Callable[[str], None]) -> None:
        say(f"{self._units} units on {self._plant}")
        waiting = iter(self._seeds)

        async def work(run_seed: Callable[[int], Awaitable[_Outcome]]) -> None:
            for seed in waiting:
                say(f"Seed {seed}, run {self._seeds.index(seed) + 1} of {len(self._seeds)}")
                self._note(await run_seed(seed), say)

        if self._jobs > 1:
            async with asyncio.TaskGroup() as tasks:
                for _ in range(self._jobs):
                    tasks.create_task(work(self._run_in_child))
            return
        with ExitStack() as stack:
            # On an address of its own, or another run could take its port while it is dead.
            postgres = stack.enter_context(closing(Postgres(own_address()))) if self._clustered else None
            await work(partial(self._run, postgres))

    def result(self) -> dict[str, object]:
        exercised, worst = Counter[str](), dict[str, float]()
        not_injected: dict[str, str] = {}
        for run in self._runs:
            exercised.update(run["exercised"])
            worst |= {name: max(value, worst.get(name, 0.0)) for name, value in run["worst"].items()}
            not_injected |= run["not_injected"]
        return {
            "runs": len(self._runs),
            "violations": len(self.violations),
            "plant": self._plant,
            "units": self._units,
            "not_injected": not_injected,
            "exercised": dict(exercised),
            "worst": worst,
            "details": self.violations,
            "by_seed": sorted(self._runs, key=lambda run: run["seed"]),
        }

    async def _run(self, postgres: Postgres | None, seed: int) -> _Outcome:
        began, schedule = time.monotonic(), draw(seed, self._duration_s)
        outage = draw_outage(seed, clustered=self._clustered) if self._outage else []
        with tempfile.TemporaryDirectory(prefix="wattflock-faults-") as temporary, ExitStack() as disks:
            not_injected = {}
            try:
                for name in machine_names(clustered=self._clustered):
                    disks.enter_context(own_disk(Path(temporary, name)))
            except MountError as error:
                not_injected["full_disk"] = f"a tmpfs cannot be mounted: {error}"
            with _agents_logging_to(Path(temporary, "agents.log")):
                campaign_run = CampaignRun(Path(temporary), postgres, seed, self._units)
                campaign_run.findings.not_injected |= not_injected
                await campaign_run.run(schedule, outage)
            findings = campaign_run.findings
            logs = _keep_logs(Path(temporary), seed) if findings.violations else None
        run = {
            "seed": seed,
            "violations": len(findings.violations),
            "took_s": round(time.monotonic() - began, 1),
            "not_injected": findings.not_injected,
            "exercised": dict(sorted(findings.counts.items())),
            "worst": findings.worst,
            "schedule": [fault._asdict() for fault in schedule],
            "outage": [fault._asdict() for fault in outage],
            "logs": logs,
        }
        return _Outcome(run, [{"seed": seed, **violation._asdict()} for violation in findings.violations])

    async def _run_in_child(self, seed: int) -> _Outcome:
        """A run moves its process's clock and kills its database, so it can share neither."""
        flags = ["--seed", str(seed), "--units", str(self._units), "--duration", str(self._duration_s), "--json"]
        flags += [] if self._outage else ["--no-outage"]
        with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
            child = start_child([sys.executable, "-m", "wattflock", "study", "faults", *flags], output, errors)
            try:
                while child.poll() is None:
                    await asyncio.sleep(0.2)
            finally:
                await asyncio.to_thread(stop_child, child, _CLEAN_UP_S)
            output.seek(0)
            errors.seek(0)
            try:
                result = json.load(output)
                return _Outcome(result["by_seed"][0], result["details"])
            except (ValueError, IndexError):
                said = errors.read().decode(errors="replace")
                raise RuntimeError(f"seed {seed} exited with {child.returncode}, and no result:\n{said}") from None

    def _note(self, outcome: _Outcome, say: Callable[[str], None]) -> None:
        run, violations = outcome
        self._runs.append(run)
        self.violations += violations
        verdict = (
            f"failed in {run['took_s']:.0f} s. See {run['logs']}" if violations else f"passed in {run['took_s']:.0f} s"
        )
        say(f"  seed {run['seed']} {verdict}")
        for violation in violations:
            say("    {check} at {at_s:g} s, {subject}: {detail}".format(**violation))
        for kind, why in run["not_injected"].items():
            say(f"    {kind} was not injected, because {why}")


@contextmanager
def _agents_logging_to(path: Path) -> Iterator[None]:
    """They have much to say, and nearly all of it is expected."""
    loggers = [logging.getLogger(name) for name in ("wattflock_agent", "mqtt")]
    with closing(logging.FileHandler(path)) as handler:
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        for logger in loggers:
            logger.addHandler(handler)
            logger.propagate = False
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeHandler(handler)
                logger.propagate = True


def _keep_logs(folder: Path, seed: int) -> str:
    """Only the logs: the rest has keys."""
    kept = tempfile.mkdtemp(prefix=f"wattflock-seed-{seed}-")
    for log in (*folder.glob("*.log"), *folder.glob("*/*.log")):
        shutil.copy(log, Path(kept, "-".join(log.relative_to(folder).parts)))
    return kept
