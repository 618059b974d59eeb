"""The URL of an outside service, as the config gives it."""

import re
from urllib.parse import urlsplit

from wattflock_protocols.broker import is_loopback

_VISIBLE_ASCII = re.compile(r"[!-~]+")


def secure_url(url: str) -> str:
    """No error repeats the URL, because it may hold a key."""
    try:
        parts = urlsplit(url)
        well_formed = _VISIBLE_ASCII.fullmatch(url) and parts.scheme in ("http", "https") and parts.port != 0
    except ValueError:
        well_formed = False
    if not (well_formed and parts.hostname):
        raise ValueError("should be a URL such as https://HOST/PATH, in ASCII and with no spaces")
    if parts.username is not None:
        raise ValueError("cannot have a user or a password before the host")
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise ValueError("http:// has no TLS, so it is only for this machine. Write https://")
    return url
