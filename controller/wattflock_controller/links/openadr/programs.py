"""Keeps the fleet's programs in step with the events that dispatch it."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

from wattflock_controller.links.base import LinkContext
from wattflock_controller.services.kinds.schedule import ScheduleService, ScheduleStep
from wattflock_controller.services.programs import Plan, Program

from .events import Event, Order, Step, printable

_BASES: dict[Order, Any] = {"power_w": "battery", "change_w": "grid"}
_MOST_STEPS = 2000  # of one schedule
_MOST_PROGRAMS = 200


class EventPrograms:
    def __init__(self, context: LinkContext, priority: int, stored: dict[str, Any]) -> None:
        self._context = context
        self._priority = priority
        # By each event's id: the revision that its programs follow, and their ids.
        self.stored: dict[str, Any] = stored

    def follow(self, events: Sequence[Event], since_s: float, until_s: float, now: datetime) -> list[str]:
        """Returns what could not be done."""
        state, actor = self._context.operator_state, self._context.actor
        ours = {p.id: p for p in state.program_list.all() if p.created_by == actor}
        problems, stored, room = [], {}, _MOST_PROGRAMS
        for event in events:
            plans = [plan for plan in self._plans(event, since_s, until_s) if plan.end > now]
            if len(plans) > room:
                problems.append(f"Only the first {room} stretches of “{event.name}” are scheduled yet")
            before = self.stored.get(event.id, {})
            programs = [ours.pop(number) for number in before.get("programs", ()) if number in ours]
            if plans or programs:
                stored[event.id] = self._follow(event, plans[:room], programs, before, until_s, now)
                room -= len(plans[:room])
        for program in ours.values():  # of events that are gone
            state.stop_program(program.id, actor)
        self.stored = stored
        return problems

    def is_overruled(self, event: Event) -> bool:
        return bool(self.stored.get(event.id, {}).get("overruled"))

    def _follow(
        self,
        event: Event,
        plans: list[Plan],
        programs: list[Program],
        before: dict[str, Any],
        until_s: float,
        now: datetime,
    ) -> dict[str, Any]:
        """An operator who stops one of an event's programs overrules it, until the server changes the event."""
        state, actor = self._context.operator_state, self._context.actor
        unchanged = before.get("revision") == event.revision
        overruled = unchanged and (before["overruled"] or any(program.stopped_at for program in programs))
        ahead = sorted((program for program in programs if program.next_span(now)), key=lambda each: each.start)
        kept = []
        for place, plan in enumerate([] if overruled else plans):
            program = ahead[place] if place < len(ahead) else None
            is_current = program and all(getattr(program, name) == value for name, value in plan)
            stands = (
                program and unchanged and before["until_s"] == until_s and len(ahead) == len(plans)
            )  # with any edits
            kept.append(program.id if program and (is_current or stands) else state.take_order(plan, program, actor).id)
        for program in ahead[len(kept) :]:
            state.stop_program(program.id, actor)
        return {"revision": event.revision, "programs": kept, "overruled": overruled, "until_s": until_s}

    def _plans(self, event: Event, since_s: float, until_s: float) -> list[Plan]:
        plans = []
        for order, basis in _BASES.items():
            for run in _runs(event.steps(order, since_s, until_s)):
                start_s = run[0].start_s
                steps = tuple(ScheduleStep(after_s=step.start_s - start_s, power_w=step.value) for step in run)
                plan = Plan(
                    name=printable(event.name, 64),
                    service=ScheduleService(kind="schedule", steps=steps, basis=basis),
                    start=datetime.fromtimestamp(start_s, UTC),
                    end=datetime.fromtimestamp(run[-1].end_s, UTC),
                    priority=self._priority - event.priority,
                    best_effort=True,
                )
                plans.append(plan)
        return sorted(plans, key=lambda plan: plan.start)


def _runs(steps: list[Step]) -> Iterator[list[Step]]:
    """A program for each stretch with no gap, so that the fleet is released between them."""
    run: list[Step] = []
    for step in steps:
        if run and (step.start_s > run[-1].end_s + 1e-3 or len(run) == _MOST_STEPS):
            yield run
            run = []
        if run and step.value == run[-1].value:
            run[-1] = run[-1]._replace(end_s=step.end_s)
        elif step.end_s - step.start_s >= 1e-3:
            run.append(step)
    if run:
        yield run
