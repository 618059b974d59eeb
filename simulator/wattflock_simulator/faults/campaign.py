"""Many seeds, one after another, on one database server."""

import logging
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

from wattflock_simulator.cluster.postgres import Postgres, pg_ctl

from .run import CampaignRun
from .schedule import draw

_CLUSTER = "three NATS nodes, two seats and a standby, on PostgreSQL"
_ALONE = (
    "one NATS node and one controller on SQLite, as PostgreSQL or psycopg is missing. A database fault is a held lock"
)


class Campaign:
    def __init__(self, seeds: range, units: int, duration_s: float) -> None:
        self._seeds, self._units, self._duration_s = seeds, units, duration_s
        self._clustered = pg_ctl() is not None
        self._plant = _CLUSTER if self._clustered else _ALONE
        self._runs: list[dict[str, Any]] = []
        self.violations: list[dict[str, Any]] = []

    @property
    def finished(self) -> bool:
        return len(self._runs) == len(self._seeds)

    async def run(self, say: Callable[[str], None]) -> None:
        say(f"{self._units} units on {self._plant}")
        with ExitStack() as stack:
            postgres = stack.enter_context(closing(Postgres())) if self._clustered else None
            for seed in self._seeds:
                say(f"Seed {seed}, run {len(self._runs) + 1} of {len(self._seeds)}")
                await self._run(seed, postgres, say)

    def result(self) -> dict[str, object]:
        exercised, worst = Counter[str](), dict[str, float]()
        for run in self._runs:
            exercised.update(run["exercised"])
            worst |= {name: max(value, worst.get(name, 0.0)) for name, value in run["worst"].items()}
        return {
            "runs": len(self._runs),
            "violations": len(self.violations),
            "plant": self._plant,
            "units": self._units,
            "exercised": dict(exercised),
            "worst": worst,
            "details": self.violations,
            "by_seed": self._runs,
        }

    async def _run(self, seed: int, postgres: Postgres | None, say: Callable[[str], None]) -> None:
        began, schedule = time.monotonic(), draw(seed, self._duration_s)
        with tempfile.TemporaryDirectory(prefix="wattflock-faults-") as temporary:
            with _agents_logging_to(Path(temporary, "agents.log")):
                campaign_run = CampaignRun(Path(temporary), postgres, seed, self._units)
                await campaign_run.run(schedule)
            findings = campaign_run.findings
            logs = _keep_logs(Path(temporary), seed) if findings.violations else None
        self.violations += [{"seed": seed, **violation._asdict()} for violation in findings.violations]
        self._runs.append(
            {
                "seed": seed,
                "violations": len(findings.violations),
                "took_s": round(time.monotonic() - began, 1),
                "exercised": dict(sorted(findings.counts.items())),
                "worst": findings.worst,
                "schedule": [fault._asdict() for fault in schedule],
                "logs": logs,
            }
        )
        for check, subject, at_s, detail in findings.violations:
            say(f"  {check} at {at_s:g} s, {subject}: {detail}")
        say(
            f"  {'failed' if logs else 'passed'} in {time.monotonic() - began:.0f} s"
            + (f". See {logs}" if logs else "")
        )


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
