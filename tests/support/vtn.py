"""A local OpenADR 3 server, with the quirks of the real ones."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import jsonschema
import yaml

SECRET = "s3cret-of-the-client"


class Vtn:
    """Its tokens state no end, and last for 20 calls. It answers an old one with 403, and wants the id in the form."""

    def __init__(self, specification=None):
        self.events, self.reports, self.invalid = {}, [], []
        self.programs = [{"id": "44", "programName": "peak"}]
        self.trouble = lambda path, query: None  # which may give a status and a body in place of the answer
        self.listings = 0
        self._uses = {}
        self._schemas = specification and yaml.load(specification.read_bytes(), yaml.CSafeLoader)["components"]
        self._is_3_1 = not specification or "3.1" in str(specification)

    def publish(self, event_id, **body):
        self.events[event_id] = {"id": event_id, "programID": "44", "createdDateTime": "2026-12-20 07:06:32", **body}

    def answer(self, method, url, headers, content):
        path, query = urlsplit(url).path, parse_qs(urlsplit(url).query)
        if troubled := self.trouble(path, query):
            return troubled
        if path == "/auth/server":
            return (200, {"tokenURL": f"{self.url}/auth/token"}) if self._is_3_1 else (404, {})
        if path == "/auth/token":
            expected = {"grant_type": ["client_credentials"], "client_id": ["fleet"], "client_secret": [SECRET]}
            if parse_qs(content.decode()) != expected:
                return 400, {"detail": f"not right: {content}"}
            self._uses[token := f"token-{len(self._uses)}"] = 20
            return 200, {"access_token": token, "token_type": "Bearer"}
        token = headers.get("Authorization", "").removeprefix("Bearer ")
        if not self._uses.get(token):
            return 403, {}
        self._uses[token] -= 1
        if method == "POST":
            return self._take_report(json.loads(content))
        if path.startswith("/events/"):
            return (200, event) if (event := self.events.get(path[8:])) else (404, {"title": "Not Found"})
        skip, limit = int(query["skip"][0]), int(query["limit"][0])
        self.listings += path == "/events" and skip == 0
        listed = (
            self.programs if path == "/programs" else [e for e in list(self.events.values()) if self._shows(e, query)]
        )
        return (200, listed[skip : skip + limit]) if limit <= 50 else (400, {})

    def _shows(self, event, query):
        return not self._is_3_1 or not event.get("targets") or set(event["targets"]) & set(query.get("targets", ()))

    def _take_report(self, body):
        if self._schemas:
            schema = {"$ref": f"#/components/schemas/{'reportRequest' if self._is_3_1 else 'report'}"}
            errors = list(jsonschema.Draft4Validator(schema | {"components": self._schemas}).iter_errors(body))
            self.invalid += [error.message for error in errors]
            if errors:
                return 400, {}
        self.reports.append(body)
        return 201, body

    @contextmanager
    def running(self):
        vtn = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                content = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                status, body = vtn.answer(self.command, self.path, self.headers, content)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(body if isinstance(body, bytes) else json.dumps(body).encode())

            do_POST = do_GET  # noqa: N815

            def log_message(self, *_):
                pass

        with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
            server.handle_error = lambda *_: None  # the client hangs up on a huge or a slow answer
            self.url = f"http://127.0.0.1:{server.server_port}"
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            try:
                yield self
            finally:
                server.shutdown()
