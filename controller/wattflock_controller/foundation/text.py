"""Text from outside, on its way into a database or a log."""

import re

# PostgreSQL refuses NUL, and no database takes half of a surrogate pair.
_UNSTORABLE = re.compile(r"[\x00\ud800-\udfff]")


def is_storable(text: str) -> bool:
    return not _UNSTORABLE.search(text)


def storable(text: str) -> str:
    """With an escape in place of each character that cannot be stored."""
    return _UNSTORABLE.sub(lambda found: ascii(found[0])[1:-1], text)
