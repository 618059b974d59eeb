"""A DNP3 master that we did not write, which is opendnp3 through `yadnp3`, and certificates for both ends."""

import asyncio
from concurrent.futures import Future
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, Self

import opendnp3
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from wattflock_protocols.secret_files import write_private

LOOPBACK = "127.0.0.1"
ONLINE, COMM_LOST = 0x01, 0x04


class Point(NamedTuple):
    value: float
    quality: int


def issue(folder: Path, stem: str, name: str, authority: str | None = None) -> None:
    """Writes STEM.pem and STEM.key. Without the stem of an authority, the certificate is an authority's own."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer = subject
    signer: Any = key
    if authority:
        issuer = x509.load_pem_x509_certificate((folder / f"{authority}.pem").read_bytes()).subject
        signer = serialization.load_pem_private_key((folder / f"{authority}.key").read_bytes(), None)
    now, day = datetime.now(UTC), timedelta(days=1)
    builder = x509.CertificateBuilder(
        issuer, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    builder = builder.add_extension(x509.BasicConstraints(ca=authority is None, path_length=None), critical=True)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
    pem = serialization.Encoding.PEM
    (folder / f"{stem}.pem").write_bytes(builder.sign(signer, hashes.SHA256()).public_bytes(pem))
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    write_private(folder / f"{stem}.key", private)


def link_table(folder: Path, mode: str, port: int) -> dict[str, Any]:
    """A [links.dnp3.NAME] table, with new certificates for both ends in that folder."""
    issue(folder, "ca", "ca.example")
    issue(folder, "master", "master.example", "ca")
    issue(folder, "outstation", "outstation.example", "ca")
    names = ["base_point", "power", "response", "assigned", "capability_up", "capability_down", "stored_energy"]
    return {
        "mode": mode,
        "host": LOOPBACK,
        "port": port,
        "certificate": str(folder / "outstation.pem"),
        "key": str(folder / "outstation.key"),
        "ca": str(folder / "ca.pem"),
        "master_name": "master.example",
        "power_unit": "kW",
        "positive": "discharge",
        "analog_inputs": {name: index for index, name in enumerate(names)},
        "binary_inputs": {"regulating": 0, "emergency_stop": 1},
    }


class _Values(opendnp3.ISOEHandler):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.points: dict[tuple[str, int], Point] = {}

    def BeginFragment(self, info: Any) -> None:  # noqa: N802
        pass

    def EndFragment(self, info: Any) -> None:  # noqa: N802
        pass

    def Process(self, info: Any, values: Any) -> None:  # noqa: N802
        for each in values:
            self.points[type(each.value).__name__, each.index] = Point(each.value.value, each.value.flags.value & 0x7F)


class _Application(opendnp3.IMasterApplication):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__()
        self.is_open = False
        self.saw_restart = False
        self.reading: Future[None] = Future()

    def OnOpen(self) -> None:  # noqa: N802
        self.is_open = True

    def OnClose(self) -> None:  # noqa: N802
        self.is_open = False

    def OnReceiveIIN(self, iin: Any) -> None:  # noqa: N802
        self.saw_restart |= iin.IsSet(opendnp3.IINBit.DEVICE_RESTART)

    def OnTaskComplete(self, info: Any) -> None:  # noqa: N802
        if info.type == opendnp3.MasterTaskType.USER_TASK and not self.reading.done():
            self.reading.set_result(None)


class Master:
    """The other end of a `link_table`. It sends nothing by itself after its start-up. Ask one thing at a time."""

    def __init__(self, table: dict[str, Any], stem: str = "master", outstation_address: int = 1024) -> None:
        folder = Path(table["ca"]).parent
        tls = opendnp3.TLSConfig(table["ca"], str(folder / f"{stem}.pem"), str(folder / f"{stem}.key"))
        endpoint = opendnp3.IPEndpoint(LOOPBACK, table["port"])
        quiet = opendnp3.LogLevels.none()
        self._manager = opendnp3.DNP3Manager(1)
        if table["mode"] == "listen":
            pause = opendnp3.TimeDuration.Milliseconds(100)
            retry = opendnp3.ChannelRetry(pause, pause)
            retry.reconnectDelay = pause
            self._channel = self._manager.AddTLSClient("master", quiet, retry, [endpoint], LOOPBACK, tls, None)
        else:
            replace = opendnp3.ServerAcceptMode.CloseExisting
            self._channel = self._manager.AddTLSServer("master", quiet, replace, endpoint, tls, None)
        config = opendnp3.MasterStackConfig()
        config.link.LocalAddr = 1
        config.link.RemoteAddr = outstation_address
        self.application = _Application()
        self._at_start = _Values()
        self._master = self._channel.AddMaster("master", self._at_start, self.application, config)
        self._master.Enable()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._manager.Shutdown()

    async def connected(self) -> None:
        """Waits for the read of all points with which opendnp3 starts."""
        async with asyncio.timeout(30):
            while not (self.application.is_open and self._at_start.points):
                await asyncio.sleep(0.01)

    async def read(self, *group_range: int) -> dict[tuple[str, int], Point]:
        """Every point by its type and index, or those of a group, a variation, a first index and a last index."""
        values = _Values()
        self.application.reading = Future()
        if group_range:
            self._master.ScanRange(opendnp3.GroupVariationID(*group_range[:2]), *group_range[2:], values)
        else:
            self._master.ScanClasses(opendnp3.ClassField.AllClasses(), values)
        await asyncio.wrap_future(self.application.reading)
        return values.points

    async def write(self, value: float, index: int = 0, *, select: bool = False) -> str:
        """The name of the outstation's status. An int is sent as a 16-bit integer."""
        status: Future[str] = Future()

        def take(result: Any) -> None:
            is_answered = result.summary == opendnp3.TaskCompletion.SUCCESS
            status.set_result(result.to_list()[0].status.name if is_answered else result.summary.name)

        command = opendnp3.AnalogOutputInt16(value) if isinstance(value, int) else opendnp3.AnalogOutputFloat32(value)
        (self._master.SelectAndOperate if select else self._master.DirectOperate)(command, index, take)
        return await asyncio.wrap_future(status)
