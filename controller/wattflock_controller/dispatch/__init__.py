"""Weighted Batteries Scheduling: one target, split among many batteries."""

from ._fleet import Fleet
from ._wbs import Allocation, Scheme, allocate

__all__ = ["Allocation", "Fleet", "Scheme", "allocate"]
