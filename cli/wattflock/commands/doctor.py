import os
import sys
from importlib.util import find_spec
from pathlib import Path

from wattflock.doctor import pi
from wattflock.doctor.findings import Finding, ok, problem, run_checks
from wattflock.flags.agent import INSTALLED_CONFIG
from wattflock.flags.options import Json
from wattflock.output import print_result
from wattflock_agent.config import AgentConfig
from wattflock_protocols import InputError
from wattflock_protocols.config import read_toml

_RESULTS = {"ok": "ok", "problem": "PROBLEM", "unchecked": "could not be checked"}


def doctor(*, config: Path | None = None, as_json: Json = False) -> None:
    """Check this server or this Pi, and give the cure for each problem. It exits with 1 if there is a problem.

    It changes nothing, and the service may be running.

    Example: `wattflock doctor --config /etc/wattflock/agent.toml`, with sudo on a Pi

    Parameters
    ----------
    config
        The controller's config, or the agent's. Without it, the one in /etc/wattflock.
    """
    if config is None:
        config = INSTALLED_CONFIG.with_name("controller.toml") if _has_controller() else INSTALLED_CONFIG
    machine, findings = _examine(config)
    healthy = all(finding.result != "problem" for finding in findings.values())
    if as_json:
        checks = {name: finding._asdict() for name, finding in findings.items()}
        print_result({"machine": machine, "ok": healthy, "checks": checks}, as_json=True)
    else:
        _show(findings)
    sys.exit(0 if healthy else 1)


def _examine(config: Path) -> tuple[str | None, dict[str, Finding]]:
    machine = None
    try:
        machine = _machine_of(config)
        if machine == "pi":
            findings = run_checks(pi.CHECKS, pi.Pi(config))
        else:
            from wattflock.doctor import server  # only now, because the Pi's wheel has no controller

            findings = run_checks(server.CHECKS, server.Server(config))
    except InputError as error:
        cure = "Correct it, as docs/reference/config.md describes. The other checks need it"
        if not os.access(config, os.R_OK):
            cure = "Name the config with --config, or run this with sudo. The other checks need it"
        return machine, {"config": problem(str(error), cure)}
    whose = "an agent's" if machine == "pi" else "a controller's"
    return machine, {"config": ok(f"{config} is {whose}, and is valid")} | findings


def _machine_of(config: Path) -> str:
    """Both kinds of config can have a broker table. They share no other key."""
    keys = read_toml(config).keys() - {"broker"}
    if not _has_controller() or keys & AgentConfig.model_fields.keys():
        return "pi"
    return "pi" if not keys and config.name == INSTALLED_CONFIG.name else "server"


def _has_controller() -> bool:
    return find_spec("wattflock_controller") is not None


def _show(findings: dict[str, Finding]) -> None:
    width = max(map(len, findings))
    for name, finding in findings.items():
        print(f"{name.replace('_', ' '):{width}}  {_RESULTS[finding.result]}: {finding.detail}")
        if finding.cure:
            print(f"{'':{width}}  Cure: {finding.cure}")
