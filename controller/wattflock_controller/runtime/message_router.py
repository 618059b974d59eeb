"""Every message from outside: limited, checked against the registry, parsed, and passed on."""

import logging
import math
import time
from collections import Counter

from wattflock_controller.accounts.intervals import POLL_SLACK_S, needed_s
from wattflock_controller.cluster.messages import ROOT as CLUSTER_ROOT
from wattflock_controller.cluster.peers import Peers
from wattflock_controller.identity.certificate_service import CertificateService
from wattflock_controller.identity.members import METER, SIGNAL, Members, Ratings
from wattflock_controller.services.runner import Runner
from wattflock_controller.store import schema
from wattflock_controller.store.writer import Writer
from wattflock_controller.telemetry.inbox import Inbox
from wattflock_controller.telemetry.rate_limit import RateLimit
from wattflock_protocols import BadMessageError, Info, Metered, Signal, SiteMeter
from wattflock_protocols.errors import DropReason
from wattflock_protocols.topics import METER_TOPICS, SIGNAL_TOPIC, Address, meter_of, parse_topic

_log = logging.getLogger(__name__)

_FLOOD_SHOWN_S, _UNEXPLAINED_SHOWN_S = 60.0, 900.0


class MessageRouter:
    def __init__(
        self, inbox: Inbox, runner: Runner, writer: Writer, certificates: CertificateService | None, peers: Peers | None
    ) -> None:
        """With no certificate service there is no registry, and each sender is taken at its word."""
        self.dropped = Counter[DropReason]()
        self.enrolled: Members | None = None
        self.known_groups = frozenset[str]()  # ours or not, so that the coordinator can give each a seat
        self._inbox, self._runner, self._writer, self._certificates = inbox, runner, writer, certificates
        self._peers = peers
        self._groups: frozenset[str] | None = None
        self._rate_limit = RateLimit()
        self._claims: dict[Address, Info] = {}  # of those that have claimed more than they are enrolled with
        self._flooding_until: dict[str, float] = {}
        self._unexplained_until: dict[str, float] = {}

    def topics(self, groups: frozenset[str] | None, *, coordinating: bool) -> set[str]:
        """What to subscribe to, for those groups or for all. From now on, no others are taken."""
        self._groups, kinds = groups, ["telemetry", "energy", "info"]
        topics = {
            METER_TOPICS,
            *([SIGNAL_TOPIC] if coordinating else []),
            *([f"{CLUSTER_ROOT}+"] if self._peers else []),
        }
        topics |= {Address(group, "+").topic(kind) for group in (["+"] if groups is None else groups) for kind in kinds}
        if (
            groups is not None and coordinating and not self._certificates
        ):  # with no registry, only this shows a new group
            topics.add(Address("+", "+").topic("info"))
        return topics

    def receive(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            self._take(topic, payload, retained, time.monotonic())
        except BadMessageError as error:
            self.dropped[error.reason] += 1
            if (count := self.dropped[error.reason]).bit_count() == 1:  # ever more rarely, so no flood
                _log.warning("dropped a message on %r (%d like it so far): %s", topic[:200], count, error)
        except Exception:  # a fault of ours, which one unit must not be able to turn against the rest
            self.dropped["unexpected"] += 1
            if self.dropped["unexpected"].bit_count() == 1:
                _log.exception("dropped a message on %r", topic[:200])

    def follow_registry(self) -> None:
        """Cap each unit anew, if the registry has changed."""
        if self._certificates and self._certificates.enrolled is not self.enrolled:
            self.enrolled = self._certificates.enrolled
            self.known_groups = frozenset(name.partition("/")[0] for name in self.enrolled.members if "/" in name)
            for unit in self._inbox.units:
                member = self.enrolled.members.get(str(unit.address))
                unit.enrolled = member is not None
                if member and member.ratings != unit.ratings:
                    self._take_info(unit.address, self._claims.get(unit.address, unit.info), member.ratings)

    def flooding(self, now: float) -> list[str]:
        return sorted({*_still(self._flooding_until, now), *(self._certificates.muted() if self._certificates else ())})

    def unexplained(self, now: float) -> list[str]:
        """The units that have lately metered more than their ratings allow."""
        return sorted(_still(self._unexplained_until, now))

    def _take(self, topic: str, payload: bytes, retained: bool, now: float) -> None:
        if self._peers and topic.startswith(CLUSTER_ROOT) and not retained:
            self._peers.receive(topic, payload, now)
            return
        site = meter_of(topic)
        address, kind = (None, "reading") if site or topic == SIGNAL_TOPIC else parse_topic(topic)
        if address and self._groups is not None and address.group not in self._groups:
            if address.group not in self.known_groups:
                self.known_groups |= {address.group}
            return
        ratings = self._admit(str(address) if address else METER + site if site else SIGNAL, len(payload), now)
        if retained and kind != "info":
            raise BadMessageError("unexpected", f"a retained {kind} is of unknown age")
        if site:
            self._runner.sites.hear(site, SiteMeter.decode(payload).power_w, now)
        elif address is None:
            self._runner.live.hear(Signal.decode(payload), now)
        elif kind == "telemetry":
            self._inbox.take_telemetry(address, payload, now)
        elif kind == "info":
            self._take_info(address, Info.decode(payload), ratings)
        else:
            self._take_energy(address, Metered.decode(payload), now)

    def _admit(self, sender: str, size: int, now: float) -> Ratings | None:
        if (verdict := self._rate_limit.judge(sender, size, now)) != "within":
            if verdict == "flooding":
                self._flooding_until[sender] = now + _FLOOD_SHOWN_S
                if self._certificates:
                    self._certificates.mute(sender)
            raise BadMessageError("flood", f"{sender} sends more than its share")
        if self._certificates is None:
            return None
        if (member := self._certificates.enrolled.members.get(sender)) is None:
            raise BadMessageError("not_enrolled", f"the registry does not have {sender}")
        return member.ratings

    def _take_info(self, address: Address, claimed: Info, ratings: Ratings | None) -> None:
        info, known = ratings.cap(claimed) if ratings else claimed, self._inbox.by_address.get(address)
        self._claims.pop(address, None)
        if info != claimed:
            self._claims[address] = claimed
        if known is None or known.info != info:
            self._writer.put(schema.units, {"unit": str(address), "info": info.model_dump()})
        if known is None or (known.info, known.ratings) != (info, ratings):
            self._inbox.take_info(address, info, ratings)

    def _take_energy(self, address: Address, metered: Metered, now: float) -> None:
        if (unit := self._inbox.by_address.get(address)) is None:
            raise BadMessageError("unexpected", "energy from a unit that has sent no info")
        info, until_s = unit.info, -math.inf
        for interval in metered.intervals:
            start_s = interval.start.timestamp()
            own_s, until_s = start_s + interval.duration_s - max(start_s, until_s), start_s + interval.duration_s
            moved_wh = interval.leased_charged_wh, interval.leased_discharged_wh
            if needed_s(*moved_wh, info.max_charge_w, info.max_discharge_w) > max(own_s, 0.0) + POLL_SLACK_S:
                self._unexplained_until[str(address)] = now + _UNEXPLAINED_SHOWN_S
        self._writer.add_energy(address, info, metered)


def _still(until: dict[str, float], now: float) -> list[str]:
    for name in [name for name, at in until.items() if at <= now]:
        del until[name]
    return list(until)
