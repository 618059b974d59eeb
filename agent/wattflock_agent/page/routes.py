"""What the page's server answers, and to whom."""

import asyncio
import ipaddress
import json
import logging
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from wattflock_agent.config import PageConfig
from wattflock_protocols import InputError
from wattflock_protocols.broker import authority

from .http import Request, Response, serve
from .pairing import CODE_LASTS_S, Pairing, random_code

_log = logging.getLogger(__name__)

Action = Callable[[dict[str, Any]], Awaitable[dict[str, Any]]]

_FOLDER = Path(__file__).parent
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".json": "application/json"}
_TYPES |= {".svg": "image/svg+xml"}
_COOKIE_LASTS_S = 400 * 86_400  # the most that browsers allow. Each visit renews it
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


class Page:
    def __init__(
        self, config: PageConfig, pairing: Pairing, status: Callable[[], dict[str, Any]], actions: dict[str, Action]
    ) -> None:
        """Each of `actions` is `POST /api/NAME`, for paired browsers. It may raise InputError."""
        self._config = config
        self._pairing = pairing
        self._status = status
        self._actions = actions
        self._now = asyncio.get_running_loop().time
        self._cookie = f"wattflock-{config.port}"  # a browser shares its cookies among the ports of one host
        # Read now, so that no request waits for the SD card.
        paths = [*(_FOLDER / "static").iterdir(), *(_FOLDER / "strings").glob("*.json")]
        self._files = {f"/{p.name}": (_TYPES[p.suffix], p.read_bytes()) for p in paths if p.suffix in _TYPES}
        self._files["/"] = self._files.pop("/index.html")
        languages = {p.stem: name for p in sorted(paths) if p.suffix == ".json" and (name := _language_name(p))}
        self._files["/languages.json"] = _TYPES[".json"], json.dumps(languages).encode()

    async def run(self) -> None:
        await serve(self._config.host, self._config.port, self._answer)

    def invite(self, code: str | None = None) -> dict[str, Any]:
        """A new pairing code, and links that hold it. It is in a link's fragment, which a browser never sends."""
        code = self._pairing.offer(code or random_code(), self._now())
        links = [f"http://{authority(host, self._config.port)}/#code={code}" for host in _hosts(self._config)]
        return {"code": code, "links": links, "lasts_s": CODE_LASTS_S}

    async def pair_from_the_pi(self, request: dict[str, Any]) -> dict[str, Any]:
        """For `wattflock pair`."""
        if request.get("unpair_all"):
            await self._pairing.unpair_all()
        return self.invite()

    async def _answer(self, request: Request) -> Response:
        host = request.headers.get("host", "")
        if not self._is_our_name(host):  # or a web site could point its own name at the Pi, and read the page
            return _json(421, error="This is not a name of the Pi. Use its address, or add the name to page.names")
        if request.method == "GET" and request.path in self._files:
            kind, content = self._files[request.path]
            return Response(200, content, _HEADERS | {"Content-Type": f"{kind}; charset=utf-8"})
        try:
            if request.method == "GET":
                return await self._for_paired(request, {})
            # Another site's form cannot send JSON, and its script cannot hide its origin.
            is_json = request.headers.get("content-type", "").partition(";")[0] == "application/json"
            is_ours = request.headers.get("origin", f"http://{host}").partition("://")[2] == host
            if not (request.method == "POST" and is_json and is_ours):
                return _json(403, error="Only the page itself may ask for a change")
            body = _object(request.body)
            return await (self._pair(body) if request.path == "/api/pair" else self._for_paired(request, body))
        except InputError as error:
            return _json(422, error=str(error))

    async def _pair(self, body: dict[str, Any]) -> Response:
        if (secret := await self._pairing.redeem(str(body.get("code")), self._now())) is None:
            return _json(401, error="The code is wrong, used or too old")
        return self._with_cookie(_json(200), secret)

    async def _for_paired(self, request: Request, body: dict[str, Any]) -> Response:
        cookies = (cookie.strip().partition("=") for cookie in request.headers.get("cookie", "").split(";"))
        secret = next((value for name, _, value in cookies if name == self._cookie), "")
        if not self._pairing.knows(secret):
            return _json(401, error="This browser is not paired")
        match request.method, request.path.removeprefix("/api/"):
            case "GET", "status":
                return self._with_cookie(_json(200, **self._status(), browsers=self._pairing.browsers), secret)
            case "POST", "invite":
                return _json(200, **self.invite())
            case "POST", "unpair-others":
                await self._pairing.unpair_all(but=secret)
                return _json(200)
            case "POST", name if name in self._actions:
                return _json(200, **await self._actions[name](body))
        return _json(404, error="There is no such page")

    def _with_cookie(self, response: Response, secret: str) -> Response:
        cookie = f"{self._cookie}={secret}; Max-Age={_COOKIE_LASTS_S}; Path=/api; HttpOnly; SameSite=Strict"
        return response._replace(headers={**response.headers, "Set-Cookie": cookie})

    def _is_our_name(self, host: str) -> bool:
        try:
            name = (urlsplit(f"//{host}").hostname or "").rstrip(".")
        except ValueError:
            return False
        with suppress(ValueError):
            return ipaddress.ip_address(name) is not None
        own = socket.gethostname().lower()
        return name in {"localhost", own, f"{own}.local", *map(str.lower, self._config.names)}


def _hosts(config: PageConfig) -> list[str]:
    """By which a phone in the home can reach the Pi."""
    if config.host not in ("0.0.0.0", "::", ""):
        return [config.host]
    return [*config.names, f"{socket.gethostname().lower()}.local", *_own_addresses()]


def _own_addresses() -> list[str]:
    """Linux lists each of its IPv4 addresses on the line above "/32 host LOCAL"."""
    with suppress(OSError):
        lines = Path("/proc/net/fib_trie").read_text(encoding="ascii").splitlines()
        found = {lines[n - 1].split()[-1] for n, line in enumerate(lines) if line.strip() == "/32 host LOCAL"}
        return sorted(address for address in found if not address.startswith("127."))
    return []


def _language_name(path: Path) -> str | None:
    try:
        return str(json.loads(path.read_bytes())["language"])
    except (ValueError, LookupError, TypeError) as error:
        _log.warning("%s is left out, because it is not a JSON object with the key language: %s", path, error)
        return None


def _object(body: bytes) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(content := json.loads(body), dict):
            return content
    raise InputError("the request is not a JSON object")


def _json(code: int, /, **content: object) -> Response:
    return Response(code, json.dumps(content).encode(), _HEADERS | {"Content-Type": "application/json"})
