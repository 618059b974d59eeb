"""The config's [links] tables."""

from typing import Self

from pydantic import Field, model_validator

from wattflock_protocols.config import Section
from wattflock_protocols.topics import Id

from .base import LinkSettings
from .dnp3.settings import Dnp3Settings
from .openadr.settings import OpenAdr2Settings, OpenAdr3Settings
from .prices.entsoe import EntsoeSettings
from .prices.files import NyisoSettings, PriceUrlSettings
from .prices.pjm import PjmSettings


class LinksSettings(Section):
    """Each field is a kind of link, with a table for each link of that kind."""

    openadr3: dict[Id, OpenAdr3Settings] = Field(default={})
    openadr2: dict[Id, OpenAdr2Settings] = Field(default={})
    entsoe: dict[Id, EntsoeSettings] = Field(default={})
    pjm: dict[Id, PjmSettings] = Field(default={})
    nyiso: dict[Id, NyisoSettings] = Field(default={})
    price_url: dict[Id, PriceUrlSettings] = Field(default={})
    dnp3: dict[Id, Dnp3Settings] = Field(default={})

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [name for _, links in self for name in links]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two links are named {repeated[0]}. Give each its own name")
        return self

    def by_name(self) -> dict[str, LinkSettings]:
        return {name: link for _, links in self for name, link in links.items()}
