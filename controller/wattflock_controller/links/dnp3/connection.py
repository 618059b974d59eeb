"""The outstation's one connection to its master, which either end may open."""

import asyncio
import logging
import socket
from asyncio import StreamReader, StreamWriter

from py1815 import Session

from wattflock_controller.links.base import LinkContext, LinkError

from .points import Points
from .readings import on_live_signal
from .settings import Dnp3Settings
from .tls import cause, is_issued_to

_HANDSHAKE_S = 10.0
_MOST_CONNECTIONS = 32  # of which all but one are still in their handshakes
_FIRST_REDIAL_S, _LONGEST_REDIAL_S = 0.25, 8.0
_LOOK_EVERY_S = 0.05

logging.getLogger("py1815").setLevel(logging.ERROR)  # it logs each odd frame. The link's state tells the operator


def run_outstation(settings: Dnp3Settings, context: LinkContext) -> None:
    asyncio.run(_Outstation(settings, context).run())


class _Outstation:
    def __init__(self, settings: Dnp3Settings, context: LinkContext) -> None:
        self._settings = settings
        self._context = context
        self._place = f"{settings.host}, port {settings.port}"
        self._points = Points(settings, context)
        self._session = Session(
            self._points,
            control_provider=self._points,
            outstation_address=settings.outstation_address,
            master_address=settings.master_address,
        )
        self._master: StreamWriter | None = None
        self._requests = 0
        self._turned_away: str | None = None  # the last connection that was

    async def run(self) -> None:
        work = asyncio.create_task(self._listen() if self._settings.mode == "listen" else self._dial())
        while not (work.done() or self._context.stopping.is_set()):
            await asyncio.wait([work], timeout=_LOOK_EVERY_S)
        if work.done():
            work.result()

    async def _dial(self) -> None:
        settings = self._settings
        pause_s = _FIRST_REDIAL_S
        while True:
            tls = settings.certificates.context(listening=False)
            requests = self._requests
            try:
                async with asyncio.timeout(_HANDSHAKE_S):
                    reader, writer = await asyncio.open_connection(
                        settings.host, settings.port, ssl=tls, server_hostname=settings.master_name
                    )
            except OSError as error:
                self._context.health.fails(f"The master at {self._place} cannot be reached: {cause(error)}")
            else:
                await self._serve(reader, writer)
            pause_s = _FIRST_REDIAL_S if self._requests > requests else min(2 * pause_s, _LONGEST_REDIAL_S)
            await asyncio.sleep(pause_s)

    async def _listen(self) -> None:
        settings = self._settings
        loop = asyncio.get_running_loop()
        family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
        try:
            listener = socket.create_server((settings.host, settings.port), family=family)
        except OSError as error:
            raise LinkError(f"It cannot listen on {self._place}: {cause(error)}") from None
        listener.setblocking(False)
        loop.call_later(settings.silent_after_s, self._miss_master)
        connections: list[asyncio.Task[None]] = []
        try:
            with listener:
                async with asyncio.TaskGroup() as tasks:
                    while True:
                        peer, address = await loop.sock_accept(listener)
                        connections = [task for task in connections if not task.done()]
                        if len(connections) < _MOST_CONNECTIONS:
                            connections.append(tasks.create_task(self._admit(peer, address[0])))
                        else:
                            peer.close()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    def _miss_master(self) -> None:
        if self._master is None and not self._requests and not self._turned_away:
            self._context.health.fails(f"No master has connected to {self._place}")

    async def _admit(self, peer: socket.socket, address: str) -> None:
        """A connection displaces the present one only after it has shown the master's certificate."""
        loop = asyncio.get_running_loop()
        reader = StreamReader()
        protocol = asyncio.StreamReaderProtocol(reader)
        with peer:
            tls = self._settings.certificates.context(listening=True)
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            own = peer.dup()  # which the transport closes
        try:
            transport, _ = await loop.connect_accepted_socket(
                lambda: protocol, own, ssl=tls, ssl_handshake_timeout=_HANDSHAKE_S
            )
        except OSError as error:
            self._turn_away(address, cause(error))
            return
        if is_issued_to(transport.get_extra_info("peercert") or {}, self._settings.master_name):
            await self._serve(reader, StreamWriter(transport, protocol, reader, loop))
        else:
            transport.abort()
            self._turn_away(address, f"its certificate is not issued to {self._settings.master_name}")

    def _turn_away(self, address: str, reason: str) -> None:
        self._turned_away = f"A connection from {address} failed: {reason}"
        if self._master is None:
            self._context.health.fails(f"No master is connected. {self._turned_away}")

    async def _serve(self, reader: StreamReader, writer: StreamWriter) -> None:
        if self._master:  # a master that has restarted may have left its old connection half open
            self._master.transport.abort()
        self._master = writer
        self._session.connection_reset()
        try:
            problem = await self._answer(reader, writer)
        except OSError as error:
            problem = f"The connection to the master broke: {cause(error)}"
        finally:
            writer.transport.abort()
        if self._master is writer:
            self._master = None
            self._context.health.fails(problem)

    async def _answer(self, reader: StreamReader, writer: StreamWriter) -> str:
        """Answers until the connection is of no more use, and returns the reason."""
        settings = self._settings
        is_understood = True
        try:
            async with asyncio.timeout(settings.silent_after_s) as silence:
                while (received := await reader.read(4096)) and self._master is writer:
                    commands = self._points.commands
                    answer = self._session.receive(received)
                    is_understood = bool(answer) or self._points.commands > commands  # some commands want no answer
                    if is_understood:
                        silence.reschedule(asyncio.get_running_loop().time() + settings.silent_after_s)
                        self._heard()
                    writer.write(answer)
                    await writer.drain()
                    await asyncio.sleep(0)  # so that a flood of data cannot hold up the timeout
        except TimeoutError:
            if is_understood:
                return f"The master has been silent for {settings.silent_after_s:g} s"
            return (
                f"The master sends data, but no DNP3 request from address {settings.master_address} "
                f"to address {settings.outstation_address}"
            )
        return "The master has closed the connection"

    def _heard(self) -> None:
        points = self._points
        self._requests += 1
        notes = [note for note in (points.refused_read, self._turned_away) if note]
        if self._context.operator_state.stopped_by:
            notes.insert(0, "The emergency stop is on, so each signal is refused")
        elif not on_live_signal(self._context.snapshot()):
            notes.insert(0, "No program follows the live signal")
        signal = "No signal has come yet" if points.signal is None else f"The last signal was {points.signal:+.2f}"
        verb = "Listens on" if self._settings.mode == "listen" else "Dials"
        self._context.health.works(f"{verb} {self._place}. {signal}", tuple(notes), points.refused_command)
