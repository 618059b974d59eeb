"""Putting one question to every seat, since each knows only its own units."""

import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar, get_type_hints

from pydantic import TypeAdapter

from wattflock_controller.cluster.messages import Answer, Question
from wattflock_controller.cluster.seats import COORDINATOR
from wattflock_controller.runtime.controller import Controller

from .context import WebContext, problem

_Query = TypeVar("_Query")
_Result = TypeVar("_Result")

_by_name: dict[str, "ForEverySeat[Any, Any]"] = {}


class ForEverySeat(Generic[_Query, _Result]):
    """A function of a controller and a `query`, which the coordinator can run on every seat."""

    def __init__(self, name: str, function: Callable[[Controller, _Query], _Result]) -> None:
        self._name = name
        self._function, hints = function, get_type_hints(function)
        self._query, self._result = TypeAdapter[_Query](hints["query"]), TypeAdapter[_Result](hints["return"])
        _by_name[name] = self

    async def ask(self, context: WebContext, query: _Query, *, with_scopes: bool = False) -> list[_Result]:
        """Our own answer comes first. A seat that is known to be silent is passed over, and has its alarm.

        `with_scopes` passes over the seats whose controllers are too old to run a program on some groups.
        """
        results = [self._function(context.controller, query)]
        if seats := other_seats(context, with_scopes=with_scopes):
            assert context.controller.cluster
            peers = context.controller.cluster.peers
            answers = await peers.ask(self._name, self._query.dump_json(query).decode(), seats)
            if missing := seats - answers.keys():
                raise problem(503, None, f"The controller of seat {min(missing)} did not answer")
            results += [self._result.validate_json(answers[seat]) for seat in sorted(seats)]
        return results

    def answer(self, controller: Controller, query: str) -> str:
        return self._result.dump_json(self._function(controller, self._query.validate_json(query))).decode()


def for_every_seat(name: str) -> Callable[[Callable[[Controller, _Query], _Result]], ForEverySeat[_Query, _Result]]:
    """A decorator. `name` travels to the other seats, which may run another release, so it must never change."""
    return lambda function: ForEverySeat(name, function)


def other_seats(context: WebContext, *, with_scopes: bool = False) -> set[int]:
    if (cluster := context.controller.cluster) is None:
        return set()
    peers, now = cluster.peers, time.monotonic()
    summaries = {seat: heard.report.summary for seat, heard in peers.holders.items() if peers.fresh(heard, now)}
    if with_scopes:
        return {seat for seat, summary in summaries.items() if summary and summary.by_scope is not None}
    return summaries.keys() - {COORDINATOR}


def answer(context: WebContext, question: Question) -> Answer | None:
    controller = context.controller
    if controller.assignment.seat in (None, COORDINATOR) or question.about not in _by_name:
        return None
    result = _by_name[question.about].answer(controller, question.query)
    return Answer(id=question.id, seat=controller.assignment.seat or 0, result=result)
