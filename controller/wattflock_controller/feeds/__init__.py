"""Files and signals coming in."""

from .reader import read_series
from .series import Series

__all__ = ["Series", "read_series"]
