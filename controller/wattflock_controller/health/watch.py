"""Runs the checks on threads of their own. The cycle only reads what they last found."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sqlalchemy import Engine
from sqlalchemy.exc import SQLAlchemyError

from wattflock_controller.foundation.clock import utc_now
from wattflock_controller.identity.certificate_service import CertificateService

from . import certificates as expiry
from . import storage
from .brokers import BrokerCheck
from .settings import HealthSettings

_log = logging.getLogger(__name__)

_MEMBERS_EVERY_CHECKS = 120


class HealthWatch:
    def __init__(
        self,
        settings: HealthSettings,
        folder: Path,
        engine: Engine,
        brokers: BrokerCheck,
        certificates: CertificateService | None,
        web_certificate: Path | None,
    ) -> None:
        self.brokers = brokers
        self.disk: str | None = None
        self.backup: str | None = None
        self.own_certificates: list[str] = []
        self.members_near_their_end: list[str] = []
        self.renew_web_certificate: Callable[[], None] = lambda: None
        self._settings = settings
        self._folder = folder
        self._engine = engine
        self._certificates = certificates
        self._web_certificate = web_certificate
        self._disk_full_at = -math.inf
        self._members_at = -math.inf

    def watch_brokers(self, stopping: threading.Event) -> None:
        """A check can wait for many seconds, so it is told of a full disk that has come and gone in that time."""
        checked_at = time.monotonic()

        def check() -> None:
            nonlocal checked_at
            was_full, checked_at = self._disk_full_at >= checked_at, time.monotonic()
            self.brokers.check(disk_is_full=was_full or storage.free_mb(self._folder) < storage.FULL_BELOW_MB)

        self._repeat(check, stopping)

    def watch_files(self, stopping: threading.Event) -> None:
        self._repeat(self._check_files, stopping)

    def _check_files(self) -> None:
        settings, folder, certificates = self._settings, self._folder, self._certificates
        if storage.free_mb(folder) < storage.FULL_BELOW_MB:
            self._disk_full_at = time.monotonic()
        self.disk = storage.disk_problem(folder, settings.least_free_mb)
        self.renew_web_certificate()
        fleet = certificates.settings if certificates else None
        self.own_certificates = expiry.own_problems(fleet, folder, self._web_certificate, utc_now())
        if certificates is None:  # then this is a trial, and nobody backs it up
            return
        storage.watch_backups_from_now(folder)
        self.backup = storage.backup_problem(folder, settings.backup_hours, time.time())
        if time.monotonic() >= self._members_at + _MEMBERS_EVERY_CHECKS * settings.check_s:
            with suppress(SQLAlchemyError), self._engine.connect() as connection:  # which has an alarm of its own
                days = certificates.settings.certificate_days
                self.members_near_their_end = expiry.members_near_their_end(connection, days, utc_now())
                self._members_at = time.monotonic()

    def _repeat(self, check: Callable[[], None], stopping: threading.Event) -> None:
        logged = None
        while not stopping.wait(self._settings.check_s):
            try:
                check()
            except Exception as error:  # whatever it is, the next check must still be made
                if repr(error) != logged:
                    _log.exception("a check of the server's health failed")
                logged = repr(error)
