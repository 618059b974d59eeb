"""What a check can find, and how a list of checks is run."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, TypeVar

_Machine = TypeVar("_Machine")


class Finding(NamedTuple):
    result: Literal["ok", "problem", "unchecked"]
    detail: str
    cure: str | None = None


def ok(detail: str) -> Finding:
    return Finding("ok", detail)


def problem(detail: str, cure: str) -> Finding:
    return Finding("problem", detail, cure)


def unchecked(reason: str) -> Finding:
    return Finding("unchecked", reason)


class CannotCheckError(Exception):
    """Something that the check needs is not to be had. The text is the reason."""


def run_checks(checks: Mapping[str, Callable[[_Machine], Finding]], machine: _Machine) -> dict[str, Finding]:
    """A check that fails is reported as not checked, and the others still run."""
    findings = {}
    for name, check in checks.items():
        try:
            findings[name] = check(machine)
        except CannotCheckError as error:
            findings[name] = unchecked(str(error))
        except PermissionError as error:
            findings[name] = unchecked(f"{error.filename} is closed to this user. Run this with sudo")
        except Exception as error:  # the machine is broken, perhaps in a way that nobody foresaw
            first_line = str(error).partition("\n")[0]
            findings[name] = unchecked(f"the check failed with {type(error).__name__}: {first_line}")
    return findings
