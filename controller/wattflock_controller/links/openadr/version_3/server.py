"""The calls to an OpenADR 3 server (VTN)."""

import json
from contextlib import suppress
from typing import Any
from urllib.parse import quote

from wattflock_controller.foundation.urls import secure_url
from wattflock_controller.links.base import LinkError
from wattflock_controller.links.http import Answer, Http, read_secret
from wattflock_controller.links.openadr.settings import OpenAdr3Settings

_PAGE = 50  # the most that the specification allows
_MOST_PAGES = 100
_MOST_BYTES = 5_000_000
_MOST_LISTING_BYTES = 25_000_000  # over all its pages


class Server:
    def __init__(self, settings: OpenAdr3Settings, http: Http) -> None:
        self._settings = settings
        self._http = http
        self._url = settings.url.rstrip("/")
        self._token: str | None = None

    def listing(self, what: str) -> dict[str, dict[str, Any]]:
        """All the events or programs, by their ids. In 3.1, a server shows those with targets only when asked so."""
        targets = self._settings.targets if self._settings.version == "3.1" else ()
        found = self._pages(what, {})
        for target in targets:
            found |= self._pages(what, {"targets": target})
        return found

    def event(self, event_id: str) -> dict[str, Any] | None:
        """None if the server says that it is gone, or is no longer ours to see."""
        return self._one("events", event_id, "reading an event")

    def program(self, program_id: str) -> dict[str, Any] | None:
        return self._one("programs", program_id, "reading a program")

    def report(self, body: dict[str, Any]) -> Answer:
        return self._ask("POST", "reports", json=body)

    def _one(self, what: str, wanted_id: str, doing: str) -> dict[str, Any] | None:
        answer = self._ask("GET", f"{what}/{quote(wanted_id, safe='', errors='replace')}")
        if answer.status in (403, 404) and not answer.body.lstrip().startswith(b"<"):  # a proxy's page says nothing
            return None
        body = _json(answer.expect_success(doing))
        if not isinstance(body, dict) or str(body.get("id")) != wanted_id:
            raise LinkError(f"{doing}: the answer is not the one that was asked for")
        return body

    def _pages(self, what: str, query: dict[str, str]) -> dict[str, dict[str, Any]]:
        """Only an empty page ends it, since a server may give fewer than were asked for."""
        found: dict[str, dict[str, Any]] = {}
        skip = 0
        size = 0
        for _ in range(_MOST_PAGES):
            answer = self._ask("GET", what, params=query | {"skip": skip, "limit": _PAGE})
            size += len(answer.body)
            if size > _MOST_LISTING_BYTES:
                raise LinkError(f"listing the {what}: the list is larger than {_MOST_LISTING_BYTES / 1e6:g} MB")
            page = _json(answer.expect_success(f"listing the {what}"))
            if not isinstance(page, list) or not all(isinstance(item, dict) and "id" in item for item in page):
                raise LinkError(f"listing the {what}: the answer is not a list of {what}")
            if not page:
                return found
            found |= {str(item["id"]): item for item in page}
            skip += len(page)
        raise LinkError(f"listing the {what}: the list does not end after {_MOST_PAGES} pages")

    def _ask(self, method: str, path: str, **request: Any) -> Answer:
        """A token may not say when it ends, and some servers answer an old one with 403."""
        is_new = self._token is None
        token = self._token = self._token or self._new_token()
        headers = {"Authorization": f"Bearer {token}"}
        answer = self._http.ask(method, f"{self._url}/{path}", _MOST_BYTES, headers=headers, **request)
        if answer.status in (401, 403) and not is_new:
            self._token = None
            return self._ask(method, path, **request)
        return answer

    def _new_token(self) -> str:
        secret = read_secret(self._settings.client_secret_file)
        form = {"grant_type": "client_credentials", "client_id": self._settings.client_id, "client_secret": secret}
        answer = self._http.ask("POST", self._token_url(), _MOST_BYTES, data=form)
        if answer.status in (400, 401, 403):
            raise LinkError(f"the server refuses client_id or the secret, with HTTP {answer.status}")
        body = _json(answer.expect_success("asking for a token"))
        token = body.get("access_token") if isinstance(body, dict) else None
        if not (isinstance(token, str) and token and token.isascii() and token.isprintable()):
            raise LinkError("asking for a token: the answer has none")
        return token

    def _token_url(self) -> str:
        if self._settings.token_url:
            return self._settings.token_url
        if self._settings.version == "3.1":
            answer = self._http.ask("GET", f"{self._url}/auth/server", _MOST_BYTES)
            with suppress(LinkError, LookupError, TypeError, ValueError):
                return secure_url(str(_json(answer)["tokenURL"]))
        return f"{self._url}/auth/token"


def _json(answer: Answer) -> Any:
    try:
        return json.loads(answer.body)
    except (ValueError, RecursionError):
        raise LinkError("the answer is not JSON. It may be an error page") from None
