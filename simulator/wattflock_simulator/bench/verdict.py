"""What one check found."""

from typing import Literal, NamedTuple, Self


class Check(NamedTuple):
    """A skipped check does not apply to the device. A check that is not judged applies, and is still to be done."""

    name: str
    passed: bool | None  # None: it could not be judged
    detail: str
    skipped: bool = False

    @classmethod
    def not_judged(cls, name: str, why: str) -> Self:
        return cls(name, None, why)

    @property
    def result(self) -> Literal["passed", "failed", "skipped", "not judged"]:
        if self.passed is None:
            return "not judged"
        if self.skipped:
            return "skipped"
        return "passed" if self.passed else "failed"
