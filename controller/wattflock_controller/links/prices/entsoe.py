"""Day-ahead prices from ENTSO-E's Transparency Platform."""

from datetime import UTC, tzinfo
from functools import partial
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from wattflock_controller.feeds import Series
from wattflock_controller.feeds.formats.entsoe_xml import (
    NoMatchingDataError,
    Period,
    RefusalError,
    read_periods,
    table_of_periods,
)
from wattflock_controller.feeds.layouts import CENTRAL_EUROPE
from wattflock_controller.feeds.options import ReadOptions
from wattflock_controller.feeds.reader import series_of
from wattflock_controller.feeds.stamps import find_zone
from wattflock_controller.links.base import LinkError
from wattflock_controller.links.http import Url
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath
from wattflock_protocols.text import decode_text

from .feed import PriceFeedSettings, Reading, Window
from .session import Session

_PAGE = 100  # documents
_LAST_OFFSET = 4800
_ANSWER = "the answer"


class EntsoeSettings(PriceFeedSettings):
    title: ClassVar[str] = "Prices from ENTSO-E"

    url: Url = Field(default="https://web-api.tp.entsoe.eu/api", repr=False)
    key_file: ConfigPath
    zone: Annotated[str, Field(pattern=r"^[0-9A-Z-]{16}$")]
    sequence: Annotated[int, Field(ge=1, le=9)] = 1

    @property
    def market_zone(self) -> tzinfo:
        return find_zone(CENTRAL_EUROPE)

    @property
    def secret_file(self) -> Path:
        return self.key_file

    def fetch(self, session: Session, window: Window) -> Reading:
        query = {
            "securityToken": self.secret(),
            "documentType": "A44",
            "contract_MarketAgreement.type": "A01",
            "in_Domain": self.zone,
            "out_Domain": self.zone,
            "periodStart": f"{window.start.astimezone(UTC):%Y%m%d%H%M}",
            "periodEnd": f"{window.end.astimezone(UTC):%Y%m%d%H%M}",
        }
        periods: list[Period] = []
        for offset in range(0, _LAST_OFFSET + 1, _PAGE):
            answer = session.get(self.url, params=query | {"offset": str(offset)})
            is_empty = answer.status == 400 and b"No matching data" in answer.body
            page = [] if is_empty else session.in_worker(partial(_periods, answer.expect_success("ENTSO-E").body))
            periods += page
            if not periods:
                raise LinkError(f"ENTSO-E has no prices for the zone {self.zone} on these days")
            if len(page) < _PAGE:  # each document has at least one period
                return partial(_series, periods, self.zone, self.sequence)
        raise LinkError(f"ENTSO-E's answer does not end within {_LAST_OFFSET + _PAGE} documents")


def _periods(body: bytes) -> list[Period]:
    try:
        return read_periods(_ANSWER, decode_text(body, _ANSWER))
    except NoMatchingDataError:
        return []
    except RefusalError:  # its reason may quote the request
        raise InputError("ENTSO-E refuses the request. Check the key and the zone") from None


def _series(periods: list[Period], zone: str, sequence: int) -> Series:
    wanted = [period for period in periods if period.area == zone and period.is_day_ahead]
    if not wanted:
        raise InputError(f"{_ANSWER} has no day-ahead prices for the zone {zone}")
    return series_of([table_of_periods(_ANSWER, wanted, sequence)], _ANSWER, ReadOptions())
