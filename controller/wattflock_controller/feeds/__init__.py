"""Files and signals coming in."""

from ._read import read_series
from ._series import Series

__all__ = ["Series", "read_series"]
