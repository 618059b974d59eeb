"""Registers with an OpenADR 2.0b server (VTN), polls it, answers its events and sends its reports.

openleadr reads and writes the messages. Its own client is not used, because that hides a failure from its caller, and
sets no bound on an answer.
"""

import logging
import secrets
import time
from contextlib import closing
from datetime import timedelta
from typing import Any

from openleadr.messaging import create_message, parse_message, validate_xml_schema

from wattflock_controller.links.base import LinkContext, LinkError
from wattflock_controller.links.http import PATIENCE_S, Http
from wattflock_controller.links.openadr.mapping import Mapping
from wattflock_controller.links.openadr.settings import OpenAdr2Settings

from .reading import read_event
from .reports import Request, offer

_MOST_BYTES = 5_000_000
_TICK_S = 0.25
_POLL_S = 0.5, 10.0, 600.0  # at least, unless the server says, and at most
_RETRY_S = 10.0
_MOST_REQUESTS = 20

logging.getLogger("openleadr").setLevel(logging.ERROR)

Body = dict[str, Any]


def run_link(settings: OpenAdr2Settings, context: LinkContext) -> None:
    with closing(Http(settings.tls())) as http:
        client = _Client(settings, context, http)
        client.mapping.follow(time.time())
        while not context.stopping.wait(_TICK_S):
            client.tick(time.monotonic())


