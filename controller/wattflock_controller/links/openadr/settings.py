"""The config's [links.openadr3.NAME] and [links.openadr2.NAME] tables."""

import ssl
from importlib.util import find_spec
from typing import Annotated, Literal

from pydantic import Field

from wattflock_controller.links.base import LinkContext, LinkSettings
from wattflock_controller.links.http import Url, read_secret, trusting
from wattflock_protocols import InputError
from wattflock_protocols.config import ConfigPath
from wattflock_protocols.messages import Label
from wattflock_protocols.secret_files import read_private
from wattflock_protocols.topics import Id

_Kilowatts = Annotated[float, Field(ge=-1e9, le=1e9)]


class OpenAdrSettings(LinkSettings):
    url: Url
    ca: ConfigPath | None = None
    client_name: Label = "wattflock"
    positive: Literal["charges", "discharges"] = "charges"
    unit: Literal["W", "kW", "MW"] = (
        "kW"  # of a value whose event names none. A price is then for that much for an hour
    )
    currency: Annotated[str, Field(pattern="^[A-Z]{3}$")] | None = None
    levels_kw: tuple[_Kilowatts, _Kilowatts, _Kilowatts] | None = None
    priority: Annotated[int, Field(ge=-900, le=1000)] = 500

    @property
    def sign(self) -> int:
        return 1 if self.positive == "charges" else -1

    def check(self) -> None:
        self.tls()

    def tls(self) -> ssl.SSLContext:
        return trusting(self.ca)


class OpenAdr3Settings(OpenAdrSettings):
    title = "OpenADR 3"

    version: Literal["3.1", "3.0.1"] = "3.1"
    client_id: Annotated[str, Field(min_length=1, max_length=4096)]
    client_secret_file: ConfigPath
    token_url: Url | None = None
    programs: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    node: Id | None = None
    outage_soc: Annotated[float, Field(gt=0, le=1)] = 1.0
    poll_s: Annotated[float, Field(ge=0.1, le=3600)] = 10.0
    report_s: Annotated[float, Field(ge=1, le=86_400)] = 300.0

    def check(self) -> None:
        super().check()
        read_secret(self.client_secret_file)

    def run(self, context: LinkContext) -> None:
        from .version_3.link import run_link

        run_link(self, context)


class OpenAdr2Settings(OpenAdrSettings):
    title = "OpenADR 2.0b"

    certificate: ConfigPath | None = None
    key: ConfigPath | None = None  # unless it is in the certificate's file

    def check(self) -> None:
        if not find_spec("openleadr"):
            raise InputError('links.openadr2 needs an extra. Install it with: pip install ".[openadr2]"')
        super().check()

    def tls(self) -> ssl.SSLContext:
        tls = super().tls()
        if self.certificate:
            read_private(self.key or self.certificate)
            try:
                tls.load_cert_chain(self.certificate, self.key, password="")
            except OSError:
                raise InputError(f"{self.certificate} and its key must be a pair in PEM, with no password") from None
        return tls

    def run(self, context: LinkContext) -> None:
        from .version_2.link import run_link

        run_link(self, context)
