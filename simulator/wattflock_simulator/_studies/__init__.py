"""The experiments of Mehmood and Arshad's two papers of 2020, in IEEE Access and at ACM e-Energy."""

from collections.abc import Callable
from typing import Literal, TypeAlias

from .finding import Finding, Inputs
from .markets import arbitrage, npv, regulation
from .scheduling import ageing, fairness

StudyName: TypeAlias = Literal["fairness", "ageing", "regulation", "arbitrage", "npv"]

STUDIES: dict[StudyName, Callable[[Inputs], Finding]] = {
    "fairness": fairness,
    "ageing": ageing,
    "regulation": regulation,
    "arbitrage": arbitrage,
    "npv": npv,
}
