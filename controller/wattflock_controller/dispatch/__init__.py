"""Weighted Batteries Scheduling: one target, split among many batteries."""

from .fleet import Fleet
from .wbs import Allocation, Scheme, allocate

__all__ = ["Allocation", "Fleet", "Scheme", "allocate"]