class _Client:
    def __init__(self, settings: OpenAdr2Settings, context: LinkContext, http: Http) -> None:
        self.mapping = Mapping(settings, context)
        self._settings = settings
        self._context = context
        self._http = http
        self._ven_id: str | None = self.mapping.progress.get("ven_id")
        self._registered = False
        self._poll_s = _POLL_S[1]
        self._poll_at = self._retry_at = 0.0
        self._requests: dict[str, Request] = {}

    def tick(self, now: float) -> None:
        for request in self._requests.values():
            request.sample(self._context.snapshot().totals, self._settings.sign, now)
        if now < self._retry_at:
            return
        try:
            if now >= self._poll_at:
                self._context.health.expect_within(2 * PATIENCE_S)
                self._poll() if self._registered else self._register()
                self._poll_at = now + self._poll_s
                self.mapping.follow(time.time())
                self.mapping.show_health(time.time())
            self._send_reports(now)
        except LinkError as error:
            self._registered = False  # the server may have restarted, and a listing may have been lost
            self._poll_at = self._retry_at = time.monotonic() + min(_RETRY_S, 4 * self._poll_s)
            self.mapping.follow(time.time())
            self._context.health.fails(f"The last events stay in force: {error}")

    def _register(self) -> None:
        _, answer = self._ask(
            "EiRegisterParty",
            "oadrCreatePartyRegistration",
            ven_name=self._settings.client_name,
            http_pull_model=True,
            xml_signature=False,
            report_only=False,
            profile_name="2.0b",
            transport_name="simpleHttp",
            transport_address=None,
            registration_id=self.mapping.progress.get("registration_id"),
        )
        if not (answer.get("registration_id") and answer.get("ven_id")):
            self._forget_registration()
            raise LinkError(f"the server does not register a client named {self._settings.client_name}")
        self._ven_id = str(answer["ven_id"])
        self.mapping.progress = {"ven_id": self._ven_id, "registration_id": str(answer["registration_id"])}
        asked = answer.get("requested_oadr_poll_freq") or timedelta(seconds=_POLL_S[1])
        self._poll_s = min(max(asked.total_seconds(), _POLL_S[0]), _POLL_S[2])
        _, answer = self._ask("EiReport", "oadrRegisterReport", reports=[offer()], report_request_id=0)
        self._requests = {}
        self._take_requests(answer)
        kind, answer = self._ask("EiEvent", "oadrRequestEvent", reply_limit=None)
        if kind not in ("oadrDistributeEvent", "oadrResponse"):  # openleadr's server gives the second if it has none
            raise LinkError("EiEvent: the answer is not a list of events")
        self._take_events(answer)
        self._registered = True

    def _poll(self) -> None:
        kind, body = self._ask("OadrPoll", "oadrPoll")
        if kind == "oadrDistributeEvent":
            self._take_events(body)
        elif kind == "oadrCreateReport":
            self._take_requests(body)
        elif kind == "oadrCancelReport":
            self._cancel_reports(body)
        elif kind == "oadrRegisterReport":
            self._ask("EiReport", "oadrRegisteredReport", response=_ok(body), report_requests=[])
        elif kind == "oadrRequestReregistration":
            self._ask("EiRegisterParty", "oadrResponse", response=_ok(body))
            self._register()
        elif kind == "oadrCancelPartyRegistration":
            registration = self.mapping.progress.get("registration_id")
            self._ask(
                "EiRegisterParty", "oadrCanceledPartyRegistration", response=_ok(body), registration_id=registration
            )
            self._forget_registration()
            raise LinkError("the server has cancelled this client's registration")

    def _forget_registration(self) -> None:
        self._ven_id = None
        self.mapping.progress = {}

    def _take_events(self, body: Body) -> None:
        """The message lists all of the server's events, so one that it leaves out is cancelled."""
        bodies = body.get("events") or []
        events = [read_event(each, self._settings) for each in bodies]
        for event in filter(None, events):
            event.revision += self.mapping.settings_revision
        if self._context.stopping.is_set():
            return
        self.mapping.take(filter(None, events))
        self.mapping.follow(time.time())
        stopped = self._context.operator_state.stopped_by
        responses = [
            _ok(body)
            | {key: each["event_descriptor"][key] for key in ("event_id", "modification_number")}
            | {"opt_type": "optOut" if event and (stopped or (event.set_aside and not event.orders)) else "optIn"}
            for each, event in zip(bodies, events, strict=True)
            if each["response_required"] == "always" and each["event_descriptor"]["event_status"] != "completed"
        ]
        if responses:
            self._ask("EiEvent", "oadrCreatedEvent", response=_ok(body), event_responses=responses)

    def _take_requests(self, body: Body) -> None:
        if requests := [Request.of(each) for each in body.get("report_requests") or ()]:
            self._requests = dict([*self._requests.items(), *((each.id, each) for each in requests)][-_MOST_REQUESTS:])
            self._ask("EiReport", "oadrCreatedReport", response=_ok(body), pending_reports=self._pending())

    def _cancel_reports(self, body: Body) -> None:
        named = body.get("report_request_id")
        for request_id in named if isinstance(named, list) else [named]:
            self._requests.pop(str(request_id), None)
        self._ask("EiReport", "oadrCanceledReport", response=_ok(body), pending_reports=self._pending())

    def _pending(self) -> list[Body]:
        return [{"report_request_id": request_id} for request_id in self._requests]

    def _send_reports(self, now: float) -> None:
        for request in list(self._requests.values()):
            if self._registered and (report := request.due(now)):
                _, answer = self._ask("EiReport", "oadrUpdateReport", reports=[report])
                request.sent(now)
                if answer.get("cancel_report"):
                    self._cancel_reports(answer["cancel_report"])

    def _ask(self, service: str, kind: str, **fields: Any) -> tuple[str | None, Body]:
        message = create_message(kind, ven_id=self._ven_id, request_id=secrets.token_hex(8), **fields)
        url, headers = f"{self._settings.url.rstrip('/')}/{service}", {"Content-Type": "application/xml"}
        content = (
            self._http.ask("POST", url, _MOST_BYTES, content=message, headers=headers).expect_success(service).body
        )
        is_an_answer = "response" in fields  # to which the server need say nothing
        if not content and is_an_answer:
            return None, {}
        try:
            if b"<!DOCTYPE" in content:
                raise ValueError
            validate_xml_schema(content)
            answer_kind, answer = parse_message(content)
        except Exception:  # the library raises many kinds, and their texts quote the answer
            raise LinkError(f"{service}: the answer is not OpenADR 2.0b. It may be an error page") from None
        code = str((answer.get("response") or {}).get("response_code", 200))
        if not code.startswith("2") and not is_an_answer:
            raise LinkError(f"{service}: the server answers with OpenADR's error {code[:3]}")
        return answer_kind, answer


def _ok(body: Body) -> Body:
    request_id = body.get("request_id") or (body.get("response") or {}).get("request_id")
    return {"response_code": 200, "response_description": "OK", "request_id": request_id}
