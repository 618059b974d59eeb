"""A webhook and a mail server on loopback, which keep what they are sent."""

import base64
import email.policy
import json
import socketserver
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler


@contextmanager
def _serving(handler, **attributes):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        vars(server).update(attributes, received=[], port=server.server_address[1], daemon_threads=True)
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Webhook(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.answering.wait(30)
        self.server.received.append(body)
        self.server.paths.append(self.path)
        self.send_response(self.server.status, f"about {self.path}")
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def do_GET(self):
        self.server.paths.append(self.path)

    def log_message(self, *_):
        pass


@contextmanager
def webhook(tls=None):
    """Set `status` to make it refuse, and clear `answering` to make it hang."""
    with _serving(_Webhook, status=200, answering=threading.Event(), paths=[]) as server:
        if tls:
            accept = server.get_request
            server.get_request = lambda: (tls.wrap_socket((pair := accept())[0], server_side=True), pair[1])
        server.url = f"{'https' if tls else 'http'}://127.0.0.1:{server.port}/hooks/s3cret?key=s3cret"
        server.answering.set()
        yield server


class _Smtp(socketserver.BaseRequestHandler):
    def handle(self):
        with suppress(OSError):  # a client that does not trust us hangs up
            self._converse(self.server)
        self.request.close()

    def _converse(self, server):
        if server.implicit:
            self.request = server.tls.wrap_socket(self.request, server_side=True)
        lines = self.request.makefile("rb")
        self._say("220 ready")
        while line := lines.readline().decode():
            match line.split()[0].upper():
                case "EHLO":
                    self._say("250-hello\r\n" + ("250-STARTTLS\r\n" if server.tls else "") + "250 AUTH PLAIN")
                case "STARTTLS":
                    self._say("220 go ahead")
                    self.request = server.tls.wrap_socket(self.request, server_side=True)
                    lines = self.request.makefile("rb")
                case "AUTH":
                    server.logins.append(base64.b64decode(line.split()[2]).decode().split("\0")[1:])
                    self._say("235 welcome")
                case "RCPT" if "nobody@" in line:
                    self._say("550 no such user")
                case "DATA":
                    self._say("354 go ahead")
                    data = b"".join(iter(lambda lines=lines: lines.readline() or b".\r\n", b".\r\n"))
                    server.received.append(email.message_from_bytes(data, policy=email.policy.default))
                    self._say("250 taken")
                case "QUIT":
                    return  # with no goodbye, as some servers do
                case _:
                    self._say("250 fine")

    def _say(self, reply):
        self.request.sendall(f"{reply}\r\n".encode())


def mail_server(tls=None, implicit=False):
    """It refuses the recipient `nobody`."""
    return _serving(_Smtp, tls=tls, implicit=implicit, logins=[])
