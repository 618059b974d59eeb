"""Who the unit is and where its brokers are: from the config, or from the identity that it got by joining."""

import asyncio
import logging
import random
import ssl

from wattflock_agent.config import AgentConfig
from wattflock_protocols import InputError
from wattflock_protocols.broker import Backoff
from wattflock_protocols.topics import Address

from .enrolment import renew
from .identity import Identity

_log = logging.getLogger(__name__)

_FIRST_RENEWAL_S = (60, 600)  # soon, since some Pis never run for a whole day
_RENEWAL_S = (12 * 3600, 24 * 3600)


class BrokerAccess:
    def __init__(self, config: AgentConfig) -> None:
        self._identity: Identity | None = None
        if config.unit and config.broker:
            self.address, self.brokers = Address(config.unit.group, config.unit.id), config.broker.url
            self.client_id = ":".join(self.address)
            self.tls = ssl.create_default_context() if any(broker.tls for broker in self.brokers) else None
            return
        self._take(identity := Identity.load(config.identity))
        if "/" not in identity.grant.name:
            raise InputError(f"{config.identity} is the identity of {identity.grant.name}, which is not a unit")
        self.address = Address(*identity.grant.name.split("/", 1))

    async def keep_current(self) -> None:
        """Until cancelled."""
        backoff = Backoff(first_s=60, longest_s=900)
        await asyncio.sleep(random.uniform(*_FIRST_RENEWAL_S))
        while self._identity:
            try:
                await self._renew(self._identity)
            except InputError as error:
                _log.warning("%s: the certificate was not renewed: %s", self.address.unit, error)
                await asyncio.sleep(backoff.next_delay_s())
            else:
                backoff.reset()
                await asyncio.sleep(random.uniform(*_RENEWAL_S))

    async def _renew(self, held: Identity) -> None:
        stored = Identity.load(held.path)  # or one that `wattflock join` has put there since would be overwritten
        if stored.grant.name != held.grant.name:
            raise InputError(f"this is now {stored.grant.name}. Restart the agent")
        self._take(await asyncio.to_thread(renew, stored))

    def _take(self, identity: Identity) -> None:
        if identity != self._identity:
            self._identity, self.tls = identity, identity.tls()
            self.brokers, self.client_id = identity.brokers, identity.client_id
