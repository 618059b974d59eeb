"""A market's server on loopback, and documents for it to give."""

import socketserver
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, timedelta
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qsl, urlsplit

ZONE = "10YBE----------2"
NO_DATA = (
    "<Acknowledgement_MarketDocument><Reason><code>999</code><text>No matching data found</text></Reason>"
    "</Acknowledgement_MarketDocument>"
)


class _Market(BaseHTTPRequestHandler):
    def do_GET(self):
        parts = urlsplit(self.path)
        self.route, self.query = parts.path, dict(parse_qsl(parts.query))
        self.server.requests.append(self)
        answer = self.server.answer(self)
        status, body, headers = answer if isinstance(answer, tuple) else (200, answer, {})
        body = body.encode() if isinstance(body, str) else body
        self.send_response(status)
        for name, value in ({"Content-Length": len(body)} | headers).items():
            self.send_header(name, value)
        with suppress(OSError):
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextmanager
def price_server():
    """Set `answer` to a function from a request to a body, or to a status, a body and headers."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Market) as server:
        vars(server).update(requests=[], url=f"http://127.0.0.1:{server.server_address[1]}", daemon_threads=True)
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def time_series(start, prices, minutes=60, sequence=None, currency="EUR", curve="A03", zone=ZONE):
    """A price of None is a point that is left out."""
    first = start.astimezone(UTC)
    last = first + timedelta(minutes=minutes * len(prices))
    points = "".join(
        f"<Point><position>{position}</position><price.amount>{price}</price.amount></Point>"
        for position, price in enumerate(prices, 1)
        if price is not None
    )
    tag = "classificationSequence_AttributeInstanceComponent.position"
    return (
        f"<TimeSeries><in_Domain.mRID>{zone}</in_Domain.mRID><currency_Unit.name>{currency}</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name>{f'<{tag}>{sequence}</{tag}>' if sequence else ''}"
        f"<curveType>{curve}</curveType><Period><timeInterval><start>{first:%Y-%m-%dT%H:%MZ}</start>"
        f"<end>{last:%Y-%m-%dT%H:%MZ}</end></timeInterval><resolution>PT{minutes}M</resolution>{points}</Period>"
        "</TimeSeries>\n"
    )


def document(*series):
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n'
        '<Publication_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-3:publicationdocument:7:3">'
        f"<type>A44</type>\n{''.join(series)}</Publication_MarketDocument>"
    )
