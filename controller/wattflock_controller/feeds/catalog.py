"""The signals, prices and loads that programs can name: recordings from the config, and uploads."""

import threading
from collections.abc import Mapping
from typing import TypeVar

from .series import Series, price_per_mwh
from .signal_file import as_recording
from .signals import Recording
from .summary import Summary, summarise

LIVE = "live"  # the name of the signal that arrives over MQTT or the API

_T = TypeVar("_T")


class SeriesCatalog:
    """Its maps are replaced and never changed, so any thread may read them."""

    def __init__(self, recordings: Mapping[str, Recording], uploads: Mapping[str, Series]) -> None:
        self._from_config = recordings
        self.recordings = dict(recordings)
        self.prices: dict[str, Series] = {}
        self.regulation_prices: dict[str, Series] = {}
        self.loads: dict[str, Series] = {}
        self.uploads: dict[str, Summary] = {}
        self.from_feeds = frozenset[str]()  # the names of the prices that a feed keeps up to date
        self.lock = threading.RLock()  # for whoever changes the maps, since links do so from their own threads
        for name, series in uploads.items():
            self.add(name, series, summarise(series))

    @property
    def signals(self) -> list[str]:
        return [LIVE, *self.recordings]

    def any_prices(self, name: str) -> Series | None:
        return self.prices.get(name) or self.regulation_prices.get(name)

    def expect_from_feed(self, name: str) -> None:
        with self.lock:
            self.from_feeds |= {name}

    def add(self, name: str, series: Series, summary: Summary) -> None:
        with self.lock:
            self._add(name, series, summary)

    def _add(self, name: str, series: Series, summary: Summary) -> None:
        if series.kind == "signal":
            self.recordings = self.recordings | {name: as_recording(series)}
        elif series.kind == "load":
            self.loads = self.loads | {name: series}
        elif (series.unit or "").endswith("/MW"):
            self.prices = _without(self.prices, name)
            self.regulation_prices = self.regulation_prices | {name: series}
        else:
            price_per_mwh(series)  # which refuses anything else
            self.regulation_prices = _without(self.regulation_prices, name)
            self.prices = self.prices | {name: series}
        self.uploads = self.uploads | {name: summary}

    def remove(self, name: str) -> None:
        """Forget an upload. If it hid a recording of the config, that recording comes back."""
        with self.lock:
            self.uploads = _without(self.uploads, name)
            self.prices = _without(self.prices, name)
            self.regulation_prices = _without(self.regulation_prices, name)
            self.loads = _without(self.loads, name)
            self.recordings = {**self._from_config, **_without(self.recordings, name)}


def _without(named: dict[str, _T], name: str) -> dict[str, _T]:
    return {other: value for other, value in named.items() if other != name}
