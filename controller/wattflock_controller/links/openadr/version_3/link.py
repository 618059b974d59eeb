"""Polls an OpenADR 3 server for its events, and sends the reports that they ask for."""

import time
from contextlib import closing
from itertools import islice, takewhile
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.links.base import LinkContext, LinkError
from wattflock_controller.links.http import PATIENCE_S, Http
from wattflock_controller.links.openadr.events import Event, NotUnderstoodError, ReportRequest
from wattflock_controller.links.openadr.mapping import Mapping
from wattflock_controller.links.openadr.settings import OpenAdr3Settings

from .reading import named, read_event, revision_of
from .reports import has_own_intervals, last_due_by, report_body, reports_from
from .server import Server

_HISTORY_STORED_S = 3.0  # after an interval's end
_REPORTED_LATE_S = 86_400  # an older report is of no use, and its event is forgotten
_MOST_REPORTS_A_POLL = 20  # for one request


def run_link(settings: OpenAdr3Settings, context: LinkContext) -> None:
    with closing(Http(settings.tls())) as http:
        client = Client(settings, context, Server(settings, http))
        client.mapping.follow(time.time())
        while not context.stopping.is_set():
            client.poll()
            context.stopping.wait(settings.poll_s)


class Client:
    def __init__(self, settings: OpenAdr3Settings, context: LinkContext, server: Server) -> None:
        self.mapping = Mapping(settings, context, settings.node)
        self._settings = settings
        self._context = context
        self._server = server
        self._refused: dict[str, str] = {}  # by event: why the server did not take its last report

    def poll(self) -> None:
        context, mapping = self._context, self.mapping
        context.health.expect_within(2 * PATIENCE_S)
        try:
            try:
                events, problems = self._listed_events()
                mapping.take(events)
            finally:
                mapping.follow(time.time())
            if not context.stopping.is_set():
                self._send_reports()
        except LinkError as error:
            context.health.fails(f"The last events stay in force: {error}")
        else:
            mapping.show_health(time.time(), [*problems, *self._refused.values()])

    def _listed_events(self) -> tuple[list[Event], list[str]]:
        """It raises LinkError unless the listing is whole."""
        known, settings = self.mapping.events, self._settings
        programs, bodies = self._server.listing("programs"), self._server.listing("events")
        now_s = time.time()
        if missing := set(settings.programs) - {str(program.get("programName")) for program in programs.values()}:
            raise LinkError(f"the server has no program {sorted(missing)[0]}")
        # An event can slip between two pages when another is deleted, and a server may hide one that has just ended.
        for event_id in known.keys() - bodies.keys():
            if body := self._server.event(event_id):
                bodies[event_id] = body
        # So can a program, and its events would then be read in the wrong unit.
        for program_id in {str(body["programID"]) for body in bodies.values() if body.get("programID")} - set(programs):
            programs[program_id] = self._server.program(program_id) or {}
        events, problems = [], []
        for event_id, body in bodies.items():
            program, before = programs.get(str(body.get("programID")), {}), known.get(event_id)
            if not self._is_ours(body, program):
                continue
            if before and before.revision == revision_of(body, program) + self.mapping.settings_revision:
                events.append(before)  # so that "now" keeps the time that it had
                continue
            try:
                first_read_s = before.now_s if before and before.content_revision == revision_of(body, {}) else None
                event = read_event(body, program, settings, first_read_s or now_s)
                event.revision += self.mapping.settings_revision
            except NotUnderstoodError as error:
                event = before or named(body, program).model_copy(update={"set_aside": [str(error)]})
                if before and before.orders:
                    problems.append(f"“{before.name}” stays as it was, because its change cannot be read: {error}")
            events.append(event)
        # An event that starts "now" is remembered for as long as it is listed, or it would be new, and run again.
        return [event for event in events if event.now_s or event.end_s > now_s - _REPORTED_LATE_S], problems

    def _is_ours(self, body: dict[str, Any], program: dict[str, Any]) -> bool:
        """In 3.0.1 a target is an object with values, and a server may list other clients' events."""
        settings, targets = self._settings, body.get("targets") or []
        if settings.programs and program.get("programName") not in settings.programs:
            return False
        values = [each.get("values") or [] if isinstance(each, dict) else each for each in _as_list(targets)]
        names = [name for each in values for name in _as_list(each)]
        return not names or any(name in (settings.client_name, *settings.targets) for name in names)

    def _send_reports(self) -> None:
        mapping = self.mapping
        requests = {
            f"{event.id} {place} {request.payload_type}": (event, request)
            for event in mapping.events.values()
            for place, request in enumerate(event.reports)
        }
        mapping.progress = {key: number for key, number in mapping.progress.items() if key in requests}
        self._refused = {name: why for name, why in self._refused.items() if name in mapping.events}
        try:
            for key, (event, request) in requests.items():
                self._send(key, event, request)
        except SQLAlchemyError:  # which has an alarm of its own. The reports wait
            pass
        finally:
            mapping.store()

    def _send(self, key: str, event: Event, request: ReportRequest) -> None:
        context, settings, progress = self._context, self._settings, self.mapping.progress
        now_s = time.time() - _HISTORY_STORED_S * request.historical
        own = has_own_intervals(event, request)
        key_of_next = f"{key} {own and settings.report_s}"  # their numbers mean something else if this changes
        sent = progress.get(key, {})
        first = sent.get(key_of_next, int(now_s // settings.report_s) - request.historical if own else 0)
        first = last_due_by(now_s - _REPORTED_LATE_S, event, request, first, settings.report_s)
        due = list(takewhile(lambda each: each.at_s <= now_s, reports_from(event, request, first, settings.report_s)))
        wanted = [each for each in due if each.at_s > now_s - _REPORTED_LATE_S] if request.historical else due[-1:]
        if due and not wanted:
            progress[key] = {key_of_next: due[-1].number + 1}
        if context.writer.problem and request.historical:  # the history is waiting to be stored
            return
        for each in islice(wanted, _MOST_REPORTS_A_POLL):
            with context.engine.connect() as connection:
                body = report_body(event, request, each, settings, connection, context.snapshot())
            if context.stopping.is_set():
                return
            answer = self._server.report(body)
            if answer.status in (400, 404, 422):  # sending it again would not help
                self._refused[event.id] = f"The server refused a report on “{event.name}”, with HTTP {answer.status}"
            elif answer.status != 409:  # which means that it has this report already
                answer.expect_success("sending a report")
                self._refused.pop(event.id, None)
            progress[key] = {key_of_next: each.number + 1}


def _as_list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value]
