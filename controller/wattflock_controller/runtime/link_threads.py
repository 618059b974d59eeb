"""Runs the links while this controller coordinates."""

import logging
import threading
import time
import traceback
from collections.abc import Callable, Mapping

from sqlalchemy import Engine

from wattflock_controller.cluster.seats import COORDINATOR
from wattflock_controller.links.base import ACTOR_PREFIX, LinkContext, LinkError, LinkHealth, LinkSettings
from wattflock_controller.operations.operator_state import OperatorState
from wattflock_protocols import InputError
from wattflock_protocols.broker import Backoff

from .controller import Controller

_log = logging.getLogger(__name__)

_LOOK_EVERY_S = 0.2
_PARTING_S = 1.5


def keep_linked(
    links: Mapping[str, LinkSettings], current: Callable[[], Controller], engine: Engine
) -> Callable[[threading.Event], None]:
    """The work of a thread. `current` gives the controller, which is a new one after each change of seat."""

    def run_links(stopping: threading.Event) -> None:
        while not stopping.is_set():
            controller, leaving = current(), threading.Event()
            coordinating = controller.assignment.seat == COORDINATOR
            if coordinating:
                _stop_programs_of_removed_links(controller.operator_state, links)
            threads = [_start(name, links[name], controller, engine, leaving) for name in links if coordinating]
            while current() is controller and not stopping.wait(_LOOK_EVERY_S):
                pass
            leaving.set()
            deadline = time.monotonic() + _PARTING_S
            for thread in threads:
                thread.join(max(deadline - time.monotonic(), 0))

    return run_links


def _stop_programs_of_removed_links(state: OperatorState, links: Mapping[str, LinkSettings]) -> None:
    """Nobody could cancel such an order any more, and its link's limits and reserves are gone."""
    for program in state.program_list.all():
        name = program.created_by.removeprefix(ACTOR_PREFIX)
        if name != program.created_by and name not in links:
            state.stop_program(program.id, program.created_by)


def _start(
    name: str, link: LinkSettings, controller: Controller, engine: Engine, leaving: threading.Event
) -> threading.Thread:
    health = LinkHealth()
    controller.links = controller.links | {name: (link.title, health)}
    context = LinkContext(
        name=name,
        health=health,
        stopping=leaving,
        operator_state=controller.operator_state,
        runner=controller.runner,
        snapshot=lambda: controller.snapshot,
        writer=controller.writer,
        engine=engine,
        stored_state=dict(controller.assignment.stored.state),
    )
    thread = threading.Thread(target=_keep_running, args=(link, context), name=f"link {name}", daemon=True)
    thread.start()
    return thread


def _keep_running(link: LinkSettings, context: LinkContext) -> None:
    backoff = Backoff(first_s=2, longest_s=60)
    while not context.stopping.is_set():
        try:
            link.run(context)
        except (LinkError, InputError) as error:
            context.health.fails(str(error))
        except Exception as error:  # its text could quote a secret, so only its kind and its place are told
            place = "".join(traceback.format_tb(error.__traceback__))
            _log.error("link %s failed with %s:\n%s", context.name, type(error).__name__, place)
            context.health.fails(f"It failed with {type(error).__name__}. The controller's log has the place")
        context.stopping.wait(backoff.next_delay_s())
