"""What every link is given, and how it says whether it works."""

import threading
import time
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from sqlalchemy import Engine

from wattflock_controller.operations.operator_state import OperatorState
from wattflock_controller.operations.snapshot import FleetSnapshot
from wattflock_controller.services.runner import Runner
from wattflock_controller.store import schema
from wattflock_controller.store.writer import Writer
from wattflock_protocols.config import Section

ACTOR_PREFIX = "link "  # no user or token has a space in its name


class LinkError(Exception):
    """The other side failed, or said something unusable. The text is shown to operators, so it holds no secret."""


class LinkState(NamedTuple):
    """It is replaced and never changed, so any thread may read it."""

    summary: str = "Starting"
    problem: str | None = None  # it raises the Link alarm
    worked_at_s: float | None = None  # since 1970
    notes: tuple[str, ...] = ()  # such as what it has set aside, and why


class LinkHealth:
    def __init__(self) -> None:
        self._state = LinkState()
        self._overdue_at = float("inf")

    @property
    def state(self) -> LinkState:
        state = self._state
        is_stuck = time.monotonic() > self._overdue_at and not state.problem
        return state._replace(problem="The other side has not finished its answer") if is_stuck else state

    def works(self, summary: str, notes: tuple[str, ...] = (), problem: str | None = None) -> None:
        """`problem` is for a link that is up, and cannot do all that it is asked."""
        self._state = LinkState(summary, problem, time.time(), notes)
        self._overdue_at = float("inf")

    def fails(self, problem: str) -> None:
        summary = self._state.summary if self._state.worked_at_s else "It has not worked yet"
        self._state = self._state._replace(summary=summary, problem=problem)
        self._overdue_at = float("inf")

    def expect_within(self, seconds: float) -> None:
        """If neither method above is called in that time, that is a problem too."""
        self._overdue_at = time.monotonic() + seconds


@dataclass(frozen=True)
class LinkContext:
    """A link runs on a thread of its own, in the coordinator alone. After a restart or a takeover it starts anew."""

    name: str
    health: LinkHealth
    stopping: threading.Event
    operator_state: OperatorState
    runner: Runner
    snapshot: Callable[[], FleetSnapshot]  # of the last cycle
    writer: Writer
    engine: Engine
    stored_state: dict[str, Any]  # the table `state`

    @property
    def actor(self) -> str:
        """As the audit log names it."""
        return ACTOR_PREFIX + self.name

    def recall(self) -> Any:
        """What `remember` was last given, by this controller or an earlier one, or None."""
        return self.stored_state.get(f"link/{self.name}")

    def remember(self, value: object) -> None:
        """`value` is JSON, with a version of its own."""
        self.stored_state[f"link/{self.name}"] = value
        self.writer.put(schema.state, {"key": f"link/{self.name}", "value": value})


class LinkSettings(Section):
    """One table of the config, such as [links.dnp3.NAME]."""

    title: ClassVar[str]  # in the control room

    def check(self) -> None:
        """Called as the controller starts. It raises InputError for a missing extra, key file or certificate."""

    @abstractmethod
    def run(self, context: LinkContext) -> None:
        """Blocks until `context.stopping` is set. If it raises, it is run again after a pause."""
