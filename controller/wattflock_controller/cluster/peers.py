"""What has been heard from the other controllers."""

import asyncio
import math
import secrets
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from pydantic import ValidationError

from wattflock_controller.accounts.alignment import Correction
from wattflock_controller.dispatch.curve import Part
from wattflock_controller.dispatch.settings import Dispatch
from wattflock_controller.foundation.mqtt_client import MqttClient
from wattflock_controller.operations.emergency_stop import EmergencyStop
from wattflock_protocols import BadMessageError

from .messages import ROOT, Answer, Message, Orders, Question, Report, SharedSettings
from .seats import COORDINATOR

_KINDS = {kind.kind: kind for kind in (Report, Orders, SharedSettings, Question, Answer)}
_SILENT_AFTER_CYCLES = 1.75
_FORGOTTEN_S = 3600.0
_ANSWER_S = 2.0


class Heard(NamedTuple):
    report: Report
    at: float
    left: bool = False  # it has since been heard in another role


class Peers:
    """It outlasts a change of seat, so a new coordinator already knows the others. Only the main thread uses it."""

    def __init__(self, mqtt: MqttClient, name: str, settings: Dispatch) -> None:
        self.name = name
        self.url = ""  # of our control room
        self.members: dict[str, Heard] = {}  # with ourselves. It is replaced and never changed
        self.holders: dict[int, Heard] = {}  # the last word from each seat, replaced in the same way
        self.stop = EmergencyStop()  # the newest that anybody has
        self.orders: Orders | None = None
        self.parts: dict[int, Part] = {}  # the last that each seat was given
        self.shared_settings: SharedSettings | None = None
        self.ordered = asyncio.Event()
        self.ordered_at = -math.inf
        self.answer: Callable[[Question], Answer | None] = lambda _: None  # called on a worker thread
        self._mqtt = mqtt
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._corrections = deque[tuple[float, float]](maxlen=10_000)  # each cycle's time, and the power to add
        self._answers: dict[str, asyncio.Queue[Answer]] = {}

    def send(self, message: Message) -> bool:
        if isinstance(message, Report):
            self._note(message, time.monotonic())
        return self._mqtt.publish(ROOT + message.kind, message.model_dump_json().encode())

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        try:
            message = _KINDS[topic.removeprefix(ROOT)].model_validate_json(payload)
        except (KeyError, TypeError, OverflowError, ValidationError) as error:
            raise BadMessageError("malformed", f"from another controller: {error}") from None
        if isinstance(message, Report | Orders) and message.stop > self.stop:  # whoever says it, even the deposed
            self.stop = message.stop
            self.ordered.set()
        match message:
            case Report() if message.name != self.name or message.url != self.url:
                self._note(message, now)
                if message.summary:
                    self._corrections.extend((now - age_s, power_w) for age_s, power_w in message.summary.corrections)
            case Orders() if self._obeyed(message.epoch, now):
                self.orders, self.ordered_at = message, now
                self.parts = self.parts | message.parts if message.parts else {}
                self.ordered.set()
            case SharedSettings() if self._obeyed(message.epoch, now) and message != self.shared_settings:
                self.shared_settings = message
            case Question():
                self._loop.run_in_executor(None, self._reply, message)
            case Answer() if message.id in self._answers:
                self._answers[message.id].put_nowait(message)

    def fresh(self, heard: Heard, now: float) -> bool:
        return not heard.left and now - heard.at < _SILENT_AFTER_CYCLES * self._settings.cycle_s

    def take_corrections(self, now: float) -> list[Correction]:
        """Those that the other seats have sent since the last call."""
        corrections = [Correction(now - cycle_at, power_w) for cycle_at, power_w in self._corrections]
        self._corrections.clear()
        return corrections

    def standbys(self, now: float) -> list[Report]:
        return [heard.report for heard in self.members.values() if heard.report.seat is None and self.fresh(heard, now)]

    async def ask(self, about: str, query: str, seats: set[int]) -> dict[int, str]:
        """From any thread. A seat that does not answer in time is left out."""
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(self._ask(about, query, seats), self._loop))

    async def _ask(self, about: str, query: str, seats: set[int]) -> dict[int, str]:
        question, results = Question(id=secrets.token_hex(8), about=about, query=query), dict[int, str]()
        answers = self._answers[question.id] = asyncio.Queue()
        self.send(question)
        with suppress(TimeoutError):
            async with asyncio.timeout(_ANSWER_S):
                while not seats <= results.keys():
                    answer = await answers.get()
                    results[answer.seat] = answer.result
        del self._answers[question.id]
        return results

    def _reply(self, question: Question) -> None:
        if answer := self.answer(question):
            self._loop.call_soon_threadsafe(self.send, answer)

    def _note(self, report: Report, now: float) -> None:
        kept = {name: heard for name, heard in self.members.items() if now < heard.at + _FORGOTTEN_S}
        self.members = kept | {report.name: Heard(report, now)}
        holders = {
            seat: heard._replace(left=True) if heard.report.name == report.name else heard
            for seat, heard in self.holders.items()
        }
        # A group controller that has just lost its seat still names the seat, but sends no summary. The units of that
        # seat run on, so the last summary must be kept.
        lost_its_seat = report.seat != COORDINATOR and report.summary is None
        if report.seat is not None and not lost_its_seat:
            last = holders.get(report.seat)
            if last is None or last.report.epoch <= report.epoch or not self.fresh(last, now):
                holders[report.seat] = Heard(report, now)
        self.holders = holders

    def _obeyed(self, epoch: int, now: float) -> bool:
        """As an agent does: a lower epoch only once the higher one has fallen silent."""
        return self.orders is None or epoch >= self.orders.epoch or now > self.ordered_at + self._settings.lease_s
