"""Prices from files at a URL, in any form that the file reader understands. NYISO publishes its prices in this way."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta, tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar, Self, TypeAlias
from urllib.parse import quote, urlsplit

from pydantic import AfterValidator, Field, model_validator

from wattflock_controller.accounts.tariff import TimeZone
from wattflock_controller.feeds import Series
from wattflock_controller.feeds.files import tables_in
from wattflock_controller.feeds.layouts import EASTERN
from wattflock_controller.feeds.options import ReadOptions, Stamps
from wattflock_controller.feeds.reader import series_of
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.feeds.table import DecimalMark
from wattflock_controller.feeds.units import unit_in
from wattflock_controller.links.http import Url
from wattflock_protocols.config import ConfigPath

from .feed import PriceFeedSettings, Reading, Window
from .session import MOST_BYTES, Session

_PLACEHOLDER = re.compile(r"\{(date|start|end)(?::([^{}]+))?\}")
_KEY = "{key}"
_NYISO = "https://oasis-postings.prod.nysdi.com/DAM_LBMP_ZONE/CSV/{date:%Y/%m/%d}/damlbmp_zone-{date:%Y%m%d}.csv"


def _known_placeholders(url: str) -> str:
    if re.search("[{}]", _PLACEHOLDER.sub("", url).replace(_KEY, "")):
        raise ValueError("its placeholders can be {date}, {start}, {end} and {key}. Write a format as {date:%Y%m%d}")
    if "{" in urlsplit(url).netloc:
        raise ValueError("cannot have a placeholder in its host")
    if "date" in (names := _placeholders(url)) and len(names) > 1:
        raise ValueError("can have {date} for a file a day, or {start} and {end} for one file, but not both")
    return url


def _price_unit(unit: str) -> str:
    if (unit_in(unit) or "").find("/") < 1:
        raise ValueError("should be a price's unit, such as EUR/MWh or PKR/kWh")
    return unit


_Template: TypeAlias = Annotated[Url, AfterValidator(_known_placeholders)]


class PriceUrlSettings(PriceFeedSettings):
    title: ClassVar[str] = "Prices from a URL"

    url: _Template = Field(repr=False)
    key_file: ConfigPath | None = None
    key_header: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    select: str | None = None
    timezone: TimeZone | None = None
    day_first: bool | None = None
    unit: Annotated[str, AfterValidator(_price_unit)] | None = None
    stamps: Stamps | None = None
    decimal_mark: DecimalMark | None = None

    @model_validator(mode="after")
    def _the_key_has_a_place(self) -> Self:
        if bool(self.key_file) != bool(self.key_header or _KEY in self.url):
            raise ValueError("key_file goes with key_header, or with {key} in the url. Give both, or neither")
        return self

    @property
    def market_zone(self) -> tzinfo:
        return find_zone(self.timezone or "UTC")

    @property
    def secret_file(self) -> Path | None:
        return self.key_file

    def fetch(self, session: Session, window: Window) -> Reading:
        key = self.secret()
        url = self.url.replace(_KEY, quote(key, safe=""))
        files = _fetch_files(session, url, window, {self.key_header: key} if self.key_header else {})
        options = ReadOptions(
            self.select, self.timezone, self.day_first, self.unit, self.stamps, None, self.decimal_mark
        )
        return partial(_series, files, options)


class NyisoSettings(PriceFeedSettings):
    title: ClassVar[str] = "Prices from NYISO"

    url: _Template = Field(default=_NYISO, repr=False)
    zone: Annotated[str, Field(min_length=1)]

    @property
    def market_zone(self) -> tzinfo:
        return find_zone(EASTERN)

    def fetch(self, session: Session, window: Window) -> Reading:
        return partial(_series, _fetch_files(session, self.url, window, {}), ReadOptions(select=self.zone))


def _fetch_files(session: Session, url: str, window: Window, headers: Mapping[str, str]) -> dict[str, bytes]:
    """Each file, by the name that an error gives it. Of daily files, only today's has to exist."""
    if "date" not in _placeholders(url):
        answer = session.get(_filled(url, start=window.start, end=window.end), headers=headers)
        return {"the file": answer.expect_success("the file").body}
    files = {}
    for number in range((window.end.date() - window.start.date()).days):
        day = window.start + timedelta(days=number)
        name = f"the file of {day.date()}"
        answer = session.get(_filled(url, date=day), headers=headers)
        is_absent = answer.status in (204, 404) or (answer.status == 200 and answer.body.strip() in (b"", b"[]"))
        if not is_absent or day == window.today:
            files[name] = answer.expect_success(name).body
        elif day < window.today:
            session.notes.append(f"The server has no file for {day.date()}.")
    return files


def _placeholders(url: str) -> set[str]:
    return {name for name, _ in _PLACEHOLDER.findall(url)}


def _filled(url: str, **moments: datetime) -> str:
    return _PLACEHOLDER.sub(lambda found: quote(moments[found[1]].strftime(found[2] or "%Y-%m-%d"), safe="/:"), url)


def _series(files: dict[str, bytes], options: ReadOptions) -> Series:
    return series_of(tables_in(files, 2 * MOST_BYTES), "the answer", options)
