"""Hourly prices at one node, from PJM's Data Miner."""

import json
from datetime import timedelta, tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.formats.json import json_table
from wattflock_controller.feeds.layouts import EASTERN
from wattflock_controller.feeds.options import ReadOptions
from wattflock_controller.feeds.reader import series_of
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.links.base import LinkError
from wattflock_controller.links.http import Url
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath

from .feed import PriceFeedSettings, Rate, Reading, Window
from .session import Session

_PAGE = 50_000  # rows
_MOST_PAGES = 20
_ANSWER = "the answer"


class _Page(NamedTuple):
    total_rows: int
    items: list[dict[str, Any]]


class PjmSettings(PriceFeedSettings):
    title: ClassVar[str] = "Prices from PJM"

    url: Url = Field(default="https://api.pjm.com/api/v1", repr=False)
    requests_per_minute: Rate = 6
    key_file: ConfigPath
    pnode_id: Annotated[int, Field(ge=1)]
    feed: Literal["da_hrl_lmps", "rt_hrl_lmps"] = "da_hrl_lmps"

    @property
    def market_zone(self) -> tzinfo:
        return find_zone(EASTERN)

    @property
    def secret_file(self) -> Path:
        return self.key_file

    def fetch(self, session: Session, window: Window) -> Reading:
        last = window.end - timedelta(minutes=1)  # PJM includes the end
        query = {
            "datetime_beginning_ept": f"{window.start:%m/%d/%Y %H:%M}to{last:%m/%d/%Y %H:%M}",
            "pnode_id": str(self.pnode_id),
            "row_is_current": "TRUE",
            "rowCount": str(_PAGE),
        }
        url = f"{self.url.rstrip('/')}/{self.feed}"
        headers = {"Ocp-Apim-Subscription-Key": self.secret()}
        items: list[dict[str, Any]] = []
        totals = set[int]()
        for _ in range(_MOST_PAGES):
            answer = session.get(url, params=query | {"startRow": str(len(items) + 1)}, headers=headers)
            page = session.in_worker(partial(_page, answer.expect_success("PJM").body))
            items += page.items
            totals.add(page.total_rows)
            if len(totals) > 1:
                raise LinkError("PJM's rows changed between two pages")
            if not page.total_rows:
                raise LinkError(f"PJM has no prices for the node {self.pnode_id} on these days")
            if len(items) == page.total_rows:
                return partial(_series, items, self.pnode_id)
            if not page.items or len(items) > page.total_rows:
                break
        raise LinkError(f"PJM gave {len(items)} rows, and said that there are {min(totals)}")


def _page(body: bytes) -> _Page:
    try:
        content = json.loads(body)
    except (ValueError, RecursionError):
        content = None
    match content:
        case {"totalRows": 0}:
            return _Page(0, [])
        case {"totalRows": int(total_rows), "items": list(items)} if all(isinstance(item, dict) for item in items):
            return _Page(total_rows, items)
    raise InputError(f"{_ANSWER} is not PJM's JSON, with totalRows and items. It may be an error page")


def _series(items: list[dict[str, Any]], pnode_id: int) -> Series:
    if any(str(item.get("pnode_id")) != str(pnode_id) for item in items):
        raise InputError(f"{_ANSWER} has rows that are not for the node {pnode_id}")
    if len({str(item.get("datetime_beginning_utc")) for item in items}) < len(items):
        raise InputError("PJM's pages repeat an hour, so they lack another")
    # A node's name can change from one day to the next, and the reader would take that for two nodes.
    rows = [item | {"pnode_name": f"Node {pnode_id}"} for item in items]
    return series_of([json_table(_ANSWER, json.dumps(rows))], _ANSWER, ReadOptions(decimal_mark="point"))
