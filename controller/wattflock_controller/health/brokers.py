"""Whether the brokers take new clients and have our newest files, and the restart of one that does not."""

import logging
import math
import ssl
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from wattflock_controller.foundation.broker_process import reload_broker
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_protocols.broker import Broker

from .broker_probe import refusal, unloaded

_log = logging.getLogger(__name__)

_ALARM_AFTER = 2  # failures in a row, since a broker drops the clients that it is greeting when it reloads
_RESTART_AFTER_S = 45.0  # longer than a whole fleet needs to reconnect, which also keeps a broker from answering
_LONGEST_PAUSE_S = 3600.0


class BrokerProblems(NamedTuple):
    refusing: str | None = None  # no node takes a new client
    lost_nodes: str | None = None  # some do not
    unloaded: str | None = None


class BrokerCheck:
    def __init__(
        self, brokers: Sequence[Broker], certificates: CertificateService | None, restart: Callable[[], bool] | None
    ) -> None:
        """The first broker is this machine's. `restart` restarts it if that can be done, and says whether it could."""
        self.problems = BrokerProblems()
        self._brokers = brokers
        self._certificates = certificates
        self._restart = restart
        self._failures = Counter[Broker]()
        self._unconfirmed = 0  # checks in a row
        self._confirmed: object = None
        self._trouble_since = math.inf
        self._pause_s = _RESTART_AFTER_S
        self._disk_was_full = False

    def check(self, *, disk_is_full: bool) -> None:
        refusals = refusals_of(self._brokers, _tls(self._certificates))
        own_refuses = self._brokers[0] in refusals
        not_loaded = self.problems.unloaded if own_refuses else self._confirm_reload()
        self._failures = Counter({broker: self._failures[broker] + 1 for broker in refusals})
        lasting = {broker: why for broker, why in refusals.items() if self._failures[broker] >= _ALARM_AFTER}
        self.problems = describe(self._brokers, lasting)._replace(unloaded=not_loaded)

        self._disk_was_full = disk_is_full or (self._disk_was_full and own_refuses)
        if not (own_refuses or not_loaded):
            self._trouble_since = math.inf
            self._pause_s = _RESTART_AFTER_S
            return
        self._trouble_since = min(self._trouble_since, time.monotonic())
        # A restart drops the clients that it still has, and with a full disk or no quorum they could not come back.
        # But a node whose disk was full counts towards no quorum until it is restarted, so it must not wait for one.
        has_quorum = 2 * len(refusals.keys() - {self._brokers[0]}) < len(self._brokers)
        cause_is_known = self._disk_was_full and self._brokers[0] in lasting
        has_waited = time.monotonic() >= self._trouble_since + self._pause_s
        if not disk_is_full and (cause_is_known or (has_quorum and has_waited)):
            self._try_restart(refusals.get(self._brokers[0]) or not_loaded)

    def _confirm_reload(self) -> str | None:
        """A reload that was missed is asked for again, and one that the broker rejects needs a restart."""
        certificates = self._certificates
        if certificates is None or (written := certificates.written_for_broker) == self._confirmed:
            self._unconfirmed = 0
            return None
        why = unloaded(self._brokers[0], certificates.probe_tls, *written)
        if why is None:
            self._confirmed = written
            self._unconfirmed = 0
            return None
        reload_broker(certificates.files.config)
        # Files that changed during the check prove nothing.
        self._unconfirmed += written == certificates.written_for_broker
        return why if self._unconfirmed > _ALARM_AFTER else None

    def _try_restart(self, why: str | None) -> None:
        if self._restart and self._restart():
            _log.warning("restarted the broker, because %s", why)
        self._trouble_since = time.monotonic()
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        self._disk_was_full = False


def refusals_of(brokers: Sequence[Broker], tls: ssl.SSLContext | None) -> dict[Broker, str]:
    """The nodes are asked at once, so that one which hangs does not hide the others' state."""
    with ThreadPoolExecutor(len(brokers)) as threads:
        answers = list(threads.map(lambda broker: refusal(broker, tls), brokers))
    return {broker: why for broker, why in zip(brokers, answers, strict=True) if why}


def describe(brokers: Sequence[Broker], refusals: dict[Broker, str]) -> BrokerProblems:
    listed = "; ".join(f"{broker}: {why}" for broker, why in refusals.items())
    if len(refusals) == len(set(brokers)):
        return BrokerProblems(refusing=listed)
    return BrokerProblems(lost_nodes=f"{len(refusals)} of {len(brokers)} ({listed})" if refusals else None)


def _tls(certificates: CertificateService | None) -> ssl.SSLContext | None:
    """Mosquitto allows one connection for each name. A NATS node of an older release does not know the probe's."""
    if certificates is None:
        return None
    return certificates.probe_tls if certificates.settings.broker == "mosquitto" else certificates.client_tls
