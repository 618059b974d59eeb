"""The wall clock, from one source. It may jump, so no timeout is counted on it."""

import time
from datetime import UTC, datetime


def utc_now() -> datetime:
    return datetime.fromtimestamp(time.time(), UTC)
