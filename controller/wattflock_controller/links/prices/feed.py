"""What every price feed does: it fetches again and again, and merges what it gets into the stored prices."""

import re
import time
from abc import abstractmethod
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta, tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, TypeAlias
from urllib.parse import quote, unquote, urlsplit

from pydantic import Field

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.catalog import LIVE
from wattflock_controller.feeds.merging import check_size, merged, since
from wattflock_controller.feeds.summary import Summary, summarise
from wattflock_controller.links.base import LinkContext, LinkError, LinkSettings
from wattflock_controller.links.http import Http, Url, read_secret, trusting
from wattflock_controller.store import schema
from wattflock_controller.store.uploads import check_storable, to_row
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath

from .session import PauseError, Session, StoppingError

Rate: TypeAlias = Annotated[float, Field(ge=0.1)]
Reading: TypeAlias = Callable[[], Series]  # which is called in a worker process

_DAY = timedelta(days=1)
_CATCHING_UP = timedelta(days=31)
_FIRST_RETRY_S = 60.0
_LOOK_EVERY_S = 60.0
_SHORTEST_SECRET = 8  # a shorter value in a URL's query is taken for a plain parameter


class Window(NamedTuple):
    """The days to ask for. Each of the three is a midnight on the market's clock."""

    start: datetime
    today: datetime
    end: datetime


class PriceFeedSettings(LinkSettings):
    title: ClassVar[str] = "Prices"

    url: Url = Field(repr=False)
    poll_s: Annotated[float, Field(ge=1, le=86_400)] = 900
    requests_per_minute: Rate = 60
    keep_days: Annotated[int, Field(ge=2, le=3660)] = 400
    warn_ahead_h: Annotated[float, Field(ge=0, le=168)] = 6
    ca: ConfigPath | None = None

    @property
    @abstractmethod
    def market_zone(self) -> tzinfo:
        """Where the market's days begin."""

    @abstractmethod
    def fetch(self, session: Session, window: Window) -> Reading:
        """Gets every page, or raises LinkError."""

    @property
    def secret_file(self) -> Path | None:
        return None

    def secret(self) -> str:
        """It is read for each fetch, so a new key needs no restart."""
        return read_secret(self.secret_file) if self.secret_file else ""

    def check(self) -> None:
        self.secret()
        trusting(self.ca)

    def run(self, context: LinkContext) -> None:
        with closing(Http(self.ca)) as http, suppress(StoppingError):
            Feed(self, context, http).run()


class _Update(NamedTuple):
    series: Series
    summary: Summary
    row: dict[str, Any]


class Feed:
    def __init__(self, settings: PriceFeedSettings, context: LinkContext, http: Http) -> None:
        self._settings = settings
        self._context = context
        self._http = http
        self._catalog = context.runner.catalog
        self._failure: str | None = None
        self._retry_s = _FIRST_RETRY_S
        self._catalog.expect_from_feed(context.name)

    def run(self) -> None:
        remembered = self._context.recall() or {}
        paused_until_s = remembered["paused_until_s"] if remembered.get("version") == 1 else 0.0
        if paused_until_s > time.time():
            self._fail(f"the server has asked for a pause, until {_clock(paused_until_s)}")
            self._wait(paused_until_s - time.time())
        while not self._context.stopping.is_set():
            self._wait(self.poll())

    def poll(self) -> float:
        """Fetches once. It returns the seconds until the next fetch."""
        settings = self._settings
        session = Session(self._context, self._http, settings.requests_per_minute)
        try:
            self._update(session)
        except PauseError as pause:
            self._context.remember({"version": 1, "paused_until_s": pause.until_s})
            self._fail(f"{pause} until {_clock(pause.until_s)}")
            return max(pause.until_s - time.time(), min(_FIRST_RETRY_S, settings.poll_s))
        except (LinkError, InputError) as error:
            self._fail(_in_config_words(_without_secrets(str(error), self._secrets())))
            wait_s = min(self._retry_s, settings.poll_s)
            self._retry_s = 2 * wait_s
            return wait_s
        self._failure = None
        self._retry_s = _FIRST_RETRY_S
        summary = self._catalog.uploads.get(self._context.name)
        stored = self._stored()
        known = f"Prices in {stored.unit} until {_clock(stored.end_s[-1])}" if stored else "No prices"
        notes = (*session.notes, *(summary.notes if summary else ()))
        self._context.health.works(known, notes, self._problem())
        return settings.poll_s

    def _update(self, session: Session) -> None:
        context, name = self._context, self._context.name
        self._check_name()
        reading = self._settings.fetch(session, self._window())
        oldest_s = time.time() - self._settings.keep_days * _DAY.total_seconds()
        while True:
            stored = self._stored()
            update = session.in_worker(partial(_updated, name, stored, reading, oldest_s, self._secrets()))
            if update is None:
                return
            if context.stopping.is_set():  # our successor may have newer prices
                raise StoppingError
            with self._catalog.lock:
                self._check_name()
                if self._stored() is stored:  # or an operator has uploaded or deleted prices meanwhile
                    self._catalog.add(name, update.series, update.summary)
                    context.writer.put(schema.uploads, update.row)
                    break
        until = _clock(update.series.end_s[-1])
        context.operator_state.audit(context.actor, f"updated {name}", f"{len(update.series)} prices, until {until}")

    def _check_name(self) -> None:
        name = self._context.name
        if name == LIVE or name in self._catalog.recordings or name in self._catalog.loads:
            raise LinkError(f"a signal or a load is named {name}. Give the feed another name")

    def _stored(self) -> Series | None:
        return self._catalog.any_prices(self._context.name)

    def _window(self) -> Window:
        """From yesterday, whose prices may have been corrected, or from where the stored prices end."""
        zone = self._settings.market_zone
        today = _midnight(time.time(), zone)
        start = today - _DAY
        if (stored := self._stored()) and stored.end_s[-1] < start.timestamp():
            start = _midnight(max(stored.end_s[-1], (today - _CATCHING_UP).timestamp()), zone)
        return Window(start, today, today + 2 * _DAY)

    def _wait(self, seconds: float) -> None:
        """The prices can run out between two fetches."""
        deadline = time.monotonic() + seconds
        while (left_s := deadline - time.monotonic()) > 0:
            if self._context.stopping.wait(min(left_s, _LOOK_EVERY_S)):
                return
            if problem := self._problem():
                self._context.health.fails(problem)

    def _fail(self, failure: str) -> None:
        self._failure = f"No new prices: {failure.rstrip('.')}"
        self._context.health.fails(self._problem() or self._failure)

    def _problem(self) -> str | None:
        running_out = running_out_text(self._stored(), time.time(), self._settings.warn_ahead_h)
        return ". ".join(filter(None, (self._failure, running_out))) or None

    def _secrets(self) -> list[str]:
        """What a server might repeat in its answer, and the reader in its error."""
        values = [pair.rpartition("=")[2] for pair in urlsplit(self._settings.url).query.split("&")]
        secrets = [value for value in values if len(value) >= _SHORTEST_SECRET]
        with suppress(InputError):
            secrets.append(self._settings.secret())
        return [form for secret in secrets if secret for form in (secret, quote(secret, safe=""), unquote(secret))]


def running_out_text(prices: Series | None, now_s: float, warn_ahead_h: float) -> str | None:
    """A gap ends the prices too."""
    if prices is None or not warn_ahead_h:
        return None
    if not ((prices.start_s <= now_s) & (now_s < prices.end_s)).any():
        return "There is no price for the present time"
    end_s = next((start_s for start_s, _ in prices.gaps() if start_s > now_s), prices.end_s[-1])
    return f"The prices run out at {_clock(end_s)}" if end_s - now_s < 3600 * warn_ahead_h else None


def _updated(name: str, stored: Series | None, reading: Reading, oldest_s: float, secrets: list[str]) -> _Update | None:
    """It runs in a worker process, and returns None if nothing has changed."""
    fetched = reading()
    if not (fetched.dated and fetched.clock_known):
        raise InputError("the answer does not say what clock its times are on. Give timezone")
    if fetched.kind != "price" or not fetched.unit or fetched.unit.startswith("/"):
        raise InputError("the answer does not say that it holds prices, and in what currency. Give unit, as EUR/MWh")
    if (fresh := since(fetched, oldest_s)) is None:
        raise InputError(f"the answer's prices ended at {_clock(fetched.end_s[-1])}, which is before keep_days")
    notes = tuple(_in_config_words(_without_secrets(note, secrets)) for note in fresh.notes)
    fresh = replace(fresh, source=name, name=_without_secrets(fresh.name, secrets), notes=notes)
    if (whole := merged(stored, fresh)) is stored:
        return None
    series = since(whole, oldest_s)
    assert series is not None  # since it has the fresh prices
    check_size(series)
    check_storable(series)
    return _Update(series, summarise(series), to_row(name, series))


def _in_config_words(text: str) -> str:
    """The reader's messages name the flags of the command line."""
    text = text.replace("--day-first or --month-first", "day_first")
    return re.sub(r"(?<![\w-])--([a-z][a-z-]+)", lambda flag: flag[1].replace("-", "_"), text)


def _without_secrets(text: str, secrets: list[str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = re.sub(re.escape(secret), "…", text, flags=re.IGNORECASE)
    return text[:500]


def _midnight(moment_s: float, zone: tzinfo) -> datetime:
    return datetime.fromtimestamp(moment_s, zone).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)


def _clock(moment_s: float) -> str:
    return f"{datetime.fromtimestamp(moment_s, UTC):%Y-%m-%d %H:%M} UTC"
